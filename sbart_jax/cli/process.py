"""Settings of the whole process, which the command may change but a library should not."""

import atexit
import ctypes
import gc
import os
import platform
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from ..support import cache

_CACHE = "JAX_COMPILATION_CACHE_DIR"
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from glibc's malloc.h
_TRIM_INTERVAL = 10.0  # s, which is longer than a short run. Returned pages fault again when used.


def tune_process() -> None:
    """Tune the process for speed, before NumPy and JAX are imported. Users' settings are kept."""
    # Our own threads keep the cores busy, so BLAS's threads would only compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _keep_compilations()
    reuse_memory()
    if _has_glibc():
        threading.Thread(target=_return_gaps_in_heap, daemon=True).start()
    # A short run makes 300,000 objects, most by importing JAX, and few of them become garbage.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def _keep_compilations() -> None:
    """Point JAX's compilation cache at a folder of our own."""
    given = os.environ.pop(_CACHE, None)
    folder = Path(given or user_cache_path(cache.OWN_FOLDER))
    if given is not None and (not given or "://" in given):
        os.environ[_CACHE] = given
        return
    # Other programs may use the folder that was given, and their files are not ours to delete.
    if folder.name != cache.OWN_FOLDER:
        folder /= cache.OWN_FOLDER
    # Without a cache every run compiles, which is slower but gives the same results.
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if folder.is_dir() and os.access(folder, os.W_OK):
        os.environ[_CACHE] = str(folder)
        cache.check_others(folder)
        atexit.register(cache.check_others, folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def reuse_memory() -> None:
    """Make glibc keep freed memory, so that each large array causes no new page faults."""
    if _has_glibc():
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        # A thread's own arena is too small for ESPRESSO's arrays.
        libc.mallopt(_M_ARENA_MAX, 1)
        libc.mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)


def _return_gaps_in_heap() -> None:
    """Give the heap's unused pages back to the system, at intervals, until the process ends.

    glibc often cannot reuse the gap that one of XLA's aligned arrays leaves, so the memory of a
    long series would otherwise keep growing.
    """
    libc = ctypes.CDLL(None)
    while True:
        time.sleep(_TRIM_INTERVAL)
        libc.malloc_trim(0)


def _has_glibc() -> bool:
    return sys.platform == "linux" and platform.libc_ver()[0] == "glibc"
