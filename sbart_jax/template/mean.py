"""The template of the S-BART paper, which averages the exposures on the pixels of the best one."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Shaped

from ..core import spline
from ..core.arrays import ByKnot, ByPixel, OnPixels, PixelFlags, Polynomials, Scalar, Values
from ..core.blocks import map_orders
from ..core.doppler import log_shift
from ..core.likelihood import polynomial
from ..core.placement import Curve, Spectrum, abscissa
from ..masks.orders import negligible
from ..support.compute import unstack
from ..support.findings import Finding, warning
from .builder import Builder
from .record import Knots

_GAP_MARGIN = 4  # pixels. A gap's effect on a spline falls by 0.27 a pixel, to 0.5% here.
# The mean's spline is carried over to even knots this much finer than the smooth template's.
_OVERSAMPLING = 2
# Errors that are 15% smaller than against the smoothed initial template are too small to trust.
_LEAST_ERROR_RATIO = 0.85


class Sums(NamedTuple):
    """Sums over exposures, as (orders, pixels) arrays on the pixels of the reference exposure.

    Attributes:
        level: The sum of the continua.
        covered: The number of exposures that have a usable flux at the pixel.
        beyond: The number of exposures whose order ends before the pixel.
    """

    flux: ByPixel
    variance: ByPixel
    level: ByPixel
    covered: Shaped[Values, "orders pixels"]
    beyond: Shaped[Values, "orders pixels"]


def _near(flagged: PixelFlags, margin: int) -> PixelFlags:
    return jax.lax.reduce_window(flagged, False, jax.lax.bitwise_or, [2 * margin + 1], [1], "SAME")


def _bridged(values: OnPixels, good: PixelFlags) -> OnPixels:
    """Interpolate linearly across gaps, so that a bad pixel does not make the spline ring."""
    index = jnp.arange(len(values))
    before = jax.lax.cummax(jnp.where(good, index, 0))
    after = jax.lax.cummin(jnp.where(good, index, len(values) - 1), reverse=True)
    fraction = (index - before) / jnp.maximum(after - before, 1)
    values = jnp.where(good, values, 0)
    return values[before] + fraction * (values[after] - values[before])


def resample(spectrum: Spectrum, velocity: Scalar, continuum: Polynomials, target: ByPixel) -> Sums:
    """Resample an exposure to the `target` ln λ in the star's frame, with its exact variance."""

    def one_order(pixels: Spectrum, continuum: Array, target: Array) -> Sums:
        x = (pixels.log_wavelength - target[0]) - log_shift(velocity)
        at = target - target[0]
        level = polynomial(continuum, abscissa(pixels.log_wavelength))
        good = pixels.use & (level > 0)
        columns = jnp.stack([_bridged(pixels.flux.astype(float), good), level], axis=1)
        flux, level = spline.interpolate(x, columns, at).T
        variance = spline.interpolated_variance(x, good * pixels.error.astype(float), at)
        beyond = (at < x[0]) | (at > x[-1])
        valid = ~beyond & (jnp.interp(at, x, _near(~good, _GAP_MARGIN).astype(float)) == 0)
        flux, variance, level = (jnp.where(valid, v, 0) for v in (flux, variance, level))
        return Sums(flux, variance, level, valid, beyond & good.any())

    return map_orders(one_order, spectrum, continuum, target)


def average(sums: Sums, target: ByPixel, knots: ByKnot) -> Curve:
    """Return the mean spectrum as a B-spline on even `knots`, with interpolated variance."""

    def one_order(sums: Sums, target: Array, knots: Array) -> Curve:
        x, at = target - target[0], knots - target[0]
        good = (sums.covered >= jnp.maximum(sums.covered.max() / 2, 1)) & (sums.beyond == 0)
        # Dividing by the summed continua is the plain mean where no exposure is missing, and
        # leaves no step where one is.
        mean = _bridged(sums.flux / sums.level, good)
        inside = jnp.clip(at, x[0], x[-1])
        values = spline.interpolate(x, mean[:, None], inside)
        values += spline.remainder(x, mean, inside)[:, None]
        ones = jnp.ones(len(at))
        coefficients = jax.lax.linalg.tridiagonal_solve(
            ones.at[0].set(0), 4 * ones, ones.at[-1].set(0), jnp.multiply(6, values)
        )
        unknown = _near(~jnp.asarray(good).at[0].set(False).at[-1].set(False), _GAP_MARGIN)
        variance = jnp.interp(at, x, jnp.where(good, sums.variance / sums.level**2, 0))
        known = jnp.interp(at, x, unknown.astype(float)) == 0
        return Curve(coefficients[:, 0], jnp.where(known, variance, jnp.inf))

    return map_orders(one_order, sums, target, knots)


class MeanBuilder(Builder):
    """The builder that resamples the exposures onto the pixels of the best one, and sums them."""

    TELLURICS = "builtin"
    LOG_RATIO = True

    @staticmethod
    def entry_rv(measured: float, ccf: float) -> float:
        return measured if math.isnan(ccf) else ccf

    @staticmethod
    def trusted(information: np.ndarray) -> np.ndarray:
        """Exclude faint orders, where the template's noise resembles lines and inflates weights."""
        return ~negligible(information)

    @staticmethod
    def on_errors(ratio: float) -> list[Finding]:
        if not ratio < _LEAST_ERROR_RATIO:
            return []
        summary = (
            "The noise in the mean template resembles stellar lines, so rv_err is too small "
            f"by a factor of about {1 / ratio:.1f}."
        )
        return [warning("noisy_template", summary, advice="Run again with --template smooth.")]

    @cached_property
    def _targets(self) -> Any:
        return self.compute.stack([self.reference])

    def contribution(self, spectra: Spectrum, velocity: Any, continuum: Any) -> Sums:
        return self.compute.call(resample, spectra, velocity, continuum, self._targets)

    def solve(self) -> tuple[Knots, Curve, None]:
        origin, step, size = self.knots
        knots = Knots(origin, step / _OVERSAMPLING, size * _OVERSAMPLING)
        single = self.compute.single()
        places = single.stack([(self.reference, knots.log_wavelength())])
        return knots, unstack(single.call(average, self.total(), *places), 1)[0], None
