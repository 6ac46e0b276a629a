"""What an exposure's residuals share with the star's lines, reduced to a few thousand numbers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..core.arrays import Values
from ..core.blocks import map_orders
from ..core.likelihood import Likelihood, Orders, continuum_level, knot_shift, shifted_template

LAGS = 512  # knots, half of them to each side
FOLD = 1024  # knots
_BLOCK = 128  # pixels or knots over which the weights are evened
_ALWAYS_USED = 16  # orders


class Residuals(NamedTuple):
    """Sums over the orders that are richest in lines. Lags are in knots, in the order of an FFT.

    Residuals and template are both in units of the noise, and in the star's frame.

    Attributes:
        cross: The residuals' correlation with the template's slope.
        auto: That slope's correlation with itself.
        folded: The residuals, cut into equal lengths and added. Two exposures whose residuals
            are alike stay alike.
    """

    cross: Float[Values, " lags"]
    auto: Float[Values, " lags"]
    folded: Float[Values, " fold"]


def summarise(likelihood: Likelihood, rv: Float[Values, ""]) -> Residuals:
    """The residuals at `rv` (m/s), or at the starting velocity if that is NaN."""
    orders = likelihood.orders
    count, knots = orders.template.shape
    size = -(-knots // FOLD) * FOLD
    shift = jnp.nan_to_num(knot_shift(likelihood, rv)).astype(orders.phase.dtype)
    richness = (orders.weight * orders.flux**2)[:, ::16].sum(axis=1)
    richness *= jnp.abs(jnp.diff(orders.template)[:, ::4]).mean(axis=1) ** 2
    richest = jax.lax.top_k(jnp.nan_to_num(richness), max(count // 3, min(count, _ALWAYS_USED)))[1]

    def one_order(index: Array) -> Array:
        order = jax.tree.map(lambda a: jnp.asarray(a)[index], orders)
        return _on_knots(order, shift, size)

    rows = map_orders(one_order, richest)
    residual, slope = jnp.fft.rfft(rows).swapaxes(0, 1)
    sums = jnp.stack([(residual * slope.conj()).sum(axis=0), (slope * slope.conj()).sum(axis=0)])
    lagged = jnp.fft.irfft(sums)
    cross, auto = jnp.concatenate([lagged[:, : LAGS // 2], lagged[:, -LAGS // 2 :]], axis=1)
    return Residuals(cross, auto, rows[:, 0].reshape(-1, FOLD).sum(axis=0))


def _on_knots(order: Orders, shift: Array, size: int) -> Float[Array, "2 size"]:
    """One order's residuals and its template's slope, each over the noise."""
    level = continuum_level(order)
    residual = order.flux - level * shifted_template(order, shift)
    level *= order.envelope
    # Weights that rose in the lines' cores would tell the star's lines from a copy of them.
    weight = jnp.minimum(order.weight, _block_means(order.weight))
    nearest = order.knot + jnp.round(order.phase - shift).astype(order.knot.dtype)
    terms = jnp.where(weight > 0, weight * level * jnp.stack([residual, level]), 0)
    cells = jnp.zeros((size, 2), jnp.float32).at[nearest]
    pull, information = cells.add(terms.T.astype(jnp.float32), mode="drop").T
    signal = jnp.sqrt(_block_means(information))
    template = jnp.asarray(order.template, jnp.float32)
    slope = jnp.pad((template[2:] - template[:-2]) / 2, (1, size - len(template) + 1))
    return jnp.where(signal > 0, jnp.stack([pull / signal, slope * signal]), 0)


def _block_means(values: Float[Values, " n"]) -> Float[Array, " n"]:
    blocks = jnp.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)
    return jnp.repeat(blocks.mean(axis=1), _BLOCK)[: len(values)]
