"""Compiled kernels in JAX's cache folder, under a name that is known without tracing them.

JAX's own cache spares the compiling but not the tracing, which is a quarter of a short run.
"""

import hashlib
import os
import pickle
import platform
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from .atomic import replacing

_PACKAGE = Path(__file__).parents[1]
_thread = threading.local()


def path_for(kernel: Callable[..., Any], devices: tuple[Any, ...], details: Any) -> Path | None:
    """Where one of our kernels for a CPU is kept; None for any other, or with no cache."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    ours = kernel.__module__.startswith(f"{_PACKAGE.name}.") and "<" not in kernel.__qualname__
    if not (folder and ours) or "://" in folder or [d.platform for d in devices] != ["cpu"]:
        return None
    identity = kernel.__module__, devices, details, settings, os.environ.get("XLA_FLAGS")
    digest = hashlib.sha256(repr((identity, _surroundings())).encode()).hexdigest()
    return Path(folder) / f"sbart-jax-{kernel.__name__}-{digest}"


@cache
def _surroundings() -> tuple:
    """Any change of our source, of JAX or of the machine gives every kernel a new name."""
    source = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source.update(path.read_bytes())
    processor = platform.node(), platform.machine(), np.show_config("dicts").get("SIMD Extensions")
    versions = platform.python_version(), jax.__version__, jax.lib.__version__
    return source.hexdigest(), processor, versions


def load(path: Path, devices: tuple[Any, ...]) -> Any:
    """None if it is missing or damaged."""
    with suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            code, inputs, outputs = pickle.loads(stored[32:])
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, devices[0].client, devices
            )
    return None


def compile_and_save(lowered: Any, path: Path) -> Any:
    """A failure to save costs only time."""
    _thread.compiled_anew = False
    compiled = lowered.compile()
    # What came from JAX's own cache runs, but would be saved without its machine code.
    if _thread.compiled_anew:
        with suppress(Exception), replacing(path, overwrite=True) as temporary:
            stored = pickle.dumps(serialize_executable.serialize(compiled))
            temporary.write_bytes(hashlib.sha256(stored).digest() + stored)
    return compiled


def _note_event(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_misses":
        _thread.compiled_anew = True


jax.monitoring.register_event_listener(_note_event)
