"""Settling an era by a saved template's recipe, and recording in a new one what that needs.

A setting that users leave at its default is inherited. One that they change is named in a finding.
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
from ...template.recipe import Recipe
from ...template.template import Template
from ..era import Era
from ..first_pass import Frame
from .telluric_mask import masked

_INHERITED = (
    "variant", "corrected_flux", "era_dates", "saturation", "systemic_rv", "max_masked_fraction",
    "outlier_sigma", "continuum_degree",
)  # fmt: skip
# Of these the masks themselves are inherited, since they can rest on files and on the weather.
_OF_STELLAR_MASK = ("mask_activity_lines", "mask_ranges")
_OF_TELLURIC_MASK = ("tellurics", "telluric_threshold", "telluric_window", "telluric_edge_window")
_DEFAULTS = Settings()
_LATER_ERAS = {"HPF": "HPF22"}  # Templates of format 1 and 2 have the first name for both.


def described(era: Era, tellurics: str, astrometry: Astrometry) -> Era:
    """With what the settings and the headers decide in its recipe."""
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
    """With each default replaced by the value that the recipes agree on."""
    changes = {}
    for name in _INHERITED:
        values = [recipe.settings[name] for recipe in recipes if name in recipe.settings]
        if values and values.count(values[0]) == len(values) and _is_default(settings, name):
            changes[name] = values[0]
    return replace(settings, **changes)


def with_later_eras(saved: dict[Path, Template]) -> dict[Path, Template]:
    """A template also serves an era that was split from its own, unless another one does."""
    served, further = {template.instrument for template in saved.values()}, {}
    for path, template in saved.items():
        first, *rest = template.instrument.split("_")
        if (later := "_".join([_LATER_ERAS.get(first, first), *rest])) not in served:
            further[Path(f"{path} (as {later})")] = replace(template, instrument=later)
    return saved | further


def prepare_from_saved(
    era: Era, saved: dict[Path, Template], star: str
) -> tuple[Era, Frame, list[Finding]]:
    """The era with the recipe of the template that serves it, and that template's frame."""
    template, findings = _template_for(era, saved, star)
    recipe = template.recipe
    era, on_recipe = _reduced_alike(era, recipe) if recipe.settings else _as_in_version_1(era)
    era = era.with_recipe(largest_berv=max(recipe.largest_berv, era.largest_berv))
    usual_rv = float(np.median([member.rv for member in template.members]))
    frame = Frame(template.knots, template.curve, template.rough_rv, usual_rv, template)
    return era, frame, findings + on_recipe + _on_breaks(era, template)


def _on_breaks(era: Era, template: Template) -> list[Finding]:
    """Work on the spectrograph between the template's exposures and these."""
    own, theirs = [meta.bjd for meta in era.metas], [member.bjd for member in template.members]
    if min(theirs) < era_start(era.name):
        summary = "the saved template holds spectra from before this era's break of the zero point."
        advice = "Fit an offset between the eras, or better build a template for each."
        return [warning("template_of_other_era", summary, era=era.name, advice=advice)]
    if crossed_breaks(era.name, own):  # The catalog has told of it.
        return []
    found = crossed_breaks(era.name, own + theirs)
    return [f._replace(advice=f"{f.advice} Each needs a new template.") for f in found]


def on_noise(era: Era, measured_on: str) -> list[Finding]:
    if (scale := era.recipe.noise_scale) == 1 or math.isnan(era.metas[0].error_inflation):
        return []
    summary = f"the noise in {measured_on} is {scale:.3g} times what their errors say."
    action = f"The errors were rescaled by a factor of {scale:.3g}."
    return [note("errors_rescaled", summary, era=era.name, action=action)]


def _template_for(
    era: Era, saved: dict[Path, Template], star: str
) -> tuple[Template, list[Finding]]:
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
                summary = f"{path} is a template of {template.star}, not of {star}."
                return template, [warning("template_of_other_star", summary)]
            return template, []
    raise InputError(
        f"the spectra are of {wanted}, but "
        + ", and ".join(f"{path} is for {what}" for path, what in offered.items())
        + ". Give a --template for each era, --select fewer spectra, or use --template smooth"
    )


def _reduced_alike(era: Era, recipe: Recipe) -> tuple[Era, list[Finding]]:
    settings, own_stellar_mask = era.settings, era.recipe.stellar_mask
    era = replace(era, metas=_with_drift_rule(era.metas, recipe), recipe=recipe)
    findings: list[Finding] = []
    if _changed(settings, recipe, _OF_STELLAR_MASK):
        era = era.with_recipe(stellar_mask=own_stellar_mask)
    asks_for_mask = settings.tellurics not in ("auto", "fit") or not recipe.air
    if asks_for_mask and _changed(settings, recipe, _OF_TELLURIC_MASK):
        era, findings = masked(era)
    findings += [note("unlike_template", each, era=era.name) for each in _departures(era, recipe)]
    return era, findings + on_noise(era, "the saved template's spectra")


def _as_in_version_1(era: Era) -> tuple[Era, list[Finding]]:
    finding = note(
        "old_template",
        "the template has format version 1, which records nothing of its reduction.",
        era=era.name,
        action="Tellurics are masked, not fitted, and the headers' BERV is kept.",
        advice="Repeat the --parallax and the masks that it was made with, or build a new one.",
    )
    era, findings = masked(era, infrared=False)
    return era, [finding, *findings]


def _plain(settings: Settings, name: str) -> Any:
    value = getattr(settings, name)
    return list(value) if isinstance(value, tuple) else value


def _is_default(settings: Settings, name: str) -> bool:
    return getattr(settings, name) == getattr(_DEFAULTS, name)


def _changed(settings: Settings, recipe: Recipe, names: Sequence[str]) -> list[str]:
    """The settings that differ from the recipe's. For a mask, a default asks for no change."""
    return [
        name
        for name in names
        if _plain(settings, name) != recipe.settings[name]
        and (name in _INHERITED or not _is_default(settings, name))
    ]


def _with_drift_rule(metas: tuple[Metadata, ...], recipe: Recipe) -> tuple[Metadata, ...]:
    """Exposures without a drift are treated as they would be among the template's."""
    if recipe.drift is None or math.isfinite(typical_drift(metas)):
        return metas
    return tuple(replace(m, drift_err=recipe.drift, faults=(*m.faults, "no_drift")) for m in metas)


def _departures(era: Era, recipe: Recipe) -> Iterator[str]:
    """What can put these velocities on another zero point than the template's own."""
    names = _changed(era.settings, recipe, _INHERITED + _OF_STELLAR_MASK + _OF_TELLURIC_MASK)
    for name in names:
        yield (
            f"--{name.replace('_', '-')} is {_plain(era.settings, name)}, but the saved template "
            f"was made with {recipe.settings[name]}. The velocities can have another zero point."
        )
    if "tellurics" in names:
        yield f"as in the saved template, the atmosphere is {'' if recipe.air else 'not '}fitted."
    others = sorted({meta.pipeline for meta in era.metas} - {"", *recipe.pipelines})
    if others and recipe.pipelines:
        yield (
            f"these spectra come from pipeline version {', '.join(others)}, and the saved "
            f"template's from {', '.join(recipe.pipelines)}. The velocities can differ by an "
            "offset."
        )
    if recipe.drift is None and math.isfinite(typical_drift(era.metas)):
        yield "drift is removed from these spectra, but was not measured for the saved template's."
