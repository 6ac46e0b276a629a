"""The error that instrumental drift adds to an RV, and drifts that the RVs contradict."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from ..spectra.exposure import USUAL_DRIFT, Metadata
from ..support.findings import Finding, subjects, velocity_text
from ..support.flags import flag
from ..support.wording import inflect, plural
from .inputs import DiagnosticInputs

_SIGMA_PER_MAD = 1.4826
# These are in robust σ. Drifts grow through a night, so their distribution has long tails.
_UNUSUAL, _IMPLAUSIBLE = 5.0, 10.0
_DECISIVE = 9.0  # Δχ² between the RV with a drift removed and the RV with it left in
_FEWEST_TO_COMPARE = 2  # exposures with a usual drift


def typical_drift(metas: Sequence[Metadata]) -> float:
    """Return the rms of the plausible measured drifts in m/s, or NaN if none was measured."""
    drifts = np.array([meta.drift for meta in metas])
    if not np.isfinite(drifts).any():
        return math.nan
    # The usual drift counts as one more measurement, in case the few that exist are small.
    plausible = [*drifts[_deviations(drifts)[1] < _IMPLAUSIBLE], USUAL_DRIFT]
    return math.sqrt(np.mean(np.square(plausible)))


def drift_errors(metas: Sequence[Metadata]) -> tuple[np.ndarray, np.ndarray]:
    """Return the error in m/s that drift adds to each exposure, and which exposures lack a drift.

    An exposure lacks a drift only if others of its era have one. Its error is `typical_drift`.
    """
    measured = np.isfinite([meta.drift for meta in metas])
    errors = np.nan_to_num([meta.drift_err for meta in metas])
    if measured.all() or not measured.any():
        return errors, np.zeros(len(metas), bool)
    return np.where(measured, errors, typical_drift(metas)), ~measured


def judge(inputs: DiagnosticInputs) -> list[Finding]:
    """Flag the exposures whose drift is missing or implausible."""
    return missing_drifts(inputs.era, inputs.metas) + _implausible_drifts(inputs)


def _deviations(drifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each drift's distance from the median, in m/s and in robust σ. It is NaN if unknown.

    A drift of 0 counts as one more value, so that one of very few cannot be its own median.
    """
    known = np.append(drifts[np.isfinite(drifts)], 0.0)
    middle = (len(known) - 1) // 2
    centre = min(np.sort(known)[[middle, -1 - middle]], key=abs)
    scale = max(_SIGMA_PER_MAD * np.sort(np.abs(known - centre))[middle], USUAL_DRIFT)
    return drifts - centre, np.abs(drifts - centre) / scale


def missing_drifts(era: str, metas: Sequence[Metadata]) -> list[Finding]:
    """Flag the exposures whose error was enlarged because their drift is not known."""
    errors, lacking = drift_errors(metas)
    # A reader gives an error without a drift where the header shows that one was measured.
    elsewhere = np.array(
        [math.isnan(m.drift) and m.drift_err > 0 and "no_drift" not in m.faults for m in metas]
    )

    def flagged(chosen: np.ndarray, **texts: str) -> list[Finding]:
        if not chosen.any():
            return []
        size = float(errors[chosen].max())
        whose = inflect(int(chosen.sum()), "Its", "Their")
        action = (
            f"The drift is still in the RVs. {whose} rv_err includes {velocity_text(size)} for the "
            "drift."
        )
        exposures = subjects(compress(metas, chosen))
        return [flag("no_drift", era, exposures, size=size, action=action, **texts)]

    measured = plural(int((~lacking).sum()), "exposure")
    unmeasured = flagged(
        lacking & ~elsewhere,
        summary=f"The instrumental drift was measured for {measured} but not for {lacking.sum()}.",
    )
    not_in_file = flagged(
        elsewhere,
        summary=f"The instrumental drift of {plural(int(elsewhere.sum()), 'exposure')} was "
        "measured, but the value is not in the given files, so the drift was not removed.",
        advice="Put the pipeline's ccf or e2ds files in the same folder as the spectra.",
    )
    return unmeasured + not_in_file


def _implausible_drifts(inputs: DiagnosticInputs) -> list[Finding]:
    """Flag an unusual drift if the RVs refute it, and an implausible one unless they confirm it."""
    drifts = inputs.of_headers("drift")
    excess, sigmas = _deviations(drifts)
    rv = inputs.rv - inputs.secular
    usual = np.isfinite(rv) & ~(sigmas > _UNUSUAL)
    if usual.sum() < _FEWEST_TO_COMPARE:
        return []
    rv = rv - np.median(rv[usual])
    scatter = _SIGMA_PER_MAD * np.median(np.abs(rv[usual]))
    against = (rv**2 - (rv + excess) ** 2) / (scatter**2 + inputs.rv_err**2 + USUAL_DRIFT**2)
    threshold = np.where(sigmas > _IMPLAUSIBLE, -_DECISIVE, _DECISIVE)
    unreliable = (sigmas > _UNUSUAL) & (against > threshold)
    details = {
        index: f"drift {drifts[index]:+.1f} m/s, RV {rv[index]:+.1f} m/s from the median"
        for index in np.flatnonzero(unreliable).tolist()
    }
    return inputs.flag("wild_drift", details, size=np.abs(excess[unreliable]).max(initial=0))
