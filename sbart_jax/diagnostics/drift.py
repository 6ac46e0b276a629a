"""The error that instrumental drift leaves, and drifts that the series contradicts."""

import math
from collections.abc import Sequence

import numpy as np

from ..spectra.exposure import USUAL_DRIFT, Metadata
from ..support.findings import Finding
from .inputs import DiagnosticInputs

_SIGMA_PER_MAD = 1.4826
# In robust deviations. Drifts grow through a night, so their tails are long.
_ODD, _WILD = 5.0, 10.0
_DECISIVE = 9.0  # of χ², between the velocity with a drift removed and with it left in
_FEWEST_WITNESSES = 2


def _oddness(drifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each drift lies from the usual one, in m/s and in robust deviations; NaN if unknown.

    A drift of 0 counts as one more, so that one of very few cannot vouch for itself.
    """
    known = np.append(drifts[np.isfinite(drifts)], 0.0)
    middle = (len(known) - 1) // 2
    centre = min(np.sort(known)[[middle, -1 - middle]], key=abs)
    scale = max(_SIGMA_PER_MAD * np.sort(np.abs(known - centre))[middle], USUAL_DRIFT)
    return drifts - centre, np.abs(drifts - centre) / scale


def typical_drift(metas: Sequence[Metadata]) -> float:
    """The size of the measured drifts in m/s, but for wild ones; NaN if there are none."""
    drifts = np.array([meta.drift for meta in metas])
    # The usual drift counts as one more measurement, in case the few that exist are small.
    sound = [*drifts[_oddness(drifts)[1] < _WILD], USUAL_DRIFT]
    return math.sqrt(np.mean(np.square(sound))) if np.isfinite(drifts).any() else math.nan


def drift_errors(metas: Sequence[Metadata]) -> tuple[np.ndarray, np.ndarray]:
    """The error (m/s) that drift adds to each exposure of an era, and which lack the measurement
    that others have. Those get the size of the measured drifts as their error."""
    measured = np.isfinite([meta.drift for meta in metas])
    errors = np.nan_to_num([meta.drift_err for meta in metas])
    if measured.all() or not measured.any():
        return errors, np.zeros(len(metas), bool)
    return np.where(measured, errors, typical_drift(metas)), ~measured


def judge(evidence: DiagnosticInputs) -> list[Finding]:
    return _on_lacking(evidence) + _on_wild(evidence)


def _on_lacking(evidence: DiagnosticInputs) -> list[Finding]:
    errors, lacking = drift_errors(evidence.metas)
    summary = f"drift was measured for {(~lacking).sum()} exposures but not for {lacking.sum()}."
    # A reader gives an error without a drift where the header shows that one was measured.
    elsewhere = np.isnan(evidence.of_headers("drift")) & (evidence.of_headers("drift_err") > 0)
    elsewhere &= ["no_drift" not in meta.faults for meta in evidence.metas]
    findings = []
    for chosen, words in (
        (lacking & ~elsewhere, {"summary": summary}),
        (
            elsewhere,
            {
                "summary": "their drift was measured but is not in their files, so it is left in.",
                "advice": "Put their ccf or e2ds files beside them.",
            },
        ),
    ):
        size = errors[chosen].max(initial=0)
        action = f"Their errors include {size:.2f} m/s for it."
        findings += evidence.flag("no_drift", chosen, size=size, action=action, **words)
    return findings


def _on_wild(evidence: DiagnosticInputs) -> list[Finding]:
    """An odd drift is flagged if the RVs refute it, and a wild one unless they confirm it."""
    drifts = evidence.of_headers("drift")
    excess, oddness = _oddness(drifts)
    rv = evidence.rv - evidence.secular
    witnesses = np.isfinite(rv) & ~(oddness > _ODD)
    if witnesses.sum() < _FEWEST_WITNESSES:
        return []
    rv = rv - np.median(rv[witnesses])
    scatter = _SIGMA_PER_MAD * np.median(np.abs(rv[witnesses]))
    against = (rv**2 - (rv + excess) ** 2) / (scatter**2 + evidence.rv_err**2 + USUAL_DRIFT**2)
    unreliable = (oddness > _ODD) & (against > np.where(oddness > _WILD, -_DECISIVE, _DECISIVE))
    details = {
        index: f"a drift of {drifts[index]:+.1f} m/s, and {rv[index]:+.1f} m/s from the others"
        for index in np.flatnonzero(unreliable).tolist()
    }
    return evidence.flag("wild_drift", details, size=np.abs(excess[unreliable]).max(initial=0))
