"""Reading and caching an era's exposures."""

import threading
from collections.abc import Sequence

from ..spectra.exposure import Rejection, Source
from ..spectra.pixels import Pixels, to_pixels
from ..support.errors import InputError
from ..template.record import checksum

# Exposures beyond this are read again in each pass, which adds about 5% to the time of each.
CACHE_BYTES = 256 * 2**20
_LEAST_SHARE = 0.25  # Keeping less of an era saves a few percent of the run, so none is kept.


class Store:
    """Safe to use from several threads."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources
        self._unreadable: dict[int, str] = {}
        self._cache: dict[int, Pixels] = {}
        self._checksums: dict[int, int] = {}
        self._cached_bytes = 0
        self._lock = threading.Lock()

    def pixels(self, index: int) -> Pixels | None:
        """An exposure's arrays, or None if `unreadable` has the reason."""
        if index in self._cache or index in self._unreadable:
            return self._cache.get(index)
        try:
            pixels = to_pixels(self._sources[index].load())
        except InputError as error:
            self._unreadable[index] = str(error)
            return None
        if index not in self._checksums:
            self._checksums[index] = checksum(pixels)
        size = sum(array.nbytes for array in pixels if array is not None)
        with self._lock:
            wanted = max(self._cached_bytes + size, _LEAST_SHARE * len(self._sources) * size)
            if wanted <= CACHE_BYTES:
                self._cache[index] = pixels
                self._cached_bytes += size
        return pixels

    def checksum(self, index: int) -> int:
        """Of the flux of an exposure that has been read."""
        return self._checksums[index]

    def unreadable(self) -> tuple[Rejection, ...]:
        failures = sorted(self._unreadable.items())
        return tuple(Rejection(self._sources[index].meta.file, why) for index, why in failures)

    def release(self) -> None:
        """Free the exposures that are held in memory."""
        self._cache.clear()
