"""The posterior of a B-spline that is fitted to the pixels of many exposures."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from . import bspline
from .arrays import (
    Band,
    ByKnot,
    ByOrder,
    Polynomials,
    Scalar,
    Values,
)
from .banded import solve_banded
from .blocks import map_groups, map_orders, stacked
from .likelihood import polynomial
from .placement import Curve, Grid, Spectrum, abscissa, locate

_DIFFERENCE = (1, -4, 6, -4, 1)  # The prior is on fourth differences of the coefficients.
_RIDGE = 1e-6  # Keeps long gaps solvable.
_MAX_VARIANCE_RATIO = 4.0
_GAP_MARGIN = 2  # knots


class Equations(NamedTuple):
    """Normal equations: an (orders, 4, knots) upper band, and an (orders, knots) right side."""

    band: Band
    right: ByKnot


class SmoothnessPrior(NamedTuple):
    """The prior's precision on fourth differences is `regularisation` (orders,) times `density`
    (orders, knots), the data's weight per knot averaged over its neighbourhood."""

    regularisation: ByOrder
    density: ByKnot


def equations(
    spectrum: Spectrum, grid: Grid, velocity: Scalar, continuum: Polynomials, *, knots: int
) -> Equations:
    """What one exposure adds to the fit. It is in float32, whose rounding is that of the flux."""

    def one_order(pixels: Spectrum, origin: Array, continuum: Array) -> Equations:
        knot, phase = locate(pixels.log_wavelength, origin, grid.step, velocity)
        level = polynomial(continuum, abscissa(pixels.log_wavelength))
        use = pixels.use & (level > 0) & (knot >= 1) & (knot < knots - 2)
        values, weight = jnp.where(use, pixels.flux / level, 0), use * (level / pixels.error) ** 2
        phase, values, weight = map(jnp.float32, (phase, values, weight))
        return Equations(*bspline.normal_equations(knot, phase, values, weight, knots))

    return map_orders(one_order, spectrum, grid.origin, continuum)


def _about(terms: Equations, baseline: ByKnot) -> Equations:
    """The equations of the same data's departure from the `baseline` coefficients."""
    band, knots = terms.band.astype(jnp.float64), baseline.shape[1]
    right = terms.right - band[:, 0] * baseline
    for offset in range(1, 4):
        above = band[:, offset, : knots - offset]
        right -= jnp.pad(above * baseline[:, offset:], ((0, 0), (0, offset)))
        right -= jnp.pad(above * baseline[:, :-offset], ((0, 0), (offset, 0)))
    return Equations(band, right)


def posterior(
    band: Band, prior: SmoothnessPrior, baseline: ByKnot, removed: Equations
) -> tuple[Curve, ByOrder]:
    """The fit once some data are taken out, and the share of each order's weight that they held.

    `band` is of all the data, `baseline` their fit, and `removed` the equations of the departing
    data. A plain fit is the case of a zero baseline, an empty band in `removed`, and minus the
    right side.
    """
    return map_groups(_posterior, band, prior, baseline, removed)


def _posterior(
    band: Band, prior: SmoothnessPrior, baseline: ByKnot, removed: Equations
) -> tuple[Curve, ByOrder]:
    removed = _about(removed, baseline)
    knots = baseline.shape[1]
    remaining = band - removed.band
    density = prior.density.astype(jnp.float64)
    precision = (prior.regularisation[:, None] * density)[:, : knots - 4]
    penalty = [
        sum(
            _DIFFERENCE[m] * _DIFFERENCE[m + d] * jnp.pad(precision, ((0, 0), (m, 4 - m)))
            for m in range(5 - d)
        )
        for d in range(5)
    ]
    diagonals = [remaining[:, d] + penalty[d] for d in range(4)] + penalty[4:]
    diagonals[0] += _RIDGE * density
    change, covariance = solve_banded(
        stacked([each.T for each in diagonals], axis=1), removed.right.T
    )
    covariance = jnp.pad(covariance[:, :3].T, ((0, 0), (0, 0), (1, 1)))
    own, near, far = covariance.swapaxes(0, 1)
    # The spline at a knot is (1, 4, 1) / 6 of three coefficients.
    variance = own[:, :-2] + 16 * own[:, 1:-1] + own[:, 2:] + 2 * far[:, :-2]
    variance = (variance + 8 * (near[:, :-2] + near[:, 1:-1])) / 36
    share = removed.band[:, 0].sum(axis=1) / jnp.maximum(band[:, 0].sum(axis=1), 1e-30)
    has_data = remaining[:, 0] > 1e-4 * density
    return Curve(baseline - change.T, _without_gaps(variance, density, has_data)), share


def _without_gaps(
    variance: ByKnot, density: ByKnot, has_data: Bool[Values, "orders knots"]
) -> ByKnot:
    """Mark as unknown where the spline rests on far fewer data than is usual in its order."""
    sharpness = 1 / (variance * density)
    usual = (has_data * sharpness).sum(axis=1) / has_data.sum(axis=1, dtype=float)
    known = sharpness * _MAX_VARIANCE_RATIO > usual[:, None]
    padded = jnp.pad(known, ((0, 0), (_GAP_MARGIN, _GAP_MARGIN)))
    for offset in range(2 * _GAP_MARGIN + 1):
        known &= padded[:, offset : offset + known.shape[1]]
    return jnp.where(known, variance, jnp.inf)
