"""A star's absolute velocity without a CCF, from where its strong lines lie.

At each trial velocity, every listed line is ranked by its depth among all the other places nearby.
Where the list does not fit, those ranks are uniform whatever the spectrum holds, so the chance of a
false match is known.
"""

import math

import numpy as np

from ..spectra.air import air_to_vacuum
from ..support.constants import SPEED_OF_LIGHT, velocity_of
from . import strong_lines

_STEP = 2e3  # m/s
_REACH = 300  # steps to each side: 500 km/s, and room for a broad line there
_OFFSETS = _STEP / SPEED_OF_LIGHT * np.arange(-_REACH, _REACH + 1)
_HALF_WIDTHS = (2, 6, 18)  # steps, of the cores that are tried in turn
_SHALLOWEST = 0.003
_FEWEST_LINES = 6
# −ln of a match's chance at one velocity. About a thousand are tried.
_CONVINCING = 23.0
_RIVAL = 0.5  # of the best match's significance
_LARGEST_ERROR = 700.0  # m/s

_LINES = np.unique(strong_lines.F_TO_K + strong_lines.M)
_KINDS = np.array([np.isin(_LINES, kind) for kind in (strong_lines.F_TO_K, strong_lines.M)])
_LOG_LINES = np.log(air_to_vacuum(_LINES))


def star_velocity(
    log_wavelength: np.ndarray, flux: np.ndarray, known: np.ndarray | None = None
) -> float | None:
    """The velocity of an F to M star in m/s, to about 1 km/s, or None if the spectrum cannot tell.

    Args:
        log_wavelength: (rows, points), ln of barycentric Å in vacuum, rising along each row.
        flux: (rows, points), in any unit, with or without the blaze; NaN where unknown.
        known: (rows, points), False where `flux` is to be ignored as well.
    """
    usable = np.isfinite(flux) if known is None else np.isfinite(flux) & known
    covered, windows = _windows(*np.atleast_2d(log_wavelength, flux, usable))
    if len(windows) < _FEWEST_LINES:
        return None
    kinds = _KINDS[:, covered]
    for half_width in _HALF_WIDTHS:
        depth = _depths(windows, half_width)
        surprise, counted = _surprise(depth), np.isfinite(depth)
        significance = np.array(
            [_significance(surprise[kind].sum(axis=0), counted[kind].sum(axis=0)) for kind in kinds]
        )
        kind, best = map(int, np.unravel_index(significance.argmax(), significance.shape))
        elsewhere = np.abs(np.arange(len(_OFFSETS)) - best) > 3 * half_width
        peak, rival = significance[kind, best], significance[:, elsewhere].max()
        if peak > _CONVINCING:
            if rival > _RIVAL * peak:
                return None
            seen = kinds[kind] & (surprise[:, best] > 2)
            if (velocity := _centre(depth[seen], best, half_width)) is not None:
                return velocity
    return None


def _windows(
    log_wavelength: np.ndarray, flux: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which lines are covered, and the flux at `_OFFSETS` from each, in the row with most room."""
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
    """How far the mean of a core lies below that of a band on each side; NaN near gaps."""
    width = 2 * half_width + 1
    margin = width + half_width
    padded = np.pad(windows, ((0, 0), (margin + 1, margin)), constant_values=np.nan)
    gaps = np.isnan(padded)
    total, missing = np.where(gaps, 0, padded).cumsum(axis=1), gaps.cumsum(axis=1)
    boxes = total[:, width:] - total[:, :-width]
    boxes[missing[:, width:] > missing[:, :-width]] = np.nan
    sides = (boxes[:, : -2 * width] + boxes[:, 2 * width :]) / 2
    return 1 - boxes[:, width:-width] / np.where(sides > 0, sides, np.nan)


def _surprise(depth: np.ndarray) -> np.ndarray:
    """−ln of the share of each window that is as deep, and 0 where there is no line at all."""
    deepest_first, rank = np.argsort(-np.nan_to_num(depth, nan=-np.inf)), np.empty(depth.shape)
    np.put_along_axis(rank, deepest_first, np.arange(1, depth.shape[1] + 1), axis=1)
    count = np.maximum(np.isfinite(depth).sum(axis=1, keepdims=True), 1)
    return np.where(depth > _SHALLOWEST, np.log(count / rank), 0)


def _significance(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """−ln of Chernoff's bound on the chance that `count` uniform ranks surprise by `total`."""
    mean = np.maximum(total / np.maximum(count, 1), 1)
    return count * (mean - 1 - np.log(mean))


def _centre(depth: np.ndarray, best: int, half_width: int) -> float | None:
    """The median velocity of the lines' deepest points near `best`, if they agree well enough."""
    start = max(best - half_width - 1, 0)
    near = depth[:, start : best + half_width + 2]
    near = near[np.isfinite(near).all(axis=1)]
    deepest = near.argmax(axis=1)
    # Lines whose deepest point lies further out would all seem to agree on the edge.
    within = np.flatnonzero((deepest > 0) & (deepest < near.shape[1] - 1))
    if len(within) < max(_FEWEST_LINES, 0.7 * len(near)):
        return None
    before, at, after = (near[within, deepest[within] + side] for side in (-1, 0, 1))
    steps = start - _REACH + deepest[within] + (after - before) / (2 * (2 * at - before - after))
    middle = np.median(steps)
    spread = np.median(np.abs(steps - middle))
    error = 1.86 * _STEP * spread / math.sqrt(len(steps))  # of a median
    # Noise on lines that are broader than the core fills the stretch evenly, wherever it lies.
    if error > _LARGEST_ERROR or spread > half_width / 4:
        return None
    return float(velocity_of(middle * _STEP / SPEED_OF_LIGHT))
