import os
import runpy
import shutil
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from helpers import assert_same, edit, simulation, spectra_in

import sbart_jax
from sbart_jax import InputError
from sbart_jax.analysis import nightly_zero_points
from sbart_jax.support.version import code_fingerprint
from sbart_jax.surveys import task

STARS = ["Gl699", "HD 10700", "HD 20794", "../Odd star"]


@pytest.fixture
def archive(tmp_path):
    for index, star in enumerate(STARS):
        simulation(star=star, span=6, seed=index).write(tmp_path / "archive" / str(index))
    edit(spectra_in(tmp_path / "archive/0")[0], {"OBJECT": "GJ 699"})
    edit(spectra_in(tmp_path / "archive/0")[1], {"OBJECT": "Barnard"})
    return tmp_path / "archive"


def statuses(table):
    by_star = dict(table["star", "status"].iterrows())
    return [by_star[star] for star in STARS]


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_each_star_gets_the_result_of_its_own_run(archive, tmp_path):
    out = tmp_path / "out"
    shutil.copy(spectra_in(archive / "1")[0], archive / "copy.fits")
    table = sbart_jax.survey(archive, out=out)
    assert statuses(table) == ["done"] * 4
    assert list(table["n_spectra"]) == [6] * 4
    assert list(table["n_velocities"]) == [6] * 4
    assert_same(sbart_jax.load(out / "gj699"), sbart_jax.run(archive / "0"))
    assert set(tmp_path.iterdir()) == {archive, out}
    assert set(nightly_zero_points(out, site="lasilla").table["n_stars"]) == {4}


def test_a_change_redoes_just_what_it_touches(archive, tmp_path):
    def again(**options):
        found = statuses(sbart_jax.survey(archive, out=tmp_path / "out", **options))
        return [index for index, status in enumerate(found) if status != "unchanged"]

    assert again() == [0, 1, 2, 3]
    assert again(threads=1, chains=8, select="snr>1") == []
    spectra_in(archive / "1")[0].unlink()
    assert again() == [1]
    (tmp_path / "out/hd20794/orders.csv").unlink()
    assert again() == [2]
    (tmp_path / "stars.toml").write_text('["GJ 699"]\nparallax = 546.976\n')
    assert again(star_settings=tmp_path / "stars.toml") == [0]
    assert again(window=100) == [0, 1, 2, 3]
    with pytest.raises(InputError, match="--star-settings"):
        again(parallax=500)


def test_a_change_of_the_code_redoes_every_star(clean_folder, tmp_path, monkeypatch):
    def again():
        return sbart_jax.survey(clean_folder, out=tmp_path / "out")["status"][0]

    def fingerprint_of(package):
        script = runpy.run_path(str(package / "support/version.py"))
        return script["code_fingerprint"]()

    copy = shutil.copytree(Path(sbart_jax.__file__).parent, tmp_path / "elsewhere")
    monkeypatch.setattr(task, "code_fingerprint", lambda: fingerprint_of(copy))
    assert fingerprint_of(copy) == code_fingerprint()
    assert [again(), again()] == ["done", "unchanged"]
    for name in ("core/bspline.py", "masks/data/optical_depth.npz"):
        (copy / name).write_bytes((copy / name).read_bytes() + b" ")
        assert again() == "done"


def test_one_failing_star_does_not_stop_the_rest(archive, tmp_path):
    for path in spectra_in(archive / "1"):
        edit(path, {"ESO DRS CAL TH DEG LL": None})
    table = sbart_jax.survey(archive, out=tmp_path / "out")
    assert statuses(table) == ["done", "failed", "done", "done"]
    assert "no wavelength solution" in "".join(table["message"])


def test_a_killed_survey_resumes(archive, tmp_path):
    out = tmp_path / "out"
    command = [sys.executable, "-m", "sbart_jax", "survey", archive, "--out", out]
    with subprocess.Popen(command) as process:
        wait_for(lambda: (out / "survey.csv").exists() or process.poll() is not None)
        process.kill()
    assert set(statuses(sbart_jax.survey(archive, out=out))) == {"unchanged", "done"}


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker(archive, tmp_path):
    from distributed import Client, LocalCluster

    out, killed = tmp_path / "out", []
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        processes = client.run(os.getpid)

        def busy():
            running = client.processing().items()
            return [worker for worker, keys in running if any("run_star" in key for key in keys)]

        def kill_one():
            wait_for(busy)
            killed.append(processes[busy()[0]])
            os.kill(killed[0], signal.SIGKILL)

        killer = threading.Thread(target=kill_one)
        killer.start()
        table = sbart_jax.survey(archive, out=out, scheduler=cluster.scheduler_address)
        killer.join()
    assert killed
    assert statuses(table) == ["done"] * 4
    assert_same(sbart_jax.load(out / "hd10700"), sbart_jax.run(archive / "1"))
    assert statuses(sbart_jax.survey(archive, out=out, workers=1)) == ["unchanged"] * 4


@pytest.mark.parametrize("own", [None, "0.2"])
def test_workers_share_a_gpu(monkeypatch, own):
    from jaxlib.xla_client import generate_pjrt_gpu_plugin_options

    from sbart_jax.surveys import cluster

    if own:
        monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", own)
    with cluster.connect(2, None) as client:
        environments = client.run(lambda: dict(os.environ)).values()
    assert len(environments) == 2
    for environment in environments:
        with patch.dict(os.environ, environment):
            options = generate_pjrt_gpu_plugin_options()
        assert options["preallocate"] is False
        assert options["memory_fraction"] == float(own or 0.375)


def test_a_corrected_table_of_exposures_redoes_its_star(exposures, clean, tmp_path, monkeypatch):
    # Only the decision to run is tested here, and one order is a shape that nothing else compiles.
    monkeypatch.setattr(
        task, "run_inputs", lambda inputs, out: replace(clean, record={**clean.record})
    )

    def again(medium):
        rows = [
            f"{k}.txt,{each.bjd},{each.berv},{medium},HARPS15" for k, each in enumerate(exposures)
        ]
        (tmp_path / "table.csv").write_text("\n".join(["file,bjd,berv,medium,instrument", *rows]))
        table = sbart_jax.survey(tmp_path / "table.csv", out=tmp_path / "out", tellurics="none")
        return table["status"][0]

    for k, each in enumerate(exposures):
        pixels = np.column_stack([each.wavelength[0], each.flux[0], each.error[0]])
        np.savetxt(tmp_path / f"{k}.txt", pixels)
    assert [again("air"), again("air"), again("vacuum")] == ["done", "unchanged", "done"]


def test_the_files_that_settings_name_are_followed(clean_folder, tmp_path, monkeypatch):
    def again(ranges):
        Path("ranges.txt").write_text(ranges)
        os.utime("ranges.txt", (0, 0))
        return sbart_jax.survey(clean_folder, out="out", mask_ranges="ranges.txt")["status"][0]

    monkeypatch.chdir(tmp_path)
    assert [again("5000 5001"), again("5000 5001")] == ["done", "unchanged"]
    (tmp_path / "out/survey.json").unlink()  # Earlier releases wrote none.
    assert again("5000 5002") == "done"
    assert Path(sbart_jax.load("out/gj699").record["settings"]["mask_ranges"][0]).is_absolute()
