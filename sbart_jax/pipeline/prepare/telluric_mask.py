"""The telluric mask, for an era whose atmosphere is not fitted."""

import math

from ...atmosphere.atmosphere import rough_transmittance
from ...atmosphere.tables import depths_between
from ...masks import intervals
from ...masks.telluric import mask_threshold, telluric_lines, worst_conditions
from ...support.findings import Finding, note, warning
from ...support.wording import listing
from ..era import Era

_UNCOVERED_MARGIN = 0.01  # in ln λ; HARPS and ESPRESSO begin just short of the shipped table
_FIRST_NARROW_LINES = 5000.0  # Å. Bluer telluric lines are well under 1% deep.


def masked(era: Era, *, infrared: bool = True) -> tuple[Era, list[Finding]]:
    """Return the era with the telluric mask that its settings name.

    With `infrared`, the built-in mask continues beyond its own table, from the tables of the fit.
    """
    settings = era.settings
    lines, (first, last) = telluric_lines(era.metas, era.resolution, settings)
    builtin = settings.tellurics in ("auto", "fit", "builtin")
    needs_infrared = infrared and builtin and era.span[1] > last
    if needs_infrared and (depths := depths_between(last, era.span[1])):
        airmass, water = worst_conditions(era.metas)
        grid, transmission = rough_transmittance(depths, airmass * water, airmass, era.resolution)
        deep = (transmission <= 1 - mask_threshold(era.metas, settings)) & (grid > last)
        lines, last = intervals.union(lines, intervals.where(grid, deep)), grid[-1]
    era = era.with_recipe(telluric_mask=lines)
    return era, uncovered(era, first, last)


def uncovered(era: Era, first: float, last: float) -> list[Finding]:
    """Return a finding if the spectra reach beyond the telluric model's range of ln λ."""
    if era.span[0] > first - _UNCOVERED_MARGIN and era.span[1] < last + _UNCOVERED_MARGIN:
        return []
    if era.metas[0].tellurics_removed:
        return []
    bluest, reddest = math.exp(first), math.exp(last)
    lacks_blue = era.span[0] <= first - _UNCOVERED_MARGIN
    lacks_red = era.span[1] >= last + _UNCOVERED_MARGIN
    ranges = []
    if lacks_blue:
        ranges.append(f"below {bluest:.0f} Å")
    if lacks_red:
        ranges.append(f"above {reddest:.0f} Å")
    summary = f"There is no telluric model {listing(ranges, 'or')}, where the spectra have data."
    if not lacks_red and bluest < _FIRST_NARROW_LINES:
        explanation = "The atmosphere has no narrow lines in that range."
        return [note("tellurics_uncovered", summary, explanation=explanation)]
    finding = warning(
        "tellurics_uncovered",
        summary,
        action="Any telluric lines there stay in the spectra, and can bias the RVs.",
        advice="Exclude that range with --mask-ranges START:END (in Å). Or give a TAPAS file with "
        "--tellurics FILE, which replaces the telluric fit by a mask at all wavelengths.",
    )
    return [finding]
