"""Running kernels on batches of exposures, on whichever devices JAX has."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache, partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .devices import choose_devices, is_out_of_memory, memory_limit, memory_needed
from .errors import InputError
from .log import log
from .settings import Settings

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Half of an accelerator's memory holds batches between kernels. The kernel that runs has the rest.
_HELD_BYTES_PER_PIXEL = 300  # Spectra, template, normal equations and likelihood.
_MAX_PER_DEVICE = 32
_HOST_BYTES = 2**31  # for the batches that are in flight
_HOST_BYTES_PER_PIXEL = 820
_MAX_THREADS = 8
_AXIS = "exposures"
_ONE_KERNEL_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Compute:
    """Every kernel takes `batch` exposures, so one compilation serves a series of any length.

    Attributes:
        memory: Bytes of each device that a kernel may use, or 0 if it reports no limit.
        widths: For each kernel and shapes met so far, the exposures a device takes at once.
    """

    devices: tuple[Any, ...]
    per_device: int
    threads: int
    memory: int = 0
    widths: dict[Any, int] = field(default_factory=dict, compare=False, repr=False)

    @property
    def batch(self) -> int:
        return self.per_device * len(self.devices)

    def single(self) -> "Compute":
        """For work that is done once, such as solving for the template."""
        return Compute(self.devices[:1], 1, self.threads, self.memory)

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
        try:
            return self._put(stacked)
        except jax.errors.JaxRuntimeError as error:
            if not is_out_of_memory(error):
                raise
            return stacked  # From the host, `call` can still take it a part at a time.

    def call(self, kernel: Callable[..., Any], *batches: Any, **options: Any) -> Any:
        """`kernel`, which takes one exposure, jitted and vmapped across the batch.

        It takes the batch in parts if the compiler says that the whole would not fit, and halves
        the parts whenever memory runs out all the same.
        """
        program = _program(kernel, self.devices, tuple(options.items()))
        if self.per_device == 1 and not self.memory:
            return program(*batches)
        key = program, tuple(np.shape(leaf) for leaf in jax.tree.leaves(batches))
        with _ONE_KERNEL_AT_A_TIME if self.memory else nullcontext():
            width = self.widths.get(key) or self._width_that_fits(program, batches)
            while True:
                self.widths[key] = width
                try:
                    return self._in_parts(program, batches, width)
                except jax.errors.JaxRuntimeError as error:
                    if not is_out_of_memory(error):
                        raise
                    if width == 1:
                        raise InputError(
                            "the device has too little free memory for one exposure: use fewer "
                            "--workers, a smaller --batch-size, or --device cpu"
                        ) from error
                width //= 2
                log.warning("The device ran out of memory: trying %d exposures at once.", width)

    def once(self, kernel: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """`kernel` on one set of host arrays."""
        single = self.single()
        return unstack(single.call(kernel, *single.stack([arguments]), **options), 1)[0]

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

    def _put(self, batch: Any) -> Any:
        if len(self.devices) == 1:
            return jax.device_put(batch, self.devices[0])
        return jax.device_put(batch, NamedSharding(_mesh(self.devices), PartitionSpec(_AXIS)))

    def _width_that_fits(self, program: "_Program", batches: Any) -> int:
        width = self.per_device
        while self.memory and width > 1:
            needed = program.memory(batches, width * len(self.devices))
            if needed <= self.memory:
                break
            width = min(_power_of_two_within(width * self.memory // needed), width // 2)
        return width

    def _in_parts(self, program: "_Program", batches: Any, width: int) -> Any:
        # JAX computes in the background, so a lack of memory shows only on waiting.
        if width == self.per_device:
            return jax.block_until_ready(program(*batches))
        size, parts = width * len(self.devices), []
        for start in range(0, self.batch, size):
            rows = np.minimum(np.arange(start, start + size), self.batch - 1)
            part = self._put(jax.tree.map(itemgetter(rows), batches))
            parts.append(jax.device_get(program(*part)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self.batch], *parts)


class _Program:
    """A kernel that is compiled for batches."""

    def __init__(self, jitted: Any) -> None:
        self._jitted, self._lock, self._compiled = jitted, threading.Lock(), False

    def __call__(self, *batches: Any) -> Any:
        if self._compiled:
            return self._jitted(*batches)
        with self._lock:  # Threads that meet a new kernel together would each compile it.
            outcome = self._jitted(*batches)
            self._compiled = True
            return outcome

    def memory(self, batches: Any, size: int) -> int:
        """Bytes of each device that it needs for `size` exposures like these."""
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(
                (size, *leaf.shape[1:]), leaf.dtype, sharding=getattr(leaf, "sharding", None)
            ),
            batches,
        )
        return memory_needed(self._jitted.lower(*shapes))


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
def _program(kernel: Callable[..., Any], devices: tuple[Any, ...], options: tuple) -> _Program:
    one = partial(kernel, **dict(options))

    def mapped(*batches: Any) -> Any:
        if len(jax.tree.leaves(batches)[0]) > 1:
            return jax.vmap(one)(*batches)
        # A batch of one is traced in half the time, and runs faster, without vmap.
        outcome = one(*jax.tree.map(lambda leaf: jax.lax.squeeze(leaf, [0]), batches))
        return jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, [0]), outcome)

    mapped.__name__ = kernel.__name__
    if len(devices) > 1:
        spec = PartitionSpec(_AXIS)
        mapped = jax.shard_map(
            mapped, mesh=_mesh(devices), in_specs=spec, out_specs=spec, check_vma=False
        )
    return _Program(jax.jit(mapped, compiler_options=_compiler_options()))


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


def choose_compute(settings: Settings, pixels: int) -> Compute:
    """Devices, batch size and threads for exposures of this many pixels."""
    devices = choose_devices(settings.device)
    memory = memory_limit(devices) // 2
    per_device = settings.batch_size or batch_for_memory(memory, pixels)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    in_flight = _HOST_BYTES // (_HOST_BYTES_PER_PIXEL * pixels * per_device * len(devices))
    threads = settings.threads or min(cores or 1, _MAX_THREADS, max(in_flight, 2))
    return Compute(devices, per_device, threads, memory)


def batch_for_memory(memory: int, pixels: int) -> int:
    """Exposures a device, such that two batches can wait in `memory` bytes between kernels.

    A CPU reports no limit, and is fastest with one.
    """
    fitting = memory // (2 * _HELD_BYTES_PER_PIXEL * pixels)
    return min(_power_of_two_within(fitting), _MAX_PER_DEVICE)


def _power_of_two_within(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)
