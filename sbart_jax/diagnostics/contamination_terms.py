"""Which exposures need a second spectrum in their model, and what is known of it beforehand."""

from typing import NamedTuple

import numpy as np

from ..core.light import SecondLight
from ..support.columns import Columns
from ..support.findings import Finding
from .broadening import DISTANT, at_offsets, transforms
from .contamination import SUNLIGHT_WITHIN
from .inputs import DiagnosticInputs
from .moon import Sunlight, sunlight

_FLAG = "second_spectrum"
# m/s: how far the zero points of CCF masks differ, and how well a star is placed without a CCF.
_OFFSET_ERR = {True: 300.0, False: 1000.0}
_CLOUDS = 1000.0  # times the light of a clear sky, at most
_SEEN = 3.0  # errors; enough, since one offset alone is tried
_MATTERS = 0.5  # of the velocity's error, which it then raises by 12%
_REACH = 3.0  # of the lines' σ
_ALIKE = 0.3  # The sky's model is no better than this, even between exposures of one night.


class ContaminationTerms(NamedTuple):
    """
    Attributes:
        terms: For each exposure in which light is seen, its term.
        unseen: (exposures,), by how much sunlight that is not seen may have moved the others, m/s.
    """

    terms: dict[int, SecondLight]
    unseen: np.ndarray


def contamination_terms(
    evidence: DiagnosticInputs, findings: list[Finding], columns: Columns
) -> ContaminationTerms:
    """`findings` and `columns` are those of `judge`."""
    found, judged = ContaminationTerms({}, np.zeros(len(evidence.rv))), evidence.with_residuals()
    flagged, sun = flagged_contaminated(evidence, findings), sunlight(evidence)
    # What is found of a whole era is in the template too, and a copy of that does not describe it.
    of_era = any(each.kind == _FLAG and not each.exposures[0].detail for each in findings)
    if of_era or not (flagged.any() or sun.fraction.any()):
        return found
    if (spectra := transforms(evidence.residuals, judged)) is None:
        return found
    sigma, err = spectra.width * evidence.knot, _OFFSET_ERR[evidence.absolute]
    near = ((sun.fraction > 0) & (abs(sun.offset) < DISTANT * sigma))[judged]
    if near.any():
        # At no offset light moves nothing, but the offset is not known so well.
        offsets = np.copysign(np.fmax(abs(sun.offset), err), sun.offset)[judged]
        fraction, error, pull = at_offsets(spectra, near * offsets / evidence.knot)
        pull, expected = pull * evidence.knot, sun.fraction[judged]
        # What all exposures have in common is in the template, and only moves the zero point.
        common = evidence.share[judged] @ (near * expected * pull)
        for row in np.flatnonzero(near):
            i = int(judged[row])
            own = np.clip(abs(1 - common / (expected[row] * pull[row])), _ALIKE, 1)
            mean, spread = _posterior(fraction[row], error[row], own * expected[row])
            shift = abs(pull[row]) * np.hypot(mean, spread)
            if shift > _MATTERS * evidence.rv_err[i] and mean > _SEEN * spread:
                found.terms[i] = _term(sun.offset[i], err, sigma, expected[row])
            elif shift > _MATTERS * evidence.rv_err[i] and not flagged[i]:
                found.unseen[i] = shift
    for i in np.flatnonzero(flagged).tolist():
        offset = columns["second_offset"][i]
        if _is_sunlight(sun, i, columns["second_fraction"][i], offset):
            found.terms[i] = _term(sun.offset[i], err, sigma)
        else:
            found.terms[i] = _term(offset, SecondLight().offset_err, sigma)
    return found


def flagged_contaminated(evidence: DiagnosticInputs, findings: list[Finding]) -> np.ndarray:
    """(exposures,), those flagged `second_spectrum`."""
    named = [evidence.named_by(each) for each in findings if each.kind == _FLAG]
    return np.any([np.zeros(len(evidence.rv), bool), *named], axis=0)


def _is_sunlight(sun: Sunlight, index: int, fraction: float, offset: float) -> bool:
    is_there = abs(offset - sun.offset[index]) < SUNLIGHT_WITHIN
    return bool(is_there and fraction < _CLOUDS * sun.fraction[index])


def _term(offset: float, err: float, sigma: float, typical: float | None = None) -> SecondLight:
    typical = typical or SecondLight().typical
    return SecondLight(float(offset), err, float(_REACH * sigma), float(typical))


def _posterior(fraction: float, error: float, expected: float) -> tuple[float, float]:
    """The mean and spread of a fraction under the prior of `SecondLight`, cut at `_CLOUDS`."""
    most = min(_CLOUDS * expected, SecondLight().most)
    grid = np.r_[np.geomspace(expected / 100, most, 200), fraction + error * np.linspace(-5, 5, 50)]
    grid = np.unique(np.clip(grid, 0, most))
    level = -(((grid - fraction) / error) ** 2) / 2
    weight = np.exp(level - level.max()) / (1 + (grid / expected) ** 2) * np.gradient(grid)
    mean = np.average(grid, weights=weight)
    # What no sky could scatter has another cause, and says nothing about the sky.
    if fraction - _SEEN * error > most:
        return expected, expected
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weight))
