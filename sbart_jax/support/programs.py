"""Compiling kernels, which are functions of one exposure, for batches of exposures."""

import re
import threading
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from . import traces
from .cache import MARK, check_kernel
from .devices import memory_needed
from .retracing import fingerprint

AXIS = "exposures"
# XLA does not promise to keep these options. They change only the speed, and one that this version
# of JAX does not know is left out.
OPTIONS = {
    # JAX 0.10's older code generator compiles our kernels in half the time, and they run faster.
    "xla_cpu_use_fusion_emitters": False,
    # Sharing one kernel's compilation among threads costs more than compiling two side by side.
    "xla_cpu_parallel_codegen_split_count": 1,
}
_ONE_PROBE_AT_A_TIME = threading.Lock()
# The programs, with their shapes, that contain users' code and were traced during this call.
_up_to_date: set[tuple["Program", Any]] = set()


def retrace_user_code() -> None:
    """Have each kernel that contains users' code traced again when it is next needed.

    Every public function that takes terms calls this first, since their code may have changed.
    """
    _up_to_date.clear()


class Program:
    """A kernel that is compiled once for each set of shapes, however many threads call it."""

    def __init__(
        self, kernel: Callable[..., Any], devices: tuple[Any, ...], options: tuple
    ) -> None:
        self._kernel, self._devices, self._options = kernel, devices, options
        self._compiled: dict[Any, Any] = {}
        self._fingerprints: dict[Any, str] = {}  # of the traces that contain users' code
        self._lock = threading.Lock()

    def __call__(self, *batches: Any) -> Any:
        return self.compiled(batches)(*batches)

    def compiled(self, batches: Any) -> Any:
        """Return the compiled kernel for arrays with the shapes and types of `batches`."""
        leaves, structure = jax.tree.flatten(batches)
        shapes = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if not self._is_ready(shapes):
            with self._lock:
                if not self._is_ready(shapes):
                    self._prepare(shapes, batches)
        return self._compiled[shapes]

    def memory(self, batches: Any, size: int) -> int:
        """Return the bytes that each device needs for a batch of `size` such exposures."""
        return memory_needed(self._traced(batches, size).lower())

    def _is_ready(self, shapes: Any) -> bool:
        if shapes in self._fingerprints:
            return (self, shapes) in _up_to_date
        return shapes in self._compiled

    def _prepare(self, shapes: Any, batches: Any) -> None:
        traced = self._traced(batches, jax.tree.leaves(batches)[0].shape[0])
        if traces.is_package_code((self._kernel, self._options, shapes[0])):
            self._compiled[shapes] = self._compile(traced, self._name(batches))
            return
        current = fingerprint(traced)
        if current != self._fingerprints.get(shapes):
            self._compiled[shapes] = self._compile(traced, self._name(batches))
            self._fingerprints[shapes] = current
        _up_to_date.add((self, shapes))

    def _compile(self, traced: jax.stages.Traced, name: str) -> Any:
        if (folder := _cache_folder()) is None:
            return traced.lower().compile()
        check_kernel(folder, name)
        compiled = traced.lower().compile()
        check_kernel(folder, name)
        return compiled

    def _name(self, batches: Any) -> str:
        """Return the name of JAX's cache file. Machines that share a cache may differ in CPU."""
        shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(batches)]
        kind = zlib.crc32(repr((shapes, np.show_config("dicts").get("SIMD Extensions"))).encode())
        return f"{MARK}{re.sub('[^A-Za-z0-9]', '_', self._kernel.__name__)}_{kind:08x}"

    def _traced(self, batches: Any, size: int) -> jax.stages.Traced:
        one = partial(self._kernel, **dict(self._options))

        def mapped(*batches: Any) -> Any:
            if len(jax.tree.leaves(batches)[0]) > 1:
                return jax.vmap(one)(*batches)
            # A batch of one is traced in half the time, and runs faster, without vmap.
            outcome = one(*jax.tree.map(lambda leaf: jax.lax.squeeze(leaf, [0]), batches))
            return jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, [0]), outcome)

        function: Callable[..., Any] = mapped
        sharding: Any = jax.sharding.make_single_device_sharding(self._devices[0])
        if len(self._devices) > 1:
            mesh, spec = mesh_of(self._devices), PartitionSpec(AXIS)
            sharding = jax.NamedSharding(mesh, spec)
            function = jax.shard_map(
                mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(
                (size, *leaf.shape[1:]), leaf.dtype, sharding=sharding
            ),
            batches,
        )
        if [device.platform for device in self._devices] == ["cpu"] and (folder := _cache_folder()):
            function = traces.stored(function, shapes, (self._kernel, self._options), folder)
        function.__name__ = self._name(batches)
        return jax.jit(function, compiler_options=compiler_options()).trace(*shapes)


@cache
def program_for(kernel: Callable[..., Any], devices: tuple[Any, ...], options: tuple) -> Program:
    return Program(kernel, devices, options)


def _cache_folder() -> Path | None:
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(folder) if folder and "://" not in str(folder) else None


def mesh_of(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def compiler_options() -> dict[str, Any]:
    """Return those of our compiler options that this version of JAX accepts."""
    # JAX writes its cache in place, so a second thread could read half of the first one's probe.
    with _ONE_PROBE_AT_A_TIME:
        return {name: value for name, value in OPTIONS.items() if _is_known(name)}


@cache
def _is_known(option: str) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={option: OPTIONS[option]}).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
