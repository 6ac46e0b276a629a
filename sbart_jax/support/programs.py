"""Kernels that are compiled for batches of exposures."""

import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec, SingleDeviceSharding

from . import executables
from .devices import memory_needed
from .version import __version__

AXIS = "exposures"
OPTIONS = {
    # JAX 0.10's older code generator compiles our kernels in half the time, and they run faster.
    "xla_cpu_use_fusion_emitters": False,
    # Sharing one kernel's compilation among threads costs more than compiling two side by side.
    "xla_cpu_parallel_codegen_split_count": 1,
    # This library gains us nothing, and can crash the process (JAX's issues 39257 and 40412).
    "xla_cpu_experimental_ynn_fusion_type": "",
}


class Program:
    """One compilation for each set of shapes, however many threads meet it together."""

    def __init__(
        self, kernel: Callable[..., Any], devices: tuple[Any, ...], options: tuple
    ) -> None:
        self._kernel, self._devices, self._options = kernel, devices, options
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *batches: Any) -> Any:
        return self.compiled(batches)(*batches)

    def compiled(self, batches: Any) -> Any:
        """For arrays like these."""
        leaves, structure = jax.tree.flatten(batches)
        shapes = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if shapes not in self._compiled:
            with self._lock:
                if shapes not in self._compiled:
                    self._compiled[shapes] = self._load_or_compile(batches, shapes)
        return self._compiled[shapes]

    def memory(self, batches: Any, size: int) -> int:
        """Bytes of each device that it needs for `size` exposures like these."""
        return memory_needed(self._lowered(batches, size))

    def _load_or_compile(self, batches: Any, shapes: Any) -> Any:
        path = executables.path_for(self._kernel, self._devices, (self._options, shapes))
        if path and (found := executables.load(path, self._devices)):
            return found
        lowered = self._lowered(batches, jax.tree.leaves(batches)[0].shape[0])
        return executables.compile_and_save(lowered, path) if path else lowered.compile()

    def _lowered(self, batches: Any, size: int) -> Any:
        one = partial(self._kernel, **dict(self._options))

        def mapped(*batches: Any) -> Any:
            if len(jax.tree.leaves(batches)[0]) > 1:
                return jax.vmap(one)(*batches)
            # A batch of one is traced in half the time, and runs faster, without vmap.
            outcome = one(*jax.tree.map(lambda leaf: jax.lax.squeeze(leaf, [0]), batches))
            return jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, [0]), outcome)

        # With the version in its name, a new release compiles anew, and so can save the result.
        mapped.__name__ = f"{self._kernel.__name__}_{__version__}"
        function: Callable[..., Any] = mapped
        sharding: Any = SingleDeviceSharding(self._devices[0])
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
        return jax.jit(function, compiler_options=compiler_options()).lower(*shapes)


@cache
def program_for(kernel: Callable[..., Any], devices: tuple[Any, ...], options: tuple) -> Program:
    return Program(kernel, devices, options)


def mesh_of(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


@cache
def compiler_options() -> dict[str, Any]:
    """Those of ours that this version of JAX knows."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options={name: OPTIONS[name]}).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in OPTIONS.items() if is_known(name)}
