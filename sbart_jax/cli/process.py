"""Choices for the whole process, which a command may make but a library may not."""

import os
import sys


def tune_process() -> None:
    """Call before NumPy and JAX are imported. What users have set stays as it is."""
    from platformdirs import user_cache_path

    # We keep the cores busy ourselves; BLAS's threads would only spin beside ours.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    cache = user_cache_path("sbart-jax")
    try:
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        pass  # Without a cache every run compiles, which is slower but no less right.
    if os.access(cache, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
