"""The size and the correlation of the spectra's noise, measured from the residuals of a template.

The likelihood treats pixels as independent. Where resampling has made neighbouring pixels share
their noise, the errors are therefore set to the white noise that has the same power on the scale
of a line. That is the scale which carries the RV.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The errors are left alone while the measured noise lies between these multiples of them.
_LOWEST_SCALE, _HIGHEST_SCALE = 0.8, 1.2
_NOISELESS = 0.05  # Below this multiple, the spectra are simulations without noise.
# The noise at `_FAR` pixels, over the noise at 1 pixel, is within 3% of 1 in the extracted orders
# of HARPS, HPF and CARMENES. It is 1.2 to 2.4 in merged spectra.
_FAR = 3
_WHITE_TOLERANCE = 0.15
_SUMMED = 12  # pixels: about a line's width, and well beyond the reach of an interpolation
_FEWEST_PIXELS = 500
_LENGTHS = np.linspace(0.2, 2.0, 181)  # pixels


class ResidualPair(NamedTuple):
    """One exposure's (orders, pixels) residuals in units of its errors, NaN where unknown.

    The residuals from the mean of all exposures are too small, because that mean follows the
    exposure's own noise. Those from the mean of the others are too large, by the others' noise.
    The product of the two has the variance of the exposure alone.
    """

    from_all: np.ndarray
    from_others: np.ndarray


class MeasuredNoise(NamedTuple):
    """The noise of an era's spectra.

    Attributes:
        scale: The factor that the errors need. It is exactly 1 unless they are clearly wrong.
        length: The σ, in pixels, of the Gaussian kernel that would correlate white noise as much
            as this noise is correlated. It is 0 for white noise.
    """

    scale: float = 1.0
    length: float = 0.0


def measure_noise(residuals: Sequence[ResidualPair], inflation: float) -> MeasuredNoise:
    """Measure the noise from second differences along the orders.

    The differences remove what the template gets wrong on the scale of a line. `inflation` is the
    factor by which the reader has already enlarged the errors to allow for resampling. It is NaN
    if the errors are only relative.
    """
    near, far = _scatter(residuals, 1), _scatter(residuals, _FAR)
    if inflation > 1:
        return MeasuredNoise(_if_clearly_off(inflation * far))
    is_correlated = far > max((1 + _WHITE_TOLERANCE) * near, _NOISELESS)
    length = _correlation_length(far, near) if is_correlated else 0.0
    if math.isnan(inflation):
        scale = _scatter_of_sums(residuals)
        return MeasuredNoise(scale, length) if scale > _NOISELESS else MeasuredNoise()
    # A poor template also raises `far` above `near`, but it cannot bring `near` below the errors.
    if is_correlated and near < _LOWEST_SCALE:
        return MeasuredNoise(_if_clearly_off(_scatter_of_sums(residuals)), length)
    is_white = abs(far - near) < _WHITE_TOLERANCE * near
    if min(near, far) > _HIGHEST_SCALE or (is_white and _NOISELESS < near < _LOWEST_SCALE):
        return MeasuredNoise(near)
    return MeasuredNoise()


def _if_clearly_off(scale: float) -> float:
    return scale if scale > _HIGHEST_SCALE or _NOISELESS < scale < _LOWEST_SCALE else 1.0


def _correlation_length(far: float, near: float) -> float:
    """Return the `length` of `MeasuredNoise` that gives this `_scatter` at the two lags."""

    def variance(lag: int) -> np.ndarray:
        correlation = np.exp(-((lag / _LENGTHS / 2) ** 2))
        return 6 - 8 * correlation + 2 * correlation**4

    ratio = (far / max(near, 1e-9)) ** 2
    return float(np.interp(ratio, variance(_FAR) / variance(1), _LENGTHS))


def _scatter_of_sums(residuals: Sequence[ResidualPair]) -> float:
    """Return the σ of the white noise that has the residuals' power on the scale of a line."""

    def running_sums(values: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(values, _SUMMED, axis=1)
        return windows.sum(axis=2) / math.sqrt(_SUMMED)

    sums = [ResidualPair(running_sums(r.from_all), running_sums(r.from_others)) for r in residuals]
    return _scatter(sums, 2 * _SUMMED)


def _scatter(residuals: Sequence[ResidualPair], lag: int) -> float:
    """Return the σ of white noise with the same second differences at `lag` pixels.

    It is the median over the exposures, or NaN if no exposure has enough pixels.
    """
    scatters = []
    for pair in residuals:
        first, second = (r[:, 2 * lag :] - 2 * r[:, lag:-lag] + r[:, : -2 * lag] for r in pair)
        known = np.isfinite(first + second)
        if known.sum() > _FEWEST_PIXELS:
            first, second = first[known], second[known]
            kept = np.abs(second) <= 6 * np.median(np.abs(second))  # 4σ
            # A second difference has 1 + 4 + 1 times the variance of a pixel.
            variance = float(first[kept] @ second[kept]) / kept.sum() / 6
            scatters.append(math.sqrt(max(variance, 0)))
    return float(np.median(scatters)) if scatters else math.nan
