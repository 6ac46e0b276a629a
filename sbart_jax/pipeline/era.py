"""The exposures that share a template, streamed in batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from ..core.likelihood import Likelihood
from ..core.placement import Comparison, Spectrum, place
from ..masks.pixel_mask import Masks, make_masks
from ..spectra.exposure import Metadata
from ..spectra.pixels import Pixels
from ..support.compute import Compute, choose_compute
from ..support.settings import Settings
from .remarks import NoUsableExposure, Remarks
from .store import Store

Outcome = TypeVar("Outcome")

_PIXELS_PER_FWHM = 3


@dataclass(frozen=True)
class Era:
    """Exposures are known by their index in `metas`, which is in order of time."""

    name: str
    metas: tuple[Metadata, ...]
    shape: tuple[int, ...]
    resolution: float
    masks: Masks
    store: Store
    settings: Settings
    compute: Compute
    progress: bool


def make_era(
    metas: tuple[Metadata, ...], store: Store, settings: Settings, progress: bool
) -> tuple[Era, Remarks]:
    """Settle what depends on the spectra: the resolution and the masks."""
    example = next(filter(None, map(store.pixels, ranked(metas, range(len(metas))))), None)
    if example is None:
        raise NoUsableExposure
    resolution, shape = metas[0].resolution, example.flux.shape
    if not resolution > 0:
        pixel = np.median(np.diff(example.log_wavelength)[example.good[:, 1:]])
        resolution = 1 / (_PIXELS_PER_FWHM * pixel)
    masks, notices = make_masks(metas, example, resolution, settings)
    compute = choose_compute(settings, math.prod(shape))
    era = Era(
        metas[0].instrument, metas, shape, resolution, masks, store, settings, compute, progress
    )
    return era, Remarks(tuple(notices))


def ranked(metas: Sequence[Metadata], indices: Sequence[int]) -> list[int]:
    """Best first: by the CCF's error as in the paper, or by S/N if most lack a CCF."""
    by_ccf = 2 * sum(metas[index].ccf_rv_err > 0 for index in indices) > len(indices)

    def rank(index: int) -> float:
        meta = metas[index]
        if by_ccf:
            return meta.ccf_rv_err if meta.ccf_rv_err > 0 else math.inf
        return -np.nan_to_num(meta.snr)

    return sorted(indices, key=rank)


def stream(
    era: Era,
    indices: Sequence[int],
    work: Callable[[list[int], list[Pixels]], list[Outcome]],
    label: str,
) -> Iterator[tuple[int, Outcome]]:
    """Apply `work` to batches of the readable exposures, and give each one's outcome."""

    def load_and_work(batch: Sequence[int]) -> list[tuple[int, Outcome]]:
        loaded = {index: pixels for index in batch if (pixels := era.store.pixels(index))}
        outcomes = work(list(loaded), list(loaded.values())) if loaded else []
        return list(zip(loaded, outcomes, strict=True))

    size = era.compute.batch
    batches = [indices[start : start + size] for start in range(0, len(indices), size)]
    with tqdm(
        total=len(indices), desc=f"{era.name} {label}", unit=" spectra", leave=False,
        disable=None if era.progress else True,
    ) as bar:  # fmt: skip
        for outcomes in era.compute.map(load_and_work, batches):
            yield from outcomes
            bar.update(len(outcomes))


def stack_spectra(era: Era, pixels: Sequence[Pixels], use: Sequence[np.ndarray]) -> Spectrum:
    """A batch on the devices."""
    return era.compute.stack([Spectrum(*p[:3], u) for p, u in zip(pixels, use, strict=True)])


def place_batch(
    era: Era,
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
    return era.compute.call(
        place, spectra, grid, curve, *era.compute.stack(scalars),
        degree=era.settings.continuum_degree, threshold=era.settings.outlier_sigma,
        log_ratio=log_ratio, precision=era.settings.precision,
    )  # fmt: skip
