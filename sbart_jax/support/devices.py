"""The devices and cores that can do the work, and the limits of their memory."""

import os
import sys
from collections.abc import Sequence
from typing import Any

import jax

from .errors import InputError
from .log import log

_WITH_FLOAT64 = ("cpu", "gpu")
# A survey sets this variable in its workers, to the number of them that share the machine.
WORKERS_VARIABLE = "SBART_JAX_WORKERS"


def threads_for_cores() -> int:
    """Return how many threads keep busy the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = int(os.environ.get(WORKERS_VARIABLE, 1))
    if workers > 1:
        return max((cores or 1) // workers, 1)
    # On a single core, a second thread computes while the first waits for a file.
    return max(cores or 1, 2)


def choose_devices(kind: str) -> tuple[Any, ...]:
    """Return all local devices of a kind. "auto" is JAX's choice, unless that lacks float64."""
    if kind == "tpu":
        raise InputError(
            "--device tpu: TPUs have no float64, and float32 rounds a wavelength by tens of m/s. "
            "Use --device cpu or --device gpu."
        )
    try:
        devices = jax.local_devices(backend=None if kind == "auto" else kind)
        if devices[0].platform not in _WITH_FLOAT64:
            log.warning("A %s has no float64, so the CPU is used.", devices[0].platform.upper())
            devices = jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise InputError(
            f"--device {kind}: JAX finds no such device. For an NVIDIA GPU, install the extra "
            "sbart-jax[cuda]. Otherwise use --device cpu."
        ) from error
    return tuple(devices)


def memory_limit(devices: Sequence[Any]) -> int:
    """Return the bytes that this process may use on the smallest device, or 0 if unknown."""
    return min((device.memory_stats() or {}).get("bytes_limit", 0) for device in devices)


def memory_needed(lowered: Any) -> int:
    """Return the compiler's estimate of a program's bytes on each device, or 0 if unknown."""
    try:
        found = lowered.compile().memory_analysis()
    except jax.errors.JaxRuntimeError as error:
        # The GPU compiler runs parts of the program to tune them, and can run out of memory.
        if is_out_of_memory(error):
            return sys.maxsize
        raise
    if found is None:
        return 0
    return found.argument_size_in_bytes + found.temp_size_in_bytes + found.output_size_in_bytes


def is_out_of_memory(error: Exception) -> bool:
    """Return whether an error of JAX means that a device ran out of memory."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
