"""The telluric mask: where the atmosphere absorbs, in the observatory's frame."""

import math
from collections.abc import Sequence

import numpy as np

from ..spectra.exposure import Metadata
from ..support.settings import Settings
from . import intervals
from .transmittance import model_transmittance, read_tapas, water_from_humidity

# Conditions that are seldom exceeded, for a series that records none.
_ASSUMED_AIRMASS, _ASSUMED_HUMIDITY = 2.0, 75.0
# After a telluric correction, only the cores that lost over half of their light are unreliable.
_CORRECTED_THRESHOLD = 0.5


def mask_threshold(metas: Sequence[Metadata], settings: Settings) -> float:
    """Return the depth, as a fraction of the continuum, beyond which telluric lines are masked."""
    is_default = settings.telluric_threshold == Settings.telluric_threshold
    if is_default and all(meta.tellurics_removed for meta in metas):
        return _CORRECTED_THRESHOLD
    return settings.telluric_threshold


def telluric_lines(
    metas: Sequence[Metadata], resolution: float, settings: Settings
) -> tuple[np.ndarray, tuple[float, float]]:
    """Find the telluric lines that exceed the threshold in the series' worst conditions.

    Returns:
        Their ranges in ln λ, and the first and last ln λ that the source of the mask covers.
    """
    if settings.tellurics == "none":
        return intervals.EMPTY, (-math.inf, math.inf)
    if settings.tellurics in ("auto", "fit", "builtin"):
        grid, transmittance = model_transmittance(*worst_conditions(metas), resolution)
        continuum = np.ones(1)
    else:
        grid, transmittance = read_tapas(settings.tellurics)
        continuum = rolling_continuum(
            transmittance, settings.telluric_window, settings.telluric_edge_window
        )
    # Inside a saturated band the rolling median falls to zero with the lines.
    deep = transmittance <= np.maximum((1 - mask_threshold(metas, settings)) * continuum, 0.01)
    return intervals.where(grid, deep), (grid[0], grid[-1])


def worst_conditions(metas: Sequence[Metadata]) -> tuple[float, float]:
    """Return the highest airmass, and the highest precipitable water vapour (PWV) in mm."""
    airmasses = [meta.airmass for meta in metas if math.isfinite(meta.airmass)]
    waters = [
        meta.water_vapour if meta.water_vapour > 0 else water_from_humidity(meta.humidity)
        for meta in metas
        if meta.water_vapour > 0 or 0 <= meta.humidity <= 100
    ]
    return (
        max(airmasses, default=_ASSUMED_AIRMASS),
        max(waters, default=water_from_humidity(_ASSUMED_HUMIDITY)),
    )


def rolling_continuum(transmittance: np.ndarray, window: int, edge_window: int) -> np.ndarray:
    """Return the rolling median of Silva et al. (2022), with a shorter window near the ends."""
    from scipy.ndimage import median_filter

    count = len(transmittance)
    continuum = median_filter(transmittance, min(edge_window, count), mode="reflect")
    inner = slice(window // 2, count - window // 2)
    if count > window:
        continuum[inner] = median_filter(transmittance, window, mode="reflect")[inner]
    return continuum
