"""Sharing a survey's work out with Dask."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ..spectra.catalog import findings_in
from ..spectra.identify import Finding
from ..support.errors import InputError
from ..support.settings import Settings
from ..tables.survey_index import Outcome
from .task import Task, run_star

_FILES_PER_SCAN = 200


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
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        yield client


def scan(client: Any, paths: Sequence[Path], settings: Settings) -> list[Finding]:
    parts = [
        paths[start : start + _FILES_PER_SCAN] for start in range(0, len(paths), _FILES_PER_SCAN)
    ]
    futures = [client.submit(partial(findings_in, part, settings), pure=False) for part in parts]
    return [finding for future in futures for finding in future.result()]


def run_stars(client: Any, tasks: Sequence[Task]) -> Iterator[Outcome]:
    """Dask gives a dead worker's star to another, until it has killed several."""
    from distributed import as_completed

    # Wrapped, so that Dask does not take the task's tuples apart.
    futures = {client.submit(partial(run_star, task), pure=False): task for task in tasks}
    for future in as_completed(futures, loop=client.loop):
        task = futures.pop(future)
        try:
            yield future.result()
        except Exception as error:  # noqa: BLE001
            yield task.outcome("failed", repr(error))
        future.release()
