"""Detect an iodine cell from the spectra alone, for files whose headers do not mention it.

The cell's lines stand still at the observatory, while the star's move with the BERV. Two exposures
with different BERVs therefore correlate at two velocities, and not at one.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..spectra.exposure import Metadata
from ..spectra.formats.checks import gas_cell_warning
from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT, log_factor
from ..support.correlation import cross_correlation, running_mean
from ..support.findings import Finding

_BAND = np.log([5120.0, 5400.0])  # Iodine is strong here, and telluric lines are under 1% deep.
_STEP = 1e3 / SPEED_OF_LIGHT  # in ln λ. All widths below are in these steps of 1 km/s.
_CONTINUUM, _MAX_LAG = 10, 70
_STILL = 2  # An unstabilised spectrograph drifts by up to 1 km/s.
_SEPARATE = 10  # between two peaks that can be told apart
_FEWEST_STEPS = 3000  # Over 50 Å, the correlation of unrelated spectra scatters by 0.04.
# Each peak must reach this correlation, and this fraction of the other peak.
_CORRELATION, _RATIO = 0.15, 0.25


def on_gas_cell(metas: Sequence[Metadata], spectra: Sequence[Pixels]) -> list[Finding]:
    """Warn if a few of an era's spectra, given with their headers, show a cell's lines."""
    by_berv = np.argsort([meta.berv for meta in metas])
    # Two pairs must agree, because a companion star can be at the Earth's velocity by chance.
    pairs = [(by_berv[0], by_berv[-1]), (by_berv[1], by_berv[-2])] if len(metas) > 3 else []
    for first, second in pairs:
        if metas[second].berv - metas[first].berv < _SEPARATE * _STEP * SPEED_OF_LIGHT:
            return []
        if not _has_two_peaks(*(_lines(spectra[i], metas[i].berv) for i in (first, second))):
            return []
    if not pairs:
        return []
    summary = (
        "The spectra have a dense forest of lines between 5100 and 5400 Å that do not move with "
        "the star, as from an iodine cell."
    )
    return [gas_cell_warning(summary, "an iodine cell")._replace(era=metas[0].instrument)]


def _lines(pixels: Pixels, berv: float) -> np.ndarray:
    """Return the depth of narrow features across the band in the observatory's frame, or 0."""
    grid = np.arange(_BAND[0], _BAND[1], _STEP) + log_factor(berv)
    depth = np.zeros(len(grid))
    for log_wavelength, flux, good in zip(
        pixels.log_wavelength, pixels.flux, pixels.good, strict=True
    ):
        inside = (grid > log_wavelength[0]) & (grid < log_wavelength[-1])
        if inside.any() and good.any():
            usable = np.interp(grid[inside], log_wavelength, good) == 1
            sampled = np.interp(grid[inside], log_wavelength, flux)
            level = running_mean(sampled, _CONTINUUM, usable)
            usable &= level > 0
            depth[np.flatnonzero(inside)[usable]] = sampled[usable] / level[usable] - 1
    return np.clip(depth, -0.5, 0.5)


def _has_two_peaks(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two spectra correlate both without a shift and at some other velocity."""
    if np.count_nonzero(first * second) < _FEWEST_STEPS:
        return False
    norm = math.sqrt((first @ first) * (second @ second))
    correlation = cross_correlation(first, second, _MAX_LAG) / norm
    lags = np.abs(np.arange(-_MAX_LAG, _MAX_LAG + 1))
    still, moving = correlation[lags <= _STILL].max(), correlation[lags >= _SEPARATE].max()
    is_peak = still >= correlation[lags <= 2 * _STILL].max()
    return bool(is_peak and min(still, moving) > max(_CORRELATION, _RATIO * max(still, moving)))
