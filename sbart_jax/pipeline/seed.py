"""A first template from a few good exposures, on which all are aligned and cleaned.

It is their median, so that it holds no cosmic ray although no outlier is known yet.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.placement import Curve, Spectrum
from ..core.smoothing import Equations, equations
from ..support.constants import log_factor
from ..template import smooth
from ..template.coarse import CoarseSearch
from ..template.record import Knots
from .era import Era, ranked
from .remarks import NoUsableExposure

_SEED_EXPOSURES = 5
_MEDIAN_EFFICIENCY = 0.7
_LIGHTER = 30  # Each exposure is smoothed less than would suit it alone, as more follows.


class Frame(NamedTuple):
    """A template's curve and where it lies.

    Attributes:
        star_rv: What a velocity against it lacks to be absolute, as far as is known, m/s.
        usual_rv: The velocity against it of a typical exposure, m/s.
    """

    knots: Knots
    curve: Curve
    star_rv: float
    usual_rv: float

    def moved(self, by: float) -> "Frame":
        """The frame against which every velocity is larger by `by` m/s."""
        knots = self.knots._replace(origin=self.knots.origin - log_factor(by))
        return Frame(knots, self.curve, self.star_rv - by, self.usual_rv + by)


def first_guess(era: Era, index: int) -> float:
    """The best rough velocity that is known without looking at the spectrum, or NaN."""
    meta = era.metas[index]
    known = (meta.ccf_rv, era.settings.systemic_rv, meta.catalogue_rv)
    return next((rv for rv in known if rv is not None and math.isfinite(rv)), math.nan)


def make_seed(era: Era, candidates: Sequence[int]) -> Frame:
    best: list[int] = []
    for index in ranked(era.metas, candidates):
        if len(best) < _SEED_EXPOSURES and era.store.pixels(index):
            best.append(index)
    if not best:
        raise NoUsableExposure
    # A reference that matches few others may be the odd one out, so the next is tried.
    attempts = []
    for reference in best:
        attempts.append(_match(era, reference, best))
        if 2 * len(attempts[-1][1]) > len(best):
            break
    knots, velocities, stiffness = max(attempts, key=lambda attempt: len(attempt[1]))

    def fit_alone(index: int) -> tuple[Curve, np.ndarray]:
        curve, fit = smooth.solve(
            era.compute, _equations(era, index, knots, velocities[index]), stiffness / _LIGHTER
        )
        return curve, fit.band

    curves, band = [], np.zeros((len(stiffness), 4, knots.size))
    for curve, own_band in era.compute.map(fit_alone, velocities):
        curves.append(np.where(np.isfinite(curve.variance), curve.coefficients, np.nan))
        band += _MEDIAN_EFFICIENCY * own_band
    median = _median(np.array(curves))
    return Frame(
        knots,
        _smoothed(era, median, band, stiffness / len(curves)),
        0.0,
        next(iter(velocities.values())),
    )


def _equations(era: Era, index: int, knots: Knots, velocity: float) -> Equations:
    pixels = era.store.pixels(index)
    if pixels is None:
        raise NoUsableExposure
    use = era.masks.for_template(pixels, era.metas[index].berv)
    level = (pixels.flux * use).sum(axis=1, dtype=float) / np.maximum(use.sum(axis=1), 1)
    continuum = np.pad(level[:, None], ((0, 0), (0, era.settings.continuum_degree)))
    baseline = np.zeros((len(level), knots.size))
    spectrum = Spectrum(*pixels[:3], use)
    return era.compute.once(
        equations, spectrum, knots.grid(), np.float64(velocity), continuum, baseline
    )


def _match(
    era: Era, reference: int, others: list[int]
) -> tuple[Knots, dict[int, float], np.ndarray]:
    """Knots for a reference exposure, the velocities of those that resemble it, and the
    stiffness that suits it."""
    pixels = era.store.pixels(reference)
    if pixels is None:
        raise NoUsableExposure
    own = float(np.nan_to_num(first_guess(era, reference)))
    knots = smooth.knots_for(pixels, log_factor(own), era.resolution)
    curve, fit = smooth.solve(era.compute, _equations(era, reference, knots, own))
    search = CoarseSearch(knots, curve)
    velocities = {reference: own}
    for index in others:
        if index != reference and (pixels := era.store.pixels(index)):
            meta = era.metas[index]
            use = era.masks.for_template(pixels, meta.berv)
            velocity, clear = search.velocity(
                pixels, use, meta.ccf_rv if math.isfinite(meta.ccf_rv) else own
            )
            if clear:
                velocities[index] = velocity
    return knots, velocities, fit.stiffness


def _median(curves: np.ndarray) -> np.ndarray:
    """Of (exposures, orders, knots) with NaN gaps, after matching their continua to the mean's.

    Of two values the lower counts, since cosmic rays only add. One value alone is not trusted.
    """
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
    curves.sort(axis=0)
    lower = np.take_along_axis(curves, np.maximum(count - 1, 0)[None] // 2, axis=0)[0]
    return np.where(count >= np.minimum(count.max(axis=1, keepdims=True), 2), lower, np.nan)


def _smoothed(era: Era, median: np.ndarray, band: np.ndarray, stiffness: np.ndarray) -> Curve:
    """Treat the median as data that have the exposures' summed weight."""
    known = np.isfinite(median)
    values, size = np.where(known, median, 0), median.shape[1]
    right = np.zeros_like(values)
    for offset in range(4):
        near, far = slice(0, size - offset), slice(offset, size)
        band[:, offset, near] *= known[:, near] & known[:, far]
        right[:, near] += band[:, offset, near] * values[:, far]
        if offset:
            right[:, far] += band[:, offset, near] * values[:, near]
    return smooth.solve(era.compute, Equations(band, right), stiffness)[0]
