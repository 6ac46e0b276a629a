"""Every flag: what it means, its likely cause, and its remedy."""

from ..diagnostics import DIAGNOSTICS
from ..spectra.faults import FAULTS
from ..support.estimators import ESTIMATORS

FLAGS = {
    "template_too_small": "an era needs three exposures for a template, so no velocity is given "
    "(--template FILE takes a saved one).",
    "no_orders": "none of the series' orders is usable in them, likely for want of light, so no "
    "velocity is given. Try --order-selection information.",
    "poor_tellurics": "the model of the atmosphere does not fit them, so its lines are masked. An "
    "earlier correction or a wrong wavelength scale can do that. Leave them out, or compare with "
    "--tellurics builtin.",
    "weak_signal": "their lines hardly stand out of the noise and there is no CCF, so the search "
    "may have found a false peak. Leave them out, or give each a rough ccf_rv.",
    **FAULTS,
}
for _flags in [each.flags for each in DIAGNOSTICS] + [dict(e.flags) for e in ESTIMATORS.values()]:
    FLAGS |= _flags

# For flags whose own table says what happened, but not what to do.
_REMEDIES = {
    "failed_check": "Leave them out unless they agree with their neighbours.",
    "drift_uncorrected": "Fibre B was likely on the sky. Add the nightly drift to their errors.",
    "not_converged": "The exposure is likely spoilt: look at it.",
    "divergences": "The window may cut it: widen --window.",
    "elbo_not_settled": "Use --method nuts.",
}
FLAGS |= {flag: f"{FLAGS[flag]} {remedy}" for flag, remedy in _REMEDIES.items()}

# These leave a velocity and its error sound.
HARMLESS = frozenset({"relative", "no_drift", "ccf_mismatch"})
