"""What an exposure's residuals share with the star's lines, reduced to a few thousand numbers."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.likelihood import Likelihood
from .overlay import overlay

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

    cross: Float[np.ndarray, "*exposures lags"]
    auto: Float[np.ndarray, "*exposures lags"]
    folded: Float[np.ndarray, "*exposures fold"]


def summarise(likelihood: Likelihood, rv: float) -> Residuals:
    """Of a likelihood on the host, at `rv` (m/s)."""
    rows = _richest_orders(likelihood)
    template = np.asarray(likelihood.orders.template[rows], np.float32)
    with np.errstate(all="ignore"):
        pull, information = _on_knots(likelihood, rv, rows)
        signal = np.sqrt(_block_means(information))
        both = np.zeros((2, len(rows), -(-template.shape[1] // FOLD) * FOLD), np.float32)
        np.divide(pull, signal, out=both[0, :, : template.shape[1]], where=signal > 0)
        slope = (template[:, 2:] - template[:, :-2]) / 2
        both[1, :, 1 : template.shape[1] - 1] = slope * signal[:, 1:-1]
        transformed = np.fft.rfft(both)
        lagged = np.fft.irfft((transformed * transformed[1].conj()).sum(axis=1))
    cross, auto = np.concatenate([lagged[:, : LAGS // 2], lagged[:, -LAGS // 2 :]], axis=1)
    return Residuals(cross, auto, both[0].reshape(-1, FOLD).sum(axis=0))


def _richest_orders(likelihood: Likelihood) -> np.ndarray:
    orders, count = likelihood.orders, len(likelihood.orders.flux)
    brightness = (orders.weight[:, ::32] * orders.flux[:, ::32] ** 2).sum(axis=1)
    steps = orders.template[:, 1::16] - orders.template[:, :-1:16]
    richness = np.nan_to_num(brightness * np.abs(steps).mean(axis=1) ** 2)
    return np.argsort(-richness)[: max(count // 3, _ALWAYS_USED)]


def _on_knots(likelihood: Likelihood, rv: float, rows: np.ndarray) -> list[np.ndarray]:
    """The (rows, knots) weighted residuals in the template's unit, and their weights."""
    laid, knots = overlay(likelihood, rv, rows, np.float32), likelihood.orders.template.shape[1]
    # Weights that rose in the lines' cores would tell the star's lines from a copy of them.
    # So they are even, but for pixels that count far less than their neighbours.
    weight = np.minimum(2 * laid.weight, _block_means(laid.weight)) * laid.level
    sums = (
        np.bincount(laid.cell.ravel(), (weight * values).ravel(), len(rows) * knots)
        for values in (laid.residual, laid.level)
    )
    return [each.reshape(-1, knots).astype(np.float32) for each in sums]


def _block_means(values: np.ndarray) -> np.ndarray:
    sums = np.add.reduceat(values, np.arange(0, values.shape[1], _BLOCK), axis=1)
    return np.repeat(sums / _BLOCK, _BLOCK, axis=1)[:, : values.shape[1]]
