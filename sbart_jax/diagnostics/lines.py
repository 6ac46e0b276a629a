"""Line-by-line RVs, as in Dumusque (2018) and Artigau et al. (2022).

A line reaches from one maximum of the template to the next. Every pixel of an order therefore
belongs to one line, and the weighted mean of the lines' RVs is the exposure's RV.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..core.arrays import Scalar, Values
from ..core.forward import at_best_columns, map_predictions
from ..core.likelihood import Likelihood
from ..core.prediction import Prediction
from ..support.columns import Columns
from ..support.constants import SPEED_OF_LIGHT
from ..support.correlation import vertex_offset

_SIGNIFICANT = 7.0  # template errors from a minimum to a maximum, of which noise reaches 6
_SHALLOWEST = 0.003  # as a fraction of the flux


class LineList(NamedTuple):
    """The absorption lines of a template.

    Attributes:
        columns: The `order`, `wavelength` (Å) and `depth` of each line.
        owner: (orders, knots), the index of the line that each knot belongs to. A knot that
            belongs to no line has the number of lines.
    """

    columns: Columns
    owner: np.ndarray


def find_lines(wavelength: np.ndarray, flux: np.ndarray, error: np.ndarray) -> LineList:
    """Find the lines of an (orders, knots) template, whose flux is NaN where it is masked."""
    found: list[tuple[float, ...]] = []
    owner = np.full(flux.shape, -1)
    for order in np.flatnonzero(np.isfinite(flux).sum(axis=1) > 2):
        known = np.flatnonzero(np.isfinite(flux[order]))
        centres, depths, borders = _lines_of_order(flux[order, known], error[order, known])
        if len(centres):
            owner[order] = len(found) + known[borders].searchsorted(np.arange(flux.shape[1]))
            at = np.interp(centres, np.arange(len(known)), wavelength[order, known])
            found += [(int(order), *line) for line in zip(at, depths, strict=True)]
    orders, centres, depths = np.reshape(found, (-1, 3)).T
    columns = {"order": orders.astype(int), "wavelength": centres, "depth": depths}
    return LineList(columns, np.where(owner < 0, len(found), owner))


def _lines_of_order(
    flux: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the centres (in knots) and depths of an order's lines, and the knots between lines."""
    from scipy.signal import find_peaks

    dips = find_peaks(-flux, prominence=np.maximum(_SIGNIFICANT * error, _SHALLOWEST * flux))[0]
    ends = np.array([0, *dips, len(flux)])
    tops = ends[:-1] + [part.argmax() for part in np.split(flux, dips)]
    lowest = flux[dips]
    vertex = vertex_offset(flux[dips - 1], lowest, flux[dips + 1])
    depths = 1 - lowest / np.maximum(np.interp(dips, tops, flux[tops]), 1e-12)
    return dips + vertex, np.clip(depths, 0, 1), tops[1:-1]


def line_velocities(
    likelihood: Likelihood, rv: Scalar, owner: Int[Values, "orders knots"], *, count: int
) -> Float[Array, "2 count"]:
    """Return each line's RV relative to the exposure's `rv`, and its error, in m/s.

    Both are NaN for a line without a usable pixel. `owner` is that of a `LineList` of `count`
    lines.
    """
    per_knot = likelihood.step * (SPEED_OF_LIGHT + rv)

    def one_order(prediction: Prediction) -> tuple[Array, Array, Array]:
        # The continuum is fitted again, since the first fit was made at another velocity.
        residual = at_best_columns(prediction)[1]
        response = -prediction.gain * prediction.star_derivatives()[1] / per_knot
        weighted = prediction.weight * response
        line = owner[prediction.index, prediction.nearest_knot]
        return line, weighted * residual, weighted * response

    line, *terms = map_predictions(one_order, likelihood, {"rv": rv})
    score, information = (jnp.zeros(count).at[line].add(each, mode="drop") for each in terms)
    information = jnp.where(information > 0, information, jnp.nan)
    return jnp.stack([score / information, information**-0.5]).astype(jnp.float32)
