"""The likelihood near one RV, from a single sweep over the pixels, for a model without terms.

The template is expanded to second order in its shift. One small Gram matrix for each order (7×7
with a straight continuum) then gives the likelihood and its first two derivatives exactly at that
RV. The same matrices give the RV and the line width of each order.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..support.constants import SPEED_OF_LIGHT
from .arrays import Scalar, Values
from .elimination import eliminated, least_squares
from .forward import map_predictions
from .likelihood import Likelihood, continuum_columns, gram, knot_shift
from .prediction import Prediction

OfOrders = Float[Any, " orders"]  # made on a device, and read on the host


class Expansion(NamedTuple):
    """Each order's weighted Gram matrix, with the star at `velocity` m/s.

    The rows are the continuum's columns T, zT, …, then their first and their second derivatives by
    the position in knots, and last the residual.
    """

    products: Float[Values, "orders rows rows"]
    velocity: Float[Values, ""]


class OrderFits(NamedTuple):
    """The (orders,) results of linear fits, each of which is made together with the continuum.

    Attributes:
        rv: The order's RV in m/s.
        information: The inverse variance of `rv`, which is 0 for an empty order.
        width: The change of line width σΔσ in m²/s², the coefficient of the second derivative.
        width_information: The inverse variance of `width`.
        chi2: The χ² with the continuum fitted.
        contrast: The line depth as a fraction of the template's, which is 1 for the same star.
        contrast_information: The inverse variance of `contrast`.
        detection: The order's flux level, in units of its error.
    """

    rv: OfOrders
    information: OfOrders
    width: OfOrders
    width_information: OfOrders
    chi2: OfOrders
    contrast: OfOrders
    contrast_information: OfOrders
    detection: OfOrders


def expand(likelihood: Likelihood, velocity: Scalar) -> Expansion:
    """Expand the model about `velocity` (m/s), in one sweep over the pixels."""

    def one_order(prediction: Prediction) -> Array:
        order = prediction.order
        derivatives = [order.envelope * each for each in prediction.star_derivatives()[1:]]
        rows = [row for each in derivatives for row in continuum_columns(order, each)]
        return gram([*prediction.columns, *rows, prediction.residual], jnp.sqrt(order.weight))

    return Expansion(map_predictions(one_order, likelihood, {"rv": velocity}), velocity)


def empty_expansion(likelihood: Likelihood) -> Expansion:
    """Return zeros with the shapes of an expansion, from which a loop can start."""
    orders, terms = likelihood.orders.continuum.shape
    rows = 3 * terms + 1
    return Expansion(jnp.zeros((orders, rows, rows)), jnp.asarray(likelihood.start))


def expanded_log_likelihood(likelihood: Likelihood, about: Expansion, velocity: Scalar) -> Scalar:
    """Return the log-likelihood at a `velocity` (m/s) near the expansion's, up to a constant."""
    continuum = likelihood.orders.continuum.astype(jnp.float64)
    orders, terms = continuum.shape
    further = knot_shift(likelihood, velocity) - knot_shift(likelihood, about.velocity)
    powers = jnp.stack([jnp.ones_like(further), -further, further**2 / 2])
    moved = jnp.pad(jnp.kron(powers, jnp.eye(terms)), ((0, 0), (0, 1)))
    residual = jnp.matmul(-continuum, moved.at[:, :terms].set(0)).at[:, -1].set(1)
    rows = jnp.concatenate([jnp.broadcast_to(moved, (orders, *moved.shape)), residual[:, None]], 1)
    _, chi2, log_determinant = least_squares(rows @ about.products @ rows.mT)
    return -(chi2 + log_determinant).sum() / 2


def fit_orders(likelihood: Likelihood, about: Expansion) -> OrderFits:
    """Fit each order's RV, line width and line depth, without touching the pixels again."""
    continuum = likelihood.orders.continuum.astype(jnp.float64)
    orders, terms = continuum.shape
    per_knot = likelihood.step * (SPEED_OF_LIGHT + about.velocity)
    # The new rows are the continuum's columns, the derivatives by RV and width, and the residual.
    rows = jnp.zeros((orders, terms + 3, 3 * terms + 1))
    rows = rows.at[:, :terms, :terms].set(jnp.eye(terms))
    rows = rows.at[:, -3, terms : 2 * terms].set(-continuum / per_knot)
    rows = rows.at[:, -2, 2 * terms : -1].set(continuum / per_knot**2)
    rows = rows.at[:, -1, -1].set(1)
    products = rows @ jnp.nan_to_num(about.products) @ rows.mT
    rest = eliminated(products, terms)[0][:, terms:, terms:]
    information, width_information = jnp.maximum(rest[:, 0, 0], 0), jnp.maximum(rest[:, 1, 1], 0)
    return OrderFits(
        rv=about.velocity + rest[:, 0, 2] / information,
        information=information,
        width=rest[:, 1, 2] / width_information,
        width_information=width_information,
        chi2=rest[:, 2, 2],
        # This is the curvature of χ², divided by what the template's slopes alone would give.
        contrast=1 - rest[:, 1, 2] / information,
        contrast_information=jnp.nan_to_num(information**2 / width_information),
        detection=continuum[:, 0] * jnp.sqrt(products[:, 0, 0]),
    )
