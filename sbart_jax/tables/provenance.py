"""What a run actually used, where the settings left the choice to the program."""

import math
from typing import Any

import numpy as np

from ..spectra.astrometry.position import Astrometry
from ..spectra.discovery.catalog import Catalog
from ..template.template import Template
from .record import ResultRecord


def what_was_used(result: ResultRecord, catalog: Catalog | None = None) -> dict[str, Any]:
    """Return the entry `used` of run.json, which docs/reference/outputs.md describes.

    Without the `catalog`, as for a result older than that entry, only the templates are consulted.
    """
    used = {}
    for era, template in result.templates.items():
        astrometry = Astrometry(**template.recipe.astrometry)
        metas = []
        if catalog:
            astrometry = catalog.astrometry[era]
            metas = [each.meta for each in catalog.sources if each.meta.instrument == era]
        position = astrometry._asdict()
        del position["berv"], position["rv"]
        source = _rv_source(template, any(math.isfinite(meta.catalogue_rv) for meta in metas))
        corrections = template.recipe.wavelength_corrections
        used[era] = {
            "astrometry": position,
            "berv": astrometry.berv,
            "tellurics": _telluric_treatment(result, era),
            "tellurics_removed": any(meta.tellurics_removed for meta in metas),
            "wavelength_reference": "instrument" if corrections is None else "tellurics",
            "template": template.kind,
            "template_exposures": template.n_exposures,
            "absolute_rv": _absolute_rv(result, era) if source else None,
            "absolute_rv_source": source,
        }
    return used


def used_by(result: ResultRecord) -> dict[str, Any]:
    """Return what each era of a result of any format version was reduced with."""
    recorded = result.record.get("used", {})
    return {era: own | recorded.get(era, {}) for era, own in what_was_used(result).items()}


def _telluric_treatment(result: ResultRecord, era: str) -> str:
    """Return `fit`, `builtin`, `none` or the path of a TAPAS file, but never `auto`."""
    recipe = result.templates[era].recipe
    if recipe.air:
        return "fit"
    for choice in (result.record["settings"]["tellurics"], recipe.settings.get("tellurics")):
        if choice not in (None, "auto", "fit"):
            return choice
    return "builtin"


def _rv_source(template: Template, has_catalogue_rv: bool) -> str | None:
    if template.absolute:
        return "ccf"
    # A binary takes its zero point from the stellar lines even if --systemic-rv is given.
    if template.recipe.settings.get("zero_point") == "lines":
        return "stellar_lines"
    if template.recipe.settings.get("systemic_rv") is not None:
        return "systemic_rv"
    if template.recipe.located:
        return "stellar_lines"
    return "catalogue" if has_catalogue_rv else None


def _absolute_rv(result: ResultRecord, era: str) -> float | None:
    """Return the median barycentric velocity of the star in m/s."""
    rvs = result.tables["rvs"]
    measured = rvs["rv"][(rvs["instrument"] == era) & np.isfinite(rvs["rv"])]
    if not len(measured):
        return None
    return round(float(np.median(measured) + result.templates[era].rough_rv), 1)
