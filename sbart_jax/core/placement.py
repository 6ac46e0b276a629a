"""Laying an exposure on a template: continuum, weights and outliers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import bspline
from .blocks import AnyArray, map_orders
from .doppler import log_shift
from .likelihood import Likelihood, Orders, gram, solve_continuum

_MAX_CLIPPING_ROUNDS = 10


class Spectrum(NamedTuple):
    """(orders, pixels) arrays of one exposure. Only pixels marked in `use` count."""

    log_wavelength: AnyArray
    flux: AnyArray
    error: AnyArray
    use: AnyArray


class Grid(NamedTuple):
    """A template's knots: ln λ of each order's first, and their spacing."""

    origin: AnyArray
    step: AnyArray


class Curve(NamedTuple):
    """(orders, knots) B-spline coefficients, and the variance at each knot: inf where unknown."""

    coefficients: AnyArray
    variance: AnyArray


class Tally(NamedTuple):
    """For each order: its outliers, the 1/σ² of the shift in ln λ that the exposure's own noise
    allows, and the pixels used."""

    outliers: AnyArray
    photon_information: AnyArray
    used: AnyArray


def locate(
    log_wavelength: Array, origin: Array, step: Array, velocity: Array
) -> tuple[Array, Array]:
    """Knot and phase of the pixels of a star at `velocity` (m/s)."""
    return bspline.split(((log_wavelength - origin) - log_shift(velocity)) / step)


def abscissa(log_wavelength: Array) -> Array:
    """One order's wavelengths, scaled to run from -1 to 1."""
    excess = jnp.expm1(log_wavelength - log_wavelength[0])
    return 2 * excess / excess[-1] - 1


def place(
    spectrum: Spectrum,
    grid: Grid,
    curve: Curve,
    start: Array,
    half_window: Array,
    log_pivot: Array,
    *,
    threshold: float,
    log_ratio: bool,
    precision: str,
) -> tuple[Likelihood, Array, Tally]:
    """The likelihood of an exposure near `start` (m/s), which pixels are outliers, and counts.

    A pixel is an outlier when its residual exceeds `threshold` times its error, with the errors
    raised to the order's scatter. With `log_ratio`, the paper's test applies too.
    """

    def one_order(pixels: Spectrum, origin: Array, curve: Curve) -> tuple[Orders, Array, Tally]:
        flux, variance = pixels.flux.astype(jnp.float64), pixels.error.astype(jnp.float64) ** 2
        knot, phase = locate(pixels.log_wavelength, origin, grid.step, start)
        z = abscissa(pixels.log_wavelength)
        template, slope, _ = bspline.derivatives(curve.coefficients, knot, phase)
        below, above = (bspline.take(curve.variance, knot + offset) for offset in (0, 1))
        compared = pixels.use & jnp.isfinite(below + above)
        compared &= (knot >= 1) & (knot < len(curve.variance) - 2)
        template_variance = jnp.where(compared, below + phase * (above - below), 0)

        def weights(kept: Array, continuum: Array) -> Array:
            level = continuum[0] + continuum[1] * z
            return kept / (variance + level**2 * template_variance)

        def refit(state: tuple) -> tuple:
            kept, continuum, rounds, _ = state
            root = jnp.sqrt(weights(kept, continuum))
            products = gram(root * jnp.stack([template, z * template, flux, kept / (root + ~kept)]))
            continuum, chi2, _ = solve_continuum(products)
            count = products[3, 3]
            model = (continuum[0] + continuum[1] * z) * template
            scatter = jnp.maximum(chi2 / jnp.maximum(count, 1), 1)
            fits = weights(kept, continuum) * (flux - model) ** 2 < threshold**2 * scatter
            if log_ratio:
                fits &= _log_ratio_fits(flux, model, kept, threshold)
            # The first round has no continuum yet with which to scale the template's variance.
            return kept & fits, continuum, rounds + 1, (rounds == 0) | (kept & ~fits).any()

        kept, continuum, _, _ = jax.lax.while_loop(
            lambda state: state[3] & (state[2] < _MAX_CLIPPING_ROUNDS),
            refit,
            (compared, jnp.zeros(2), 0, True),
        )
        outlier = compared & ~kept
        gradient = (continuum[0] + continuum[1] * z) * slope / grid.step
        order = Orders(
            flux, weights(kept, continuum), knot, phase, z, curve.coefficients, continuum,
            origin - log_pivot,
        )  # fmt: skip
        order = jax.tree.map(lambda a: a if a is knot else a.astype(precision), order)
        tally = Tally(outlier.sum(), (kept / variance) @ gradient**2, kept.sum())
        return order, outlier | (pixels.use & ~compared & _is_spike(pixels, threshold)), tally

    orders, outliers, tally = map_orders(one_order, spectrum, grid.origin, curve)
    return Likelihood(orders, grid.step, start, half_window), outliers, tally


def _is_spike(pixels: Spectrum, threshold: float) -> Array:
    """A cosmic ray, told without a template: far above the pixels two places to each side."""
    padded = jnp.pad(pixels.flux, 2, "reflect")
    return pixels.flux - 1.3 * jnp.maximum(padded[:-4], padded[4:]) > threshold * pixels.error


def _log_ratio_fits(flux: Array, model: Array, kept: Array, threshold: float) -> Array:
    """The paper's test. Noise can make a flux negative; the other test judges those pixels."""
    metric = jnp.where(kept & (flux > 0) & (model > 0), jnp.log(flux / model), jnp.nan)
    # Below a part in a million the scatter is rounding.
    spread = jnp.maximum(jnp.nanstd(metric), 1e-6)
    return ~(jnp.abs(metric - jnp.nanmedian(metric)) > threshold * spread)
