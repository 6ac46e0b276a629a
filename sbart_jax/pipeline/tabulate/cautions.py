"""What users should know about an era as a whole."""

import math
from collections.abc import Iterator

import numpy as np

from ...indicators.registry import LINE_INDICES
from ...inference.estimate import Estimate
from ...support.constants import SPEED_OF_LIGHT
from ...support.findings import Finding, note, subjects, warning
from ...template import KINDS
from ..measure import Measured

_LEAST_BERV_SPAN = 8e3  # m/s, as APERO asks
_WIDE_POSTERIOR = 0.2  # of a resolution element


def cautions(measured: Measured, estimates: dict[int, Estimate]) -> list[Finding]:
    found = (*_on_lines(measured), *_on_errors(measured, estimates), *_on_template(measured))
    return [finding._replace(era=measured.plan.era.name) for finding in found]


def _on_lines(measured: Measured) -> Iterator[Finding]:
    plan, measurements = measured
    era = plan.era
    # Nobody misses a line that lies beyond the spectrograph's range.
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
            "the line indices are empty, since the star's velocity is unknown.",
            advice="Give it, to within 1 km/s, with --systemic-rv.",
        )
    else:
        yield note(
            "empty_indices", f"out of range or masked, and left empty: {', '.join(missing)}."
        )


def _on_errors(measured: Measured, estimates: dict[int, Estimate]) -> Iterator[Finding]:
    plan, measurements = measured
    era = plan.era
    limit = _WIDE_POSTERIOR * SPEED_OF_LIGHT / era.resolution
    if wide := [era.metas[index] for index, each in estimates.items() if each.sigma[0] > limit]:
        yield warning(
            "wide_posterior",
            f"{len(wide)} exposures have errors above {limit:.0f} m/s.",
            exposures=subjects(wide),
            explanation="So weak a signal can give a skewed posterior, or several peaks.",
            advice="The true error can be larger.",
        )
    ratios = np.array([m.rv_err / plan.alignments[i].rv_err for i, m in measurements.items()])
    if len(ratios := ratios[np.isfinite(ratios)]):
        yield from KINDS[plan.template.kind].on_errors(float(np.median(ratios)))


def _on_template(measured: Measured) -> Iterator[Finding]:
    template, fewest = measured.plan.template, measured.plan.era.settings.template_min_exposures
    if template.n_exposures < fewest:
        yield note(
            "few_in_template",
            f"the template has only {template.n_exposures} exposures, "
            f"fewer than the {fewest} that a reliable one needs.",
        )
    if template.n_exposures > 1 and template.berv_span < _LEAST_BERV_SPAN:
        yield note(
            "narrow_berv",
            f"the template spans only {template.berv_span / 1e3:.1f} km/s of BERV (8 are advised).",
            explanation="Micro-tellurics and detector patterns stay in it, and can add a trend to "
            "the velocities.",
        )
