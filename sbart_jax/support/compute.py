"""Running kernels on batches of exposures, on whichever devices JAX has."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .devices import choose_devices, is_out_of_memory, memory_limit, threads_for_cores
from .errors import InputError
from .log import log
from .programs import AXIS, Program, mesh_of, program_for
from .settings import Settings

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Half of an accelerator's memory holds batches between kernels. The kernel that runs has the rest.
_HELD_BYTES_PER_PIXEL = 300  # Spectra, template, normal equations and likelihood.
_MAX_PER_DEVICE = 32
_HOST_BYTES = 2**31  # for the batches that are in flight
_HOST_BYTES_PER_PIXEL = 820
_MAX_THREADS = 8
_SMALL = 100_000  # numbers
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
        if self.batch == 1:
            return self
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
        return _unless_out_of_memory(lambda: self._put(stacked), lambda: stacked)

    def row(self, batch: Any, index: int) -> Any:
        """One exposure as a batch of `single`. It does not pass through the host."""
        device, place = divmod(index, self.per_device)

        def one(leaf: Any) -> Any:
            if isinstance(leaf, np.ndarray):
                return leaf[index : index + 1]
            (own,) = (s.data for s in leaf.addressable_shards if s.device == self.devices[device])
            return jax.device_put(jax.lax.dynamic_slice_in_dim(own, place, 1), self.devices[0])

        return batch if self.batch == 1 else jax.tree.map(one, batch)

    def joined(self, rows: Sequence[Any]) -> Any:
        """One batch from batches of `single`. The last fills what is left."""
        if self.batch == 1:
            return rows[0]
        padded = [*rows, *[rows[-1]] * (self.batch - len(rows))]

        def joined_by(library: Any) -> Any:
            return jax.tree.map(lambda *leaves: library.concatenate(leaves), *padded)

        return _unless_out_of_memory(lambda: self._put(joined_by(jax.numpy)), lambda: joined_by(np))

    def call(self, kernel: Callable[..., Any], *batches: Any, **options: Any) -> Any:
        """`kernel`, which takes one exposure, jitted and vmapped across the batch.

        It takes the batch in parts if the compiler says that the whole would not fit, and halves
        the parts whenever memory runs out all the same.
        """
        program = program_for(kernel, self.devices, tuple(options.items()))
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
                            "The device has too little free memory for one exposure. Use "
                            "--device cpu, or free memory with fewer --workers or a smaller "
                            "--batch-size."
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

    def precompile(self, work: Callable[["Compute"], Any]) -> None:
        """Compile on another core, meanwhile, the kernels that `work` calls."""

        def scoped() -> None:
            # Whatever fails here fails again, and is reported, when the kernel is needed.
            with self.scope(), suppress(Exception):
                work(Precompiler(self.devices, 1, 1))

        if self.batch == 1 < self.threads and self.devices[0].platform == "cpu":
            threading.Thread(target=scoped).start()

    def _put(self, batch: Any) -> Any:
        if len(self.devices) == 1:
            if self.devices[0].platform != "cpu":
                return jax.device_put(batch, self.devices[0])
            # A kernel on a CPU takes a small NumPy array in less time than it takes to put it.
            return jax.tree.map(
                lambda leaf: leaf if leaf.size < _SMALL else jax.device_put(leaf, self.devices[0]),
                batch,
            )
        return jax.device_put(batch, NamedSharding(mesh_of(self.devices), PartitionSpec(AXIS)))

    def _width_that_fits(self, program: Program, batches: Any) -> int:
        width = self.per_device
        while self.memory and width > 1:
            needed = program.memory(batches, width * len(self.devices))
            if needed <= self.memory:
                break
            width = min(_power_of_two_within(width * self.memory // needed), width // 2)
        return width

    def _in_parts(self, program: Program, batches: Any, width: int) -> Any:
        # JAX computes in the background, so a lack of memory shows only on waiting.
        if width == self.per_device:
            return jax.block_until_ready(program(*batches))
        size, parts = width * len(self.devices), []
        for start in range(0, self.batch, size):
            rows = np.minimum(np.arange(start, start + size), self.batch - 1)
            part = self._put(jax.tree.map(itemgetter(rows), batches))
            parts.append(jax.device_get(program(*part)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self.batch], *parts)


class Precompiler(Compute):
    """Has kernels compiled for the shapes that it is given, and computes nothing."""

    def stack(self, trees: Sequence[Any]) -> Any:
        def batch_like(leaf: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((self.batch, *np.shape(leaf)), np.asarray(leaf).dtype)

        return jax.tree.map(batch_like, trees[0])

    def call(self, kernel: Callable[..., Any], *batches: Any, **options: Any) -> Any:
        return program_for(kernel, self.devices, tuple(options.items())).compiled(batches).out_info


def _unless_out_of_memory(on_devices: Callable[[], Any], on_host: Callable[[], Any]) -> Any:
    """From the host, `Compute.call` can still take a batch a part at a time."""
    try:
        return on_devices()
    except jax.errors.JaxRuntimeError as error:
        if not is_out_of_memory(error):
            raise
        return on_host()


def unstack(batch: Any, count: int) -> list[Any]:
    """Wait for a batch, and return its first `count` exposures as pytrees of NumPy arrays."""
    leaves, structure = jax.tree.flatten(jax.device_get(batch))
    # On a CPU these share XLA's buffers. A small one that is kept would fragment the heap.
    leaves = [np.array(leaf) if np.size(leaf) < _SMALL else leaf for leaf in leaves]
    return [
        jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in range(count)
    ]


def choose_compute(settings: Settings, pixels: int) -> Compute:
    """Devices, batch size and threads for exposures of this many pixels."""
    devices = choose_devices(settings.device)
    memory = memory_limit(devices) // 2
    per_device = settings.batch_size or batch_for_memory(memory, pixels)
    in_flight = _HOST_BYTES // (_HOST_BYTES_PER_PIXEL * pixels * per_device * len(devices))
    threads = settings.threads or min(threads_for_cores(), _MAX_THREADS, max(in_flight, 2))
    return Compute(devices, per_device, threads, memory)


def batch_for_memory(memory: int, pixels: int) -> int:
    """Exposures a device, such that two batches can wait in `memory` bytes between kernels.

    A CPU reports no limit, and is fastest with one.
    """
    fitting = memory // (2 * _HELD_BYTES_PER_PIXEL * pixels)
    return min(_power_of_two_within(fitting), _MAX_PER_DEVICE)


def _power_of_two_within(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)
