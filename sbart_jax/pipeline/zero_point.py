"""Putting the first pass's RVs on the zero point of the pipeline's CCF, if that can be trusted."""

import math
from typing import NamedTuple

import numpy as np

from ..diagnostics.ccf import CCF_TOLERANCE, SAME_STAR, ccf_agrees
from ..indicators.star_velocity import star_velocity
from ..support.constants import log_factor, velocity_of
from ..support.findings import Finding, warning
from ..support.statistics import weighted_mean
from .era import Era
from .first_pass import Frame, known_coefficients
from .measurement import Measurement

# m/s by which --systemic-rv may lie outside the range of the series. That is within a strong line.
_ROUGH = 10e3


class Anchor(NamedTuple):
    """The position of the star's rest frame.

    Attributes:
        star_rv: What the first pass's RVs lack to be absolute, as far as is known, in m/s.
        absolute: Whether that is the CCF's zero point.
        located: Whether it is otherwise known well enough to place the activity lines.
    """

    star_rv: float
    absolute: bool
    located: bool


def anchor(
    era: Era, frame: Frame, alignments: dict[int, Measurement]
) -> tuple[Anchor, list[Finding]]:
    """Cross-check the CCF with the star's strong lines, with --systemic-rv and with the series."""
    given, by_ccf = era.settings.systemic_rv, ccf_zero_point(era, alignments)
    unchanged = Anchor(frame.star_rv, absolute=False, located=era.recipe.located)
    if by_ccf is None and given is None:
        return unchanged, []
    by_lines = star_velocity(frame.knots.log_wavelength(), known_coefficients(frame.curve))
    rvs = np.array([each.rv for each in alignments.values() if math.isfinite(each.rv)])
    usual = float(np.median(rvs))

    def contradicts_user(offset: float) -> bool:
        return given is not None and not rvs.min() - _ROUGH < given - offset < rvs.max() + _ROUGH

    def speed(offset: float) -> str:
        return f"{(usual + offset) / 1e3:+.1f} km/s"

    findings = []
    if by_lines is not None and contradicts_user(by_lines):
        finding = warning(
            "systemic_rv_disputed",
            f"The star's strong lines lie at {speed(by_lines)}, far from --systemic-rv {given:g}.",
            era=era.name,
            advice="Check --systemic-rv, which is in m/s. A wrong value misplaces the line "
            "indices and the masks on the activity lines.",
        )
        findings.append(finding)
    if by_ccf is None:
        return unchanged, findings
    on_ccf = Anchor(by_ccf, absolute=True, located=era.recipe.located)
    if by_lines is not None and abs(by_lines - by_ccf) < SAME_STAR:
        action = "The pipeline's CCF agrees with the lines, and was used instead."
        return on_ccf, [finding._replace(action=action) for finding in findings]
    if given is not None and (contradicts_user(by_ccf) or by_lines is not None):
        found = Anchor(given - usual, absolute=False, located=True)
        conflict = f"--systemic-rv is {given:g} m/s"
    elif by_lines is not None:
        found = Anchor(by_lines, absolute=False, located=True)
        conflict = f"its strong lines lie at {speed(by_lines)}"
    elif _is_scattered(era, alignments, by_ccf):
        guesses = [given, *(meta.catalogue_rv for meta in era.metas), usual]
        guess = next(each for each in guesses if each is not None and math.isfinite(each))
        found = Anchor(guess - usual, absolute=False, located=given is not None)
        conflict = "most of the CCFs scatter by km/s, while the spectra do not"
    else:
        return on_ccf, findings
    finding = warning(
        "ccf_refuted",
        f"The pipeline's CCF puts the star at {speed(by_ccf)}, but {conflict}.",
        era=era.name,
        action="The CCF was not used, so the RVs are relative to their mean. Their differences "
        "are not affected.",
        explanation="The CCF probably missed the star, because of a wrong first guess or mask.",
        advice="Do not use the column ccf_rv.",
    )
    return found, [*findings, finding]


def ccf_offsets(era: Era, alignments: dict[int, Measurement]) -> dict[int, float]:
    """Return the CCF's RV minus the first pass's in m/s, for the exposures that have both."""
    return {
        index: float(velocity_of(log_factor(era.metas[index].ccf_rv) - log_factor(found.rv)))
        for index, found in alignments.items()
        if math.isfinite(era.metas[index].ccf_rv + found.rv)
    }


def ccf_zero_point(era: Era, alignments: dict[int, Measurement]) -> float | None:
    """Return the mean offset in m/s of the largest group of CCFs that agree with each other."""
    by_index = ccf_offsets(era, alignments)
    if not by_index:
        return None
    offsets = np.array(list(by_index.values()))
    errors = np.array([alignments[index].rv_err for index in by_index])
    ordered = np.sort(offsets)
    reach = CCF_TOLERANCE + np.median(errors)
    support = ordered.searchsorted(ordered + reach) - ordered.searchsorted(ordered - reach)
    supported = ordered[support == support.max()]
    centre = supported[(len(supported) - 1) // 2]
    agreeing = [ccf_agrees(*pair) for pair in zip(offsets - centre, errors, strict=True)]
    return weighted_mean(offsets, agreeing / errors**2)[0]


def moved(alignments: dict[int, Measurement], by: float) -> dict[int, Measurement]:
    """Return the measurements in the frame in which every RV is larger by `by` m/s."""
    shifted = {}
    for index, found in alignments.items():
        rv = found.best_fit["rv"]
        shifted[index] = found.shifted(float(velocity_of(log_factor(rv) + log_factor(by)) - rv))
    return shifted


def _is_scattered(era: Era, alignments: dict[int, Measurement], zero_point: float) -> bool:
    agree = [
        abs(offset - zero_point) < SAME_STAR + 10 * alignments[index].rv_err
        for index, offset in ccf_offsets(era, alignments).items()
    ]
    return 2 * sum(agree) < len(agree)
