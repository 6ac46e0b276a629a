"""The mode of the posterior and its curvature: of the velocity alone, and with terms."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..core import expansion
from ..core.arrays import ByParameter, Number, Scalar, Values
from ..core.forward import log_likelihood, parameters_of
from ..core.likelihood import Likelihood
from ..core.newton import Status, maximise, maximise_in_box, two_derivatives
from ..core.prediction import Parameter, Term
from ..support.constants import SPEED_OF_LIGHT

# A last Newton step of 0.002 knots (2 m/s) leaves an error of about 0.1 mm/s.
TOLERANCE_IN_KNOTS = 0.002


class VelocityFit(NamedTuple):
    """Of the velocity, under no term.

    Attributes:
        rv: m/s; NaN unless `status` is converged.
        rv_err: m/s; likewise.
        status: A `Status`.
        orders: What each order says on its own.
    """

    rv: Float[Values, ""]
    rv_err: Float[Values, ""]
    status: Int[Values, ""]
    orders: expansion.OrderFits


class Gaussian(NamedTuple):
    """Laplace's approximation, with the velocity first. It is NaN unless `status` is converged."""

    mean: Float[Any, " parameters"]
    covariance: Float[Values, "parameters parameters"]
    status: Int[Values, ""]


class Posterior(NamedTuple):
    """An exposure under some terms, as a function of a (parameters,) point."""

    likelihood: Likelihood
    terms: tuple[Term, ...] = ()

    @property
    def parameters(self) -> dict[str, Parameter]:
        return parameters_of(self.likelihood, self.terms)

    def limits(self) -> Float[Array, "2 parameters"]:
        return jnp.array([own[:2] for own in self.parameters.values()], jnp.float64).T

    def even(self) -> np.ndarray:
        return np.array([own.even for own in self.parameters.values()])

    def named(self, point: ByParameter) -> dict[str, Any]:
        return dict(zip(self.parameters, point, strict=True))


def log_density(posterior: Posterior, point: ByParameter) -> Scalar:
    """But for a constant, inside the limits."""
    values = posterior.named(point)
    total = log_likelihood(posterior.likelihood, terms=posterior.terms, **values)
    for name, own in posterior.parameters.items():
        if own.prior is not None:
            total += own.prior.log_prob(abs(values[name]) if own.even else values[name])
    return total


def fit_velocity(likelihood: Likelihood, tolerance: Number = TOLERANCE_IN_KNOTS) -> VelocityFit:
    """The maximum inside the window. `tolerance` is in knots."""

    def derivatives(velocity: Array) -> tuple[Array, Array, expansion.Expansion]:
        about = expansion.expand(likelihood, velocity)
        slope, second = two_derivatives(
            lambda v: expansion.expanded_log_likelihood(likelihood, about, v), velocity
        )
        return slope, second, about

    start = jnp.asarray(likelihood.start)
    best = maximise(
        derivatives,
        start,
        start - likelihood.half_window,
        start + likelihood.half_window,
        tolerance * likelihood.step * SPEED_OF_LIGHT,
        extra=expansion.empty_expansion(likelihood),
    )
    found = jnp.where(best.status == Status.CONVERGED, 1.0, jnp.nan)
    orders = expansion.fit_orders(likelihood, best.extra)
    return VelocityFit(found * best.x, found / jnp.sqrt(best.curvature), best.status, orders)


def as_gaussian(mode: VelocityFit) -> Gaussian:
    return Gaussian(mode.rv[..., None], mode.rv_err[..., None, None] ** 2, mode.status)


def fit_parameters(posterior: Posterior, rv: Scalar) -> Gaussian:
    """The maximum over all parameters, sought from `rv` (m/s) unless that is NaN."""
    likelihood, even, (low, high) = posterior.likelihood, posterior.even(), posterior.limits()
    starts = posterior.named((low + high) / 2) | {
        "rv": jnp.where(jnp.isnan(rv), likelihood.start, rv)
    }
    for term in posterior.terms:
        starts |= term.start(likelihood)
    # Where only the square counts, zero is no bound.
    x, covariance, found = maximise_in_box(
        partial(log_density, posterior),
        jnp.clip(jnp.array([*starts.values()], jnp.float64), low, high),
        jnp.where(even, -high, low),
        high,
    )
    status = jnp.select(
        [(x[0] <= low[0]) | (x[0] >= high[0]), found],
        [Status.AT_BOUND, Status.CONVERGED],
        Status.NOT_CONVERGED,
    )
    sign = jnp.where(status == Status.CONVERGED, jnp.where(even & (x < 0), -1.0, 1.0), jnp.nan)
    return Gaussian(sign * x, covariance * jnp.outer(sign, sign), status)
