"""Line-shape scores, which measure how an exposure's lines differ from the template's.

The residuals are projected on basis functions derived from the template, after the continuum and
a Doppler shift have been removed. The idea is that of Collier Cameron et al. (2021, MNRAS 505,
1699) and Cretignier et al. (2022, A&A 659, A68).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..core.arrays import OnKnots, Scalar, Values
from ..core.blocks import stacked
from ..core.elimination import eliminated
from ..core.forward import map_predictions, summed_on_knots
from ..core.likelihood import Likelihood
from ..core.prediction import Prediction
from ..support.columns import SHAPES, Columns
from ..support.constants import SPEED_OF_LIGHT

_BLOCK = 64  # knots. Three blocks span about 20 line widths, and a few percent of an order.
# The Gram matrix only sets the scale of the scores, so it is computed from every fourth knot.
# On real spectra that changes a score by about a tenth of its error.
_STRIDE = 4
_RIDGE = 1e-4  # well above float32 rounding, so that a degenerate basis function scores 0
_NAMED = 4  # The first four scores have physical units, and the rest are equivalent shifts.


class Products(NamedTuple):
    """The normal equations of one exposure's line-shape fit, with the continuum marginalised.

    The basis functions are a shift of 1 m/s, followed by one function for each of `SHAPES`.

    Attributes:
        gram: The weighted products of the basis functions with one another, Jᵀ W J.
        projection: The weighted products of the basis functions with the residuals, Jᵀ W r.
    """

    gram: Float[Values, "*exposures functions functions"]
    projection: Float[Values, "*exposures functions"]


def shape_products(likelihood: Likelihood, rv: Scalar) -> Products:
    """Return the normal equations at `rv` (m/s), or at the first guess if `rv` is NaN."""
    at = {"rv": jnp.where(jnp.isnan(rv), likelihood.start, rv)}
    # This is computed first, because the compiler would otherwise repeat it for each function.
    tops = jax.vmap(_upper_envelope)(jnp.float32(likelihood.orders.template))
    matrices = map_predictions(lambda each: _of_order(each, tops[each.index]), likelihood, at)
    count = likelihood.orders.continuum.shape[1]
    whole = eliminated(jnp.float64(matrices), count)[0][:, count:, count:].sum(axis=0)
    return Products(jnp.float32(whole[:, :-1]), jnp.float32(whole[:, -1]))


def shape_scores(products: Products) -> Columns:
    """Return each of `SHAPES` and its error, from the stacked normal equations of an era.

    Each basis function is made orthogonal to a shift and to the functions before it. The noise of
    each score is therefore independent of that of the other scores, and of the RV's. An exposure
    without usable pixels gets NaN.
    """
    scores = np.full((2, len(products.projection), len(SHAPES)), np.nan)
    known = np.isfinite(products.projection).all(axis=1) & (products.gram[:, 0, 0] > 0)
    if known.any():
        gram, projection = (np.asarray(each, float)[known] for each in products)
        shift = gram[:, 0, 0].mean()
        shares = gram[:, 1:, 0] / gram[:, :1, 0]
        projection = projection[:, 1:] - shares * projection[:, :1]
        ridge = _RIDGE * gram.diagonal(0, 1, 2)[:, None, 1:] * np.eye(len(SHAPES))
        gram = gram[:, 1:, 1:] - shares[..., None] * gram[:, :1, 1:] + ridge
        # The whole era shares one basis, so that a score means the same in every exposure.
        basis = np.linalg.cholesky(gram.mean(axis=0))
        basis /= np.r_[basis.diagonal()[:_NAMED], [np.sqrt(shift)] * (len(SHAPES) - _NAMED)]
        solved = np.linalg.solve(gram, basis[None])
        scores[0, known] = np.einsum("ni,nik->nk", projection, solved)
        scores[1, known] = np.sqrt(np.einsum("ik,nik->nk", basis, solved))
    return {
        name + suffix: scores[part, :, k]
        for k, name in enumerate(SHAPES)
        for part, suffix in enumerate(("", "_err"))
    }


def _of_order(prediction: Prediction, continuum: OnKnots) -> Float[Array, "functions products"]:
    """Return one order's Gram matrix, with the projection of the residuals as a last column.

    The residuals are exact, but the basis functions are evaluated at each pixel's nearest knot.
    That is three times faster, and adds little noise to the scores.
    """
    weight = prediction.weight * prediction.gain
    score, information = summed_on_knots(
        prediction, weight * prediction.residual, weight * prediction.gain
    )
    functions = stacked(_basis_functions(prediction, continuum))
    sample = functions[:, ::_STRIDE] * jnp.sqrt(_STRIDE * information[::_STRIDE])
    product = partial(jnp.matmul, precision="highest")
    return jnp.column_stack([product(sample, sample.T), product(functions, score)])


def _basis_functions(prediction: Prediction, continuum: OnKnots) -> list[OnKnots]:
    """Return the continuum's polynomials, a shift of 1 m/s, and one unit of each of `SHAPES`."""
    order, step = prediction.order, jnp.float32(prediction.likelihood.step)
    flux, slope, curvature, third, fourth = _derivatives(jnp.float32(order.template))
    depth = 1 - flux / continuum
    knot = jnp.arange(len(flux), dtype=jnp.float32)
    colour = jnp.float32(order.colour) + step * knot  # ln(λ / λ_pivot)
    first, last = order.knot[0], order.knot[-1]
    position = (2 * knot - first - last) / jnp.maximum(last - first, 1)  # −1 to 1 along the order
    knots_per_velocity = 1 / (SPEED_OF_LIGHT * step)
    shift = -knots_per_velocity * slope
    # The order is that of `SHAPES`, and must never change: results store the scores by number.
    shapes = {
        # Four changes with physical units.
        "depth": (flux - continuum) / 100,
        "width": 1e3 * knots_per_velocity**2 * curvature,
        "asymmetry": shift * depth,
        "colour": shift * colour,
        # Further symmetric changes.
        "depth of the cores": continuum * depth * depth,
        "width of the cores": curvature * depth,
        "depth of the flanks": slope * slope / continuum,
        "kurtosis": fourth,
        # Further antisymmetric changes.
        "bisector curvature": slope * depth * depth,
        "skewness": third,
        "skewness of the flanks": slope * curvature / continuum,
        # Further changes with wavelength.
        "shift, quadratic in colour": slope * colour * colour,
        "depth, linear in colour": continuum * depth * colour,
        "width, linear in colour": curvature * colour,
        # Changes along each order, which come from the spectrograph and not from the star.
        "shift, linear along the order": slope * position,
        "shift, quadratic along the order": slope * position * position,
        "width, linear along the order": curvature * position,
    }
    polynomials = [flux * position**power for power in range(len(order.continuum))]
    return [*polynomials, shift, *shapes.values()]


