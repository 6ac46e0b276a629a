"""The likelihood near one RV, from a single sweep over the pixels, for a model without terms.

The template is expanded to second order in its shift. One small Gram matrix for each order (7×7
with a straight continuum) then gives the likelihood and its first two derivatives exactly at that
RV. The same matrices give the RV and the line width of each order.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..support.constants import SPEED_OF_LIGHT
from .arrays import Scalar, Values
from .blocks import sums
from .elimination import eliminated
from .forward import map_predictions
from .likelihood import Likelihood, continuum_columns, gram
from .prediction import Prediction

OfOrders = Float[Any, " orders"]  # made on a device, and read on the host


class Expansion(NamedTuple):
    """Each order's weighted Gram matrix, with the star at `velocity` m/s.

    The rows are the continuum's columns A₀ = (T, zT, …), then their first and second derivatives
    A₁ and A₂ by the position in knots, and last the residual r.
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


def likelihood_derivatives(likelihood: Likelihood, about: Expansion) -> tuple[Scalar, Scalar]:
    """Return the first two derivatives of the log-likelihood by the RV, at the expansion's RV.

    After a shift of δ knots the design matrix is A = A₀ − δ A₁ + δ² A₂ / 2. With the continuum
    marginalised, −2 ln P = χ² + ln det N, where N = AᵀA. At δ = 0:

        d ln P / dδ = tr X₁ − uᵀβ
        −d² ln P / dδ² = βᵀRβ + 2 uᵀX₁β − uᵀN⁻¹u − wᵀβ + tr(N⁻¹R + X₂ − X₁²)

    Here β is the best continuum, and Xₖ = N⁻¹A₀ᵀAₖ. R = A₁ᵀA₁, u = A₁ᵀr and w = A₂ᵀr are taken
    after the continuum has been projected out.
    """
    terms = likelihood.orders.continuum.shape[1]
    own, first, second, residual = _rows(terms)
    solved = _without_continuum(about, terms)
    beta = likelihood.orders.continuum + solved[:, own, residual]
    x_1, x_2, n_inverse = solved[:, own, first], solved[:, own, second], solved[:, own, -terms:]
    r, u, w = solved[:, first, first], solved[:, first, residual], solved[:, second, residual]

    def outer(left: Array, right: Array) -> Array:
        return left[:, :, None] * right[:, None, :]

    # Each trace and quadratic form is written as a sum over two indices.
    identity = np.eye(terms)
    slope = identity * (x_1 - outer(u, beta))
    curvature = (
        r * (outer(beta, beta) + n_inverse)
        + x_1 * (2 * outer(u, beta) - x_1.mT)
        - n_inverse * outer(u, u)
        + identity * (x_2 - outer(w, beta))
    )
    slope, curvature = sums(slope.ravel(), curvature.ravel())
    per_knot = likelihood.step * (SPEED_OF_LIGHT + about.velocity)
    return slope / per_knot, -(curvature + likelihood.step * slope) / per_knot**2


def fit_orders(likelihood: Likelihood, about: Expansion) -> OrderFits:
    """Fit each order's RV, line width and line depth, without touching the pixels again."""
    continuum = likelihood.orders.continuum.astype(jnp.float64)
    _, first, second, residual = _rows(continuum.shape[1])
    products = jnp.where(jnp.isfinite(about.products), about.products, 0)
    solved = _without_continuum(about._replace(products=products), continuum.shape[1])
    per_knot = likelihood.step * (SPEED_OF_LIGHT + about.velocity)
    # These combine the rows into the model's derivatives by the RV and by the line width.
    by_rv, by_width = -continuum / per_knot, continuum / per_knot**2

    def fitted(rows: slice, weights: Array) -> tuple[Array, Array]:
        information = (weights[:, :, None] * solved[:, rows, rows] * weights[:, None]).sum((1, 2))
        return (weights * solved[:, rows, residual]).sum(axis=1), jnp.maximum(information, 0)

    rv_score, information = fitted(first, by_rv)
    width_score, width_information = fitted(second, by_width)
    return OrderFits(
        rv=about.velocity + rv_score / information,
        information=information,
        width=width_score / width_information,
        width_information=width_information,
        chi2=solved[:, residual, residual],
        # This is the curvature of χ², divided by what the template's slopes alone would give.
        contrast=1 - width_score / information,
        contrast_information=jnp.nan_to_num(information**2 / width_information),
        detection=continuum[:, 0] * jnp.sqrt(products[:, 0, 0]),
    )


def _rows(terms: int) -> tuple[slice, slice, slice, int]:
    """Return where A₀, A₁, A₂ and r lie in an expansion whose continuum has this many terms."""
    return slice(0, terms), slice(terms, 2 * terms), slice(2 * terms, 3 * terms), 3 * terms


def _without_continuum(about: Expansion, terms: int) -> Float[Array, "orders rows columns"]:
    """Eliminate the continuum from the Gram matrices. Further columns at the end receive N⁻¹."""
    rows = about.products.shape[1]
    widened = jnp.pad(about.products, ((0, 0), (0, 0), (0, terms)))
    identity = np.pad(np.eye(rows, terms), ((0, 0), (rows, 0)))
    return eliminated(widened + identity, terms)[0]
