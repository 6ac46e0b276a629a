"""Reducing an era in the same way as the spectra of a saved template.

A setting that is left at its default is inherited from the template's recipe. A setting that the
user changes is reported in a finding, because it can move the RV zero point.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...diagnostics.drift import typical_drift
from ...spectra.astrometry.position import Astrometry
from ...spectra.astrometry.stars import are_distinct, canonical_name
from ...spectra.exposure import Metadata
from ...spectra.instruments.faults import crossed_breaks, era_start
from ...support.errors import InputError
from ...support.findings import Finding, note, warning
from ...support.settings import Settings
from ...support.wording import cli_flag, listing
from ...template.recipe import Recipe
from ...template.template import Template
from ..era import Era
from ..first_pass import Frame
from .telluric_mask import masked

_INHERITED = (
    "variant",
    "corrected_flux",
    "era_dates",
    "saturation",
    "systemic_rv",
    "max_masked_fraction",
    "outlier_sigma",
    "continuum_degree",
)
# For these settings the mask itself is inherited, because it can depend on files and the weather.
_OF_STELLAR_MASK = ("mask_activity_lines", "mask_ranges")
_OF_TELLURIC_MASK = ("tellurics", "telluric_threshold", "telluric_window", "telluric_edge_window")
_DEFAULTS = Settings()
_LATER_ERAS = {"HPF": "HPF22"}  # Templates of format 1 and 2 have the first name for both.


def described(era: Era, tellurics: str, astrometry: Astrometry) -> Era:
    """Return the era with its settings and header values recorded in its recipe."""
    settings, drift = replace(era.settings, tellurics=tellurics), typical_drift(era.metas)
    names = _INHERITED + _OF_STELLAR_MASK + _OF_TELLURIC_MASK
    return era.with_recipe(
        settings={name: _plain(settings, name) for name in names},
        largest_berv=era.largest_berv,
        pipelines=sorted({meta.pipeline for meta in era.metas} - {""}),
        drift=drift if math.isfinite(drift) else None,
        astrometry=astrometry._asdict(),
    )


def inherited_settings(settings: Settings, recipes: Sequence[Recipe]) -> Settings:
    """Return the settings, with each default replaced by the value on which the recipes agree."""
    changes = {}
    for name in _INHERITED:
        values = [recipe.settings[name] for recipe in recipes if name in recipe.settings]
        if values and values.count(values[0]) == len(values) and _is_default(settings, name):
            changes[name] = values[0]
    return replace(settings, **changes)


def with_later_eras(saved: dict[Path, Template]) -> dict[Path, Template]:
    """Let each template also serve an era that was split from its own, if no other one does."""
    served, further = {template.instrument for template in saved.values()}, {}
    for path, template in saved.items():
        first, *rest = template.instrument.split("_")
        if (later := "_".join([_LATER_ERAS.get(first, first), *rest])) not in served:
            further[Path(f"{path} (as {later})")] = replace(template, instrument=later)
    return saved | further


def prepare_from_saved(
    era: Era, saved: dict[Path, Template], star: str
) -> tuple[Era, Frame, list[Finding]]:
    """Return the era with the recipe of its saved template, and that template as a frame."""
    template, findings = _template_for(era, saved, star)
    recipe = template.recipe
    era, on_recipe = _reduced_alike(era, recipe) if recipe.settings else _as_in_version_1(era)
    era = era.with_recipe(largest_berv=max(recipe.largest_berv, era.largest_berv))
    usual_rv = float(np.median([member.rv for member in template.members]))
    frame = Frame(template.knots, template.curve, template.rough_rv, usual_rv, template)
    return era, frame, findings + on_recipe + _on_breaks(era, template)


def _on_breaks(era: Era, template: Template) -> list[Finding]:
    """Report any work on the spectrograph between the template's exposures and the new ones."""
    own, theirs = [meta.bjd for meta in era.metas], [member.bjd for member in template.members]
    if min(theirs) < era_start(era.name):
        finding = warning(
            "template_of_other_era",
            "The saved template includes spectra from before the instrument change that began "
            "this era, so the new RVs can be offset from the earlier ones.",
            era=era.name,
            advice="Run all spectra again without --template, which builds a template for each "
            "era. Then fit an offset between the eras.",
        )
        return [finding]
    if crossed_breaks(era.name, own):  # The catalogue has already reported this break.
        return []
    return [
        finding._replace(advice=f"{finding.advice} Each era then needs a new template.")
        for finding in crossed_breaks(era.name, own + theirs)
    ]


def on_noise(era: Era, measured_on: str) -> list[Finding]:
    """Return a note if the stated flux errors were rescaled. `measured_on` names the spectra."""
    if (scale := era.recipe.noise_scale) == 1 or math.isnan(era.metas[0].error_inflation):
        return []
    finding = note(
        "errors_rescaled",
        f"The noise measured in {measured_on} is {scale:.3g} times their stated flux errors.",
        era=era.name,
        action=f"The flux errors were rescaled by a factor of {scale:.3g}, so rv_err follows the "
        "measured noise.",
    )
    return [finding]


