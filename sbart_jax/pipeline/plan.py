"""The plan of the second pass: a template, each exposure's first fit, and the orders to use."""

from dataclasses import dataclass

import numpy as np

from ..masks.orders import select_orders
from ..support.findings import Finding, note, subjects, warning
from ..support.flags import FLAGS
from ..support.statistics import weighted_mean
from ..support.wording import plural, these
from ..template.kinds import KINDS
from ..template.record import Member
from ..template.template import Template
from .era import Era, NoUsableExposure
from .first_pass import Frame
from .measurement import Measurement
from .template_sums import TemplateSums


@dataclass(frozen=True)
class Plan:
    """Everything that the second pass needs. Exposures are given by their index in the era.

    Attributes:
        frame: The template of the first pass.
        template: The template of the second pass.
        alignments: Each exposure's measurement from the first pass.
        orders: For each exposure that is to get an RV, the (orders,) mask of those it uses.
        common: (orders,), the orders that the series uses.
        log_centres: (orders,), the ln λ of the middle of each order.
        log_pivot: The ln λ at which a chromatic slope leaves the RV unchanged.
        sums: The sums from which a new template was solved.
    """

    era: Era
    frame: Frame
    template: Template
    alignments: dict[int, Measurement]
    orders: dict[int, np.ndarray]
    common: np.ndarray
    log_centres: np.ndarray
    log_pivot: float
    sums: TemplateSums | None = None

    def members(self) -> dict[int, Member]:
        """Return the exposures that are part of the template, and how each entered it."""
        members = self.template.by_identity()
        found = {index: members.get(self.era.identity(index)) for index in self.alignments}
        return {index: member for index, member in found.items() if member}


def make_plan(
    era: Era,
    frame: Frame,
    wanted: list[int],
    template: Template,
    alignments: dict[int, Measurement],
    findings: list[Finding],
) -> tuple[Plan, list[Finding]]:
    """Choose the orders of the `wanted` exposures, and add to the `findings` so far."""
    wanted = [index for index in wanted if index in alignments]
    if not wanted:
        raise NoUsableExposure(findings)
    known = np.isfinite(template.curve.variance)
    usable = np.array([alignments[index].usable for index in wanted]) & known.any(axis=1)
    information = np.array([alignments[index].orders.information for index in wanted])
    usable &= KINDS[template.kind].trusted((usable * information).sum(axis=0))
    if template.recipe.orders is None:
        common, on_orders = choose_orders(era, wanted, usable, information)
    else:
        # Each order has a zero point of its own, so a saved template keeps its set of orders.
        common, on_orders = np.isin(np.arange(len(known)), template.recipe.orders), []
    knot_counts = np.maximum(known.sum(axis=1), 1)
    log_centres = (template.knots.log_wavelength() * known).sum(axis=1) / knot_counts
    log_pivot = np.nan_to_num(weighted_mean(log_centres, common * information.sum(axis=0))[0])
    plan = Plan(
        era=era,
        frame=frame,
        template=template,
        alignments=alignments,
        orders=dict(zip(wanted, usable & common, strict=True)),
        common=common,
        log_centres=log_centres,
        log_pivot=log_pivot,
    )
    return plan, findings + on_orders


def choose_orders(
    era: Era, indices: list[int], usable: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, list[Finding]]:
    """Return the series' orders, given each exposure's (exposures, orders) usable ones."""
    common, poor, gain = select_orders(usable, information, era.settings.order_selection)
    if poor.any():
        rescued = int(common.sum() - usable.all(axis=0).sum())
        benefit = "gives them an RV"
        if gain < np.inf:
            benefit = f"makes their errors {1 - 1 / gain:.1%} smaller"
        count = int(poor.sum())
        finding = note(
            "orders_traded",
            f"Some orders are not usable in {plural(count, 'exposure')} of low quality.",
            era=era.name,
            exposures=subjects(era.metas[indices[i]] for i in np.flatnonzero(poor)),
            action=f"The other exposures still use {plural(rescued, 'such order')}, which "
            f"{benefit}.",
            advice=f"No action is needed. To use the same orders for {these(count)} as for all "
            "others, give --order-selection common.",
        )
        return common, [finding]
    if not common.any():
        finding = warning(
            "no_common_order",
            "No order is usable in every exposure.",
            era=era.name,
            action="No RV is given.",
            advice=FLAGS["no_orders"].advice,
        )
        return common, [finding]
    return common, []
