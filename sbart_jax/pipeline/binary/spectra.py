"""An era's spectra as disentangling takes them: deblazed, corrected, masked and resampled."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ...atmosphere import priors, tables
from ...atmosphere.fit import TelluricFit, TelluricPrior
from ...binary.fit import OBSERVATORY, PRIMARY, SECONDARY
from ...binary.segments import SegmentedSpectra, SegmentGrid, resample, stack
from ...binary.templates import lines_at
from ...masks import intervals
from ...spectra.astrometry.position import Astrometry
from ...spectra.pixels import Pixels
from ...support.constants import SPEED_OF_LIGHT, log_factor
from ...support.findings import Finding, left_out
from ...template.recipe import as_response
from ...template.template import Template
from ..batches import corrected_alone
from ..era import Era, NoUsableExposure, ranked
from ..prepare.saved import described
from ..prepare.telluric_fit import (
    InitialTellurics,
    fallback_note,
    fallback_reason,
    first_telluric_fit,
    fit_exposure,
)
from ..prepare.telluric_mask import masked, uncovered

_EXAMPLES = 5  # exposures, on which the LSF and the typical atmosphere are fitted


class StellarModel(NamedTuple):
    """The templates by their role, and both stars' velocities in m/s by exposure index."""

    templates: dict[str, Template]
    velocities: dict[int, np.ndarray]

    def flux(self, index: int, orders: np.ndarray, log_wavelength: np.ndarray) -> np.ndarray:
        """Return an exposure's normalised starlight at (rows, points) ln λ in the given orders."""
        velocities = dict(zip((PRIMARY, SECONDARY), self.velocities[index], strict=True))
        flux = np.ones(log_wavelength.shape)
        for role, template in self.templates.items():
            if role != OBSERVATORY:
                at_rest = log_wavelength - velocities.get(role, 0) / SPEED_OF_LIGHT
                flux += lines_at(template, orders, at_rest)
        return flux


def best_exposures(era: Era, indices: Sequence[int]) -> dict[int, Pixels]:
    """Return a few of the best readable exposures, deblazed."""
    examples: dict[int, Pixels] = {}
    for index in ranked(era.metas, indices):
        if len(examples) < _EXAMPLES and (pixels := era.pixels(index)):
            examples[index] = pixels
    return examples


def prepare_era(
    era: Era, indices: Sequence[int], astrometry: Astrometry
) -> tuple[Era, list[Finding]]:
    """Decide on the blaze and the tellurics, before anything is known about the stars."""
    tellurics = era.settings.tellurics
    if tellurics == "auto":
        tellurics = "builtin" if all(meta.tellurics_removed for meta in era.metas) else "fit"
    era = described(era.single, tellurics, astrometry)
    raw = [era.store.pixels(index) for index in best_exposures(era, indices)]
    if blazes := [pixels.blaze for pixels in raw if pixels and pixels.blaze is not None]:
        era = era.with_recipe(response=as_response(blazes[0]), own_blazes=True)
    if tellurics != "fit" or not (fitted := first_telluric_fit(era, best_exposures(era, indices))):
        return masked(era)
    if fallback_reason(fitted) == priors.ABSENT:
        # A mask would cost up to half of an infrared spectrum, and the observatory's component
        # takes up what an earlier correction has left.
        finding = fallback_note(era, priors.ABSENT)._replace(
            kind="tellurics_absent",
            summary=f"No telluric lines were fitted or masked, because {priors.ABSENT}.",
            action="",
        )
        return described(era, "none", astrometry), [finding]
    return fitted.era, []


def review_tellurics(era: Era, stars: StellarModel) -> tuple[Era, list[Finding]]:
    """Fit the LSF again with the stars in the model. If the fit is poor, mask the tellurics."""
    if era.atmosphere is None:
        return era, []
    examples, fits = best_exposures(era, list(stars.velocities)), {}
    for index, pixels in examples.items():
        prior = priors.initial_prior(era.metas[index], era.resolution)
        fits[index] = _fit_tellurics(era, index, pixels, prior, stars)
    typical = priors.typical_parameters(list(fits.values()), [era.metas[i] for i in fits])
    era = era.with_recipe(air=typical)
    if reason := fallback_reason(InitialTellurics(era, fits, examples)):
        era, findings = masked(era.with_recipe(air=None, windows=None))
        return era, [fallback_note(era, reason), *findings]
    return era, uncovered(era, tables.FIRST, tables.LAST)


def _fit_tellurics(
    era: Era, index: int, pixels: Pixels, prior: TelluricPrior, stars: StellarModel | None
) -> TelluricFit:
    def flat(orders: np.ndarray, log_wavelength: np.ndarray) -> np.ndarray:
        return np.ones(log_wavelength.shape)

    star = partial(stars.flux, index) if stars else flat
    return fit_exposure(era, index, pixels, star, prior, prior.mean)


def read_spectra(
    era: Era, grid: SegmentGrid, indices: Sequence[int], stars: StellarModel | None = None
) -> tuple[SegmentedSpectra, dict[int, TelluricFit]]:
    """Return readable exposures on a grid, and their telluric fits if there are any.

    With `stars`, the telluric fit includes the stellar lines, and the stellar mask is applied in
    the frames of both stars.
    """

    def read(index: int) -> tuple[tuple[np.ndarray, np.ndarray], TelluricFit | None]:
        pixels, meta, fit = era.pixels(index), era.metas[index], None
        assert pixels is not None, "the exposure has been read before"
        if era.recipe.air is not None:
            prior = priors.exposure_prior(meta, era.recipe.air)
            fit = _fit_tellurics(era, index, pixels, prior, stars)
            pixels = corrected_alone(era, index, pixels, fit)
        good = era.masks.for_template(pixels, meta.berv)
        if stars:
            rest = era.masks.stellar + log_factor(stars.templates[PRIMARY].rough_rv)
            for velocity in stars.velocities[index]:
                good &= intervals.outside(rest + velocity / SPEED_OF_LIGHT, pixels.log_wavelength)
        return resample(grid, pixels._replace(good=good), era.settings.continuum_degree), fit

    bar = tqdm(
        era.compute.map(read, indices),
        total=len(indices),
        desc=f"{era.name}, resampling",
        unit=" spectra",
        leave=False,
        disable=None if era.progress else True,
    )
    resampled, fits = zip(*bar, strict=True)
    spectra = stack(grid, resampled, np.array([era.metas[index].berv for index in indices]))
    if not len(spectra.lines):
        reason = "no order has enough pixels that are unmasked and above the noise"
        raise NoUsableExposure(left_out((era.metas[index].file, reason) for index in indices))
    return spectra, {index: fit for index, fit in zip(indices, fits, strict=True) if fit}
