"""Flux errors for a spectrum that comes without any.

A spectrograph passes no starlight that varies faster than once in a resolution element, so the
power at that frequency is noise. Resampling reduces this power by a factor that a single spectrum
does not reveal. These errors are therefore only relative weights for exposures and pixels. Their
scale is set later, from the residuals of the template (`template/noise.py`).
"""

import math

import numpy as np

BLOCK = 1024  # points, which give the noise to about 6%
_USUAL_ELEMENT = 3.0  # pixels, if the resolution is unknown
_CYCLES = 6  # in the band-pass filter, which then passes nothing below 2/3 of its frequency
_SHORTEST_PERIOD = 2.4  # pixels. At 2, the filter would see only one phase of the noise.
_CLIP = 4.0  # standard deviations, beyond which lie cosmic rays
_MEDIAN_OF_NORMAL = 0.6745
_FLOOR = 3.0  # times the noise: a flux below it says nothing about the photons


def measured_errors(wavelength: np.ndarray, flux: np.ndarray, resolution: float) -> np.ndarray:
    """Return (orders, pixels) errors that grow as the square root of the flux.

    They are NaN in an order that shows no noise. `resolution` is the resolving power, or NaN.
    """
    error = np.full(flux.shape, np.nan, np.float32 if flux.dtype == np.float32 else float)
    for order, (grid, row) in enumerate(zip(wavelength, flux.astype(float), strict=True)):
        known = np.flatnonzero(np.isfinite(grid) & np.isfinite(row) & ~is_filled(row))
        if len(known) < _CYCLES * _SHORTEST_PERIOD:
            continue
        blocks = np.array_split(known, max(round(len(known) / BLOCK), 1))
        shapes, centres, gains = [], [], []
        for block in blocks:
            shape, gain = _block_noise(grid[block], row[block], resolution)
            shapes.append(shape)
            if gain > 0:
                centres.append(block.mean())
                gains.append(gain)
        if gains:
            error[order, known] = np.interp(known, centres, gains) * np.concatenate(shapes)
    return error


def is_filled(flux: np.ndarray) -> np.ndarray:
    """Return where an order holds zeros or a constant in place of data.

    Rounding also repeats values, so only a long run of equal values counts as a constant.
    """
    same = np.concatenate([[False], flux[1:] == flux[:-1]])
    runs = np.cumsum(~same)
    return (flux == 0) | (np.bincount(runs)[runs] >= 8)


def _block_noise(
    wavelength: np.ndarray, flux: np.ndarray, resolution: float
) -> tuple[np.ndarray, float]:
    """Return the relative error of each pixel of a block, and the factor that scales them."""
    with np.errstate(all="ignore"):
        element = np.median(wavelength[1:] / np.abs(np.diff(wavelength))) / resolution
        period = max(element if math.isfinite(element) else _USUAL_ELEMENT, _SHORTEST_PERIOD)
        period = min(period, len(flux) / _CYCLES / 2)
        offsets = np.arange(-int(_CYCLES * period / 2), int(_CYCLES * period / 2) + 1)
        window = np.cos(np.pi * offsets / (_CYCLES * period)) ** 2
        kernel = window * np.cos(2 * np.pi * offsets / period)
        kernel -= window * kernel.sum() / window.sum()
        filtered = np.convolve(flux, kernel / np.linalg.norm(kernel), "valid")
        # The flux is smoothed, so that a pixel's own noise does not decide its weight.
        level = np.convolve(np.pad(flux, 2, "edge"), np.ones(5) / 5, "valid")
        variance = np.maximum(level, 0) + _FLOOR * np.median(np.abs(filtered)) / _MEDIAN_OF_NORMAL
        expected = np.convolve(variance, kernel**2 / (kernel @ kernel), "valid")
        scaled = np.abs(filtered) / np.sqrt(expected)
        kept = scaled[scaled <= _CLIP * np.median(scaled) / _MEDIAN_OF_NORMAL]
        return np.sqrt(variance), float(np.sqrt((kept @ kept) / len(kept)))
