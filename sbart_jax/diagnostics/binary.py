"""Whether the star is a binary whose two spectra are so alike in strength that no template holds.

Each spectrum is correlated with itself, which needs no template and no velocity. A second star
makes a peak at its distance from the first, and that distance changes.
"""

from collections.abc import Sequence

import numpy as np

from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT
from ..support.correlation import cross_correlation, running_mean
from ..support.findings import Finding, Subject
from ..support.flags import flag

_ORDERS = 7  # Their median is safe from the few that telluric lines rule.
_REACH = 400e3  # m/s between the stars: closer pairs rotate too fast to show sharp lines
_CONTINUUM = 300e3  # m/s
_SHARED_NOISE = 3  # pixels, after resampling
_LEAST_PEAK = 0.12  # about the second star's share. A fainter one shows in the residuals.
_SIGNIFICANT = 6.0
_LINES_DETECTED = 3.0  # σ of the autocorrelation of white noise
_FEWEST = 3


def on_binary(era: str, exposures: Sequence[Subject], examples: Sequence[Pixels]) -> list[Finding]:
    """`examples` are the pixels of a few of the era's `exposures`, spread over time."""
    if len(examples) < _FEWEST:
        return []
    step = float(np.median(np.ptp(examples[0].log_wavelength, axis=1))) / examples[0].flux.shape[1]
    rows = [row for pixels in examples if (row := _autocorrelation(pixels, step)) is not None]
    if len(rows) < _FEWEST:
        return []
    # What one star's own lines make is the same in every exposure.
    own = np.array(rows)
    excess = own - own.min(axis=0)
    excess -= np.median(excess, axis=1, keepdims=True)
    noise = 1.4826 * np.median(np.abs(excess), axis=1)
    is_peak = (own >= np.roll(own, 1, axis=1)) & (own > np.roll(own, -1, axis=1))
    is_peak &= (own > _LEAST_PEAK) & (np.arange(own.shape[1]) > _SHARED_NOISE)
    heights = np.where(is_peak, excess, 0)
    seen = heights.max(axis=1) > np.maximum(_LEAST_PEAK, _SIGNIFICANT * noise)
    lags, width = heights.argmax(axis=1)[seen], np.argmax(np.median(own, axis=0) < 0.5)
    if len(lags) < max(_FEWEST, len(rows) / 2) or np.ptp(lags) < width / 2:
        return []
    apart = lags * step * SPEED_OF_LIGHT / 1e3
    explanation = (
        f"In {len(lags)} of the {len(rows)} spectra that were examined every line comes twice, "
        f"{apart.min():.0f} to {apart.max():.0f} km/s apart. The template is a blend, and a "
        "velocity can be either star's or neither's."
    )
    return [flag("double_lined", era, exposures, explanation=explanation)]


def _autocorrelation(pixels: Pixels, step: float) -> np.ndarray | None:
    """At lags of `step` in ln λ, and 1 just beyond the noise's reach. None if no line shows."""
    count, half = (int(span / SPEED_OF_LIGHT / step) for span in (_REACH, _CONTINUUM / 2))
    usable, rows = np.flatnonzero(pixels.good.mean(axis=1) > 0.5), []
    for order in usable[len(usable) // (2 * _ORDERS) :: max(len(usable) // _ORDERS, 1)]:
        at, flux = (values[order, pixels.good[order]] for values in pixels[:2])
        flux = np.interp(np.arange(at[0], at[-1], step), at, flux)
        if len(flux) < 4 * count or count < 4 * _SHARED_NOISE:
            continue
        level = running_mean(flux, half)[half:-half]
        if level.min() > 0:
            # No line lies below 0, and what stands far above the rest is a cosmic ray.
            lines = np.clip(flux[half:-half] / level - 1, -1, 1)
            lines -= lines.mean()
            row = cross_correlation(lines, lines, count)[count:-1]
            # Dividing by a signal that is itself noise would turn noise into high peaks.
            if row[_SHARED_NOISE] > _LINES_DETECTED * row[0] / np.sqrt(len(lines)):
                rows.append(row / row[_SHARED_NOISE])
    return np.median(rows, axis=0) if rows else None
