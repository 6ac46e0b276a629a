"""Keeping faulty exposures out of a new template, without reading the good ones again.

The diagnostics first run on the first pass's measurements, and the exposures that they flag are
subtracted from the template's sums. The second pass then confirms or corrects that choice.
"""

from collections.abc import Collection

import numpy as np

from ..diagnostics.inputs import DiagnosticInputs
from ..diagnostics.screening import excluded_exposures, spectrum_diagnostics
from ..support.constants import SPEED_OF_LIGHT
from ..support.findings import Finding, note, subjects
from ..support.wording import inflect, plural, these
from .diagnose import Diagnosis, diagnose, diagnostic_inputs
from .era import NoUsableExposure
from .new_template import without_exposures
from .plan import Plan
from .second_pass import Keep, Measured, second_pass

_NEGLIGIBLE_SHIFT = 0.1  # errors of an RV; in quadrature that adds 0.5%
# Exposures with more of the weight than this can change the template's noise and smoothing
# noticeably. Such a series is also short, so that a further pass costs little.
_LARGE_SHARE = 0.05


def screened_second_pass(plan: Plan, keep: Keep, rate: float) -> tuple[Measured, Diagnosis]:
    """Run the second pass with the template of the good exposures, and diagnose the result.

    Args:
        plan: The plan, whose template still holds every eligible exposure.
        keep: The estimator's access to the likelihoods.
        rate: The secular acceleration in m/s per year.
    """

    def measure_without(excluded: Collection[int]) -> tuple[Measured, Diagnosis]:
        measured = second_pass(without_exposures(plan, excluded), keep)
        if not measured.measurements:
            raise NoUsableExposure
        return measured, diagnose(measured, rate)

    if plan.frame.saved:
        return measure_without(())
    first = Measured(plan, {index: plan.alignments[index] for index in plan.orders})
    inputs = diagnostic_inputs(first, rate)
    excluded = _faulty_members(plan, first, inputs, spectrum_diagnostics(inputs))
    measured, diagnosis = measure_without(excluded)

    faulty = _faulty_members(plan, measured, diagnosis.inputs, diagnosis.findings)
    if could_move_others(measured, faulty - excluded):
        # A member that resembles an excluded exposure can hide that exposure's fault. So the first
        # choice stands too, unless the two together would take most of the template.
        is_minority = 2 * len(faulty | excluded) < plan.template.n_exposures
        excluded = faulty | excluded if is_minority else faulty
        measured, diagnosis = measure_without(excluded)
    if not excluded & {*diagnosis.unreliable} and could_move_others(measured, excluded):
        # The template of the others shows no fault in these exposures, so they go back in.
        excluded = set()
        measured, with_all = measure_without(excluded)
        diagnosis = diagnosis._replace(inputs=with_all.inputs)
    notes = _on_unconfirmed(plan, excluded - {*diagnosis.unreliable})
    return measured, diagnosis._replace(findings=diagnosis.findings + notes)


def could_move_others(measured: Measured, indices: Collection[int]) -> bool:
    """Return whether adding these exposures to the template, or removing them, would matter.

    An exposure changes the template by its share times its residuals. That moves another RV in two
    ways: through the RV offsets of its orders, and through the chance correlation of its residuals
    with that exposure's noise.
    """
    plan, measurements = measured
    others = [each for i, each in measurements.items() if i not in indices and each.rv_err > 0]
    if not (indices and others):
        return False
    members = plan.members()
    total = np.sum([plan.alignments[i].orders.information for i in {*members, *indices}], axis=0)
    knot_spacing = plan.template.knots.step * SPEED_OF_LIGHT
    weight, by_chance, order_shifts = 0.0, 0.0, np.zeros(len(plan.common))
    for index in indices:
        first, found = plan.alignments[index], measurements.get(index, plan.alignments[index])
        information = first.orders.information
        share = information.sum() / total.sum()
        weight += share
        by_chance += share * np.sqrt(found.orders.chi2.sum() / information.sum()) / knot_spacing
        offsets = np.where(found.orders.information > 0, found.orders.rv - first.rv, 0)
        order_shifts += offsets * information / np.where(total > 0, total, 1)
    weights = np.array([each.orders.information for each in others])
    shifts = weights @ order_shifts / np.sqrt(weights.sum(axis=1))
    largest = np.hypot(np.abs(shifts).max(), by_chance)
    return not (weight < _LARGE_SHARE and largest < _NEGLIGIBLE_SHIFT)


def _faulty_members(
    plan: Plan, measured: Measured, inputs: DiagnosticInputs, findings: list[Finding]
) -> set[int]:
    """Return which members of the plan's whole template the findings would exclude."""
    indices = list(measured.measurements)
    inputs = inputs._replace(in_template=np.isin(indices, list(plan.members())))
    return set(np.compress(excluded_exposures(inputs, findings), indices).tolist())


def _on_unconfirmed(plan: Plan, indices: Collection[int]) -> list[Finding]:
    if not indices:
        return []
    count = len(indices)
    finding = note(
        "not_in_template",
        f"{plural(count, 'exposure')} looked faulty in a first check, and "
        f"{inflect(count, 'was', 'were')} left out of the template.",
        era=plan.era.name,
        exposures=subjects(plan.era.metas[index] for index in sorted(indices)),
        action=f"The final fit found no fault, so the RV of {these(count)} can be used.",
    )
    return [finding]
