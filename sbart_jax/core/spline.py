"""Natural cubic splines through uneven points, and the variance of what they interpolate."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from .arrays import Values

# A spline's response to one point falls by 0.27 a point, so points this far apart do not overlap
# (0.27²⁰ = 4e-12), and one solve finds the responses to a whole comb of them.
_COMB = 20


def _interval(
    x: Float[Values, " n"], at: Float[Values, " m"]
) -> tuple[Int[Array, " m"], Float[Values, " m"]]:
    """Return the interval of rising `x` that holds each point, and the point's fraction of it."""
    i = jnp.clip(jnp.searchsorted(x, at) - 1, 0, len(x) - 2)
    return i, (at - x[i]) / (x[i + 1] - x[i])


def interpolate(
    x: Float[Values, " n"], y: Float[Values, "n columns"], at: Float[Values, " m"]
) -> Float[Values, "m columns"]:
    """Evaluate the natural spline through rising `x` and each column of `y` at the points `at`."""
    h = jnp.diff(x)
    zero = jnp.zeros(1, x.dtype)
    inner = jax.lax.linalg.tridiagonal_solve(
        jnp.concatenate([zero, h[1:-1]]),
        2 * (h[:-1] + h[1:]),
        jnp.concatenate([h[1:-1], zero]),
        6 * jnp.diff(jnp.diff(y, axis=0) / h[:, None], axis=0),
    )
    curvature = jnp.pad(inner, ((1, 1), (0, 0)))
    i, t = _interval(x, at)
    b = t[:, None]
    a = 1 - b
    bend = (a**3 - a) * curvature[i] + (b**3 - b) * curvature[i + 1]
    return a * y[i] + b * y[i + 1] + bend * (h[i] ** 2 / 6)[:, None]


def remainder(
    x: Float[Values, " n"], y: Float[Values, " n"], at: Float[Values, " m"]
) -> Float[Values, " m"]:
    """Return what `interpolate` misses of a smooth `y` on nearly evenly spaced points.

    These are the terms in the fourth and fifth differences. The latter is odd, so it shifts lines.
    """
    fourth = jnp.pad(jnp.diff(y, 4), 2)
    i, t = _interval(x, at)
    arch, fifth = t * (1 - t), fourth[i + 1] - fourth[i]
    return arch**2 * (fourth[i] + fifth * (2 + t) / 5) / 24 + arch * (1 - 2 * t) * fifth / 180


def interpolated_variance(
    x: Float[Values, " n"], error: Float[Values, " n"], at: Float[Values, " m"]
) -> Float[Values, " m"]:
    """Return the variance of `interpolate` for independent errors, in O(n) operations."""
    combs = jnp.arange(len(x))[:, None] % _COMB == jnp.arange(_COMB)
    return (interpolate(x, combs * error[:, None], at) ** 2).sum(axis=1)
