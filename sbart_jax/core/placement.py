"""Placing an exposure on a template, which fixes its continuum, its weights and its outliers."""

from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from . import bspline
from .arrays import (
    ByKnot,
    ByOrder,
    ByPixel,
    Number,
    OnPixels,
    PixelFlags,
    PixelKnots,
    Polynomials,
    Scalar,
    Values,
)
from .blocks import map_orders, sums
from .doppler import log_shift
from .elimination import least_squares
from .likelihood import Likelihood, Orders, polynomial

_MAX_CLIPPING_ROUNDS = 10
_HALVINGS = 26  # They leave a ten-thousandth of the gap between the middle two of 4,096 values.
_CONTINUUM_REACH = 0.05  # of half an order: 80 km/s for HARPS, more than BERV moves the star


class Spectrum(NamedTuple):
    """One exposure as (orders, pixels) arrays. Only the pixels marked in `use` count."""

    log_wavelength: ByPixel
    flux: ByPixel
    error: ByPixel
    use: Bool[Values, "orders pixels"]


class Selection(NamedTuple):
    """Two pixel masks: the pixels compared with the template, and the subset used for the RV."""

    compared: Bool[Values, "orders pixels"]
    scored: Bool[Values, "orders pixels"]


class Grid(NamedTuple):
    """A template's knots, given by ln λ of each order's first knot and the spacing in ln λ."""

    origin: ByOrder
    step: Float[Values, ""]


class Curve(NamedTuple):
    """A template's (orders, knots) B-spline coefficients and variance, which is inf if unknown."""

    coefficients: ByKnot
    variance: ByKnot


class PixelCounts(NamedTuple):
    """The pixel counts of each order.

    Attributes:
        outliers: The pixels that were clipped.
        photon_information: The 1/σ² of a shift in ln λ that the exposure's own noise allows.
        used: The pixels that give the RV.
        offered: The pixels that were not masked.
    """

    outliers: Int[Values, " orders"]
    photon_information: ByOrder
    used: Int[Values, " orders"]
    offered: Int[Values, " orders"]


class Comparison(NamedTuple):
    """The by-products of placing an exposure on a template.

    Attributes:
        continuum: The coefficients of each order's continuum polynomial.
        kept: The pixels that may enter a template, which excludes the outliers.
    """

    continuum: Polynomials
    kept: Bool[Values, "orders pixels"]
    counts: PixelCounts


def locate(
    log_wavelength: OnPixels, origin: Number, step: Number, velocity: Number
) -> tuple[PixelKnots, OnPixels]:
    """Return each pixel's knot and phase on the template, for a star at `velocity` (m/s)."""
    return bspline.split(((log_wavelength - origin) - log_shift(velocity)) * (1 / step))


def template_at(
    grid: Grid,
    coefficients: ByKnot,
    orders: Int[Values, " rows"],
    log_wavelength: Float[Values, "rows points"],
    velocity: Scalar,
) -> Float[Array, "rows points"]:
    """Evaluate a template at `velocity` (m/s), on a row of ln λ in each of the given `orders`.

    The result is NaN beyond the knots, and near a coefficient that is NaN.
    """

    def one_row(order: Array, log_wavelength: Array) -> Array:
        knot, phase = locate(log_wavelength, grid.origin[order], grid.step, velocity)
        inside = (knot >= 1) & (knot < coefficients.shape[1] - 3)
        return jnp.where(inside, bspline.between(coefficients[order], knot, phase)[0], jnp.nan)

    return map_orders(one_row, orders, log_wavelength)


def abscissa(log_wavelength: OnPixels) -> OnPixels:
    """Return one order's wavelengths, scaled to run from -1 to 1."""
    span = log_wavelength[-1] - log_wavelength[0]
    # Float32 is enough for a smooth continuum, and its expm1 is three times as fast.
    excess = jnp.expm1((log_wavelength - log_wavelength[0]).astype(jnp.float32))
    return excess * (2 / jnp.expm1(span)) - 1


def _fit_continuum(
    z: OnPixels, template: OnPixels, flux: OnPixels, weight: OnPixels, degree: int
) -> tuple[Float[Array, " terms"], Scalar, Scalar]:
    """Return the polynomial that scales the template to the flux, its mean, and χ² per pixel."""
    powers = list(accumulate([z] * 2 * degree, jnp.multiply, initial=weight * template))
    found = sums(
        *(template * power for power in powers),
        *(flux * power for power in powers[: degree + 1]),
        weight * flux**2,
        jnp.sign(weight),
    )
    terms = np.arange(degree + 1)
    right = len(powers) + np.arange(degree + 2)
    products = found[np.block([[terms[:, None] + terms, right[:-1, None]], [right]])]
    continuum, chi2, _ = least_squares(products)
    mean = products[0, -1] / jnp.where(products[0, 0] > 0, products[0, 0], 1)
    return continuum, mean, chi2 / jnp.maximum(found[-1], 1)


