"""The maximum a posteriori (MAP) velocity, as a function that JAX can differentiate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import ByParameter, Scalar
from ..core.doppler import require_float64
from ..core.forward import with_built_in
from ..core.likelihood import Likelihood
from ..core.prediction import Term
from ..support.retracing import call_compiled
from .map_fit import Posterior, fit_parameters, fit_velocity, log_density


def map_velocity(
    likelihood: Likelihood,
    *,
    jitter: bool = False,
    slope: bool = False,
    water: bool = False,
    terms: Any = (),
) -> Scalar:
    """Return the velocity at the peak of an exposure's posterior, in m/s.

    This is a pure function that works under `jit`, `vmap`, `grad` and `hessian`. It can be
    differentiated with respect to the flux, the weights, the template and the terms' fields. The
    derivative does not pass through the iterations of the fit. At the peak x, the gradient g of
    the log-posterior is zero, and so for any input θ:

        dx/dθ = −(∂g/∂x)⁻¹ ∂g/∂θ

    The velocity and its derivatives are NaN if the fit does not converge, or ends at the edge of
    the window. With terms, the peak is the one nearest to their starting values. JAX must be in
    64-bit mode.

    Args:
        likelihood: One exposure against its template.
        jitter: Whether extra white noise is fitted too.
        slope: Whether a chromatic slope is fitted too.
        water: Whether the precipitable water vapour is fitted too.
        terms: Your own terms, whose parameters are fitted too.
    """
    require_float64(likelihood.start, "likelihood.start")
    wanted = {"jitter": jitter, "slope": slope, "water": water}
    terms = with_built_in(likelihood, terms, [name for name in wanted if wanted[name]])
    return call_compiled(_map_point, terms, likelihood)[0]


def _map_point(terms: tuple[Term, ...], likelihood: Likelihood) -> ByParameter:
    posterior = Posterior(likelihood, terms)
    fixed = jax.lax.stop_gradient(posterior)
    rv = jnp.asarray(fit_velocity(fixed.likelihood).rv)
    peak = fit_parameters(fixed, rv).mean if posterior.terms else rv[None]
    # A parameter that ended at one of its limits follows that limit. A noise parameter is
    # symmetric about zero, so zero is no limit for it.
    (low, high), (fixed_low, fixed_high) = posterior.limits(), fixed.limits()
    at_low, at_high = (peak <= fixed_low) & ~posterior.even(), peak >= fixed_high

    def equations(point: Array) -> Array:
        gradient = jax.jacfwd(log_density, argnums=1)(posterior, point)
        return jnp.select([at_low, at_high], [point - low, point - high], gradient)

    def polish(equations: Callable[[Array], Array], point: Array) -> Array:
        """Take one more Newton step, so that the value is as smooth as its derivative says."""
        value, linear = jax.linearize(equations, point)
        return point - _solve(linear, value)

    return jax.lax.custom_root(equations, peak, polish, _solve)


def _solve(linear: Callable[[Array], Array], right: Array) -> Array:
    """Solve `linear(x) = right`. A parameter that has no effect on the posterior stays fixed."""
    matrix = jax.jacfwd(linear)(jnp.zeros_like(right))
    matrix += jnp.diag(jnp.where(jnp.diag(matrix) == 0, 1.0, 0.0))
    # Scaling to a unit diagonal makes the parameters' units irrelevant.
    scale = jnp.abs(jnp.diag(matrix)) ** -0.5
    return scale * (jnp.linalg.inv(matrix * jnp.outer(scale, scale)) @ (scale * right))
