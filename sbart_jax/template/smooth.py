"""The smooth template: the posterior of a B-spline fitted to every exposure's native pixels."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from ..core.arrays import (
    HostKnots,
)
from ..core.placement import Curve, Spectrum
from ..core.smoothing import Equations, Prior, equations, posterior
from ..spectra.pixels import Pixels
from ..support.compute import Compute, unstack
from .record import Fit, Knots
from .stiffness import PROBE_STIFFNESS, choose_stiffness

_KNOTS_PER_FWHM = 3
_MARGIN = 2.5e-4  # ln λ beyond each end of the reference exposure: 75 km/s, more than BERV moves
_BLOCK = 256  # knots


def knots_for(reference: Pixels, shift: float, resolution: float) -> Knots:
    """Knots that cover an exposure whose star is shifted by `shift` in ln λ."""
    rows = reference.log_wavelength
    spans = rows[:, -1] - rows[:, 0]
    pixel = np.median(spans[reference.good.any(axis=1)]) / (rows.shape[1] - 1)
    # Knots finer than the pixels would leave a single night's fit undetermined.
    step = max(1 / (_KNOTS_PER_FWHM * resolution), 1.05 * pixel)
    size = _BLOCK * math.ceil((spans.max() + 2 * _MARGIN) / step / _BLOCK)
    return Knots(rows[:, 0] - shift - _MARGIN, float(step), size)


def knot_weight(band: Float[np.ndarray, "orders 4 knots"]) -> HostKnots:
    """(orders, knots) weight of the data on each knot: the row sums of the normal matrix."""
    weight = band.sum(axis=1, dtype=float)
    for offset in range(1, band.shape[1]):
        weight[:, offset:] += band[:, offset, :-offset]
    return weight


def _density(weight: HostKnots) -> HostKnots:
    """The weight of knots that have data, averaged in blocks and carried smoothly across gaps."""
    blocks = weight.reshape(len(weight), -1, _BLOCK)
    centres, knots = _BLOCK * (np.arange(blocks.shape[1]) + 0.5), np.arange(weight.shape[1])
    density = np.ones(weight.shape, np.float32)
    totals, squares = blocks.sum(axis=2), (blocks**2).sum(axis=2)
    for order, has_data in enumerate(totals > 0):
        if has_data.any():
            means = squares[order, has_data] / totals[order, has_data]
            density[order] = np.interp(knots, centres[has_data], means)
    return density


def solve(
    compute: Compute, total: Equations, stiffness: Float[np.ndarray, " orders"] | None = None
) -> tuple[Curve, Fit]:
    """The posterior from summed equations. Without a `stiffness`, the data choose it."""
    band, right = map(np.asarray, total)
    weight = knot_weight(band)
    density = _density(weight)
    # The band is stored in float32; what rounding takes off is handed back here.
    stored = band.astype(np.float32)
    correction = Equations(stored - band, -right)

    def fit(stiffness: np.ndarray) -> Curve:
        prior = Prior(stiffness, density)
        return compute.once(posterior, stored, prior, np.zeros_like(right), correction)[0]

    if stiffness is None:
        probe = fit(np.full(len(band), PROBE_STIFFNESS))
        stiffness = choose_stiffness(
            np.asarray(probe.coefficients), np.isfinite(probe.variance), weight
        )
    return fit(stiffness), Fit(stored, stiffness, density)


class SmoothBuilder:
    """Sums the normal equations exposure by exposure."""

    def __init__(self, compute: Compute, knots: Knots) -> None:
        self.compute, self.knots = compute, knots
        shape = len(knots.origin), knots.size
        self.grid, self.baseline = compute.stack([(knots.grid(), np.zeros(shape))])
        self.total = Equations(np.zeros((shape[0], 4, shape[1])), np.zeros(shape))

    def terms(self, spectra: Spectrum, velocity: Any, continuum: Any, count: int) -> list[Any]:
        """What each exposure of a batch adds. Safe to call from several threads."""
        batch = self.compute.call(equations, spectra, self.grid, velocity, continuum, self.baseline)
        return unstack(batch, count)

    def finish(self) -> tuple[Knots, Curve, Fit | None]:
        return self.knots, *solve(self.compute, self.total)
