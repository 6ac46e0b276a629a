"""An instrument era, which is the set of exposures that share a template."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..atmosphere.atmosphere import Atmosphere, rough_transmittance
from ..atmosphere.tables import Depths, depths_between
from ..atmosphere.transmittance import TelluricParameters
from ..atmosphere.wavelength_correction import WavelengthCorrection
from ..masks import intervals
from ..masks.pixel_mask import Masks, make_masks
from ..masks.stellar import stellar_ranges
from ..spectra.exposure import Metadata
from ..spectra.pixels import Pixels
from ..support.compute import Compute, choose_compute
from ..support.constants import log_factor
from ..support.findings import Finding
from ..support.settings import Settings
from ..template.recipe import Recipe
from .store import Store

_PIXELS_PER_FWHM = 3  # This is typical of echelle spectrographs, and assumed if R is not given.
_SEARCH_DEPTH = 0.04  # Deeper telluric lines are masked in the search for a first RV.
_MOST_KEPT_OUT = 0.5  # Where such lines are dense, at most this fraction of the range is masked.


class NoUsableExposure(Exception):
    """Raised when every exposure of an era has been rejected. `findings` has the reasons."""

    def __init__(self, findings: Sequence[Finding] = ()) -> None:
        self.findings = list(findings)


@dataclass(frozen=True)
class Era:
    """The exposures of one instrument era, and how they are reduced.

    Throughout the pipeline, an exposure is known by its index in `metas`.

    Attributes:
        metas: Each exposure's header values, in order of time.
        shape: The numbers of orders and of pixels in an order.
        span: The lowest and highest ln λ of the spectra, in the observatory's frame.
        resolution: The resolving power, λ/Δλ.
        store: The reader and cache of the pixels.
        compute: The devices and threads.
        progress: Whether to show progress bars.
        recipe: The choices that a template stores, such as masks and the blaze.
    """

    name: str
    metas: tuple[Metadata, ...]
    shape: tuple[int, ...]
    span: tuple[float, float]
    resolution: float
    store: Store
    settings: Settings
    compute: Compute
    progress: bool
    recipe: Recipe

    def with_recipe(self, **changes: Any) -> "Era":
        """Return the era with these fields of its recipe changed."""
        era = replace(self, recipe=replace(self.recipe, **changes))
        if "atmosphere" in vars(self) and changes.keys().isdisjoint({"span", "windows"}):
            # The telluric tables are large, so they are not uploaded again.
            vars(era)["atmosphere"] = self.atmosphere
        return era

    def pixels(self, index: int) -> Pixels | None:
        """Return a deblazed exposure, or None if it is unreadable."""
        raw = self.calibrated_pixels(index)
        return None if raw is None else self.recipe.deblazed(raw)

    def calibrated_pixels(self, index: int) -> Pixels | None:
        """Return an exposure with its blaze and its final wavelengths, or None if unreadable."""
        if (raw := self.store.pixels(index)) is None:
            return None
        correction = self.wavelength_correction(index)
        return raw if correction is None else correction.applied(raw)

    def wavelength_correction(self, index: int) -> WavelengthCorrection | None:
        """Return the correction from the tellurics of an exposure that has been read, if any."""
        return (self.recipe.wavelength_corrections or {}).get(self.identity(index))

    def identity(self, index: int) -> tuple[float, int]:
        """Return the BJD and checksum by which a template knows an exposure that has been read."""
        return self.metas[index].bjd, self.store.checksum(index)

    @property
    def largest_berv(self) -> float:
        """The largest size of the BERV in m/s, in these exposures or in the star's year."""
        return float(np.nanmax([[abs(meta.berv), meta.berv_max] for meta in self.metas]))

    @cached_property
    def masks(self) -> Masks:
        """The telluric and stellar masks."""
        recipe = self.recipe
        masks = make_masks(recipe.telluric_mask, recipe.largest_berv, recipe.stellar_mask)
        if recipe.air is None:
            return masks
        return masks._replace(corrected=_deep_lines(recipe.span, recipe.air, self.resolution))

    @cached_property
    def atmosphere(self) -> Atmosphere | None:
        """The telluric model, or None if the tellurics are not fitted."""
        if self.recipe.windows is None:
            return None
        return Atmosphere(self.compute, _depths(self.recipe.span), self.recipe.windows)

    @cached_property
    def single(self) -> "Era":
        """The same era, set up for work on one exposure at a time."""
        return self if self.compute.batch == 1 else replace(self, compute=self.compute.single())


def _depths(span: tuple[float, float]) -> Depths:
    depths = depths_between(*span)
    assert depths is not None, "windows are chosen only where there are tables"
    return depths


@lru_cache(4)
def _deep_lines(
    span: tuple[float, float], typical: TelluricParameters, resolution: float
) -> np.ndarray:
    """Return the ranges of ln λ in the observatory's frame that deep telluric lines cover."""
    # More PWV and a higher airmass than is typical make the mask serve most exposures.
    grid, transmission = rough_transmittance(
        _depths(span), 1.5 * typical.water, 1.5 * typical.dry, resolution
    )
    limit = min(1 - _SEARCH_DEPTH, np.quantile(transmission[::16], _MOST_KEPT_OUT))
    return intervals.where(grid, transmission < limit)


def make_era(metas: tuple[Metadata, ...], store: Store, settings: Settings, progress: bool) -> Era:
    """Return an era whose recipe has only the stellar mask. `prepare` fills in the rest."""
    example = next((i for i in ranked(metas, range(len(metas))) if store.pixels(i)), None)
    if example is None or (pixels := store.pixels(example)) is None:
        raise NoUsableExposure
    resolution, shape = metas[0].resolution, pixels.flux.shape
    if not resolution > 0:
        pixel = np.median(np.diff(pixels.log_wavelength)[pixels.good[:, 1:]])
        resolution = 1 / (_PIXELS_PER_FWHM * pixel)
    ends = pixels.log_wavelength[pixels.good.any(axis=1)][:, [0, -1]]
    ends = ends - log_factor(metas[example].berv)
    span = float(ends.min()), float(ends.max())
    return Era(
        name=metas[0].instrument,
        metas=metas,
        shape=shape,
        span=span,
        resolution=resolution,
        store=store,
        settings=settings,
        compute=choose_compute(settings, math.prod(shape)),
        progress=progress,
        recipe=Recipe(span=span, stellar_mask=stellar_ranges(settings)),
    )


def ranked(metas: Sequence[Metadata], indices: Sequence[int]) -> list[int]:
    """Sort exposures best first, by the CCF's error as in S-BART, or by S/N if most lack a CCF."""
    by_ccf = 2 * sum(metas[index].ccf_rv_err > 0 for index in indices) > len(indices)

    def rank(index: int) -> float:
        meta = metas[index]
        if by_ccf:
            return meta.ccf_rv_err if meta.ccf_rv_err > 0 else math.inf
        return -np.nan_to_num(meta.snr)

    return sorted(indices, key=rank)
