"""Whether the pipeline's CCF is there, and agrees."""

from typing import Any

import numpy as np

from ..support.findings import Finding
from .inputs import DiagnosticInputs

CCF_TOLERANCE = 100.0  # m/s by which a sound CCF may differ from the template's velocity
SAME_STAR = 3e3  # m/s between a CCF and the strong lines, which on real stars agree to 0.7 km/s


def ccf_agrees(offset: Any, rv_err: Any) -> Any:
    return abs(offset) < CCF_TOLERANCE + 10 * rv_err


def judge(evidence: DiagnosticInputs) -> list[Finding]:
    offset = evidence.of_headers("ccf_rv") - evidence.rv
    if evidence.absolute:
        wrong = np.isfinite(offset) & ~ccf_agrees(offset, evidence.rv_err)
        return evidence.flag("ccf_mismatch", wrong)
    everyone = np.ones(len(offset), bool)
    if not np.isfinite(offset).any():
        return evidence.flag("relative", everyone)
    summary = "the template is not on the CCF's zero point, so the velocities are relative."
    wrong = np.abs(offset - evidence.rough_rv) > SAME_STAR + 10 * evidence.rv_err
    return evidence.flag("relative", everyone, summary=summary) + evidence.flag(
        "ccf_mismatch", wrong
    )
