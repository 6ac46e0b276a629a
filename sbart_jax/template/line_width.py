"""The width of a star's lines, measured before there is a template.

The structure function D(lag) is the mean square difference between pixels that lie `lag` apart. It
grows with the lag until the lag is about one line width. White noise adds a constant to D, and so
does not affect that growth. Noise that neighbouring pixels share does make D grow, just as narrow
lines do, but it differs from one exposure to the next. Growth therefore counts as lines only if it
also appears in the cross-correlation with another exposure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT
from ..support.correlation import cross_correlation, polynomial_continuum

_WIDEST_LAG = 200e3  # m/s
_ORDERS = 16
_CONTINUUM_DEGREE = 5
_WIDTH_PER_LAG = 2.5  # FWHM over the lag of fastest growth, for Gaussian lines
_SPIKE = 5.0  # mean absolute deviations above the continuum
# Another exposure repeats all of the growth that lines cause, or half of it for a double-lined
# binary, and none of the growth that noise causes.
_LEAST_REPEATED = 1 / 3


class _Lines(NamedTuple):
    """Some orders of an exposure as (orders, pixels) arrays, in units of each order's mean flux.

    `depth` is the flux minus its continuum, and is 0 in pixels that are not in `use`.
    """

    log_wavelength: np.ndarray
    depth: np.ndarray
    error: np.ndarray
    use: np.ndarray


def line_width(exposures: Sequence[Pixels]) -> float:
    """Return the FWHM of the stellar lines in m/s, or 0 if noise hides it.

    The width is measured in the first of the `exposures`, and the others serve as a cross-check.
    Only the `good` pixels are used.
    """
    best, *others = exposures
    if not (orders := _brightest_orders(best)):
        return 0.0
    lines = _lines_in(best, orders)
    rows = lines.log_wavelength
    pixel = SPEED_OF_LIGHT * np.median(rows[:, -1] - rows[:, 0]) / (rows.shape[1] - 1)
    longest = max(min(2 * _WIDEST_LAG / pixel, rows.shape[1] / 6), 2)
    lags = 2 ** np.arange(int(np.log2(longest)) + 1)
    growth, error = _own_growth(lines, lags)

    peak = int((growth - 3 * error).argmax())
    repeated = np.zeros(len(growth), bool)
    for other in others:
        repeated |= _cross_growth(lines, _lines_in(other, orders), lags) > _LEAST_REPEATED * growth
        if repeated[peak]:
            break
    if not repeated[peak] and repeated[peak:].any():
        growth[: peak + repeated[peak:].argmax()] = 0
        peak = int((growth - 3 * error).argmax())

    if growth[peak] < 5 * error[peak]:
        return 0.0
    near = np.s_[max(peak - 1, 0) : peak + 2]
    lag = np.exp(np.average(np.log(lags[:-1][near]), weights=np.maximum(growth[near], 0) ** 4))
    return float(_WIDTH_PER_LAG * pixel * lag)


def _brightest_orders(pixels: Pixels) -> list[int]:
    """Return the brightest order of each part of the spectrum, unless that order is nearly dark."""
    signal = (pixels.good * np.clip(pixels.flux / pixels.error, -3, 100)).sum(axis=1)
    parts = np.array_split(np.arange(len(signal)), min(_ORDERS, len(signal)))
    orders = [int(part[signal[part].argmax()]) for part in parts]
    return [o for o in orders if signal[o] > max(0.2 * signal.max(), pixels.good[o].sum())]


def _lines_in(pixels: Pixels, orders: list[int]) -> _Lines:
    """Normalise some orders, subtract their continuum, and cut off cosmic rays."""
    use = pixels.good[orders]
    count = np.maximum(use.sum(axis=1, keepdims=True), 1)
    level = (use * pixels.flux[orders]).sum(axis=1, keepdims=True, dtype=float) / count
    level = np.where(level > 0, level, np.inf)
    flux, error = pixels.flux[orders] / level, pixels.error[orders] / level
    depth = use * (flux - polynomial_continuum(flux, use, _CONTINUUM_DEGREE))
    typical = np.abs(depth).sum(axis=1, keepdims=True) / count
    return _Lines(pixels.log_wavelength[orders], np.minimum(depth, _SPIKE * typical), error, use)


def _own_growth(lines: _Lines, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope of the structure function from each lag to the next, and its error."""
    orders = len(lines.use)
    structure, pairs = np.zeros((2, orders, len(lags)))
    for column, lag in enumerate(lags.tolist()):
        both = lines.use[:, lag:] & lines.use[:, :-lag]
        squares = both * (lines.depth[:, lag:] - lines.depth[:, :-lag]) ** 2
        pairs[:, column] = np.maximum(both.sum(axis=1), 1)
        structure[:, column] = squares.sum(axis=1) / pairs[:, column]
    variance = (lines.use * lines.error**2).sum(axis=1) / lines.use.sum(axis=1)
    error = 4 * np.median(variance[:, None] / np.sqrt(orders * pairs[:, 1:]), axis=0)
    return np.median(np.diff(structure) / lags[:-1], axis=0), error / lags[:-1]


def _cross_growth(first: _Lines, second: _Lines, lags: np.ndarray) -> np.ndarray:
    """Return the same slope from the cross-correlation C of two exposures, about its peak.

    The structure function is then 2 C(0) − C(lag) − C(−lag), which holds no noise power.
    """
    orders, size = first.depth.shape
    rows = first.log_wavelength
    step = np.median(rows[:, -1] - rows[:, 0]) / (size - 1)
    grids = rows[:, :1] + step * np.arange(size)
    resampled = np.zeros((2, orders, size))
    for target, lines in zip(resampled, (first, second), strict=True):
        for order, grid in enumerate(grids):
            target[order] = np.interp(grid, lines.log_wavelength[order], lines.depth[order], 0, 0)
    overlap = np.maximum((resampled != 0).all(axis=0).sum(axis=1, keepdims=True), 1)
    correlation = cross_correlation(resampled[0], resampled[1], size // 2) / overlap
    centred = np.roll(correlation, -int(correlation.sum(axis=0).argmax()), axis=1)
    structure = 2 * centred[:, :1] - centred[:, lags] - centred[:, -lags]
    return np.median(np.diff(structure) / lags[:-1], axis=0)
