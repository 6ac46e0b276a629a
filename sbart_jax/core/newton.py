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
_CONVERGED_GAIN = 1e-6  # A step that promises fewer nats is shorter than a thousandth of an error.
_MOST_IN_FORWARD_MODE = 6  # variables; the cost of forward mode grows as their square
_MOST_HALVINGS = 20


class Status(IntEnum):
    CONVERGED = 0
    AT_BOUND = 1
    NOT_CONVERGED = 2


class Maximum(NamedTuple):
    """A maximum in one variable. `curvature` is minus the last second derivative."""

    x: Scalar
    curvature: Scalar
    status: Int[Array, ""]
    extra: Any


def two_derivatives(function: Callable[[Array], Array], x: Number) -> tuple[Scalar, Scalar]:
    """Return the first and second derivative of a function of one number, in forward mode."""
    x, one = jnp.asarray(x), jnp.ones_like(x)
    return jax.jvp(lambda at: jax.jvp(function, (at,), (one,))[1], (x,), (one,))


def value_and_jacobian(function: Callable[[Array], Any], x: Array) -> tuple[Array, Array]:
    """Return a function's value and its Jacobian at `x`, from one pass in forward mode."""
    jacobian, value = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(x)
    return value, jacobian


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
        status = jnp.where(converged, Status.CONVERGED, Status.NOT_CONVERGED)
        status = jnp.where(at_bound, Status.AT_BOUND, status)
        done = at_bound | converged | ~jnp.isfinite(slope) | (steps >= MAX_STEPS)
        return Maximum(following, -second, status, extra), left, right, steps + 1, done

    first = Maximum(
        jnp.asarray(start), jnp.zeros_like(start), jnp.asarray(int(Status.NOT_CONVERGED)), extra
    )
    state = (first, jnp.full_like(start, -jnp.inf), jnp.full_like(start, jnp.inf), 1, False)
    return jax.lax.while_loop(lambda state: ~state[-1], advance, state)[0]


class BoxMaximum(NamedTuple):
    """The end of a search for the maximum of a log-density in several variables.

    Attributes:
        value: The log-density at `x`.
        covariance: The inverse of minus the Hessian.
        converged: Whether `x` is a maximum. If not, it is the best point that was reached.
    """

    x: ByParameter
    value: Scalar
    covariance: Float[Array, "parameters parameters"]
    converged: Bool[Array, ""]


def maximise_in_box(
    function: Callable[[Array], Array],
    start: ByParameter,
    low: ByParameter,
    high: ByParameter,
    most_steps: int = MAX_STEPS,
) -> BoxMaximum:
    """Find a local maximum of a log-density between `low` and `high`, by Newton's method.

    A direction that the data do not constrain gets the variance of a uniform density over the box.
    """
    box_sigma = (high - low) / 12**0.5
    of_box = jnp.diag(box_sigma**-2)  # This also keeps the steps finite.

    def advance(state: tuple) -> tuple:
        x, _, _, _, steps, _ = state
        value, gradient, hessian = _taylor_terms(function, x)
        free = jnp.where(gradient < 0, x > low, x < high)
        curvature = of_box - hessian
        inverse, is_concave = _absolute_inverse(jnp.where(jnp.outer(free, free), curvature, of_box))
        step = inverse @ (free * gradient)
        is_last = gradient @ step < _CONVERGED_GAIN

        def trial(halvings: Any) -> Array:
            return jnp.clip(x + step / 2.0**halvings, low, high)

        def goes_on(search: tuple) -> Array:
            halvings, reached = search
            return (halvings < _MOST_HALVINGS) & ~is_last & ~(reached >= value)

        def halve(search: tuple) -> tuple:
            halvings = search[0] + 1
            return halvings, function(trial(halvings))

        halvings, reached = jax.lax.while_loop(goes_on, halve, (-1, jnp.full_like(value, -jnp.inf)))
        improved = reached >= value
        following = jnp.where(is_last | improved, trial(jnp.maximum(halvings, 0)), x)
        done = ~improved | (steps >= most_steps)
        return following, jnp.fmax(reached, value), curvature, is_last & is_concave, steps + 1, done

    first = start, jnp.zeros((), start.dtype), of_box, False, 1, False
    x, value, curvature, converged, _, _ = jax.lax.while_loop(
        lambda state: ~state[-1], advance, first
    )
    precisions, directions = jnp.linalg.eigh((curvature - of_box) * jnp.outer(box_sigma, box_sigma))
    directions = box_sigma[:, None] * directions
    covariance = directions / jnp.maximum(jnp.abs(precisions), 1) @ directions.T
    return BoxMaximum(x, value, covariance, jnp.asarray(converged))


def _taylor_terms(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """Return the value, the gradient and the Hessian of `function` at `x`."""
    if len(x) > _MOST_IN_FORWARD_MODE:
        # Taking one row at a time keeps the memory at that of a single gradient.
        (value, gradient), along = jax.linearize(jax.value_and_grad(function), x)
        return value, gradient, jax.lax.map(lambda unit: along(unit)[1], jnp.eye(len(x)))

    def with_gradient(at: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = value_and_jacobian(function, at)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(with_gradient, has_aux=True)(x)
    return value, gradient, hessian


def _absolute_inverse(matrix: Array) -> tuple[Array, Array]:
    """Return the inverse with every eigenvalue made positive, and whether they all were.

    With this inverse, Newton's step also leads uphill from a saddle point.
    """
    scale = jnp.abs(jnp.diag(matrix)) ** -0.5
    values, vectors = jnp.linalg.eigh(matrix * jnp.outer(scale, scale))
    vectors = scale[:, None] * vectors
    return vectors / jnp.maximum(jnp.abs(values), 1e-12) @ vectors.T, values[0] > 0
