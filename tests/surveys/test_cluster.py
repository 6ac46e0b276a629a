"""Surveys on local Dask clusters whose workers die, are absent, or work in another directory."""

import os
import signal
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from helpers import simulation

import sbart_jax
from sbart_jax import InputError, Settings
from sbart_jax.support.compute import choose_compute
from sbart_jax.surveys import cluster


@contextmanager
def local_cluster(workers):
    options = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, dashboard_address=None, **options
        ) as own,
        Client(own, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for star in ("HD 1", "HD 2", "HD 3"):
        simulation(star=star, epochs=1).write(folder / star)
    return folder


@pytest.mark.parametrize(
    "death",
    [
        "SIGKILL",
        pytest.param("SIGTERM", marks=pytest.mark.slow),
        pytest.param("exit", marks=pytest.mark.slow),
    ],
)
def test_a_star_that_kills_its_worker_fails_and_the_rest_finish(
    archive, tmp_path, monkeypatch, death
):
    def run_star(task):
        if task.star == "HD 1":
            if death == "exit":
                sys.exit(0)
            os.kill(os.getpid(), getattr(signal, death))
            time.sleep(60)
        return task.outcome("done")

    monkeypatch.setattr(cluster, "run_star", run_star)
    table = sbart_jax.survey(archive, out=tmp_path, workers=1)
    statuses = dict(table["star", "status"].iterrows())
    assert statuses == {"HD 1": "failed", "HD 2": "done", "HD 3": "done"}
    assert "worker" in "".join(table["message"])


def test_a_cluster_without_workers_is_reported(archive, tmp_path):
    with local_cluster(0) as client, pytest.raises(InputError, match="no workers"):
        sbart_jax.survey(
            archive, out=tmp_path, scheduler=client.scheduler.address, worker_timeout=0.1
        )


@pytest.mark.slow
def test_relative_paths_reach_a_worker_in_another_directory(folder, clean, tmp_path, monkeypatch):
    description = Path(sbart_jax.__file__).parent / "spectra/instruments/descriptions/fies.toml"
    with local_cluster(1) as client:
        monkeypatch.chdir(tmp_path)
        clean.save("first")
        Path("ranges.txt").write_text("5000 5001\n")
        Path("mine.toml").write_text(description.read_text())
        Path("lists").mkdir()
        Path("lists/all.txt").write_text("spectra\n")
        Path("stars.toml").write_text('[Gl699]\nmask_ranges = ["ranges.txt"]\n')
        options = {"template": "first", "instrument": "mine.toml", "star_settings": "stars.toml"}
        table = sbart_jax.survey(
            "lists/all.txt", out="out", scheduler=client.scheduler.address, **options
        )
    assert (table["status"][0], table["n_velocities"][0]) == ("done", 6)
    assert sbart_jax.survey("lists/all.txt", out="out", **options)["status"][0] == "unchanged"


@pytest.mark.parametrize(
    ("allowed", "workers", "pixels", "threads"),
    [(4, 2, 10**4, 2), (2, 4, 10**4, 1), (64, 2, 10**4, 8), (64, 2, 10**7, 2)],
)
def test_workers_share_the_allowed_cores_within_the_caps(
    monkeypatch, allowed, workers, pixels, threads
):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(allowed), raising=False)
    for name, value in cluster._worker_variables(workers).items():  # noqa: SLF001
        monkeypatch.setenv(name, value)
    assert choose_compute(Settings(), pixels).threads == threads
