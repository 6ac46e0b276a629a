"""Verdicts on exposures. Each entry judges an era, and explains the flags that it raises."""

from collections.abc import Callable
from typing import NamedTuple

from . import ccf, drift, fit, light, moon, orders, trends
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
            "velocities. Leave them out, or use --order-selection common."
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
            "relative": "there is no CCF, so the zero point is arbitrary. Fit an offset.",
            "ccf_mismatch": "their CCF velocity is far from the spectrum's, likely from a wrong "
            "mask or guess, and was not relied on. Do not use their ccf_ columns.",
        },
        has_notice=("relative",),
    ),
    Diagnostic(
        fit.judge_chi2,
        {
            "poor_fit": "they fit the template far worse than the others do, likely from a flare, "
            "stray light or a bad extraction. Look before you use them."
        },
    ),
    Diagnostic(
        orders.judge,
        {
            "orders_disagree": "their orders give different velocities, likely from a bad "
            "wavelength solution. Reduce them again, or leave them out."
        },
        has_notice=("orders_disagree",),
    ),
    Diagnostic(
        light.judge,
        {
            "second_spectrum": "a second spectrum, likely moonlight, a neighbour or a companion, "
            "pulls their velocities. Leave them out and run again.",
            "other_star": "their lines are not those of the rest, likely from two stars under one "
            "name. Run each group on its own.",
        },
        has_notice=("second_spectrum", "other_star"),
    ),
    Diagnostic(moon.judge, {}),
    Diagnostic(
        trends.judge,
        {
            "observatory_frame": "the velocities are the Earth's, likely from telluric lines or a "
            "wrong barycentric correction. Do not use them.",
            "follows_berv": "the velocities follow BERV, likely from tellurics, the blaze or the "
            "detector. Use --tellurics fit and the blaze files, and distrust periods near a year.",
            "follows_water": "the velocities follow the water vapour, likely from what is left of "
            "its lines. Try --tellurics builtin.",
        },
        has_notice=("observatory_frame", "follows_berv", "follows_water"),
    ),
)
