"""A velocity for each spectral line, as in Dumusque 2018 and Artigau et al. 2022.

A line reaches from one maximum of the template to the next, so the lines share out each order's
pixels, and their weighted mean is the exposure's velocity.
"""

from typing import NamedTuple

import numpy as np

from ..core.likelihood import Likelihood
from ..support.columns import Columns
from ..support.constants import SPEED_OF_LIGHT
from .overlay import overlay

_SIGNIFICANT = 7.0  # errors of the template, from a trough to a crest: noise reaches 6
_SHALLOWEST = 0.003


class LineList(NamedTuple):
    """
    Attributes:
        columns: Each line's `order`, `wavelength` (Å) and `depth`.
        owner: (orders, knots), the line that each knot belongs to; their number for none.
    """

    columns: Columns
    owner: np.ndarray


def find_lines(wavelength: np.ndarray, flux: np.ndarray, error: np.ndarray) -> LineList:
    """The lines of an (orders, knots) template, which is NaN where it is not to be used."""
    found: list[tuple[float, ...]] = []
    owner = np.full(flux.shape, -1)
    for order in np.flatnonzero(np.isfinite(flux).sum(axis=1) > 2):
        known = np.flatnonzero(np.isfinite(flux[order]))
        centres, depths, borders = _of_order(flux[order, known], error[order, known])
        if len(centres):
            owner[order] = len(found) + known[borders].searchsorted(np.arange(flux.shape[1]))
            at = np.interp(centres, np.arange(len(known)), wavelength[order, known])
            found += [(int(order), *line) for line in zip(at, depths, strict=True)]
    orders, centres, depths = np.reshape(found, (-1, 3)).T
    columns = {"order": orders.astype(int), "wavelength": centres, "depth": depths}
    return LineList(columns, np.where(owner < 0, len(found), owner))


def _of_order(flux: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lines' centres in knots, their depths, and the knots between them."""
    from scipy.signal import find_peaks

    dips = find_peaks(-flux, prominence=np.maximum(_SIGNIFICANT * error, _SHALLOWEST * flux))[0]
    ends = np.array([0, *dips, len(flux)])
    tops = ends[:-1] + [part.argmax() for part in np.split(flux, dips)]
    before, lowest, after = (flux[dips + k] for k in (-1, 0, 1))
    vertex = (before - after) / np.maximum(2 * (before - 2 * lowest + after), 1e-12)
    depths = 1 - lowest / np.maximum(np.interp(dips, tops, flux[tops]), 1e-12)
    return dips + vertex, np.clip(depths, 0, 1), tops[1:-1]


def line_velocities(likelihood: Likelihood, rv: float, lines: LineList) -> np.ndarray:
    """(2, lines): each line's departure from the best velocity `rv`, and its error, in m/s.

    Both are NaN for a line without a usable pixel. The likelihood is on the host.
    """
    count, sums = len(lines.columns["order"]), np.zeros((2, len(lines.columns["order"]) + 1))
    per_knot = float(likelihood.step) * (SPEED_OF_LIGHT + rv)
    for order in np.unique(lines.columns["order"]):
        laid = overlay(likelihood, rv, slice(order, order + 1), np.float64)
        weight, residual, level, template, slope, cell = (values[0] for values in laid)
        # The continuum is fitted again, since the first fit was made at another velocity.
        z, terms = likelihood.orders.abscissa[order], likelihood.orders.continuum.shape[1]
        basis = np.vander(z, terms).T * (likelihood.orders.envelope[order] * template)
        weighted = basis * weight
        residual -= np.linalg.lstsq(weighted @ basis.T, weighted @ residual)[0] @ basis
        response = -level * slope / per_knot
        for total, values in zip(sums, (residual, response), strict=True):
            total += np.bincount(lines.owner[order, cell], weight * response * values, count + 1)
    pull, information = sums[0, :count], np.where(sums[1, :count] > 0, sums[1, :count], np.nan)
    return np.array([pull / information, information**-0.5])
