"""Whether an exposure fits the template as well as the others, and in as many orders."""

import numpy as np

from .evidence import Evidence, Verdict

_POOR_FIT = 10.0  # times the series' median χ²


def judge_orders(evidence: Evidence) -> Verdict:
    return Verdict({"partial_orders": (evidence.used != evidence.common).any(axis=1)})


def judge_chi2(evidence: Evidence) -> Verdict:
    chi2 = evidence.reduced_chi2
    return Verdict({"poor_fit": chi2 > _POOR_FIT * max(float(np.median(chi2)), 1)})
