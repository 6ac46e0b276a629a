"""The mode of the velocity's posterior, and its width from the Hessian there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ..core.arrays import (
    Number,
    Polynomials,
    Values,
)
from ..core.expansion import Products, expand, expanded_log_likelihood
from ..core.likelihood import Likelihood, knot_shift
from ..core.newton import Status, maximise, two_derivatives
from ..support.constants import SPEED_OF_LIGHT

# A last Newton step of 0.002 knots (2 m/s) leaves an error of about 0.1 mm/s.
TOLERANCE_IN_KNOTS = 0.002


class Mode(NamedTuple):
    """
    Attributes:
        rv: m/s; NaN unless `status` is converged.
        rv_err: m/s; likewise.
        status: A `Status`.
        products: The expansion of the likelihood about `expanded_at` (m/s).
        continuum: The (orders, terms) continuum that its residual refers to.
    """

    rv: Float[Values, ""]
    rv_err: Float[Values, ""]
    status: Int[Values, ""]
    products: Products
    expanded_at: Float[Values, ""]
    continuum: Polynomials


def find_mode(likelihood: Likelihood, tolerance: Number = TOLERANCE_IN_KNOTS) -> Mode:
    """The maximum of the velocity's posterior inside the window. `tolerance` is in knots."""
    continuum = likelihood.orders.continuum.astype(jnp.float64)

    def derivatives(velocity: Array) -> tuple[Array, Array, tuple[Products, Array]]:
        shift = knot_shift(likelihood, velocity)
        products = expand(likelihood.orders, shift)
        slope, second = two_derivatives(
            lambda v: expanded_log_likelihood(
                products, continuum, knot_shift(likelihood, v) - shift
            ),
            velocity,
        )
        return slope, second, (products, velocity)

    start, rows = jnp.asarray(likelihood.start), 3 * continuum.shape[1] + 1
    best = maximise(
        derivatives,
        start,
        start - likelihood.half_window,
        start + likelihood.half_window,
        tolerance * likelihood.step * SPEED_OF_LIGHT,
        extra=(jnp.zeros((len(continuum), rows, rows)), start),
    )
    found = jnp.where(best.status == Status.CONVERGED, 1.0, jnp.nan)
    rv_err, (products, expanded_at) = found / jnp.sqrt(best.curvature), best.extra
    return Mode(found * best.x, rv_err, best.status, products, expanded_at, continuum)
