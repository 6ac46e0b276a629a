"""Light that is not the star's: beside it in the fibre, or in its place."""

import numpy as np

from . import blend, other_star, second_spectrum
from .evidence import Evidence, Verdict

_EXPLAINED = 0.25


def judge(evidence: Evidence) -> Verdict:
    """Either can pass for the other, so the one that accounts for more of the residuals holds."""
    light = second_spectrum.second_light(evidence)
    others, difference = other_star.minority(evidence)
    if others.any():
        strengths = np.nan_to_num(light.fraction)
        contrast = abs(np.median(strengths[others]) - np.median(strengths[~others]))
        if contrast < _EXPLAINED * difference:
            empty = second_spectrum.verdict_on(evidence, second_spectrum.no_light(len(others)))
            return other_star.verdict_on(evidence, others, difference)._replace(
                columns=empty.columns
            )
    verdict = second_spectrum.verdict_on(evidence, light)
    flagged = verdict.flags.get("second_spectrum", light.pulls)
    if not flagged[np.isfinite(evidence.rv)].all() and (blended := blend.judge(evidence)).flags:
        return blended._replace(columns=verdict.columns)
    return verdict
