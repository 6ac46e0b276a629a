"""Verdicts on exposures. Each entry judges an era, and explains the flags that it raises."""

from collections.abc import Callable
from typing import NamedTuple

from . import ccf, drift, fit
from .evidence import Evidence, Verdict


class Diagnostic(NamedTuple):
    """`has_notice` names the flags about which a notice of their own tells users."""

    judge: Callable[[Evidence], Verdict]
    flags: dict[str, str]
    has_notice: tuple[str, ...] = ()


DIAGNOSTICS = (
    Diagnostic(
        fit.judge_orders,
        {
            "partial_orders": "they lack some of the series' orders, which can offset their "
            "velocities."
        },
        has_notice=("partial_orders",),
    ),
    Diagnostic(
        drift.judge,
        {"no_drift": "drift was measured for others but not for these; their errors allow for it."},
        has_notice=("no_drift",),
    ),
    Diagnostic(
        ccf.judge,
        {
            "relative": "there is no CCF, so the zero point is arbitrary.",
            "ccf_mismatch": "their CCF velocity is far from the spectrum's, and was not relied on.",
        },
        has_notice=("relative",),
    ),
    Diagnostic(
        fit.judge_chi2,
        {
            "poor_fit": "they fit the template far worse than the others do; look before you "
            "use them."
        },
    ),
)
