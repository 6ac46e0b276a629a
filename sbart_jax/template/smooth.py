"""The smooth template: the posterior of a B-spline fitted to every exposure's native pixels."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from ..core.arrays import HostKnots
from ..core.placement import Curve, Spectrum
from ..core.smoothing import Equations, SmoothnessPrior, equations, posterior
from ..spectra.pixels import Pixels
from ..support.compute import Compute, unstack
from ..support.constants import SPEED_OF_LIGHT
from .builder import Builder
from .record import Knots, SplineFit
from .regularisation import PROBE_REGULARISATION, choose_regularisation

_KNOTS_PER_FWHM = 3
_KNOTS_PER_LINE = 24  # Rotation gives a line sharp edges, which hold much of the information.
_MARGIN = 2.5e-4  # ln λ beyond each end of the reference exposure: 75 km/s, more than BERV moves
_BLOCK = 256  # knots


def pixel_step(pixels: Pixels) -> float:
    """Return the typical width of a pixel in ln λ."""
    rows = pixels.log_wavelength[pixels.good.any(axis=1)]
    return float(np.median(rows[:, -1] - rows[:, 0]) / (rows.shape[1] - 1))


def knots_for(reference: Pixels, shift: float, resolution: float, line_width: float) -> Knots:
    """Knots that cover an exposure whose star is shifted by `shift` in ln λ.

    `line_width` is that of broad lines in m/s, or 0.
    """
    rows = reference.log_wavelength
    spans = rows[:, -1] - rows[:, 0]
    # Knots finer than the pixels would leave a single night's fit undetermined.
    step = max(1 / (_KNOTS_PER_FWHM * resolution), 1.05 * pixel_step(reference))
    # In powers of two, so that few shapes need compiling.
    step *= 2 ** int(math.log2(max(line_width / SPEED_OF_LIGHT / _KNOTS_PER_LINE / step, 1)))
    size = _BLOCK * math.ceil((spans.max() + 2 * _MARGIN) / step / _BLOCK)
    return Knots(rows[:, 0] - shift - _MARGIN, float(step), size)


def knot_weight(band: Float[np.ndarray, "orders 4 knots"]) -> HostKnots:
    """(orders, knots) weight of the data on each knot: the row sums of the normal matrix."""
    weight = band.sum(axis=1, dtype=float)
    for offset in range(1, band.shape[1]):
        weight[:, offset:] += band[:, offset, :-offset]
    return weight


def banded_product(band: Float[np.ndarray, "orders 4 knots"], values: HostKnots) -> HostKnots:
    """Each order's symmetric banded matrix times its values."""
    product = band[:, 0] * values
    for offset in range(1, band.shape[1]):
        product[:, :-offset] += band[:, offset, :-offset] * values[:, offset:]
        product[:, offset:] += band[:, offset, :-offset] * values[:, :-offset]
    return product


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
    compute: Compute,
    total: Equations,
    regularisation: Float[np.ndarray, " orders"] | None = None,
    noise_length: float = 0.0,
) -> tuple[Curve, SplineFit]:
    """The posterior from summed equations. Without a `regularisation`, the data choose it."""
    band, right = (np.asarray(part, np.float32) for part in total)
    weight = knot_weight(band)
    density = _density(weight)
    single = compute.single()
    # These are uploaded once, and serve both the trial fit and the final one.
    uploaded_band, baseline, everything = single.stack(
        [(band, np.zeros(right.shape), Equations(np.zeros_like(band), -right))]
    )

    def fit(regularisation: np.ndarray) -> Curve:
        prior = single.stack([SmoothnessPrior(regularisation, density)])
        curve, _ = single.call(posterior, uploaded_band, prior, baseline, everything)
        return unstack(curve, 1)[0]

    if regularisation is None:
        probe = fit(np.full(len(band), PROBE_REGULARISATION))
        regularisation = choose_regularisation(
            np.asarray(probe.coefficients), np.isfinite(probe.variance), weight, noise_length
        )
    return fit(regularisation), SplineFit(band, regularisation, density)


class SmoothBuilder(Builder):
    """Sums the normal equations of the spline fit."""

    TELLURICS = "fit"
    IS_ADDITIVE = True

    def contribution(self, spectra: Spectrum, velocity: Any, continuum: Any) -> Equations:
        grid = self.compute.stack([self.knots.grid()])
        return self.compute.call(
            equations, spectra, grid, velocity, continuum, knots=self.knots.size
        )

    def solve(self) -> tuple[Knots, Curve, SplineFit]:
        total = unstack(self.total(), 1)[0]
        return self.knots, *solve(self.compute, total, noise_length=self.noise_length)
