"""Whether the files' errors match the scatter of their pixels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_TOO_SMALL, _TOO_LARGE = 1.2, 0.8  # scales from which the errors count as clearly off
_NOISELESS = 0.05
_WHITE = 0.15  # how far the two estimates may differ
_UNCORRELATED = 3  # pixels apart
_SUMMED = 12  # pixels, about a line's width and well over the reach of an interpolation
_FEWEST_PIXELS = 500


class ResidualPair(NamedTuple):
    """(rows, pixels) of one exposure in units of its errors, NaN where unknown.

    The first are too small, since the mean follows the exposure's own noise, and the second too
    large by the others' noise. Their product has the variance of the exposure alone.
    """

    from_all: np.ndarray
    from_others: np.ndarray


def noise_scale(residuals: Sequence[ResidualPair], inflation: float) -> float:
    """The factor that the errors need: exactly 1 unless they are clearly off.

    Second differences along the rows keep out what the template gets wrong on the scale of a line.
    `inflation` is by how much the errors are meant to exceed the scatter. If it is NaN they are
    only relative, and are set to the white noise that has the residuals' power on a line's scale.
    """
    if math.isnan(inflation):
        sums = [ResidualPair(*map(_running_sums, pair)) for pair in residuals]
        scale = _scatter(sums, 2 * _SUMMED)
        return scale if scale > _NOISELESS else 1.0
    near, far = (inflation * _scatter(residuals, lag) for lag in (1, _UNCORRELATED))
    # Resampled pixels share their noise, which hides it from the nearest neighbours.
    scale = far if inflation > 1 else near
    if min(scale, far) > _TOO_SMALL:
        return scale
    is_white = inflation > 1 or abs(far - near) < _WHITE * near
    return scale if is_white and _NOISELESS < scale < _TOO_LARGE else 1.0


def _running_sums(residuals: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(residuals, _SUMMED, axis=1)
    return windows.sum(axis=2) / math.sqrt(_SUMMED)


def _scatter(residuals: Sequence[ResidualPair], lag: int) -> float:
    """The median over the exposures, or NaN."""
    found = []
    for pair in residuals:
        first, second = (r[:, 2 * lag :] - 2 * r[:, lag:-lag] + r[:, : -2 * lag] for r in pair)
        known = np.isfinite(first + second)
        if known.sum() > _FEWEST_PIXELS:
            first, second = first[known], second[known]
            # 6 times the median is 4 standard deviations.
            kept = np.abs(second) <= 6 * np.median(np.abs(second))
            found.append(max(float(first[kept] @ second[kept]) / kept.sum() / 6, 0) ** 0.5)
    return float(np.median(found)) if found else np.nan
