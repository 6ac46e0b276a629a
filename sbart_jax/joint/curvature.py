"""The gradient and the Hessian of the joint likelihood, as functions of one flat vector."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from ..core.prediction import Parameters
from ..support.programs import compiler_options
from . import banded
from .equations import block_diagonal, log_marginal, solve_order
from .likelihood import (
    ExposureState,
    JointLikelihood,
    JointOrders,
    all_equations,
    equations_of,
    map_in_batches,
    system_of,
)

# The whole Hessian costs a gradient for each parameter. With more exposures than this, the part
# that `approximate_hessian` leaves out is below 1% for a jitter, and far less for a velocity.
_MOST_EXPOSURES_EXACT = 12
_STEP = 1e-3  # Of a parameter's error: the finite difference of a gradient.


def flatten(model: JointLikelihood, values: Parameters) -> np.ndarray:
    """Join values that are shaped like `model.start`, in the order of `model.names`."""
    parts = [np.broadcast_to(values[name], np.shape(model.start[name])) for name in model.names]
    return np.concatenate([part.ravel() for part in parts])


def unflatten(model: JointLikelihood, point: Any) -> dict[str, Any]:
    """Split a flat vector into the values of each parameter."""
    values, first = {}, 0
    for name in model.names:
        shape, size = np.shape(model.start[name]), np.size(model.start[name])
        values[name] = point[first : first + size].reshape(shape)
        first += size
    return values


def flat_log_likelihood(model: JointLikelihood, point: Any) -> Array:
    """Return the log-likelihood at a flat vector."""
    return model.log_likelihood(**unflatten(model, point))


def value_and_gradient(model: JointLikelihood, point: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the log-likelihood and its gradient, on the host."""
    value, gradient = _compiled(_value_and_gradient)(model, point)
    return float(value), np.asarray(gradient)


def hessian_times(
    model: JointLikelihood, point: np.ndarray, gradient: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """Return the Hessian times a direction whose length is about one error.

    A finite difference of exact gradients is cheaper than a second derivative, needs no further
    compilation, and is exact for a Gaussian posterior.
    """
    return (value_and_gradient(model, point + _STEP * direction)[1] - gradient) / _STEP


def hessian(
    model: JointLikelihood, point: np.ndarray, gradient: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Return the Hessian of the log-likelihood at `point`, where it has this `gradient`.

    `errors` are the rough errors of the parameters. Their signs say which way is safe to step.
    """
    size = len(point)
    if len(model.bjd) <= _MOST_EXPOSURES_EXACT:
        matrix, exact = np.zeros((size, size)), np.arange(size)
    else:
        matrix = np.array(_compiled(approximate_hessian)(model, point))
        is_shared = flatten(model, {name: name in model.shared for name in model.names})
        exact = np.flatnonzero(is_shared)
    for index in exact:
        direction = errors * (np.arange(size) == index)
        column = hessian_times(model, point, gradient, direction) / errors[index]
        matrix[index] = matrix[:, index] = column
    return matrix


@cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=compiler_options())


def _value_and_gradient(model: JointLikelihood, point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(flat_log_likelihood, argnums=1)(model, point)


def approximate_hessian(model: JointLikelihood, point: Array) -> Array:
    """Return the Hessian at the cost of a few gradients, however many exposures there are.

    It is a block for each exposure, plus a product through the inverse of the normal matrix K.
    It lacks only ½ tr(K⁻¹ ∂K K⁻¹ ∂K), which falls as the square of an exposure's share in K.
    """

    def states_at(point: Array) -> ExposureState:
        return model.states(model.checked(unflatten(model, point)))

    def by_exposure(point: Array) -> Array:
        return jax.vmap(lambda own: ravel_pytree(own)[0])(states_at(point).values).ravel()

    # The map to the exposures' own values is linear: it centres some, and repeats the shared.
    jacobian = jax.jacfwd(by_exposure)(point)
    return jacobian.T @ model.sum_orders(_order_hessian, states_at(point)) @ jacobian


def _order_hessian(order: JointOrders, states: ExposureState) -> Array:
    """Return one order's Hessian by the parameters of each exposure in turn."""
    equations = all_equations(order, jax.vmap(ExposureState.prepared)(states))
    system, pull_back = jax.vjp(lambda each: system_of(order, states, each), equations)
    (sensitivity,) = pull_back(jax.grad(log_marginal)(system))
    solution = solve_order(system)
    exposures, knots, _ = equations.projections.shape
    departure = solution.departure

    def one_exposure(inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        pixels, state, weights, amounts = inputs
        own, named = ravel_pytree(state.values)
        combination = jnp.append(-amounts, 1)

        def linearised(own: Array) -> tuple[Array, tuple[Array, Array]]:
            """The exposure's first-order share of ln p, and its scores for δ and for c."""
            found = equations_of(order, pixels, state._replace(values=named(own)).prepared())
            share = jnp.stack(jax.tree.map(jnp.vdot, weights, found)).sum()
            fitted = banded.multiply(found.band, departure[:, None])[:, 0]
            template_score = found.projections @ combination - fitted
            column_score = found.products[:-1] @ combination - departure @ found.projections[:, :-1]
            return share, (template_score, column_score)

        return jax.jacfwd(jax.grad(linearised, has_aux=True))(own)

    inputs = order.pixels, states, sensitivity, solution.amounts.reshape(exposures, -1)
    blocks, (on_template, on_columns) = map_in_batches(
        one_exposure, inputs, order.pixels.flux.shape[1]
    )
    on_template = on_template.swapaxes(0, 1).reshape(knots, -1)
    on_columns = block_diagonal(on_columns) - solution.coupling.T @ on_template
    whitened = solve_triangular(solution.cholesky, on_columns, lower=True)
    through_template = on_template.T @ banded.solve(system.band, on_template)[0]
    return block_diagonal(blocks) + through_template + whitened.T @ whitened
