"""The telluric mask, for an era whose atmosphere is not fitted."""

import math

from ...atmosphere.atmosphere import rough_transmittance
from ...atmosphere.tables import depths_between
from ...masks import intervals
from ...masks.telluric import mask_threshold, telluric_lines, worst_conditions
from ...support.findings import Finding, note, warning
from ..era import Era

_UNCOVERED_MARGIN = 0.01  # in ln λ; HARPS and ESPRESSO begin just short of the shipped table


def masked(era: Era, *, infrared: bool = True) -> tuple[Era, list[Finding]]:
    """The era with the mask that its settings name. `infrared` continues the built-in one there."""
    settings = era.settings
    lines, (first, last) = telluric_lines(era.metas, era.resolution, settings)
    builtin = settings.tellurics in ("auto", "fit", "builtin")
    if (
        infrared
        and builtin
        and era.span[1] > last
        and (depths := depths_between(last, era.span[1]))
    ):
        airmass, water = worst_conditions(era.metas)
        grid, transmission = rough_transmittance(depths, airmass * water, airmass, era.resolution)
        deep = (transmission <= 1 - mask_threshold(era.metas, settings)) & (grid > last)
        lines, last = intervals.union(lines, intervals.where(grid, deep)), grid[-1]
    era = era.with_recipe(telluric_mask=lines)
    return era, uncovered(era, "builtin" if builtin else settings.tellurics, first, last)


def uncovered(era: Era, source: str, first: float, last: float) -> list[Finding]:
    """A finding if the spectra reach beyond the ln λ over which `source` knows the atmosphere."""
    if era.span[0] > first - _UNCOVERED_MARGIN and era.span[1] < last + _UNCOVERED_MARGIN:
        return []
    if era.metas[0].tellurics_removed:
        return []
    # In the ultraviolet the air has no narrow lines to miss.
    told = note if era.span[1] < last + _UNCOVERED_MARGIN else warning
    return [
        told(
            "tellurics_uncovered",
            f"The telluric model ({source}) covers {math.exp(first):.0f} to "
            f"{math.exp(last):.0f} Å, less than the spectra.",
            action="No tellurics are masked beyond it.",
            advice="Give a TAPAS file for the whole range with --tellurics.",
        )
    ]
