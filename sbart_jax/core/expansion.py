"""The likelihood near one velocity, from a single pass over the pixels.

The template is expanded to second order in its shift, so that one small matrix for each order (7×7
with a straight continuum) gives the likelihood and its first two derivatives exactly at that
velocity.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from . import bspline
from .arrays import Polynomials, Scalar, Values
from .blocks import map_orders
from .elimination import least_squares
from .likelihood import Orders, continuum_columns, continuum_level, gram

Products = Float[Values, "orders rows rows"]


def expand(orders: Orders, shift: Scalar) -> Products:
    """Weighted products, with the template moved by `shift` knots.

    The rows are T, zT, … for each term of the continuum, then the same for the model's first
    derivative and for its second, and last the residual. Derivatives are in knots, without the
    continuum.
    """

    def one_order(order: Orders) -> Array:
        phase = order.phase - shift.astype(order.phase.dtype)
        terms = [order.envelope * t for t in bspline.derivatives(order.template, order.knot, phase)]
        rows = [row for term in terms for row in continuum_columns(order, term)]
        residual = order.flux - continuum_level(order) * terms[0]
        return gram([*rows, residual], jnp.sqrt(order.weight))

    return map_orders(one_order, orders)


def expanded_log_likelihood(products: Products, continuum: Polynomials, further: Scalar) -> Scalar:
    """The log-likelihood, but for a constant, with the template moved `further` knots more."""
    orders, terms = continuum.shape
    powers = jnp.stack([jnp.ones_like(further), -further, further**2 / 2])
    moved = jnp.pad(jnp.kron(powers, jnp.eye(terms)), ((0, 0), (0, 1)))
    residual = jnp.matmul(-continuum, moved.at[:, :terms].set(0)).at[:, -1].set(1)
    rows = jnp.concatenate([jnp.broadcast_to(moved, (orders, *moved.shape)), residual[:, None]], 1)
    _, chi2, log_determinant = least_squares(rows @ products @ rows.mT)
    return -(chi2 + log_determinant).sum() / 2
