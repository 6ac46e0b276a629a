"""Findings about an era's line indices, RV errors and template."""

import math
from collections.abc import Iterator

import numpy as np

from ...indicators.registry import LINE_INDICES
from ...inference.estimate import Estimate
from ...support.constants import SPEED_OF_LIGHT
from ...support.findings import Finding, note, subjects, warning
from ...support.wording import inflect, listing, plural
from ...template.kinds import KINDS
from ..second_pass import Measured

_LEAST_BERV_SPAN = 8e3  # m/s, the minimum that the APERO pipeline requires of a template
_WIDE_POSTERIOR = 0.2  # of a resolution element


def cautions(measured: Measured, estimates: dict[int, Estimate]) -> list[Finding]:
    """Return the findings about one era, given each exposure's estimate by its index."""
    found = (*_on_lines(measured), *_on_errors(measured, estimates), *_on_template(measured))
    return [finding._replace(era=measured.plan.era.name) for finding in found]


def _on_lines(measured: Measured) -> Iterator[Finding]:
    plan, measurements = measured
    era = plan.era
    # A line beyond the spectrograph's range needs no note.
    bluest, reddest = plan.template.wavelength.min(), plan.template.wavelength.max()
    expected = {
        name: indicator.label
        for name, indicator in LINE_INDICES.items()
        if any(bluest < wavelength < reddest for wavelength in indicator.wavelengths)
    }
    missing = [
        f"{label} ({name})"
        for name, label in expected.items()
        if all(math.isnan(found.columns[name]) for found in measurements.values())
    ]
    if not missing:
        return
    given = plan.template.absolute or era.settings.systemic_rv is not None
    if len(missing) == len(expected) and not given:
        yield note(
            "empty_indices",
            "The activity indices, such as halpha, are empty, because the star's absolute velocity "
            "is unknown. The RVs are not affected.",
            advice="To measure the indices, give that velocity in m/s with --systemic-rv. An "
            "accuracy of 1000 m/s is enough.",
        )
    else:
        yield note(
            "empty_indices",
            f"The activity {inflect(len(missing), 'index', 'indices')} {listing(missing)} could "
            "not be measured, because the lines fall between orders or on bad pixels. The RVs are "
            "not affected.",
        )


def _on_errors(measured: Measured, estimates: dict[int, Estimate]) -> Iterator[Finding]:
    plan, measurements = measured
    era = plan.era
    limit = _WIDE_POSTERIOR * SPEED_OF_LIGHT / era.resolution
    if wide := [era.metas[index] for index, each in estimates.items() if each.sigma[0] > limit]:
        yield warning(
            "wide_posterior",
            f"{plural(len(wide), 'exposure has', 'exposures have')} an RV error above "
            f"{limit:.0f} m/s. The posterior of so weak a signal may be skewed or have several "
            "peaks, so the true error may be larger than rv_err.",
            exposures=subjects(wide),
            action="rv_err was not enlarged for this.",
            advice=_wide_posterior_advice(era.settings.method),
        )
    ratios = np.array([m.rv_err / plan.alignments[i].rv_err for i, m in measurements.items()])
    if len(ratios := ratios[np.isfinite(ratios)]):
        yield from KINDS[plan.template.kind].on_errors(float(np.median(ratios)))


def _wide_posterior_advice(method: str) -> str:
    if method == "nuts":
        return "Use the posterior draws (Result.samples), and not only rv and rv_err."
    return "Run again with --method nuts, which does not assume a Gaussian posterior."


def _on_template(measured: Measured) -> Iterator[Finding]:
    template, fewest = measured.plan.template, measured.plan.era.settings.template_min_exposures
    if template.n_exposures < fewest:
        yield note(
            "few_in_template",
            f"The template was built from only {plural(template.n_exposures, 'exposure')}, fewer "
            f"than the {fewest} that are recommended. A noisy template makes the RVs less precise.",
            advice="Add more spectra of the star, or use the template of a longer series with "
            "--template RESULT_FOLDER.",
        )
    # A span of exactly 0 means one exposure, or that the input gave no BERV.
    if 0 < template.berv_span < _LEAST_BERV_SPAN:
        yield note(
            "narrow_berv",
            f"The exposures in the template span only {template.berv_span / 1e3:.1f} km/s of BERV, "
            f"and {_LEAST_BERV_SPAN / 1e3:.0f} km/s is recommended. Weak telluric lines and "
            "detector patterns therefore remain in the template, and can add a slow RV trend.",
            advice="If slow trends matter to you, add spectra from other months, or use a template "
            "that has them with --template RESULT_FOLDER.",
        )
