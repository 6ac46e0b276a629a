"""Summaries of an exposure's residuals, which the diagnostics use once its pixels are gone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..core.arrays import Scalar, Values
from ..core.forward import map_predictions, summed_on_knots
from ..core.likelihood import Likelihood
from ..core.prediction import Prediction

LAGS = 512  # knots of the cross-correlation, half of them to each side
FOLD = 1024  # knots of the folded residuals
_BLOCK = 128  # pixels or knots over which the weights are averaged
_FEWEST_ORDERS = 16  # A third of the orders is used, but at least this many.


class Residuals(NamedTuple):
    """An exposure's residuals, reduced to a few thousand numbers.

    The sums run over the orders that are richest in lines. The residuals and the template are in
    units of the noise, and in the star's frame. Lags are in knots, in the order of an FFT.

    Attributes:
        cross: The cross-correlation of the residuals with the template's slope.
        auto: The autocorrelation of the template's slope.
        folded: The residuals, cut into equal lengths and summed. Exposures with similar residuals
            also have similar sums.
    """

    cross: Float[Any, "*exposures lags"]
    auto: Float[Any, "*exposures lags"]
    folded: Float[Any, "*exposures fold"]


def summarise(likelihood: Likelihood, rv: Scalar) -> Residuals:
    """Summarise the residuals at `rv` (m/s), or at the likelihood's first guess if `rv` is NaN."""
    at = {"rv": jnp.where(jnp.isnan(rv), likelihood.start, rv)}
    both = map_predictions(_on_knots, likelihood, at, rows=_richest_orders(likelihood))
    both = jnp.pad(both, ((0, 0), (0, 0), (0, -both.shape[2] % FOLD)))
    transformed = jnp.fft.rfft(both)
    lagged = jnp.fft.irfft((transformed * transformed[:, 1:].conj()).sum(axis=0))
    cross, auto = jnp.concatenate([lagged[:, : LAGS // 2], lagged[:, -LAGS // 2 :]], axis=1)
    return Residuals(cross, auto, both[:, 0].reshape(-1, FOLD).sum(axis=0))


def _richest_orders(likelihood: Likelihood) -> Array:
    orders, count = likelihood.orders, len(likelihood.orders.flux)
    brightness = (orders.weight[:, ::32] * orders.flux[:, ::32] ** 2).sum(axis=1)
    steps = orders.template[:, 1::16] - orders.template[:, :-1:16]
    richness = jnp.nan_to_num(brightness * jnp.abs(steps).mean(axis=1) ** 2)
    return jax.lax.top_k(richness, min(max(count // 3, _FEWEST_ORDERS), count))[1]


def _on_knots(prediction: Prediction) -> Float[Array, "2 knots"]:
    """Return one order's residuals and the template's slope, both in units of the noise."""
    template, level = prediction.order.template, prediction.gain
    # Weights that rose in the line cores would treat stellar and contaminating lines unequally.
    # The weights are therefore smoothed, except for pixels with far less than their neighbours.
    weight = jnp.minimum(2 * prediction.weight, _block_means(prediction.weight)) * level
    score, information = summed_on_knots(prediction, weight * prediction.residual, weight * level)
    signal = jnp.sqrt(_block_means(information))
    slope = jnp.pad(jnp.float32(template[2:] - template[:-2]) / 2, 1)
    return jnp.stack([jnp.where(signal > 0, score / signal, 0), slope * signal])


def _block_means(values: Values) -> Array:
    blocks = jnp.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)
    return jnp.repeat(blocks.mean(axis=1), _BLOCK)[: len(values)]
