"""Secular acceleration."""

import math
from collections.abc import Sequence

import numpy as np

from ..spectra.exposure import Metadata
from ..support.constants import DAYS_PER_YEAR
from ..support.settings import Settings

_AU_PER_YEAR = 149_597_870_700 / (DAYS_PER_YEAR * 86_400)  # m/s
_RADIANS_PER_MAS = math.pi / 648e6
_SLOW_STAR = 20e3  # m/s across the line of sight: most stars are faster, and accelerate more
_MATTERS = 0.02  # m/s


def secular_acceleration(proper_motion: float, parallax: float) -> float:
    """m/s per year, from the total proper motion in mas/yr and the parallax in mas."""
    return _AU_PER_YEAR * proper_motion / parallax * proper_motion * _RADIANS_PER_MAS


def secular_rate(metas: Sequence[Metadata], settings: Settings) -> tuple[float, list[str]]:
    """The acceleration to remove (m/s per year; 0 if unknown), and what to tell users."""

    def known(name: str) -> float:
        """Observers leave 0 for what they do not enter."""
        if (given := getattr(settings, name)) is not None:
            return given
        values = [value for meta in metas if abs(value := getattr(meta, name)) > 0]
        return float(np.median(values)) if values else 0.0

    motion, parallax = math.hypot(known("pm_ra"), known("pm_dec")), known("parallax")
    if parallax > 0 and motion > 0:
        return secular_acceleration(motion, parallax), []
    years = np.ptp([meta.bjd for meta in metas]) / DAYS_PER_YEAR
    if parallax > 0 and settings.pm_ra is None and settings.pm_dec is None:
        return 0.0, [
            "Secular acceleration is not removed: the headers have no proper motion. "
            "Give --pm-ra and --pm-dec."
        ]
    change = _SLOW_STAR * motion * _RADIANS_PER_MAS * years
    if change > _MATTERS:
        return 0.0, [
            f"Secular acceleration is not removed: the parallax is unknown. At {motion:.0f} mas/yr "
            f"it likely adds {change:.2g} m/s or more over this series. Give --parallax MAS."
        ]
    return 0.0, []
