"""The secular (perspective) acceleration that a star's proper motion adds to its RVs."""

import math
from collections.abc import Sequence

import numpy as np

from ..spectra.astrometry.barycentric import RADIANS_PER_MAS, secular_acceleration
from ..spectra.exposure import Metadata
from ..support.constants import DAYS_PER_YEAR
from ..support.findings import Finding, note, velocity_text
from ..support.settings import Settings

_SLOW_STAR = 20e3  # m/s across the line of sight: most stars are faster, and accelerate more
_MATTERS = 0.02  # m/s over the series, which is well below any RV error


def secular_rate(metas: Sequence[Metadata], settings: Settings) -> tuple[float, list[Finding]]:
    """Return the acceleration to remove in m/s per year, or 0 with a note if it is unknown.

    Each exposure already has its era's astrometry, from the settings, the headers or a saved
    template. A BERV that was computed from that astrometry leaves exactly this rate in the spectra.
    """

    def known(name: str) -> float:
        values = [value for meta in metas if abs(value := getattr(meta, name)) > 0]
        return float(np.median(values)) if values else 0.0

    motion, parallax = math.hypot(known("pm_ra"), known("pm_dec")), known("parallax")
    if parallax > 0 and motion > 0:
        return secular_acceleration(motion, parallax), []
    years = np.ptp([meta.bjd for meta in metas]) / DAYS_PER_YEAR
    if parallax > 0 and settings.pm_ra is None and settings.pm_dec is None:
        summary = (
            "Secular acceleration was not removed, because the input gives no proper motion. The "
            "RVs of a nearby star may therefore have a slow linear trend."
        )
        advice = "Give the proper motion in mas/yr with --pm-ra and --pm-dec."
        return 0.0, [note("secular_left_in", summary, advice=advice)]
    change = float(_SLOW_STAR * motion * RADIANS_PER_MAS * years)
    if change > _MATTERS:
        summary = (
            "Secular acceleration was not removed, because the parallax is unknown. With a proper "
            f"motion of {motion:.0f} mas/yr, the RVs probably have a linear trend of at least "
            f"{velocity_text(change)} over this series."
        )
        # `change` is only a lower limit, so it is not given as the size of the effect.
        advice = "Give the parallax in mas with --parallax."
        return 0.0, [note("secular_left_in", summary, advice=advice)]
    return 0.0, []


def secular_shift(meta: Metadata, epoch: float, rate: float) -> float:
    """Return the RV change in m/s since the BJD `epoch`, for a `rate` in m/s per year."""
    return rate * (meta.bjd - epoch) / DAYS_PER_YEAR
