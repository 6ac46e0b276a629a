"""A bounded, safeguarded Newton solver in one variable."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from .arrays import (
    Number,
    Scalar,
)

MAX_STEPS = 40


class Status(IntEnum):
    CONVERGED = 0
    AT_BOUND = 1
    NOT_CONVERGED = 2


class Maximum(NamedTuple):
    """`curvature` is minus the second derivative. It and `extra` are from the last evaluation."""

    x: Scalar
    curvature: Scalar
    status: Int[Array, ""]
    extra: Any


def two_derivatives(function: Callable[[Array], Array], x: Number) -> tuple[Scalar, Scalar]:
    """First and second derivative of a function of one number, forward over forward."""
    x, one = jnp.asarray(x), jnp.ones_like(x)
    return jax.jvp(lambda at: jax.jvp(function, (at,), (one,))[1], (x,), (one,))


def maximise(
    derivatives: Callable[[Array], tuple[Array, Array, Any]],
    start: Number,
    low: Number,
    high: Number,
    tolerance: Number,
    extra: Any = None,
) -> Maximum:
    """Find a maximum between `low` and `high`.

    Newton's step is taken while it stays inside the bracket that the gradients' signs have set,
    and bisection otherwise.

    Args:
        derivatives: Gives the first and second derivative, and a pytree like `extra`.
        start: The first point.
        low: The lower bound.
        high: The upper bound.
        tolerance: A Newton step shorter than this is the last.
        extra: An example of what `derivatives` hands on.
    """

    def advance(state: tuple) -> tuple:
        current, left, right, steps, _ = state
        x = current.x
        slope, second, extra = derivatives(x)
        left, right = jnp.where(slope > 0, x, left), jnp.where(slope > 0, right, x)
        target = x - slope / second
        concave = second < 0
        converged = concave & (jnp.abs(target - x) < tolerance)
        middle = (jnp.maximum(left, low) + jnp.minimum(right, high)) / 2
        trusted = converged | (concave & (target > left) & (target < right))
        following = jnp.clip(jnp.where(trusted, target, middle), low, high)
        at_bound = ((following <= low) | (following >= high)) & (converged | (following == x))
        status = jnp.select(
            [at_bound, converged], [Status.AT_BOUND, Status.CONVERGED], Status.NOT_CONVERGED
        )
        done = at_bound | converged | ~jnp.isfinite(slope) | (steps >= MAX_STEPS)
        return Maximum(following, -second, status, extra), left, right, steps + 1, done

    first = Maximum(
        jnp.asarray(start), jnp.zeros_like(start), jnp.asarray(int(Status.NOT_CONVERGED)), extra
    )
    state = (first, jnp.full_like(start, -jnp.inf), jnp.full_like(start, jnp.inf), 1, False)
    return jax.lax.while_loop(lambda state: ~state[-1], advance, state)[0]