def place(
    spectrum: Spectrum,
    selection: Selection,
    grid: Grid,
    curve: Curve,
    start: Scalar,
    half_window: Scalar,
    log_pivot: Scalar,
    threshold: Scalar,
    *,
    degree: int,
    marginalised: int,
    log_ratio: bool,
    precision: str,
) -> tuple[Likelihood, Comparison]:
    """Set up the likelihood of an exposure whose RV is near `start` (m/s).

    The continuum is a polynomial of `degree`, whose first `marginalised` terms stay free. A pixel
    is an outlier if its residual exceeds `threshold` times its error, with the errors scaled up to
    the order's scatter. With `log_ratio`, S-BART's outlier test is applied too.
    """

    def one_order(
        pixels: Spectrum, selection: Selection, origin: Array, curve: Curve
    ) -> tuple[tuple, Comparison]:
        use, scored = pixels.use & selection.compared, pixels.use & selection.scored
        flux, variance = pixels.flux.astype(jnp.float64), pixels.error.astype(jnp.float64) ** 2
        knot, phase = locate(pixels.log_wavelength, origin, grid.step, start)
        z = abscissa(pixels.log_wavelength)
        template, slope, _ = bspline.between(curve.coefficients, knot, phase)
        below, above = bspline.runs(curve.variance, knot, 2)
        compared = use & jnp.isfinite(below + above)
        compared &= (knot >= 1) & (knot < len(curve.variance) - 2)
        template_variance = jnp.where(compared, below + phase * (above - below), 0)

        def refit(state: tuple) -> tuple:
            weight, _, _, rounds, _ = state
            kept = weight > 0
            continuum, mean, scatter = _fit_continuum(z, template, flux, weight, degree)
            level = polynomial(continuum, z)
            weight = kept / (variance + level**2 * template_variance)
            fits = weight * (flux - level * template) ** 2 < threshold**2 * jnp.maximum(scatter, 1)
            if log_ratio:
                fits &= _log_ratio_fits(flux, level * template, kept, threshold)
            weight = fits * weight
            before, after = sums(kept.astype(float), (weight > 0).astype(float))
            return weight, continuum, mean, rounds + 1, after < before

        weight, continuum, mean, _, _ = jax.lax.while_loop(
            lambda state: state[4] & (state[3] < _MAX_CLIPPING_ROUNDS),
            refit,
            (compared / variance, jnp.zeros(degree + 1), 0.0, 0, True),
        )
        kept, level = weight > 0, polynomial(continuum, z)
        if degree == 1:
            envelope, line = jnp.ones_like(level), continuum
        else:
            envelope = jnp.divide(level, jnp.where(mean == 0, 1, mean))
            line = jnp.zeros(marginalised).at[0].set(mean)
        if marginalised > 2:
            # Where broad lines leave the template unknown at an order's end, the continuum is wild.
            low, high = z.min(where=kept, initial=2), z.max(where=kept, initial=-2)
            use &= (z > low - _CONTINUUM_REACH) & (z < high + _CONTINUUM_REACH)
        outlier, kept = compared & ~kept, kept & scored
        counted = (flags.astype(jnp.int32) for flags in (outlier & scored, kept, scored))
        outliers, used, offered = sums(*counted)
        information = (kept * (level * slope) ** 2 / variance).sum() / grid.step**2
        return (scored * weight, knot, phase, z, envelope, line), Comparison(
            continuum,
            use & ~outlier & (compared | ~_is_spike(pixels, threshold)),
            PixelCounts(outliers, information, used, offered),
        )

    (weight, knot, phase, z, envelope, line), comparison = map_orders(
        one_order, spectrum, selection, grid.origin, curve
    )
    colour = grid.origin - log_pivot
    orders = Orders(
        flux=spectrum.flux,
        weight=weight,
        knot=knot,
        phase=phase,
        abscissa=z,
        envelope=envelope,
        template=curve.coefficients,
        continuum=line,
        colour=colour,
    )
    orders = jax.tree.map(lambda a: a if a is knot else a.astype(precision), orders)
    likelihood = Likelihood(orders, grid.step, start, half_window, log_pivot, degree=degree)
    return likelihood, comparison


def _is_spike(pixels: Spectrum, threshold: Scalar) -> PixelFlags:
    """Find cosmic rays without a template, as pixels far above those two places to each side."""
    padded = jnp.pad(pixels.flux, 2, "reflect")
    return pixels.flux - 1.3 * jnp.maximum(padded[:-4], padded[4:]) > threshold * pixels.error


def _log_ratio_fits(
    flux: OnPixels, model: OnPixels, kept: PixelFlags, threshold: Scalar
) -> PixelFlags:
    """Apply S-BART's outlier test. Pixels whose flux is negative are left to the other test."""
    metric = jnp.where(kept & (flux > 0) & (model > 0), jnp.log(flux / model), jnp.nan)
    # Below a part in a million the scatter is rounding.
    spread = jnp.maximum(jnp.nanstd(metric), 1e-6)
    return ~(jnp.abs(metric - median_of(metric, spread)) > threshold * spread)


def median_of(values: OnPixels, spread: Number) -> Scalar:
    """Return the median of the values that are not NaN, given their standard deviation `spread`.

    Bisection takes a tenth of the time of sorting. The median lies within `spread` of the mean.
    """
    half = jnp.isfinite(values).sum() / 2

    def halve(_: Array, bounds: tuple) -> tuple:
        low, high = bounds
        middle = (low + high) / 2
        is_above = (values <= middle).sum() >= half
        return jnp.where(is_above, low, middle), jnp.where(is_above, middle, high)

    mean = jnp.nanmean(values)
    _, high = jax.lax.fori_loop(0, _HALVINGS, halve, (mean - 2 * spread, mean + 2 * spread))
    lower = values.max(where=values <= high, initial=-jnp.inf)
    upper = values.min(where=values > high, initial=jnp.inf)
    return jnp.where((values <= high).sum() > half, lower, (lower + upper) / 2)
