"""Handing an era's measurements to the diagnostics."""

import numpy as np

from ..diagnostics import DIAGNOSTICS
from ..diagnostics.evidence import Evidence, Verdict
from ..inference.estimate import Estimate
from .estimate import Measured


def diagnose(measured: Measured, estimates: dict[int, Estimate]) -> Verdict:
    era, plan, measurements = measured
    evidence = Evidence(
        era=era.name,
        metas=[era.metas[index] for index in estimates],
        rv=np.array([each.mean[0] for each in estimates.values()]),
        rv_err=np.array([each.sigma[0] for each in estimates.values()]),
        reduced_chi2=np.array([measurements[index].reduced_chi2 for index in estimates]),
        used=np.array([plan.orders[index] for index in estimates]),
        common=plan.common,
        absolute=plan.template.absolute,
    )
    verdicts = [diagnostic.judge(evidence) for diagnostic in DIAGNOSTICS]
    return Verdict(
        {flag: raised for verdict in verdicts for flag, raised in verdict.flags.items()},
        tuple(notice for verdict in verdicts for notice in verdict.notices),
    )
