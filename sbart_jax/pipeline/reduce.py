"""The reduction of one era, from its spectra to a measurement of each exposure.

1. Prepare: the best few exposures fix the recipe, and give an initial template.
2. First pass: every exposure is fitted to that, and added to the sums of the final template.
   If the telluric lines show an unstable instrument, steps 1 and 2 are repeated on corrected
   wavelengths.
3. Screening: faulty exposures are subtracted from those sums.
4. Second pass: every exposure is fitted to the template of the others.
5. Contaminated exposures are fitted once more, with a term for their second spectrum.

With a saved template, that template takes the place of both the initial and the final one.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..core.contamination import CalibrationComb
from ..core.prediction import Term
from ..diagnostics.comb import find_comb, on_comb
from ..support.findings import Finding, note
from ..support.wording import listing
from .contamination import fit_contamination
from .era import Era, NoUsableExposure
from .excerpts import excerpts
from .first_pass import Frame, first_pass
from .inputs import Group, Inputs
from .new_template import plan_with_new_template, term_names, with_velocities
from .plan import Plan, make_plan
from .prepare.recipe import prepare
from .prepare.saved import prepare_from_saved
from .prepare.telluric_reference import as_in_saved_template, prepare_on_tellurics
from .screening import screened_second_pass
from .second_pass import Keep, second_pass
from .tabulate.result import Reduced


def reduce_era(
    era: Era, group: Group, inputs: Inputs, terms: tuple[Term, ...], keep: Keep, rate: float
) -> tuple[Reduced, list[Finding]]:
    """Reduce one era, or raise `NoUsableExposure`.

    Args:
        era: The exposures.
        group: Which of them get an RV, and which may enter the template.
        inputs: The run's catalogue, settings and saved templates.
        terms: The user's terms.
        keep: The estimator's access to the likelihoods.
        rate: The secular acceleration in m/s per year.
    """
    unprepared = era
    era, frame, findings = prepared = _prepared(unprepared, group, inputs)
    indices = group.wanted if frame.saved else sorted({*group.wanted, *group.eligible})
    own_terms = {i: tuple(term.for_exposure(era.metas[i]) for term in terms) for i in indices}
    try:
        plan, on_first_pass = _after_first_pass(era, frame, group, inputs, own_terms)
        fits = {index: found.air for index, found in plan.alignments.items()}
        corrected, on_reference = prepare_on_tellurics(
            prepared, fits, indices, lambda era: _prepared(era, group, inputs), unprepared
        )
        if corrected:
            era, frame, findings = corrected
            plan, on_first_pass = _after_first_pass(era, frame, group, inputs, own_terms)
        comb, on_comb = _comb_term(plan)
        if comb:
            # The comb has biased the first RVs, and with them the template.
            own_terms = {index: (*own, comb) for index, own in own_terms.items()}
            plan, on_first_pass = _after_first_pass(era, frame, group, inputs, own_terms)
        plan = _iterated(plan)
        measured, diagnosis = screened_second_pass(plan, keep, rate)
    except NoUsableExposure as failure:
        raise NoUsableExposure(findings + failure.findings) from failure
    measured, diagnosis = fit_contamination(measured, diagnosis, keep, rate)
    # The sums are large, and a run holds the plans of all its eras.
    measured = measured._replace(plan=replace(measured.plan, sums=None))
    reduced = Reduced(measured, diagnosis, excerpts(measured.plan, measured.measurements))
    return reduced, findings + on_reference + on_first_pass + on_comb


def _prepared(era: Era, group: Group, inputs: Inputs) -> tuple[Era, Frame, list[Finding]]:
    catalog = inputs.catalog
    if inputs.saved:
        prepared = prepare_from_saved(era, inputs.saved, catalog.star)
        return as_in_saved_template(prepared, group.wanted)
    if layout := catalog.layouts.get(era.name):
        era = era.with_recipe(starts=layout.starts)
    return prepare(era, group.eligible, catalog.astrometry[era.name])


def _after_first_pass(
    era: Era, frame: Frame, group: Group, inputs: Inputs, terms: Mapping[int, tuple[Term, ...]]
) -> tuple[Plan, list[Finding]]:
    if frame.saved is None:
        return plan_with_new_template(era, frame, group, terms, inputs.catalog.star, inputs.epoch)
    alignments, findings = first_pass(era, frame, terms)
    recorded = frame.saved.recipe.settings.get("terms", [])
    if missing := [name for name in recorded if name not in term_names(terms)]:
        finding = note(
            "unlike_template",
            f"The saved template was built with terms that this run lacks: {listing(missing)}.",
            era=era.name,
            advice="Pass the same terms=, or the RVs can have another zero point.",
        )
        findings.append(finding)
    return make_plan(era, frame, group.wanted, frame.saved, alignments, findings)


def _comb_term(plan: Plan) -> tuple[CalibrationComb | None, list[Finding]]:
    """Search the template for a calibration comb, and return its term if that can be fitted."""
    era, template = plan.era, plan.template
    comb = find_comb(template.wavelength[plan.common], template.flux[plan.common])
    if comb is None:
        return None, []
    berv = np.array([era.metas[index].berv for index in plan.alignments])
    can_fit = era.settings.method != "classical" and era.settings.precision == "float64"
    term = CalibrationComb(np.float64(comb.spacing)) if can_fit else None
    return term, [on_comb(comb, era.name, berv, removed=can_fit)]


def _iterated(plan: Plan) -> Plan:
    """Build a new template again from better RVs, as often as `template_iterations` asks."""
    for _ in range(0 if plan.frame.saved else plan.era.settings.template_iterations):
        velocities = {index: member.rv for index, member in plan.members().items()}
        for index, found in second_pass(plan).measurements.items():
            if index in velocities and math.isfinite(found.entry_rv):
                velocities[index] = found.entry_rv
        plan = with_velocities(plan, velocities)
    return plan
