"""Handing an era's measurements to the diagnostics."""

import math

import numpy as np

from ..diagnostics import DIAGNOSTICS
from ..diagnostics.evidence import Evidence, Verdict
from ..diagnostics.residuals import Residuals
from ..inference.estimate import Estimate
from ..support.constants import SPEED_OF_LIGHT
from .estimate import Measured
from .examine import Examined
from .rows import nights, secular_shift


def diagnose(
    measured: Measured, estimates: dict[int, Estimate], examined: dict[int, Examined], rate: float
) -> Verdict:
    """`rate` is the secular acceleration, m/s a year."""
    evidence = _evidence(measured, estimates, examined, rate)
    verdicts = [diagnostic.judge(evidence) for diagnostic in DIAGNOSTICS]
    return Verdict(
        {flag: raised for verdict in verdicts for flag, raised in verdict.flags.items()},
        tuple(notice for verdict in verdicts for notice in verdict.notices + verdict.doubts),
        {name: values for verdict in verdicts for name, values in verdict.columns.items()},
        tuple(doubt for verdict in verdicts for doubt in verdict.doubts),
    )


def _evidence(
    measured: Measured, estimates: dict[int, Estimate], examined: dict[int, Examined], rate: float
) -> Evidence:
    era, plan, template = measured.era, measured.plan, measured.plan.template
    metas = [era.metas[index] for index in estimates]
    found = [measured.measurements[index] for index in estimates]
    used = np.array([plan.orders[index] for index in estimates])
    is_placed = template.absolute or template.rough_rv != 0
    return Evidence(
        era=era.name,
        metas=metas,
        rv=np.array([each.mean[0] for each in estimates.values()]),
        rv_err=np.array([each.sigma[0] for each in estimates.values()]),
        reduced_chi2=np.array([each.reduced_chi2 for each in found]),
        used=used,
        common=plan.common,
        absolute=template.absolute,
        rough_rv=template.rough_rv if is_placed else math.nan,
        secular=np.array([secular_shift(meta, template.epoch, rate) for meta in metas]),
        share=np.array([each.share for each in found]),
        night=nights(metas),
        water=np.array([each.columns.get("water", math.nan) for each in found]),
        order_rv=np.array([each.orders.rv for each in found]),
        order_information=used * np.array([each.orders.information for each in found]),
        residuals=Residuals(
            *map(np.array, zip(*(examined[index].residuals for index in estimates), strict=True))
        ),
        knot=template.knots.step * SPEED_OF_LIGHT,
    )
