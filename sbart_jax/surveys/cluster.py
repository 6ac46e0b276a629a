"""Running a survey's work on a Dask cluster, whose workers may die or be absent."""

import logging
import os
import queue
import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..spectra.discovery.catalog import findings_in
from ..spectra.discovery.identify import Identified
from ..spectra.exposure import Rejection
from ..support.devices import WORKERS_VARIABLE
from ..support.errors import InputError
from ..support.log import log
from ..support.settings import Settings
from ..tables.survey_index import Outcome
from .task import StarTask, run_star

_FILES_PER_SCAN = 200
_POLL = 0.5  # seconds between checks that the cluster has a worker
_QUIET_WAIT = 10.0  # seconds. A worker that is only restarting is back sooner.
# By default each JAX process takes this share of every GPU as it starts, and a second one fails.
_GPU_SHARE = 0.75
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_FRACTIONS = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")  # JAX refuses both.


class WorkerDied(Exception):
    """The worker process ended while it ran a job."""


@dataclass(frozen=True)
class Cluster:
    """A Dask client, and the seconds for which it waits when there is no worker."""

    client: Any
    worker_timeout: float

    def scan(self, paths: Sequence[Path], settings: Settings) -> list[Identified]:
        """Read the headers of the files on the workers, and return what each file is."""
        starts = range(0, len(paths), _FILES_PER_SCAN)
        parts = [paths[start : start + _FILES_PER_SCAN] for start in starts]
        outcomes = dict(self._run([partial(findings_in, part, settings) for part in parts]))
        found: list[Identified] = []
        for index, part in enumerate(parts):
            outcome = outcomes[index]
            if isinstance(outcome, WorkerDied) and len(part) > 1:
                half = len(part) // 2
                found += self.scan(part[:half], settings) + self.scan(part[half:], settings)
            elif isinstance(outcome, WorkerDied):
                found.append(Rejection(str(part[0]), "Reading this file killed a Dask worker."))
            elif isinstance(outcome, BaseException):
                raise outcome
            else:
                found += outcome
        return found

    def run_stars(self, tasks: Sequence[StarTask]) -> Iterator[Outcome]:
        """Yield the outcome of every star, as each one finishes or fails."""
        waiting = dict(enumerate(tasks))
        try:
            for index, outcome in self._run([partial(run_star, task) for task in tasks]):
                task = waiting.pop(index)
                if isinstance(outcome, WorkerDied):
                    outcome = task.outcome(
                        "failed",
                        "A Dask worker died twice while reducing this star. The usual cause is too "
                        "little memory. Try fewer --workers, or --threads 1.",
                    )
                elif isinstance(outcome, BaseException):
                    outcome = task.outcome("failed", f"Dask could not run this star: {outcome!r}")
                yield outcome
        except InputError as error:
            yield from (task.outcome("failed", str(error)) for task in waiting.values())

    def _run(self, jobs: Sequence[partial[Any]]) -> Iterator[tuple[int, Any]]:
        """Yield each job's index with its value or exception.

        A job whose worker dies is tried once more. That happens after all others have finished,
        and alone, so that a job which kills workers cannot take the others with it.
        """
        died = []
        for index, outcome in self._attempt(dict(enumerate(jobs))):
            if isinstance(outcome, WorkerDied):
                died.append(index)
            else:
                yield index, outcome
        for index in died:
            yield from self._attempt({index: jobs[index]})

    def _attempt(self, jobs: Mapping[int, partial[Any]]) -> Iterator[tuple[int, Any]]:
        from distributed import Event, KilledWorker

        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        running = {}
        for index, job in jobs.items():
            name = f"{job.func.__name__}-{secrets.token_hex(8)}"
            # The partial keeps Dask from searching the job's tuples for futures.
            future = self.client.submit(partial(_run_once, job, name), key=name)
            running[name] = index, future
            future.add_done_callback(finished.put)
        try:
            while running:
                name = self._next(finished).key
                index, future = running.pop(name)
                try:
                    outcome = future.result(timeout=self.worker_timeout + _QUIET_WAIT)
                except (KilledWorker, TimeoutError):
                    outcome = WorkerDied()
                except (Exception, SystemExit) as error:  # noqa: BLE001
                    outcome = error
                future.release()
                if self.client.status == "running":
                    Event(name, self.client).clear()
                yield index, outcome
        finally:
            for _, future in running.values():
                future.release()

    def _next(self, finished: queue.SimpleQueue[Any]) -> Any:
        """Wait for a job to end. Raise an `InputError` if no worker is there to do it."""
        last_seen, has_warned = time.monotonic(), False
        while True:
            try:
                return finished.get(timeout=_POLL)
            except queue.Empty:
                if self.client.status == "running" and self.client.nthreads():
                    last_seen = time.monotonic()
            waited = time.monotonic() - last_seen
            if waited > self.worker_timeout:
                raise InputError(
                    f"The Dask cluster had no workers for {self.worker_timeout:g} s. Start some "
                    "workers, or raise --worker-timeout, and run the same command again."
                )
            if waited > _QUIET_WAIT and not has_warned:
                log.warning(
                    "The Dask cluster has no workers. Waiting up to %g s (--worker-timeout).",
                    self.worker_timeout,
                )
                has_warned = True


def _run_once(job: Callable[[], Any], name: str) -> Any:
    """Run a job on a worker, unless it was started before.

    Dask hands the job of a dead worker to the next one, which it may kill too. An event on the
    scheduler outlives the worker, and tells the next one that this has happened.
    """
    from distributed import Event

    started = Event(name)
    if started.is_set():
        raise WorkerDied
    started.set()
    # A user's own cluster lacks our variables. JAX reads this one when it is first used.
    os.environ.setdefault(_PREALLOCATE, "false")
    return job()


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """Yield a client of the given scheduler, or of a new cluster that listens on loopback only."""
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise InputError(
            "--workers and --scheduler need Dask. Install the extra sbart-jax[dask]."
        ) from error
    if scheduler:
        try:
            client = Client(scheduler, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {scheduler}: {error}. Check that a Dask scheduler runs there."
            ) from error
        with client:
            yield client
        return
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.ERROR,
        env=_worker_variables(workers or 1),
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


def _worker_variables(workers: int) -> dict[str, str]:
    """Return the variables that give each worker an equal share of the cores and of a GPU."""
    variables = {
        WORKERS_VARIABLE: str(workers),
        _PREALLOCATE: os.environ.get(_PREALLOCATE, "false"),
    }
    if not any(name in os.environ for name in _FRACTIONS):
        variables[_FRACTIONS[0]] = f"{_GPU_SHARE / workers:.4g}"
    return variables
