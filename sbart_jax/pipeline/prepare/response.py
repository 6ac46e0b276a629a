"""Estimating the blaze, for spectra of a star with broad lines that come without a blaze file.

If the template includes the blaze, the blaze moves with the star as the BERV changes. Narrow lines
outweigh that effect, but broad lines are no steeper than the ripples of the blaze.
"""

from collections.abc import Sequence

import numpy as np

from ...support.compute import unstack
from ...support.constants import SPEED_OF_LIGHT
from ...support.findings import Finding, note
from ...template.recipe import Trend
from ...template.response import Binned, bin_size, binned, learn_response
from ..era import Era
from ..first_pass import Frame, first_pass
from ..fit import Fit

NARROWEST = 14e3  # m/s. The blaze is estimated only for lines that are wider than this.
_MOST_EXPOSURES = 16  # This limits the time and memory of the fit.
_FEWEST_EXPOSURES = 3
_LEAST_MOVEMENT = 2e3  # m/s. A star that moves less on the detector cannot be told from the blaze.


def with_learnt_response(
    era: Era, candidates: Sequence[int], initial: Frame, line_width: float
) -> tuple[Era, list[Finding]]:
    """Return the era with an estimated blaze in its recipe, and a note that says so.

    The era is returned unchanged if the star stays in one place on the detector.

    Args:
        era: The exposures.
        candidates: The indices of those that may be used.
        initial: The initial template.
        line_width: The width of the stellar lines in m/s.
    """
    by_berv = sorted(candidates, key=lambda index: era.metas[index].berv)
    spread = np.unique(np.linspace(0, len(by_berv) - 1, _MOST_EXPOSURES).round().astype(int))
    pixel = SPEED_OF_LIGHT * initial.knots.step * initial.knots.size / era.shape[1]
    size, exposures = bin_size(pixel, line_width), dict[int, Binned]()

    def take(indices: list[int], fit: Fit) -> list[Binned | None]:
        batch = unstack(fit.spectra._replace(use=fit.comparison.kept), len(indices))
        return [
            None if found.rejection or np.isnan(found.rv) else binned(spectrum, found.rv, size)
            for found, spectrum in zip(fit.measurements, batch, strict=True)
        ]

    def add(index: int, taken: Binned | None) -> None:
        if taken:
            exposures[index] = taken

    first_pass(era, initial, {by_berv[k]: () for k in spread}, take, add)
    places = [np.median(each.log_wavelength) for each in exposures.values()]
    if len(places) < _FEWEST_EXPOSURES or SPEED_OF_LIGHT * np.ptp(places) < _LEAST_MOVEMENT:
        return era, []
    learnt = learn_response(era.compute, list(exposures.values()), era.shape[1], size, line_width)
    if learnt is None:
        return era, []
    bervs = np.array([era.metas[index].berv for index in exposures])
    away = bervs - bervs.mean()
    error = np.sqrt(away @ learnt.covariance @ away) / max(away @ away, _LEAST_MOVEMENT**2)
    trend = Trend(float(bervs.mean()), float(error))
    if line_width > NARROWEST:
        reason = f"The stellar lines are about {line_width / 1e3:.0f} km/s wide"
    else:
        reason = "The spectrograph is not stabilised"
    finding = note(
        "response_learnt",
        f"{reason} and there is no blaze file, so the blaze could cause a trend of RV with BERV.",
        era=era.name,
        action=f"The blaze was estimated from {len(exposures)} exposures, and divided out.",
        explanation=f"The remaining trend is uncertain by {1e3 * error:.2g} m/s per km/s of BERV, "
        "and rv_err includes that.",
        advice="If you have the blaze files, put them beside the spectra.",
    )
    return era.with_recipe(response=learnt.response, trend=trend), [finding]
