"""A first template from a few good exposures, on which all are aligned and cleaned.

It is their median, so that it holds no cosmic ray although no outlier is known yet.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...core.placement import Curve, Spectrum, template_at
from ...core.smoothing import Equations, equations
from ...spectra.pixels import Pixels
from ...support.constants import log_factor
from ...template import smooth
from ...template.coarse import CoarseSearch
from ...template.noise import MeasuredNoise, ResidualPair, measure_noise
from ...template.record import Knots
from ..era import Era
from ..first_pass import Frame, known_coefficients

_MEDIAN_EFFICIENCY = 0.7
_LIGHTER = 30  # Each exposure is smoothed less than would suit it alone, as more follows.
_NOISE_ORDERS = 8


class Match(NamedTuple):
    """Knots for a reference exposure, the velocities (m/s) of those that resemble it, and the
    (orders,) regularisation that suits it."""

    knots: Knots
    velocities: dict[int, float]
    regularisation: np.ndarray


def first_guess(era: Era, index: int) -> float:
    """The best rough velocity that is known without looking at the spectrum, or NaN."""
    meta = era.metas[index]
    known = (meta.ccf_rv, era.settings.systemic_rv, meta.catalogue_rv)
    return next((rv for rv in known if rv is not None and math.isfinite(rv)), math.nan)


def match(era: Era, examples: dict[int, Pixels]) -> Match:
    """`examples` are deblazed and corrected, the best first."""
    # A reference that matches few others may be the odd one out, so the next is tried.
    attempts = []
    for reference in examples:
        attempts.append(_match(era, reference, examples))
        if 2 * len(attempts[-1].velocities) > len(examples):
            break
    return max(attempts, key=lambda attempt: len(attempt.velocities))


def make_initial_template(
    era: Era, examples: dict[int, Pixels], found: Match
) -> tuple[Frame, MeasuredNoise]:
    """Return the initial template, and the noise that its residuals show."""
    knots, velocities, regularisation = found

    def fit_alone(index: int) -> tuple[np.ndarray, np.ndarray]:
        own = _equations(era, index, examples[index], knots, velocities[index])
        curve, fit = smooth.solve(era.compute, own, regularisation / _LIGHTER)
        return known_coefficients(curve), fit.band

    alone, bands = zip(*era.compute.map(fit_alone, velocities), strict=True)
    curves = _on_one_continuum(np.array(alone))
    noise = _noise(era, examples, found, curves)
    band = _MEDIAN_EFFICIENCY / noise.scale**2 * reduce(np.add, bands)
    curve = _smoothed(era, _median(curves), band, regularisation / len(curves))
    return Frame(knots, curve, 0.0, next(iter(velocities.values()))), noise


def _equations(era: Era, index: int, pixels: Pixels, knots: Knots, velocity: float) -> Equations:
    use = era.masks.for_template(pixels, era.metas[index].berv)
    count = np.maximum(use.sum(axis=1), 1)
    level, noise = ((a * use).sum(axis=1, dtype=float) / count for a in (pixels.flux, pixels.error))
    # A row without starlight has no level to scale it by.
    level *= level > 3 * noise / np.sqrt(count)
    continuum = np.pad(level[:, None], ((0, 0), (0, era.settings.continuum_degree)))
    spectrum = Spectrum(*pixels[:3], use)
    return era.compute.once(
        equations, spectrum, knots.grid(), np.float64(velocity), continuum, knots=knots.size
    )


def _match(era: Era, reference: int, examples: dict[int, Pixels]) -> Match:
    own = float(np.nan_to_num(first_guess(era, reference)))
    knots = smooth.knots_for(
        examples[reference], log_factor(own), era.resolution, era.recipe.line_width
    )
    alone = _equations(era, reference, examples[reference], knots, own)
    curve, fit = smooth.solve(
        era.compute, alone, noise_length=era.recipe.noise_length_in(knots.step)
    )
    search = CoarseSearch(knots, curve, era.recipe.line_width)

    def searched(index: int) -> tuple[float, bool]:
        meta, pixels = era.metas[index], examples[index]
        guess = meta.ccf_rv if math.isfinite(meta.ccf_rv) else own
        return search.velocity(pixels, era.masks.for_search(pixels, meta.berv), guess)

    others, velocities = [index for index in examples if index != reference], {reference: own}
    for index, (velocity, is_clear) in zip(others, era.compute.map(searched, others), strict=True):
        if is_clear:
            velocities[index] = velocity
    return Match(knots, velocities, fit.regularisation)


def _noise(
    era: Era, examples: dict[int, Pixels], found: Match, curves: np.ndarray
) -> MeasuredNoise:
    """From the residuals of the best-known orders, where no telluric line was divided out."""
    if len(curves) < 2:
        return MeasuredNoise()
    covered = np.isfinite(curves[:, :, ::16]).all(axis=0).sum(axis=1)
    well_known = np.flatnonzero(covered >= 0.7 * covered.max())
    orders = well_known[np.unique(np.linspace(0, len(well_known) - 1, _NOISE_ORDERS).astype(int))]
    grid, rows = (
        found.knots._replace(origin=found.knots.origin[orders]).grid(),
        np.arange(len(orders)),
    )
    total = curves[:, orders].sum(axis=0)

    def residuals(example: tuple[int, np.ndarray]) -> ResidualPair:
        index, curve = example
        pixels = Pixels(*(values[orders] for values in examples[index][:4]))
        clear = era.masks.for_search(pixels, era.metas[index].berv)
        rv, pair = found.velocities[index], []
        for mean in (total / len(curves), (total - curve) / (len(curves) - 1)):
            star = era.compute.once(template_at, grid, mean, rows, pixels.log_wavelength, rv)
            model = np.where(clear, star, np.nan)
            level = np.nansum(model * pixels.flux, axis=1) / (np.nansum(model**2, axis=1) + 1e-30)
            pair.append((pixels.flux - level[:, None] * model) / pixels.error)
        return ResidualPair(*pair)

    pairs = era.compute.map(residuals, zip(found.velocities, curves[:, orders], strict=True))
    return measure_noise(list(pairs), era.metas[0].error_inflation)


def _on_one_continuum(curves: np.ndarray) -> np.ndarray:
    """Match the continua of (exposures, orders, knots) with NaN gaps to their mean's, in place."""
    known = np.isfinite(curves)
    count = known.sum(axis=0)
    basis = np.stack([np.ones(curves.shape[2]), np.linspace(-1, 1, curves.shape[2])])
    powers = np.vstack([basis, basis[1] ** 2]).T
    mean = np.where(known, curves, 0).sum(axis=0) / np.maximum(count, 1)
    for curve, has_data in zip(curves, known, strict=True):
        normal = ((has_data * mean**2) @ powers)[:, [[0, 1], [1, 2]]]
        right = np.where(has_data, curve * mean, 0) @ basis.T
        level = (np.linalg.pinv(normal) @ right[..., None])[..., 0] @ basis
        curve /= np.where(level > 0.1, level, 1)
    return curves


def _median(curves: np.ndarray) -> np.ndarray:
    """Of two values the lower counts, since cosmic rays only add. One alone is not trusted."""
    count, curves = np.isfinite(curves).sum(axis=0), np.sort(curves, axis=0)
    lower = np.take_along_axis(curves, np.maximum(count - 1, 0)[None] // 2, axis=0)[0]
    return np.where(count >= np.minimum(count.max(axis=1, keepdims=True), 2), lower, np.nan)


def _smoothed(era: Era, median: np.ndarray, band: np.ndarray, regularisation: np.ndarray) -> Curve:
    """Treat the median as data that have the exposures' summed weight."""
    known = np.isfinite(median)
    for offset in range(4):
        near = np.s_[: median.shape[1] - offset]
        band[:, offset, near] *= known[:, near] & known[:, offset:]
    right = smooth.banded_product(band, np.where(known, median, 0))
    return smooth.solve(era.compute, Equations(band, right), regularisation)[0]
