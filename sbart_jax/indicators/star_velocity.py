"""Measure a star's absolute velocity without a CCF, from the positions of its strong lines.

At each trial velocity, the depth at every listed line is ranked among the depths at all nearby
positions. At a wrong velocity those ranks are uniform for any spectrum, so the false-alarm
probability of a match is known.
"""

import math

import numpy as np

from ..spectra.air import air_to_vacuum
from ..support.constants import SPEED_OF_LIGHT, velocity_of
from ..support.correlation import vertex_offset
from . import strong_lines

_STEP = 2e3  # m/s
_REACH = 300  # steps to each side, which covers 500 km/s plus a broad line
_OFFSETS = _STEP / SPEED_OF_LIGHT * np.arange(-_REACH, _REACH + 1)
_HALF_WIDTHS = (2, 6, 18)  # half-widths of the line cores in steps, tried in turn
_SHALLOWEST = 0.003  # as a fraction of the flux
_FEWEST_LINES = 6
# −ln of the false-alarm probability at one velocity. About a thousand velocities are tried.
_CONVINCING = 23.0
_RIVAL = 0.5  # A second match with this fraction of the significance makes the result ambiguous.
_LARGEST_ERROR = 700.0  # m/s

_LINES = np.unique(strong_lines.F_TO_K + strong_lines.M)
_KINDS = np.array([np.isin(_LINES, kind) for kind in (strong_lines.F_TO_K, strong_lines.M)])
_LOG_LINES = np.log(air_to_vacuum(_LINES))


def star_velocity(
    log_wavelength: np.ndarray, flux: np.ndarray, known: np.ndarray | None = None
) -> float | None:
    """Return the velocity of an F to M star in m/s, to about 1 km/s, or None if no match is clear.

    Args:
        log_wavelength: (rows, points), ln of the barycentric wavelength in Å in vacuum, ascending
            along each row.
        flux: (rows, points), in any unit, with or without the blaze, and NaN where it is unknown.
        known: (rows, points), False for further points that must be ignored.
    """
    usable = np.isfinite(flux) if known is None else np.isfinite(flux) & known
    covered, windows = _windows(*np.atleast_2d(log_wavelength, flux, usable))
    if len(windows) < _FEWEST_LINES:
        return None
    kinds = _KINDS[:, covered]
    for half_width in _HALF_WIDTHS:
        depth = _depths(windows, half_width)
        surprisal, counted = _surprisal(depth), np.isfinite(depth)
        significance = np.array(
            [
                _significance(surprisal[kind].sum(axis=0), counted[kind].sum(axis=0))
                for kind in kinds
            ]
        )
        kind, best = map(int, np.unravel_index(significance.argmax(), significance.shape))
        elsewhere = np.abs(np.arange(len(_OFFSETS)) - best) > 3 * half_width
        peak, rival = significance[kind, best], significance[:, elsewhere].max()
        if peak > _CONVINCING:
            if rival > _RIVAL * peak:
                return None
            seen = kinds[kind] & (surprisal[:, best] > 2)
            if (velocity := _centre(depth[seen], best, half_width)) is not None:
                return velocity
    return None


def _windows(
    log_wavelength: np.ndarray, flux: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return which lines the spectrum covers, and the flux at `_OFFSETS` from each of those.

    The flux comes from the row in which the line is furthest from an end.
    """
    rows = np.arange(len(flux))
    first = log_wavelength[rows, usable.argmax(axis=1)]
    last = log_wavelength[rows, -1 - usable[:, ::-1].argmax(axis=1)]
    room = np.minimum(_LOG_LINES[:, None] - first, last - _LOG_LINES[:, None])
    room[:, ~usable.any(axis=1)] = -np.inf
    covered = room.max(axis=1) > _OFFSETS[0]
    at, chosen = _LOG_LINES[covered, None] + _OFFSETS, room[covered].argmax(axis=1)
    windows = np.empty_like(at)
    for row in set(chosen.tolist()):
        values = np.where(usable[row], flux[row], np.nan)
        windows[chosen == row] = np.interp(
            at[chosen == row], log_wavelength[row], values, np.nan, np.nan
        )
    return covered, windows


def _depths(windows: np.ndarray, half_width: int) -> np.ndarray:
    """Return the depth of a core below a band on each side, at every offset, or NaN near gaps."""
    width = 2 * half_width + 1
    margin = width + half_width
    padded = np.pad(windows, ((0, 0), (margin + 1, margin)), constant_values=np.nan)
    gaps = np.isnan(padded)
    total, missing = np.where(gaps, 0, padded).cumsum(axis=1), gaps.cumsum(axis=1)
    boxes = total[:, width:] - total[:, :-width]
    boxes[missing[:, width:] > missing[:, :-width]] = np.nan
    sides = (boxes[:, : -2 * width] + boxes[:, 2 * width :]) / 2
    return 1 - boxes[:, width:-width] / np.where(sides > 0, sides, np.nan)


def _surprisal(depth: np.ndarray) -> np.ndarray:
    """Return −ln of the fraction of each window that is as deep, or 0 where there is no line."""
    deepest_first, rank = np.argsort(-np.nan_to_num(depth, nan=-np.inf)), np.empty(depth.shape)
    np.put_along_axis(rank, deepest_first, np.arange(1, depth.shape[1] + 1), axis=1)
    count = np.maximum(np.isfinite(depth).sum(axis=1, keepdims=True), 1)
    return np.where(depth > _SHALLOWEST, np.log(count / rank), 0)


def _significance(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return −ln of Chernoff's bound on the probability that `count` random ranks give `total`."""
    mean = np.maximum(total / np.maximum(count, 1), 1)
    return count * (mean - 1 - np.log(mean))


def _centre(depth: np.ndarray, best: int, half_width: int) -> float | None:
    """Return the median velocity of the line minima near `best`, or None if they disagree."""
    start = max(best - half_width - 1, 0)
    near = depth[:, start : best + half_width + 2]
    near = near[np.isfinite(near).all(axis=1)]
    deepest = near.argmax(axis=1)
    # Lines whose deepest point lies further out would all seem to agree on the edge.
    within = np.flatnonzero((deepest > 0) & (deepest < near.shape[1] - 1))
    if len(within) < max(_FEWEST_LINES, 0.7 * len(near)):
        return None
    before, at, after = (near[within, deepest[within] + side] for side in (-1, 0, 1))
    steps = start - _REACH + deepest[within] + vertex_offset(before, at, after)
    middle = np.median(steps)
    spread = np.median(np.abs(steps - middle))
    error = 1.86 * _STEP * spread / math.sqrt(len(steps))  # the standard error of a median
    # If the lines are broader than the core, noise spreads their minima over the whole range.
    if error > _LARGEST_ERROR or spread > half_width / 4:
        return None
    return float(velocity_of(middle * _STEP / SPEED_OF_LIGHT))
