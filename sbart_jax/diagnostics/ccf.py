"""Compare the RVs with those of the instrument pipeline's cross-correlation function (CCF)."""

from typing import Any

import numpy as np

from ..support.findings import Finding
from .inputs import DiagnosticInputs

CCF_TOLERANCE = 100.0  # m/s by which a correct CCF RV may differ from the template RV
SAME_STAR = 3e3  # m/s between a CCF and the strong lines, which on real stars agree to 0.7 km/s


def ccf_agrees(offset: Any, rv_err: Any) -> Any:
    """Return whether a CCF RV that lies `offset` m/s from the template RV is plausible."""
    return abs(offset) < CCF_TOLERANCE + 10 * rv_err


def judge(inputs: DiagnosticInputs) -> list[Finding]:
    """Note whether the RVs are relative, and which exposures have a wrong CCF RV."""
    offset = inputs.of_headers("ccf_rv") - inputs.rv
    if inputs.absolute:
        wrong = np.isfinite(offset) & ~ccf_agrees(offset, inputs.rv_err)
        return inputs.flag("ccf_mismatch", wrong)
    every_exposure = np.ones(len(offset), bool)
    if not np.isfinite(offset).any():
        return inputs.flag("relative", every_exposure)
    summary = (
        "The RVs are relative: their zero point is arbitrary, because the template is not "
        "anchored to the pipeline's CCF RVs. RV variations are not affected."
    )
    relative = inputs.flag("relative", every_exposure, summary=summary)
    wrong = np.abs(offset - inputs.rough_rv) > SAME_STAR + 10 * inputs.rv_err
    return relative + inputs.flag("ccf_mismatch", wrong)