def _template_for(
    era: Era, saved: dict[Path, Template], star: str
) -> tuple[Template, list[Finding]]:
    """Return the saved template that has this era's name, product and array shape."""
    orders, pixels = era.shape
    wanted = f"{era.name} ({era.metas[0].variant}, {orders}×{pixels})"
    offered = {
        path: f"{t.instrument} ({t.variant}, {len(t.curve.variance)}×{t.pixels})"
        for path, t in saved.items()
    }
    for path, template in saved.items():
        if offered[path] == wanted:
            names = canonical_name(template.star), canonical_name(star)
            if all(names) and are_distinct(*names):
                finding = warning(
                    "template_of_other_star",
                    f"{path} is a template of {template.star}, but the spectra are of {star}. "
                    "If these are different stars, the RVs are offset and can be biased.",
                    action="The template was used.",
                    advice="If both names mean one star, no action is needed. Otherwise run "
                    "again without --template.",
                )
                return template, [finding]
            return template, []
    available = listing(f"{path} is for {what}" for path, what in offered.items())
    raise InputError(
        f"--template: the spectra are from {wanted}, but {available}. The era, the product and "
        "the numbers of orders and pixels must all match. Give a template for each era, choose "
        "matching spectra with --select, or omit --template to build a new template."
    )


def _reduced_alike(era: Era, recipe: Recipe) -> tuple[Era, list[Finding]]:
    """Adopt a saved recipe, except for any mask that the user has asked to change."""
    settings, own_stellar_mask = era.settings, era.recipe.stellar_mask
    era = replace(era, metas=_with_drift_rule(era.metas, recipe), recipe=recipe)
    findings: list[Finding] = []
    if _changed(settings, recipe, _OF_STELLAR_MASK):
        era = era.with_recipe(stellar_mask=own_stellar_mask)
    asks_for_mask = settings.tellurics not in ("auto", "fit") or not recipe.air
    if asks_for_mask and _changed(settings, recipe, _OF_TELLURIC_MASK):
        era, findings = masked(era)
    for summary, advice in _departures(era, recipe):
        findings.append(note("unlike_template", summary, era=era.name, advice=advice))
    return era, findings + on_noise(era, "the saved template's spectra")


def _as_in_version_1(era: Era) -> tuple[Era, list[Finding]]:
    finding = note(
        "old_template",
        "The saved template has format version 1, which does not record how it was made.",
        era=era.name,
        action="As in the release that wrote it, telluric lines were masked and not fitted, and "
        "the BERV of the headers was kept.",
        advice="Give the same --parallax and masks as when the template was made, or omit "
        "--template to build a new one.",
    )
    era, findings = masked(era, infrared=False)
    return era, [finding, *findings]


def _plain(settings: Settings, name: str) -> Any:
    value = getattr(settings, name)
    return list(value) if isinstance(value, tuple) else value


def _is_default(settings: Settings, name: str) -> bool:
    return getattr(settings, name) == getattr(_DEFAULTS, name)


def _changed(settings: Settings, recipe: Recipe, names: Sequence[str]) -> list[str]:
    """Return the settings that differ from the recipe's. A mask's default asks for no change."""
    return [
        name
        for name in names
        if _plain(settings, name) != recipe.settings[name]
        and (name in _INHERITED or not _is_default(settings, name))
    ]


def _with_drift_rule(metas: tuple[Metadata, ...], recipe: Recipe) -> tuple[Metadata, ...]:
    """Give exposures without a drift the error that they would have had among the template's."""
    if recipe.drift is None or math.isfinite(typical_drift(metas)):
        return metas
    return tuple(replace(m, drift_err=recipe.drift, faults=(*m.faults, "no_drift")) for m in metas)


def _departures(era: Era, recipe: Recipe) -> Iterator[tuple[str, str]]:
    """Yield a summary and advice for each difference that can move the RV zero point."""
    for name in _changed(era.settings, recipe, _INHERITED + _OF_STELLAR_MASK + _OF_TELLURIC_MASK):
        summary = (
            f"{cli_flag(name)} is {_plain(era.settings, name)}, but the saved template was made "
            f"with {recipe.settings[name]}. The new RVs can therefore have another zero point."
        )
        if name == "tellurics":
            treatment = "fitted" if recipe.air else "not fitted"
            summary += f" Telluric lines were still {treatment}, as in the saved template."
        yield summary, f"Omit {cli_flag(name)} to use the template's value."
    others = sorted({meta.pipeline for meta in era.metas} - {"", *recipe.pipelines})
    if others and recipe.pipelines:
        summary = (
            f"The new spectra come from pipeline version {listing(others)}, and those of the "
            f"saved template from {listing(recipe.pipelines)}. Their RVs can differ by an offset."
        )
        yield summary, "Reduce all spectra with one pipeline version, or fit an offset."
    if recipe.drift is None and math.isfinite(typical_drift(era.metas)):
        summary = (
            "The new spectra are corrected for instrumental drift, but those of the saved "
            "template were not. The errors of the earlier RVs do not include that drift."
        )
        yield summary, "To allow for it, run all spectra together without --template."
