"""Where the atmosphere absorbs, in the observatory's frame."""

import math
from collections.abc import Sequence

import numpy as np

from ..spectra.exposure import Metadata
from ..support.settings import Settings
from . import intervals
from .transmittance import model_transmittance, read_tapas, water_from_humidity

# For a series that records none, conditions that are seldom exceeded.
_ASSUMED_AIRMASS, _ASSUMED_HUMIDITY = 2.0, 75.0


def telluric_lines(
    metas: Sequence[Metadata], resolution: float, settings: Settings
) -> tuple[np.ndarray, tuple[float, float]]:
    """The ranges deeper than the threshold in the series' worst conditions, and the span in ln λ
    over which the source of the mask knows the atmosphere."""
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
    # Inside a saturated band the rolling median sinks with the lines, to nothing.
    deep = transmittance <= np.maximum((1 - settings.telluric_threshold) * continuum, 0.01)
    return intervals.where(grid, deep), (grid[0], grid[-1])


def worst_conditions(metas: Sequence[Metadata]) -> tuple[float, float]:
    """The highest airmass, and the most precipitable water in mm."""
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
    """The paper's rolling median, with a shorter window where the long one overruns an end."""
    from scipy.ndimage import median_filter

    count = len(transmittance)
    continuum = median_filter(transmittance, min(edge_window, count), mode="reflect")
    inner = slice(window // 2, count - window // 2)
    if count > window:
        continuum[inner] = median_filter(transmittance, window, mode="reflect")[inner]
    return continuum
