"""Building a new template during the first pass, and fixing the zero point of its RVs."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.prediction import Term
from ..diagnostics.ccf import ccf_agrees
from ..support.findings import Finding, note
from ..support.statistics import weighted_mean
from ..support.wording import inflect, plural
from ..template.kinds import KINDS
from ..template.template import Template
from .era import Era, NoUsableExposure
from .first_pass import Frame, first_pass
from .inputs import Group
from .measurement import Measurement
from .plan import Plan, make_plan
from .template_sums import TemplateSums, sum_exposures
from .zero_point import anchor, ccf_offsets, moved

# If the airmass limit must be raised, it is raised this much further, which also admits the
# exposures that were taken under about the same conditions.
_AIRMASS_SLACK = 1.25


def plan_with_new_template(
    era: Era,
    frame: Frame,
    group: Group,
    terms: Mapping[int, tuple[Term, ...]],
    star: str,
    epoch: float,
) -> tuple[Plan, list[Finding]]:
    """Run the first pass, and build a template from the group's eligible exposures.

    Args:
        era: The exposures, with their recipe.
        frame: The initial template.
        group: Which exposures get an RV, and which may enter the template.
        terms: The terms of each of those exposures, by its index.
        star: The star's name.
        epoch: The BJD from which secular acceleration is counted.
    """
    kind = era.settings.template[0]
    expected = within_airmass(era, group.eligible)[0] if KINDS[kind].IS_ADDITIVE else []
    sums = TemplateSums(era, frame, expected)
    alignments, findings = first_pass(era, frame, terms, sums.take, sums.add)
    aligned = [i for i in group.eligible if i in alignments and math.isfinite(alignments[i].rv)]
    if not aligned:
        raise NoUsableExposure(findings)
    members, on_airmass = within_airmass(era, aligned)

    zero_point, on_zero_point = anchor(era, frame, alignments)
    era = era.with_recipe(located=zero_point.located)
    shift = zero_point.star_rv
    if not zero_point.absolute:
        weights = np.array([alignments[index].rv_err ** -2 for index in members])
        shift = -weighted_mean(np.array([alignments[index].rv for index in members]), weights)[0]
    frame = frame._replace(star_rv=zero_point.star_rv).moved(shift)
    alignments = moved(alignments, shift)
    if set(members) == set(sums.members):
        sums.move_to(frame, shift)
    else:
        velocities = _entry_velocities(era, alignments, members, zero_point.absolute)
        sums = sum_exposures(era, frame, alignments, velocities)

    template = Template(
        kind=kind,
        instrument=era.name,
        variant=era.metas[0].variant,
        star=star,
        absolute=zero_point.absolute,
        pixels=era.shape[1],
        rough_rv=0.0 if zero_point.absolute else frame.star_rv,
        epoch=epoch,
        **_solved(sums),
    )
    findings += on_airmass + on_zero_point
    plan, findings = make_plan(era, frame, group.wanted, template, alignments, findings)
    recipe = replace(era.recipe, orders=np.flatnonzero(plan.common).tolist())
    if names := term_names(terms):
        recipe = replace(recipe, settings=recipe.settings | {"terms": names})
    return replace(plan, template=replace(template, recipe=recipe), sums=sums), findings


def without_exposures(plan: Plan, excluded: Collection[int]) -> Plan:
    """Return the plan with the `excluded` exposures taken out of its new template."""
    if not (excluded and plan.sums):
        return plan
    return _with_sums(plan, plan.sums.without(excluded, plan.alignments))


def with_velocities(plan: Plan, velocities: Mapping[int, float]) -> Plan:
    """Return the plan with its template built again from exposures at these RVs (m/s)."""
    return _with_sums(plan, sum_exposures(plan.era, plan.frame, plan.alignments, velocities))


def term_names(terms: Mapping[int, tuple[Term, ...]]) -> list[str]:
    """Return the names of the terms that any exposure has, as a template records them."""
    return sorted({type(term).__name__ for own in terms.values() for term in own})


def within_airmass(era: Era, indices: Sequence[int]) -> tuple[list[int], list[Finding]]:
    """Apply the airmass limit, and raise it if too few pass. An unknown airmass passes."""
    limit, fewest = era.settings.template_max_airmass, era.settings.template_min_exposures
    airmasses = np.nan_to_num([era.metas[index].airmass for index in indices], nan=1.0)
    passing = int((airmasses <= limit).sum())
    if passing >= min(fewest, len(indices)):
        return np.compress(airmasses <= limit, indices).tolist(), []
    taken = airmasses <= _AIRMASS_SLACK * np.sort(airmasses)[:fewest][-1]
    finding = note(
        "high_airmass",
        f"Only {passing} of the {plural(len(indices), 'exposure')} "
        f"{inflect(passing, 'lies', 'lie')} below the template's airmass limit of {limit:g}.",
        era=era.name,
        action=f"The template was built from the {plural(int(taken.sum()), 'exposure')} up to "
        f"airmass {airmasses[taken].max():.2f}.",
    )
    return np.compress(taken, indices).tolist(), [finding]


def _entry_velocities(
    era: Era, alignments: dict[int, Measurement], members: list[int], absolute: bool
) -> dict[int, float]:
    """Return the RV in m/s at which each member enters, which for some kinds is the CCF's."""
    offsets, velocities = ccf_offsets(era, alignments) if absolute else {}, {}
    for index in members:
        agrees = index in offsets and ccf_agrees(offsets[index], alignments[index].rv_err)
        # The CCF knows nothing of the terms.
        by_ccf = era.metas[index].ccf_rv if agrees and not alignments[index].terms else math.nan
        velocities[index] = KINDS[era.settings.template[0]].entry_rv(alignments[index].rv, by_ccf)
    return velocities


def _with_sums(plan: Plan, sums: TemplateSums) -> Plan:
    return replace(plan, template=replace(plan.template, **_solved(sums)), sums=sums)


def _solved(sums: TemplateSums) -> dict[str, Any]:
    """Solve for the template, and return the fields of `Template` that depend on its members."""
    knots, curve, fit = sums.builder.solve()
    members = tuple(member for _, member in sorted(sums.members.items()))
    return {"knots": knots, "curve": curve, "fit": fit, "members": members}
