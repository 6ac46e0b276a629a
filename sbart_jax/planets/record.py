"""A fit as plain data, which the plots and the report read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from ..support.findings import Finding
from ..support.wording import plural
from .settings import FitSettings


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """The attributes that `PlanetFit` documents, and these:

    Attributes:
        map_orbits: The arguments of `keplerian` for each signal in the MAP fit.
        map_ratio: K₂/K₁ in the MAP fit of a binary, and else NaN.
        levels: For each column of `periodograms`, the power that has the FAP of `settings.fap`.
        has_rv_corrected: Whether an input is a result with that column.
    """

    star: str
    settings: FitSettings
    planets: Table
    eras: Table
    residuals: Table
    aliases: Table
    periodograms: Table
    limits: Table
    survival: Table
    samples: Any
    findings: list[Finding]
    map_orbits: dict[str, np.ndarray]
    map_ratio: float
    levels: dict[str, float]
    has_rv_corrected: bool


def headline(fit: FitRecord) -> str:
    """Return one sentence on what was fitted to which data."""
    dates = np.unique(fit.residuals["bjd"])
    data = f"{plural(len(dates), 'visit')} over {np.ptp(dates):.0f} d"
    if "amplitude_2" in fit.planets.colnames:
        return f"{fit.star}: the orbit of a double-lined binary, from {data}."
    signals = plural(len(fit.planets), "signal") if len(fit.planets) else "no signal"
    threshold = f"false-alarm threshold {fit.settings.fap:g}"
    return f"{fit.star}: {signals} in {data} ({threshold})."
