"""The exposures that share a template, streamed in batches."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from ..compute import choose_compute
from ..core.likelihood import Likelihood
from ..core.placement import Comparison, Spectrum, place
from ..errors import InputError
from ..masks.pixel_mask import make_masks
from ..settings import Settings
from ..spectra.exposure import Source
from ..spectra.pixels import Pixels, to_pixels

Outcome = TypeVar("Outcome")

_CACHE_BYTES = 256 * 2**20  # Exposures beyond this are read again in each pass.
_PIXELS_PER_FWHM = 3


class NoUsableExposure(Exception):
    """Every exposure of an era has failed. `Era.failed` says why."""


class Era:
    """Exposures are known by their index in `sources`, which is in order of time."""

    def __init__(self, sources: Sequence[Source], settings: Settings, progress: bool) -> None:
        self.sources, self.settings, self.progress = sources, settings, progress
        self.metas = [source.meta for source in sources]
        self.name = self.metas[0].instrument
        self.compute = choose_compute(settings, math.prod(sources[0].shape))
        self.failed: dict[int, str] = {}
        self.notices: list[str] = []
        self._cache: dict[int, Pixels] = {}
        self._cached_bytes = 0
        self._lock = threading.Lock()

    def set_up(self) -> None:
        """Settle what depends on the spectra: the resolution and the masks."""
        readable = (
            pixels
            for index in self.ranked(range(len(self.metas)))
            if (pixels := self.pixels(index))
        )
        example = next(readable, None)
        if example is None:
            raise NoUsableExposure
        self.resolution = self.metas[0].resolution
        if not self.resolution > 0:
            pixel = np.median(np.diff(example.log_wavelength)[example.good[:, 1:]])
            self.resolution = 1 / (_PIXELS_PER_FWHM * pixel)
        self.masks, notices = make_masks(self.metas, example, self.resolution, self.settings)
        self.notices += notices

    def ranked(self, indices: Sequence[int]) -> list[int]:
        """Best first: by the CCF's error as in the paper, or by S/N if most lack a CCF."""
        by_ccf = 2 * sum(self.metas[index].ccf_rv_err > 0 for index in indices) > len(indices)

        def rank(index: int) -> float:
            meta = self.metas[index]
            if by_ccf:
                return meta.ccf_rv_err if meta.ccf_rv_err > 0 else math.inf
            return -np.nan_to_num(meta.snr)

        return sorted(indices, key=rank)

    def pixels(self, index: int) -> Pixels | None:
        """An exposure's arrays, or None once `failed` has the reason."""
        if index in self.failed:
            return None
        if index in self._cache:
            return self._cache[index]
        try:
            pixels = to_pixels(self.sources[index].load())
        except InputError as error:
            self.failed[index] = str(error)
            return None
        size = sum(array.nbytes for array in pixels)
        with self._lock:
            if self._cached_bytes + size <= _CACHE_BYTES:
                self._cache[index] = pixels
                self._cached_bytes += size
        return pixels

    def stream(
        self,
        indices: Sequence[int],
        work: Callable[[list[int], list[Pixels]], list[Outcome]],
        label: str,
    ) -> Iterator[tuple[int, Outcome]]:
        """Apply `work` to batches of the readable exposures, and give each one's outcome."""

        def load_and_work(batch: Sequence[int]) -> list[tuple[int, Outcome]]:
            loaded = {index: pixels for index in batch if (pixels := self.pixels(index))}
            outcomes = work(list(loaded), list(loaded.values())) if loaded else []
            return list(zip(loaded, outcomes, strict=True))

        size = self.compute.batch
        batches = [indices[start : start + size] for start in range(0, len(indices), size)]
        with tqdm(
            total=len(indices), desc=f"{self.name} {label}", unit=" spectra", leave=False,
            disable=None if self.progress else True,
        ) as bar:  # fmt: skip
            for outcomes in self.compute.map(load_and_work, batches):
                yield from outcomes
                bar.update(len(outcomes))

    def spectra(self, pixels: Sequence[Pixels], use: Sequence[np.ndarray]) -> Spectrum:
        """A batch on the devices."""
        return self.compute.stack([Spectrum(*p[:3], u) for p, u in zip(pixels, use, strict=True)])

    def place(
        self,
        spectra: Spectrum,
        grid: Any,
        curve: Any,
        starts: Sequence[float],
        half_windows: Sequence[float],
        *,
        log_pivot: float = 0.0,
        log_ratio: bool = False,
    ) -> tuple[Likelihood, Comparison]:
        """`core.placement.place` on a batch, with this run's settings."""
        scalars = [
            tuple(np.array([*pair, log_pivot])) for pair in zip(starts, half_windows, strict=True)
        ]
        return self.compute.call(
            place, spectra, grid, curve, *self.compute.stack(scalars),
            degree=self.settings.continuum_degree, threshold=self.settings.outlier_sigma,
            log_ratio=log_ratio, precision=self.settings.precision,
        )  # fmt: skip

    def release(self) -> None:
        """Free the exposures that are held in memory."""
        self._cache.clear()
