"""Which devices can do the work, and what their memory allows."""

import sys
from collections.abc import Sequence
from typing import Any

import jax

from .errors import InputError
from .log import log

_WITH_FLOAT64 = ("cpu", "gpu")


def choose_devices(kind: str) -> tuple[Any, ...]:
    """All local devices of a kind. "auto" is JAX's own choice, unless that lacks float64."""
    if kind == "tpu":
        raise InputError(
            "--device tpu: TPUs have no float64, and float32 rounds a wavelength by tens of m/s. "
            "Use --device cpu or --device gpu"
        )
    try:
        devices = jax.local_devices(backend=None if kind == "auto" else kind)
        if devices[0].platform not in _WITH_FLOAT64:
            log.warning("A %s has no float64, so the CPU is used.", devices[0].platform.upper())
            devices = jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise InputError(
            f"--device {kind}: JAX finds none. For NVIDIA GPUs install the cuda extra"
        ) from error
    return tuple(devices)


def memory_limit(devices: Sequence[Any]) -> int:
    """Bytes that this process may use on the smallest device, or 0 if none is reported."""
    return min((device.memory_stats() or {}).get("bytes_limit", 0) for device in devices)


def memory_needed(lowered: Any) -> int:
    """The compiler's count of the bytes that a program needs on each device; 0 if it has none."""
    try:
        found = lowered.compile().memory_analysis()
    except jax.errors.JaxRuntimeError as error:
        # A GPU's compiler tries parts of the program out.
        if is_out_of_memory(error):
            return sys.maxsize
        raise
    if found is None:
        return 0
    return found.argument_size_in_bytes + found.temp_size_in_bytes + found.output_size_in_bytes


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
