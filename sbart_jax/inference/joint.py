"""Laplace's approximation with more than one parameter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..core.arrays import (
    ByParameter,
    Scalar,
    Values,
)
from ..core.likelihood import Likelihood, log_likelihood
from .mode import Mode

_MAX_STEPS = 60
_GRADIENT_TOLERANCE = 1e-3  # nats per standard deviation
_TYPICAL_COLOUR_SPREAD = 0.1  # in ln λ


class Gaussian(NamedTuple):
    """(parameters,) mean and (parameters, parameters) covariance; NaN if none was found."""

    mean: ByParameter
    covariance: Float[Values, "parameters parameters"]


def _jitter_guess(likelihood: Likelihood, mode: Mode) -> tuple[Scalar, Scalar]:
    """A start and a scale, from how far χ² exceeds the number of pixels."""
    orders = likelihood.orders
    snr2, count = orders.weight * orders.flux**2, (orders.weight > 0).sum()
    excess = (mode.products[:, -1, -1].sum() - count) / snr2.sum()
    error = jnp.sqrt(2 / (snr2**2).sum()) + jnp.abs(excess) * jnp.sqrt(2 / count)
    start = jnp.sqrt(jnp.maximum(excess, error))
    return start, error / (2 * start)


def joint_mode(likelihood: Likelihood, mode: Mode, *, names: tuple[str, ...]) -> Gaussian:
    """The maximum by L-BFGS from the one-parameter `mode`, and the inverse of the full Hessian."""
    import optax

    rv_err = jnp.nan_to_num(mode.rv_err, nan=1.0)
    guesses = {
        "rv": (mode.expanded_at, rv_err),
        "jitter": _jitter_guess(likelihood, mode),
        "slope": (0.0, rv_err / _TYPICAL_COLOUR_SPREAD),
    }
    start, scale = jnp.array([guesses[name] for name in names]).T

    def raw_loss(x: Array) -> Array:
        # Only the square of the jitter counts, so it needs no bound at zero.
        return -log_likelihood(likelihood, **dict(zip(names, start + scale * x, strict=True)))

    origin = jnp.zeros(len(names))
    level = raw_loss(origin)

    def loss(x: Array) -> Array:
        return raw_loss(x) - level

    solver = optax.lbfgs()

    def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = solver.update(
            gradient, state, x, value=value, grad=gradient, value_fn=loss
        )
        return x + updates, state

    def steepness(state: Any) -> Array:
        return jnp.linalg.norm(optax.tree.get(state, "grad"))

    def unfinished(carry: tuple[Array, Any]) -> Array:
        steps = optax.tree.get(carry[1], "count")
        return (steps == 0) | ((steps < _MAX_STEPS) & (steepness(carry[1]) > _GRADIENT_TOLERANCE))

    x, state = jax.lax.while_loop(unfinished, advance, (origin, solver.init(origin)))
    hessian = jax.jacfwd(jax.jacfwd(loss))(x)
    found = (steepness(state) <= _GRADIENT_TOLERANCE) & (jnp.linalg.eigvalsh(hessian)[0] > 0)
    mean = jnp.where(found, start + scale * x, jnp.nan)
    sign = jnp.where(jnp.array([name == "jitter" for name in names]) & (mean < 0), -1.0, 1.0)
    covariance = jnp.linalg.inv(hessian) * jnp.outer(sign * scale, sign * scale)
    return Gaussian(sign * mean, jnp.where(found, covariance, jnp.nan))
