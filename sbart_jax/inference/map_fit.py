"""The maximum a posteriori (MAP) fit of one exposure, and the curvature at that maximum."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..core import expansion
from ..core.arrays import ByParameter, Number, Scalar, Values
from ..core.forward import log_marginal, map_predictions, parameters_of, scalar_parameters
from ..core.likelihood import Likelihood
from ..core.newton import Status, maximise, maximise_in_box
from ..core.prediction import Parameter, Parameters, Term
from ..support.constants import SPEED_OF_LIGHT
from ..support.errors import InputError

# A last Newton step of 0.002 knots (2 m/s) leaves an error of about 0.1 mm/s.
TOLERANCE_IN_KNOTS = 0.002


class VelocityFit(NamedTuple):
    """The MAP fit of a model whose only parameter is the RV.

    Attributes:
        rv: The RV in m/s, or NaN if the fit did not converge.
        rv_err: Its error in m/s, or NaN likewise.
        status: A `Status`.
        orders: The fit of each order on its own.
    """

    rv: Float[Values, ""]
    rv_err: Float[Values, ""]
    status: Int[Values, ""]
    orders: expansion.OrderFits


class Gaussian(NamedTuple):
    """Laplace's approximation, with the RV first. It is NaN unless `status` is converged."""

    mean: Float[Any, " parameters"]
    covariance: Float[Values, "parameters parameters"]
    status: Int[Values, ""]


class ParameterFit(NamedTuple):
    """The MAP fit of a model with terms.

    Attributes:
        point: The best point that was reached. It is finite even if the fit did not converge.
        log_density: The log-posterior at that point, up to a constant.
        gaussian: Laplace's approximation at that point.
    """

    point: Float[Any, " parameters"]
    log_density: Float[Values, ""]
    gaussian: Gaussian


class Posterior(NamedTuple):
    """The posterior of one exposure under some terms.

    A *point* holds the values of all parameters in one flat array, with the RV first.

    Attributes:
        priors: numpyro distributions by name, which replace the parameters' own priors.
    """

    likelihood: Likelihood
    terms: tuple[Term, ...] = ()
    priors: Mapping[str, Any] | None = None

    @property
    def declared(self) -> dict[str, Parameter]:
        """The parameters as the terms declare them, of which some may be vectors."""
        declared = parameters_of(self.likelihood, self.terms)
        for name, prior in (self.priors or {}).items():
            if name not in declared:
                raise InputError(
                    f"A prior is given for {name!r}, but the parameters are {[*declared]}."
                )
            low = jnp.maximum(declared[name].low, getattr(prior.support, "lower_bound", -jnp.inf))
            high = jnp.minimum(declared[name].high, getattr(prior.support, "upper_bound", jnp.inf))
            declared[name] = declared[name]._replace(low=low, high=high, prior=prior)
        return declared

    @property
    def parameters(self) -> dict[str, Parameter]:
        """One scalar parameter for each element of a point."""
        return scalar_parameters(self.declared)

    def limits(self) -> Float[Array, "2 parameters"]:
        """Return the lower and upper limits of a point."""
        declared = self.declared.items()
        low = self.point({name: parameter.low for name, parameter in declared})
        high = self.point({name: parameter.high for name, parameter in declared})
        return jnp.stack([low, high])

    def even(self) -> np.ndarray:
        """Return which elements of a point enter the model only as their squares."""
        declared = self.declared.values()
        return np.concatenate([np.full(math.prod(each.shape), each.even) for each in declared])

    def named(self, point: ByParameter) -> dict[str, Any]:
        """Return the values in a point by name, each in the shape of its parameter."""
        values, first = {}, 0
        for name, parameter in self.declared.items():
            size = math.prod(parameter.shape)
            values[name] = point[first : first + size].reshape(parameter.shape)
            first += size
        return values

    def point(self, values: Parameters) -> ByParameter:
        """Return the point that holds these values. This is the inverse of `named`."""
        parts = [
            jnp.broadcast_to(jnp.asarray(values[name], jnp.float64), parameter.shape).ravel()
            for name, parameter in self.declared.items()
        ]
        return jnp.concatenate(parts)


def log_prior(posterior: Posterior, point: ByParameter) -> Scalar:
    """Return the log-prior of a point inside the limits, up to a constant."""
    values, total = posterior.named(point), jnp.zeros(())
    for name, parameter in posterior.declared.items():
        if parameter.prior is not None:
            value = abs(values[name]) if parameter.even else values[name]
            total += parameter.prior.log_prob(value).sum()
    return total


def order_log_likelihoods(
    posterior: Posterior, point: ByParameter, rows: Any = None
) -> Float[Array, " rows"]:
    """Return the log-likelihood of every order, or of the orders listed in `rows`."""
    values = posterior.named(point)
    return map_predictions(log_marginal, posterior.likelihood, values, posterior.terms, rows)


def log_density(posterior: Posterior, point: ByParameter) -> Scalar:
    """Return the log-posterior of a point inside the limits, up to a constant."""
    return order_log_likelihoods(posterior, point).sum() + log_prior(posterior, point)


def fit_velocity(likelihood: Likelihood, tolerance: Number = TOLERANCE_IN_KNOTS) -> VelocityFit:
    """Find the best RV inside the search window, without terms. `tolerance` is in knots."""

    def derivatives(velocity: Array) -> tuple[Array, Array, expansion.Expansion]:
        about = expansion.expand(likelihood, velocity)
        return *expansion.likelihood_derivatives(likelihood, about), about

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


def as_gaussian(fit: VelocityFit) -> Gaussian:
    """Return Laplace's approximation for the RV alone."""
    return Gaussian(fit.rv[..., None], fit.rv_err[..., None, None] ** 2, fit.status)


def starting_point(posterior: Posterior, known: Parameters) -> ByParameter:
    """Return the point at which a fit begins.

    Values come from `known` unless they are NaN, or else from the terms' own starting values, or
    else from the middle of the limits.
    """
    low, high = posterior.limits()
    defaults = posterior.named((low + high) / 2)
    for term in posterior.terms:
        defaults |= term.start(posterior.likelihood)
    point = posterior.point(defaults | dict(known))
    return jnp.clip(jnp.where(jnp.isnan(point), posterior.point(defaults), point), low, high)


def fit_from(posterior: Posterior, start: ByParameter) -> ParameterFit:
    """Find the local maximum of the posterior that lies uphill from the point `start`."""
    even, (low, high) = posterior.even(), posterior.limits()
    # Where only the square counts, zero is no bound.
    best = maximise_in_box(
        partial(log_density, posterior), start, jnp.where(even, -high, low), high
    )
    rv_at_bound = (best.x[0] <= low[0]) | (best.x[0] >= high[0])
    status = jnp.select(
        [rv_at_bound, best.converged], [Status.AT_BOUND, Status.CONVERGED], Status.NOT_CONVERGED
    )
    sign = jnp.where(even & (best.x < 0), -1.0, 1.0)
    factor = jnp.where(status == Status.CONVERGED, sign, jnp.nan)
    gaussian = Gaussian(factor * best.x, best.covariance * jnp.outer(factor, factor), status)
    return ParameterFit(sign * best.x, best.value, gaussian)


def fit_parameters(posterior: Posterior, rv: Scalar) -> Gaussian:
    """Find a local maximum over all parameters, starting from `rv` (m/s) unless that is NaN."""
    return fit_from(posterior, starting_point(posterior, {"rv": rv})).gaussian