def _derivatives(coefficients: OnKnots) -> tuple[OnKnots, OnKnots, OnKnots, OnKnots, OnKnots]:
    """Return a cubic B-spline's value at its knots, and its first four derivatives per knot.

    The third and fourth derivatives are central differences of the second.
    """
    padded = jnp.pad(coefficients, 2, mode="edge")
    far_left, left, middle, right, far_right = (padded[k : k + len(coefficients)] for k in range(5))
    first = (right - left) / 2
    second = left - 2 * middle + right
    third = (far_right - far_left) / 2 - (right - left)
    fourth = far_left - 2 * middle + far_right - 4 * second
    return middle + second / 6, first, second, third, fourth


def _upper_envelope(template: OnKnots) -> OnKnots:
    """Estimate the continuum of a template, with any blaze, from the maxima of three blocks."""
    tops = jnp.pad(template, (2 * _BLOCK, 3 * _BLOCK - len(template) % _BLOCK))
    tops = tops.reshape(-1, _BLOCK).max(axis=1)
    tops = jnp.maximum(jnp.maximum(tops[:-2], tops[2:]), tops[1:-1])[:, None]
    tops = jnp.where(tops > 0, tops, 1)
    between = tops[:-1] + jnp.diff(tops, axis=0) * jnp.arange(_BLOCK, dtype=tops.dtype) / _BLOCK
    return between.ravel()[_BLOCK // 2 :][: len(template)]
