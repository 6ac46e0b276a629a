"""Running kernels on batches of exposures, on whichever devices JAX has."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .errors import InputError
from .settings import Settings

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_DEVICE_BYTES_PER_PIXEL = 600  # Inputs, normal equations and the banded solve, with headroom.
_HOST_BYTES = 2**31  # for the batches that are in flight
_MAX_THREADS = 8
_AXIS = "exposures"


@dataclass(frozen=True)
class Compute:
    """Every kernel takes `batch` exposures, so one compilation serves a series of any length."""

    devices: tuple[Any, ...]
    per_device: int
    threads: int

    @property
    def batch(self) -> int:
        return self.per_device * len(self.devices)

    def single(self) -> "Compute":
        """For work that is done once, such as solving for the template."""
        return Compute(self.devices[:1], 1, self.threads)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """JAX keeps these settings for each thread, so each of ours enters them."""
        with jax.enable_x64(True), jax.default_device(self.devices[0]):
            yield

    def stack(self, trees: Sequence[Any]) -> Any:
        """One batch on the devices, from up to `batch` pytrees. The last fills what is left."""
        padded = [*trees, *[trees[-1]] * (self.batch - len(trees))]
        stacked = jax.tree.map(
            lambda *leaves: np.stack(leaves) if leaves[1:] else np.asarray(leaves[0])[None], *padded
        )
        if len(self.devices) == 1:
            return jax.device_put(stacked, self.devices[0])
        return jax.device_put(stacked, NamedSharding(_mesh(self.devices), PartitionSpec(_AXIS)))

    def call(self, kernel: Callable[..., Any], *batches: Any, **options: Any) -> Any:
        """`kernel`, which takes one exposure, jitted and vmapped across the batch."""
        return _batched(kernel, self.devices, tuple(options.items()))(*batches)

    def once(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """`kernel` on one set of host arrays."""
        single = self.single()
        return unstack(single.call(kernel, *single.stack([arguments])), 1)[0]

    def map(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """Results in order, from several threads, so that reading overlaps computing."""

        def scoped(item: Item) -> Outcome:
            with self.scope():
                return work(item)

        pending: deque[Future[Outcome]] = deque()
        with ThreadPoolExecutor(self.threads) as pool:
            for item in items:
                pending.append(pool.submit(scoped, item))
                if len(pending) > self.threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


def unstack(batch: Any, count: int) -> list[Any]:
    """The first `count` exposures of a batch, as pytrees of NumPy arrays."""
    leaves, structure = jax.tree.flatten(batch)
    leaves = [np.asarray(leaf) for leaf in leaves]
    return [
        jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in range(count)
    ]


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


@cache
def _batched(kernel: Callable[..., Any], devices: tuple[Any, ...], options: tuple) -> Any:
    mapped = jax.vmap(partial(kernel, **dict(options)))
    if len(devices) > 1:
        spec = PartitionSpec(_AXIS)
        mapped = jax.shard_map(
            mapped, mesh=_mesh(devices), in_specs=spec, out_specs=spec, check_vma=False
        )
    return _one_thread_first(jax.jit(mapped, compiler_options=_compiler_options()))


@cache
def _compiler_options() -> dict[str, Any]:
    """On a CPU, JAX 0.10's older code generator compiles our kernels in half the time, and they
    run faster. Later versions have no such option."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _one_thread_first(jitted: Callable[..., Any]) -> Callable[..., Any]:
    """Threads that meet a new kernel together would each compile it."""
    lock, compiled = threading.Lock(), threading.Event()

    def call(*batches: Any) -> Any:
        if not compiled.is_set():
            with lock:
                outcome = jitted(*batches)
                compiled.set()
                return outcome
        return jitted(*batches)

    return call


def choose_compute(settings: Settings, pixels: int) -> Compute:
    """Devices, batch size and threads for exposures of this many pixels."""
    try:
        devices = tuple(
            jax.local_devices(backend=None if settings.device == "auto" else settings.device)
        )
    except RuntimeError as error:
        raise InputError(
            f"--device {settings.device}: JAX finds none. For NVIDIA GPUs install the cuda extra"
        ) from error
    per_device = settings.batch_size or batch_for_memory(devices[0].memory_stats(), pixels)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    in_flight = _HOST_BYTES // (_DEVICE_BYTES_PER_PIXEL * pixels * per_device * len(devices))
    threads = settings.threads or min(cores or 1, _MAX_THREADS, max(in_flight, 2))
    return Compute(devices, per_device, threads)


def batch_for_memory(statistics: dict[str, int] | None, pixels: int) -> int:
    """A power of two that lets two batches fit. A CPU reports no limit and is fastest with one."""
    fitting = (statistics or {}).get("bytes_limit", 0) // (2 * _DEVICE_BYTES_PER_PIXEL * pixels)
    return min(1 << max(fitting.bit_length() - 1, 0), 32)
