"""Secular acceleration."""

import math
from collections.abc import Sequence

import numpy as np

from ...spectra.astrometry.barycentric import RADIANS_PER_MAS, secular_acceleration
from ...spectra.exposure import Metadata
from ...support.constants import DAYS_PER_YEAR
from ...support.findings import Finding, note
from ...support.settings import Settings

_SLOW_STAR = 20e3  # m/s across the line of sight: most stars are faster, and accelerate more
_MATTERS = 0.02  # m/s


def secular_rate(metas: Sequence[Metadata], settings: Settings) -> tuple[float, list[Finding]]:
    """The acceleration to remove (m/s per year; 0 if unknown), and what to tell users.

    The catalog has given each exposure the astrometry of its era, whether from the settings, the
    headers or a saved template. A computed BERV leaves exactly this rate in the spectra.
    """

    def known(name: str) -> float:
        values = [value for meta in metas if abs(value := getattr(meta, name)) > 0]
        return float(np.median(values)) if values else 0.0

    motion, parallax = math.hypot(known("pm_ra"), known("pm_dec")), known("parallax")
    if parallax > 0 and motion > 0:
        return secular_acceleration(motion, parallax), []
    years = np.ptp([meta.bjd for meta in metas]) / DAYS_PER_YEAR
    if parallax > 0 and settings.pm_ra is None and settings.pm_dec is None:
        summary = "Secular acceleration is not removed: the headers have no proper motion."
        return 0.0, [note("secular_left_in", summary, advice="Give --pm-ra and --pm-dec.")]
    change = float(_SLOW_STAR * motion * RADIANS_PER_MAS * years)
    if change > _MATTERS:
        summary = (
            f"Secular acceleration is not removed: the parallax is unknown. At {motion:.0f} mas/yr "
            f"it likely adds {change:.2g} m/s or more over this series."
        )
        return 0.0, [note("secular_left_in", summary, size=change, advice="Give --parallax MAS.")]
    return 0.0, []


def secular_shift(meta: Metadata, epoch: float, rate: float) -> float:
    """m/s since the BJD `epoch`, at a `rate` in m/s a year."""
    return rate * (meta.bjd - epoch) / DAYS_PER_YEAR
