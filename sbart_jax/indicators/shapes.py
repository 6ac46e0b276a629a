"""How the lines of an exposure differ in shape from the template's, in a few scores.

The residuals are projected on functions of the template, from which the continuum and a shift
are taken out. The idea is that of Collier Cameron et al. 2021 (MNRAS 505, 1699) and Cretignier et
al. 2022 (A&A 659, A68).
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
from ..core.forward import map_predictions
from ..core.likelihood import Likelihood
from ..core.prediction import Prediction
from ..support.columns import SHAPES, Columns
from ..support.constants import SPEED_OF_LIGHT

_BLOCK = 64  # knots. Three blocks span some 20 lines' widths, and a few percent of a blaze.
# The functions' products with one another only set the scores' scale, so every fourth knot will do.
# On real spectra that moves a score by about a tenth of its error.
_STRIDE = 4
_RIDGE = 1e-4  # well above float32's rounding: a function of which the others leave less scores 0
_NAMED = 4  # scores with units of their own


class Products(NamedTuple):
    """Weighted sums over one exposure, with each order's continuum taken out.

    Attributes:
        gram: The products of a shift by 1 m/s and the functions of `SHAPES` with one another.
        projection: Their products with the residuals.
    """

    gram: Float[Values, "*exposures functions functions"]
    projection: Float[Values, "*exposures functions"]


def shape_products(likelihood: Likelihood, rv: Scalar) -> Products:
    """At `rv` (m/s), or at the start if that is NaN."""
    at = {"rv": jnp.where(jnp.isnan(rv), likelihood.start, rv)}
    # Apart from the rest, or the compiler works them out again for each function.
    tops = jax.vmap(_upper_envelope)(jnp.float32(likelihood.orders.template))
    matrices = map_predictions(lambda each: _of_order(each, tops[each.index]), likelihood, at)
    count = likelihood.orders.continuum.shape[1]
    whole = eliminated(jnp.float64(matrices), count)[0][:, count:, count:].sum(axis=0)
    return Products(jnp.float32(whole[:, :-1]), jnp.float32(whole[:, -1]))


def shape_scores(products: Products) -> Columns:
    """Each of `SHAPES` and its error, from the stacked products of an era. NaN without any pixel.

    A score is the amount of its function that a shift and the functions before it cannot make. So
    the scores' noises are independent of one another, and of the velocity's.
    """
    scores = np.full((2, len(products.projection), len(SHAPES)), np.nan)
    known = np.isfinite(products.projection).all(axis=1) & (products.gram[:, 0, 0] > 0)
    if known.any():
        gram, pull = (np.asarray(each, float)[known] for each in products)
        shift = gram[:, 0, 0].mean()
        shares = gram[:, 1:, 0] / gram[:, :1, 0]
        pull = pull[:, 1:] - shares * pull[:, :1]
        ridge = _RIDGE * gram.diagonal(0, 1, 2)[:, None, 1:] * np.eye(len(SHAPES))
        gram = gram[:, 1:, 1:] - shares[..., None] * gram[:, :1, 1:] + ridge
        # One basis for the era, so that a score means the same whatever an exposure's weights.
        basis = np.linalg.cholesky(gram.mean(axis=0))
        basis /= np.r_[basis.diagonal()[:_NAMED], [np.sqrt(shift)] * (len(SHAPES) - _NAMED)]
        solved = np.linalg.solve(gram, basis[None])
        scores[0, known] = np.einsum("ni,nik->nk", pull, solved)
        scores[1, known] = np.sqrt(np.einsum("ik,nik->nk", basis, solved))
    return {
        name + suffix: scores[part, :, k]
        for k, name in enumerate(SHAPES)
        for part, suffix in enumerate(("", "_err"))
    }


def _of_order(prediction: Prediction, top: OnKnots) -> Float[Array, "functions products"]:
    """The residuals are exact. The functions are taken at each pixel's nearest knot, which is three
    times as quick, and adds little to the scores' noise."""
    weight = prediction.weight * prediction.gain
    pull, information = (
        jnp.zeros(len(prediction.order.template), jnp.float32)
        .at[prediction.nearest_knot]
        .add(jnp.float32(weight * values))
        for values in (prediction.residual, prediction.gain)
    )
    functions = stacked(_functions(prediction, top))
    sample = functions[:, ::_STRIDE] * jnp.sqrt(_STRIDE * information[::_STRIDE])
    product = partial(jnp.matmul, precision="highest")
    return jnp.column_stack([product(sample, sample.T), product(functions, pull)])


def _functions(prediction: Prediction, top: OnKnots) -> list[OnKnots]:
    """The continuum's terms, a shift, and for each of `SHAPES` what one unit of it adds."""
    order, step = prediction.order, jnp.float32(prediction.likelihood.step)
    coefficients = jnp.float32(order.template)
    knot = jnp.arange(len(coefficients), dtype=jnp.float32)
    padded = jnp.pad(coefficients, 2, mode="edge")
    a, b, c, e, f = (padded[k : k + len(knot)] for k in range(5))
    # The template and its derivatives by the knot, and the depth below its continuum.
    t2 = b - 2 * c + e
    t, t1, t3, t4 = c + t2 / 6, (e - b) / 2, (f - a) / 2 - (e - b), a - 2 * c + f - 4 * t2
    d = 1 - t / top
    # ln(λ / λ_pivot), and the place along the order.
    x, first, last = jnp.float32(order.colour) + step * knot, order.knot.min(), order.knot.max()
    z = (2 * knot - first - last) / jnp.maximum(last - first, 1)
    knots_per_velocity = 1 / (SPEED_OF_LIGHT * step)
    shift = -knots_per_velocity * t1
    return [
        *(t * z**power for power in range(len(order.continuum))),
        shift,
        *((t - top) / 100, 1e3 * knots_per_velocity**2 * t2, shift * d, shift * x),
        *(top * d * d, t2 * d, t1 * t1 / top, t4),
        *(t1 * d * d, t3, t1 * t2 / top),
        *(t1 * x * x, top * d * x, t2 * x),
        *(t1 * z, t1 * z * z, t2 * z),
    ]


def _upper_envelope(template: OnKnots) -> OnKnots:
    """The continuum of a template that may hold the blaze: the highest of three blocks."""
    tops = jnp.pad(template, (2 * _BLOCK, 3 * _BLOCK - len(template) % _BLOCK))
    tops = tops.reshape(-1, _BLOCK).max(axis=1)
    tops = jnp.maximum(jnp.maximum(tops[:-2], tops[2:]), tops[1:-1])[:, None]
    tops = jnp.where(tops > 0, tops, 1)
    between = tops[:-1] + jnp.diff(tops, axis=0) * jnp.arange(_BLOCK, dtype=tops.dtype) / _BLOCK
    return between.ravel()[_BLOCK // 2 :][: len(template)]
