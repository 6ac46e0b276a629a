"""Subtract the sky where a fibre measured it, and otherwise find and mask its emission lines."""

import numpy as np

from ..formats.products import Arrays

_RESIDUE = 0.1  # fraction of a subtracted line, because the fibres differ in throughput and LSF
_BLOCK = 128  # pixels over which a continuum is flat
_DETECTION = 4.0  # standard deviations
_WINGS = 4  # pixels on each side of an emission line
# Å in vacuum: He I D3, Na D, Hα and the Ca II triplet, which an active star emits itself.
_CHROMOSPHERIC = np.array([5877.3, 5891.6, 5897.6, 6564.6, 8500.4, 8544.4, 8664.5])
_STELLAR_SPEED = 5e-4  # v/c, or 150 km/s


def subtract_sky(star: Arrays, sky: Arrays) -> Arrays:
    """Subtract the sky fibre, and add the likely residual of each bright line to the errors."""
    level, noise = np.zeros_like(star.flux), np.zeros_like(star.flux)
    for order, (wavelength, flux, error) in enumerate(zip(*sky[:3], strict=True)):
        known = np.isfinite(wavelength + flux + error)
        if known.any():
            level[order] = np.interp(star.wavelength[order], wavelength[known], flux[known])
            noise[order] = np.interp(star.wavelength[order], wavelength[known], error[known])
    lines = widened(np.maximum(level - _running(level, 0.5), 0), 1)
    error = np.sqrt(star.error**2 + noise**2 + (_RESIDUE * lines) ** 2)
    return Arrays(star.wavelength, star.flux - level, np.where(star.error > 0, error, np.nan))


def without_emission(spectrum: Arrays) -> Arrays:
    """Mask the sky's emission lines by setting their errors to NaN."""
    return spectrum._replace(error=np.where(emission(spectrum), np.nan, spectrum.error))


def emission(spectrum: Arrays) -> np.ndarray:
    """Return an (orders, pixels) mask of the lines that rise above the stellar continuum."""
    wavelength, flux, error, _ = spectrum
    flux = np.where(error > 0, flux, np.nan)
    usual, high = _running(flux, 0.5), _running(flux, 0.85)
    # Among crowded absorption lines, a gap stands above the rest without being emission.
    peaks = flux > high + np.maximum(_DETECTION * error, 2 * (high - usual))
    own = np.abs(wavelength[peaks][:, None] / _CHROMOSPHERIC - 1) < _STELLAR_SPEED
    peaks[peaks] = ~own.any(axis=1)
    return widened(peaks, _WINGS)


def _running(values: np.ndarray, quantile: float) -> np.ndarray:
    """Interpolate a quantile of the finite values in blocks along each order to every pixel."""
    orders, pixels = values.shape
    size = min(_BLOCK, pixels)
    starts = np.linspace(0, pixels - size, -(-pixels // size)).astype(int)
    blocks = np.sort(values[:, starts[:, None] + np.arange(size)], axis=2)
    rank = (quantile * np.isfinite(blocks).sum(axis=2, keepdims=True)).astype(int)
    levels = np.take_along_axis(blocks, rank, axis=2)[..., 0]
    index, result = np.arange(pixels), np.full_like(values, np.nan)
    for order in range(orders):
        if (known := np.isfinite(levels[order])).any():
            result[order] = np.interp(index, starts[known] + size / 2, levels[order, known])
    return result


def widened(values: np.ndarray, pixels: int) -> np.ndarray:
    """Return the running maximum over ±`pixels` along each order."""
    result = values.copy()
    for step in range(1, pixels + 1):
        np.maximum(result[:, step:], values[:, :-step], out=result[:, step:])
        np.maximum(result[:, :-step], values[:, step:], out=result[:, :-step])
    return result
