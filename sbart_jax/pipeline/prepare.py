"""From an era's exposures to a template, starting velocities and a set of orders."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..diagnostics.ccf import ccf_agrees
from ..masks.orders import negligible, select_orders
from ..support.errors import InputError
from ..support.statistics import weighted_mean
from ..template.template import Template
from .align import Alignment, align, ccf_offsets, moved, zero_point
from .build import build_template, within_airmass
from .era import Era
from .remarks import NoUsableExposure, Remarks
from .seed import Frame, make_seed


@dataclass(frozen=True)
class Plan:
    """All that the measuring pass needs.

    Attributes:
        orders: For each exposure to be measured, the (orders,) that it uses.
        common: (orders,), those of the series.
        log_centres: (orders,), ln λ of the middle of each order.
        log_pivot: ln λ at which a chromatic slope leaves the velocity unchanged.
        seed: What the template was built on; None for a saved one.
    """

    template: Template
    alignments: dict[int, Alignment]
    orders: dict[int, np.ndarray]
    common: np.ndarray
    log_centres: np.ndarray
    log_pivot: float
    seed: Frame | None
    members: list[int]


def plan_with_saved(era: Era, wanted: list[int], template: Template) -> tuple[Plan, Remarks]:
    usual_rv = float(np.median([member.rv for member in template.members]))
    frame = Frame(template.knots, template.curve, template.rough_rv, usual_rv)
    return _plan(era, wanted, template, *align(era, wanted, frame), None, [])


def plan_with_new(
    era: Era, wanted: list[int], eligible: list[int], star: str, epoch: float
) -> tuple[Plan, Remarks]:
    """Build a template from the `eligible` exposures, for measuring the `wanted` ones."""
    if not eligible:
        raise InputError(f"{era.name}: no exposure meets --template-select")
    seed = make_seed(era, eligible)
    alignments, remarks = align(era, sorted({*wanted, *eligible}), seed)
    aligned = [i for i in eligible if i in alignments and math.isfinite(alignments[i].rv_err)]
    if not aligned:
        raise NoUsableExposure(remarks)
    members, on_airmass = within_airmass(era, aligned)
    zero = zero_point(era, alignments)
    absolute = zero is not None
    if zero is None:
        rvs, errors = np.transpose([alignments[index][:2] for index in members])
        zero = -weighted_mean(rvs, errors**-2)[0]
    seed, alignments = seed.moved(zero), moved(alignments, zero)
    velocities = {index: alignments[index].rv for index in members}
    if era.settings.template == ("mean",):
        # The paper places each exposure by its CCF.
        for index, offset in ccf_offsets(era, alignments).items():
            if index in velocities and ccf_agrees(offset, alignments[index].rv_err):
                velocities[index] = era.metas[index].ccf_rv
    template = build_template(
        era, seed, alignments, velocities, star=star, absolute=absolute, epoch=epoch,
        rough_rv=0.0 if absolute else seed.star_rv,
    )  # fmt: skip
    return _plan(era, wanted, template, alignments, remarks + on_airmass, seed, members)


def rebuilt(era: Era, plan: Plan, measured: dict[int, float]) -> Plan:
    """The plan with its template built again on the measured velocities."""
    if plan.seed is None:
        return plan
    alignments = {
        index: old._replace(rv=measured[index])
        if math.isfinite(measured.get(index, math.nan))
        else old
        for index, old in plan.alignments.items()
    }
    kept = {
        name: getattr(plan.template, name) for name in ("star", "absolute", "epoch", "rough_rv")
    }
    velocities = {index: alignments[index].rv for index in plan.members}
    template = build_template(era, plan.seed, alignments, velocities, **kept)
    return replace(plan, template=template, alignments=alignments)


def _plan(
    era: Era,
    wanted: list[int],
    template: Template,
    alignments: dict[int, Alignment],
    remarks: Remarks,
    seed: Frame | None,
    members: list[int],
) -> tuple[Plan, Remarks]:
    wanted = [index for index in wanted if index in alignments]
    if not wanted:
        raise NoUsableExposure(remarks)
    known = np.isfinite(template.curve.variance)
    usable = np.array([alignments[index].usable for index in wanted]) & known.any(axis=1)
    information = np.array([alignments[index].information for index in wanted])
    if template.kind == "mean":
        # Its noise passes for lines, which gives a faint order far more weight than it has earned.
        usable &= ~negligible((usable * information).sum(axis=0))
    common, on_orders = choose_orders(era, wanted, usable, information)
    log_centres = (template.knots.log_wavelength() * known).sum(axis=1) / np.maximum(
        known.sum(axis=1), 1
    )
    log_pivot = weighted_mean(log_centres, common * information.sum(axis=0))[0]
    orders = dict(zip(wanted, usable & common, strict=True))
    return Plan(
        template, alignments, orders, common, log_centres, np.nan_to_num(log_pivot), seed, members
    ), remarks + on_orders


def choose_orders(
    era: Era, indices: list[int], usable: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, Remarks]:
    """The series' orders, with a notice of what was traded for them."""
    common, poor, gain = select_orders(usable, information, era.settings.order_selection)
    saved = int(common.sum() - usable.all(axis=0).sum())
    notices = []
    if poor.any():
        names = ", ".join(
            era.metas[indices[i]].file.split("/")[-1] for i in np.flatnonzero(poor)[:3]
        )
        benefit = (
            f"makes their errors {1 - 1 / gain:.1%} smaller"
            if gain < np.inf
            else "gives them velocities"
        )
        notices.append(
            f"{era.name}: {poor.sum()} poor exposures ({names}{', …' * int(poor.sum() > 3)}) lack "
            f"orders and are flagged partial_orders. The others keep {saved} more orders, which "
            f"{benefit}."
        )
    elif not common.any():
        notices.append(
            f"{era.name}: no order is usable in every exposure. Try --order-selection information."
        )
    return common, Remarks(tuple(notices))
