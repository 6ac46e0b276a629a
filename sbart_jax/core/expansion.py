"""The likelihood near one velocity, from a single pass over the pixels.

The template is expanded to second order in its shift, so that a 7×7 matrix for each order gives
the likelihood's value and first two derivatives exactly at that velocity.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from . import bspline
from .arrays import (
    Scalar,
    Values,
)
from .blocks import map_orders
from .likelihood import Orders, continuum_level, gram, solve_continuum


def expand(orders: Orders, shift: Scalar) -> Float[Array, "orders 7 7"]:
    """(orders, 7, 7) weighted products, with the template moved by `shift` knots.

    The seven are T and zT, the model's first derivative as it stands and times z, its second
    derivative likewise, and the residual. Derivatives are in knots, without the continuum.
    """

    def one_order(order: Orders) -> Array:
        phase = order.phase - shift.astype(order.phase.dtype)
        terms = [order.envelope * t for t in bspline.derivatives(order.template, order.knot, phase)]
        rows = [row for term in terms for row in (term, order.abscissa * term)]
        residual = order.flux - continuum_level(order) * terms[0]
        return gram(jnp.sqrt(order.weight) * jnp.stack([*rows, residual]))

    return map_orders(one_order, orders)


def expanded_log_likelihood(
    products: Float[Values, "orders 7 7"], continuum: Float[Values, "orders 2"], further: Scalar
) -> Scalar:
    """The log-likelihood, but for a constant, with the template moved `further` knots more."""
    moved = jnp.kron(jnp.stack([jnp.ones_like(further), -further, further**2 / 2]), jnp.eye(2))
    residual = -continuum @ moved.at[:, :2].set(0)
    rows = jnp.concatenate([jnp.broadcast_to(moved, (len(products), 2, 6)), residual[:, None]], 1)
    rows = jnp.concatenate([rows, jnp.broadcast_to(jnp.eye(3)[2:].T, (len(products), 3, 1))], 2)
    _, chi2, log_determinant = solve_continuum(rows @ products @ rows.mT)
    return -(chi2 + log_determinant).sum() / 2
