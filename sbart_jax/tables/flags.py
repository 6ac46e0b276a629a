"""Every flag: what it means, its likely cause, and its remedy."""

from ..diagnostics import DIAGNOSTICS
from ..spectra.faults import FAULTS
from ..support.estimators import ESTIMATORS

FLAGS = {
    "template_too_small": "an era needs three exposures for a template, so no velocity is given "
    "(--template FILE takes a saved one).",
    "no_orders": "none of the series' orders is usable in them, likely for want of light, so no "
    "velocity is given. Try --order-selection information.",
    "poor_tellurics": "the model of the atmosphere fits them far worse than the others; cloud or "
    "a wrong wavelength scale can do that. Leave them out, or compare with --tellurics builtin.",
    **FAULTS,
}
for _flags in [each.flags for each in DIAGNOSTICS] + [dict(e.flags) for e in ESTIMATORS.values()]:
    FLAGS |= _flags

# These leave a velocity and its error sound.
HARMLESS = frozenset({"relative", "no_drift", "ccf_mismatch"})
