"""Choosing the exposures whose model needs a second spectrum, and the priors of that term."""

from typing import NamedTuple

import numpy as np

from ..core.contamination import SecondLight
from ..support.columns import Columns
from ..support.findings import Finding
from .broadening import DISTANT, at_offsets, transforms
from .contamination import SUNLIGHT_WITHIN
from .inputs import DiagnosticInputs
from .moon import Sunlight, sunlight
from .residuals import LAGS

_FLAG = "second_spectrum"
# m/s: how far the zero points of CCF masks differ, and how well a star is placed without a CCF.
_OFFSET_ERR = {True: 300.0, False: 1000.0}
_CLOUDS = 1000.0  # times the light of a clear sky, at most
_SEEN = 3.0  # errors; enough, since one offset alone is tried
_MATTERS = 0.5  # of the velocity's error, which it then raises by 12%
_REACH = 3.0  # of the lines' σ
_ALIKE = 0.3  # The sky's model is no better than this, even between exposures of one night.
_DIFFERENCES = 4  # The smoothing prior is on fourth differences, so its filter is of order 8.
# Radians per knot. Slower changes belong to the continuum, and the slope vanishes at π.
_SHARPENING_BAND = (0.05, 2.6)


class ContaminationTerms(NamedTuple):
    """The contamination of an era's exposures, which are given by their row in the inputs.

    Attributes:
        terms: The term of each exposure in which contamination was detected.
        unseen: (exposures,), by how many m/s undetected sunlight may have shifted each RV.
    """

    terms: dict[int, SecondLight]
    unseen: np.ndarray


def contamination_terms(
    inputs: DiagnosticInputs, findings: list[Finding], columns: Columns
) -> ContaminationTerms:
    """Return the terms, given the `findings` and `columns` of `run_diagnostics`."""
    found, judged = ContaminationTerms({}, np.zeros(len(inputs.rv))), inputs.with_residuals()
    flagged, sun = flagged_contaminated(inputs, findings), sunlight(inputs)
    # Contamination of a whole era is in the template too, so a copy of that cannot describe it.
    of_era = any(each.kind == _FLAG and not each.exposures[0].detail for each in findings)
    if of_era or not (flagged.any() or sun.fraction.any()):
        return found
    if (spectra := transforms(inputs.residuals, judged)) is None:
        return found
    sigma, err = spectra.width * inputs.knot, _OFFSET_ERR[inputs.absolute]
    near = ((sun.fraction > 0) & (abs(sun.offset) < DISTANT * sigma))[judged]
    if near.any():
        # At no offset light moves nothing, but the offset is not known so well.
        offsets = np.copysign(np.fmax(abs(sun.offset), err), sun.offset)[judged]
        fraction, error, response = at_offsets(spectra, near * offsets / inputs.knot)
        response, expected = response * inputs.knot, sun.fraction[judged]
        # What all exposures have in common is in the template, and only moves the zero point.
        common = inputs.share[judged] @ (near * expected * response)
        for row in np.flatnonzero(near):
            i = int(judged[row])
            own = np.clip(abs(1 - common / (expected[row] * response[row])), _ALIKE, 1)
            mean, spread = _posterior(fraction[row], error[row], own * expected[row])
            shift = abs(response[row]) * np.hypot(mean, spread)
            if shift > _MATTERS * inputs.rv_err[i] and mean > _SEEN * spread:
                found.terms[i] = _term(sun.offset[i], err, sigma, expected[row])
            elif shift > _MATTERS * inputs.rv_err[i] and not flagged[i]:
                found.unseen[i] = shift
    for i in np.flatnonzero(flagged).tolist():
        offset = columns["second_offset"][i]
        if _is_sunlight(sun, i, columns["second_fraction"][i], offset):
            found.terms[i] = _term(sun.offset[i], err, sigma)
        else:
            found.terms[i] = _term(offset, SecondLight().offset_err, sigma)
    return found


def flagged_contaminated(inputs: DiagnosticInputs, findings: list[Finding]) -> np.ndarray:
    """Return whether each exposure is flagged `second_spectrum`."""
    named = [inputs.named_by(each) for each in findings if each.kind == _FLAG]
    return np.any([np.zeros(len(inputs.rv), bool), *named], axis=0)


def template_sharpening(inputs: DiagnosticInputs, clean: list[int]) -> np.ndarray:
    """Return the `sharpening` of `Contamination` that matches the template to the `clean` rows.

    A template is smoothed, so every exposure is slightly sharper. That resembles a negative amount
    of a close copy, and would bias its fraction by several errors. The least-squares fit is made
    in Fourier space, where the 2m-th difference multiplies the template by (−4 sin²(k/2))ᵐ.
    """
    k = 2 * np.pi * np.fft.rfftfreq(LAGS)
    band = (k > _SHARPENING_BAND[0]) & (k < _SHARPENING_BAND[1])
    k = k[band]
    # The whole template is smoothed less than one that lacks the exposure.
    cross = np.fft.rfft((1 - inputs.share[clean]) @ inputs.residuals.cross[clean])[band]
    auto = np.fft.rfft(inputs.residuals.auto[clean].sum(axis=0, dtype=float)).real[band]
    # Both correlations use the template's slope, whose transform has a factor i sin k. A cubic
    # B-spline has a factor sinc⁴, and binning the residuals onto the knots has added one sinc.
    sinc = np.sinc(k / (2 * np.pi))
    power = sinc**8 * auto / np.sin(k) ** 2
    projected = sinc**3 * (1j * cross).real / np.sin(k)
    # The first filter is a change of line depth, which is a nuisance parameter.
    filters = (-4 * np.sin(k / 2) ** 2) ** np.arange(_DIFFERENCES + 1)[:, None]
    return np.linalg.lstsq(filters * power @ filters.T, filters @ projected)[0][1:]


def _is_sunlight(sun: Sunlight, index: int, fraction: float, offset: float) -> bool:
    is_there = abs(offset - sun.offset[index]) < SUNLIGHT_WITHIN
    return bool(is_there and fraction < _CLOUDS * sun.fraction[index])


def _term(offset: float, err: float, sigma: float, typical: float | None = None) -> SecondLight:
    typical = typical or SecondLight().typical
    return SecondLight(float(offset), err, float(_REACH * sigma), float(typical))


def _posterior(fraction: float, error: float, expected: float) -> tuple[float, float]:
    """Return the posterior mean and spread of a fraction, under the prior of `SecondLight`."""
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
