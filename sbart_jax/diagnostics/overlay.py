"""An exposure beside its model, pixel by pixel. In NumPy, so that nothing has to be compiled."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core.likelihood import Likelihood
from ..support.constants import log_factor


class Overlay(NamedTuple):
    """
    Attributes:
        weight: 1/σ² of the flux; 0 for a pixel that is not used.
        residual: The flux less the model, under the first fit of the continuum.
        level: That continuum, with the envelope.
        template: The template at each pixel.
        slope: Its change in a knot.
        cell: The nearest knot, counted through all these orders.
    """

    weight: Float[np.ndarray, "rows pixels"]
    residual: Float[np.ndarray, "rows pixels"]
    level: Float[np.ndarray, "rows pixels"]
    template: Float[np.ndarray, "rows pixels"]
    slope: Float[np.ndarray, "rows pixels"]
    cell: Int[np.ndarray, "rows pixels"]


def overlay(likelihood: Likelihood, rv: float, rows: np.ndarray | slice, dtype: type) -> Overlay:
    """Some orders of a likelihood on the host, at `rv` (m/s), or at its start if that is NaN."""
    orders = likelihood.orders

    def of_rows(name: str) -> np.ndarray:
        return np.asarray(getattr(orders, name)[rows], dtype)

    shift = float((log_factor(rv) - log_factor(likelihood.start)) / likelihood.step)
    coefficients, t = of_rows("template"), of_rows("phase") - (0.0 if math.isnan(shift) else shift)
    carry, knots = np.floor(t), coefficients.shape[1]
    t -= carry
    knot = np.clip(np.asarray(orders.knot[rows]) + carry.astype(np.int32), 1, knots - 3)
    cell = knot + knots * np.arange(len(knot))[:, None]
    a, b, c, d = (coefficients.ravel()[k:].take(cell - 1) for k in range(4))
    slope, curvature, third = (c - a) / 2, (a - b) + (c - b), (d - a) + 3 * (b - c)
    template = b + curvature / 6 + t * (slope + t * (curvature / 2 + t * third / 6))
    slope += t * (curvature + t * third / 2)

    z, (*lower, level) = of_rows("abscissa"), of_rows("continuum").T[..., None]
    for term in reversed(lower):
        level = level * z + term
    level = level * of_rows("envelope")
    residual = of_rows("flux") - level * template
    return Overlay(of_rows("weight"), residual, level, template, slope, cell + (t > 0.5))
