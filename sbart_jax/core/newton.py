"""Bounded, safeguarded Newton solvers: in one variable, and in several."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from .arrays import ByParameter, Number, Scalar

MAX_STEPS = 40
_SETTLED = 1e-6  # nats that a step promises: it is then a thousandth of an error long
_MOST_HALVINGS = 20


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


def maximise_in_box(
    function: Callable[[Array], Array], start: ByParameter, low: ByParameter, high: ByParameter
) -> tuple[ByParameter, Float[Array, "parameters parameters"], Bool[Array, ""]]:
    """The maximum of a log-density in a box, the inverse of minus its Hessian there, and whether
    it was found. No direction comes out wider than a uniform density over the box would."""
    of_box = jnp.diag(12 / (high - low) ** 2)

    def value_and_gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(x)
        return gradient, (value, gradient)

    def advance(state: tuple) -> tuple:
        x, _, _, steps, _ = state
        hessian, (value, gradient) = jax.jacfwd(value_and_gradient, has_aux=True)(x)
        free = jnp.where(gradient < 0, x > low, x < high)
        curvature = of_box - hessian
        among_free = jnp.where(jnp.outer(free, free), curvature, of_box)
        step = _absolute_inverse(among_free)[0] @ (free * gradient)
        settled = gradient @ step < _SETTLED

        def trial(halvings: Any) -> Array:
            return jnp.clip(x + step / 2**halvings, low, high)

        halvings = jax.lax.while_loop(
            lambda k: (k < _MOST_HALVINGS) & ~settled & ~(function(trial(k)) >= value),
            lambda k: k + 1,
            0,
        )
        found = settled & _absolute_inverse(among_free)[1]
        done = settled | (halvings == _MOST_HALVINGS) | (steps >= MAX_STEPS)
        return trial(halvings), curvature, found, steps + 1, done

    first = start, of_box, False, 1, False
    x, curvature, found, _, _ = jax.lax.while_loop(lambda state: ~state[-1], advance, first)
    return x, _absolute_inverse(curvature)[0], jnp.asarray(found)


def _absolute_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse with each eigenvalue made positive, so that a step goes uphill from a saddle
    too, and whether they all were."""
    scale = jnp.abs(jnp.diag(matrix)) ** -0.5
    values, vectors = jnp.linalg.eigh(matrix * jnp.outer(scale, scale))
    vectors = scale[:, None] * vectors
    return vectors / jnp.maximum(jnp.abs(values), 1e-12) @ vectors.T, values[0] > 0
