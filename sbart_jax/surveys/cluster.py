"""Sharing a survey's work out with Dask."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ..spectra.discovery.catalog import findings_in
from ..spectra.discovery.identify import Identified
from ..support.errors import InputError
from ..support.settings import Settings
from ..tables.survey_index import Outcome
from .task import Task, run_star

_FILES_PER_SCAN = 200
# Left alone, each JAX process takes this share of every GPU as it starts, and a second one fails.
_GPU_SHARE = 0.75
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_FRACTIONS = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")  # JAX refuses both.


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of the given scheduler, or of a new cluster that listens on loopback only."""
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise InputError("--workers and --scheduler need Dask: install the dask extra") from error
    if scheduler:
        try:
            client = Client(scheduler, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {scheduler}: {error}") from error
        with client:
            yield client
        return
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, memory_limit=0,
            silence_logs=logging.ERROR, env=_sharing_gpus(workers or 1),
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        yield client


def _sharing_gpus(workers: int) -> dict[str, str]:
    """The variables that give each worker an equal part of a GPU. What users have set stays."""
    variables = {_PREALLOCATE: os.environ.get(_PREALLOCATE, "false")}
    if not any(name in os.environ for name in _FRACTIONS):
        variables[_FRACTIONS[0]] = f"{_GPU_SHARE / workers:.4g}"
    return variables


def _run_star_on_worker(task: Task) -> Outcome:
    # Another's cluster was started without our variables. JAX reads this one at its first use.
    os.environ.setdefault(_PREALLOCATE, "false")
    return run_star(task)


def scan(client: Any, paths: Sequence[Path], settings: Settings) -> list[Identified]:
    parts = [
        paths[start : start + _FILES_PER_SCAN] for start in range(0, len(paths), _FILES_PER_SCAN)
    ]
    futures = [client.submit(partial(findings_in, part, settings), pure=False) for part in parts]
    return [finding for future in futures for finding in future.result()]


def run_stars(client: Any, tasks: Sequence[Task]) -> Iterator[Outcome]:
    """Dask gives a dead worker's star to another, until it has killed several."""
    from distributed import as_completed

    # Wrapped, so that Dask does not take the task's tuples apart.
    futures = {
        client.submit(partial(_run_star_on_worker, task), pure=False): task for task in tasks
    }
    for future in as_completed(futures, loop=client.loop):
        task = futures.pop(future)
        try:
            yield future.result()
        except Exception as error:  # noqa: BLE001
            yield task.outcome("failed", repr(error))
        future.release()
