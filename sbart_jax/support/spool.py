"""Arrays that wait on disk, so that memory does not grow with a series."""

import tempfile
import threading
import weakref
from collections.abc import Callable

import numpy as np


class Spool:
    """A temporary file that lasts as long as something can read from it. It is thread-safe."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def put(self, values: np.ndarray) -> Callable[[], np.ndarray]:
        """Store the array, and return a function that reads it back."""
        with self._lock:
            start = self._file.seek(0, 2)
            np.save(self._file, values)

        def read() -> np.ndarray:
            with self._lock:
                self._file.seek(start)
                return np.load(self._file)

        return read
