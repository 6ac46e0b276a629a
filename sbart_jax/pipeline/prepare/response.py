"""Learning the detector's response, for a star with broad lines and spectra without a blaze.

A template that holds the response carries it along as BERV moves the star. Narrow lines outweigh
that, but broad ones are no steeper than its ripples.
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

NARROWEST = 14e3  # m/s: lines at least this wide need the response
_MOST_EXPOSURES, _FEWEST_EXPOSURES = 16, 3
_LEAST_MOVEMENT = 2e3  # m/s


def with_learnt_response(
    era: Era, candidates: Sequence[int], seed: Frame, line_width: float
) -> tuple[Era, list[Finding]]:
    """The era as it is, if the star stays in one place on the detector."""
    by_berv = sorted(candidates, key=lambda index: era.metas[index].berv)
    spread = np.unique(np.linspace(0, len(by_berv) - 1, _MOST_EXPOSURES).round().astype(int))
    pixel = SPEED_OF_LIGHT * seed.knots.step * seed.knots.size / era.shape[1]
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

    first_pass(era, seed, {by_berv[k]: () for k in spread}, take, add)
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
    finding = note(
        "response_learnt",
        f"the lines are about {line_width / 1e3:.0f} km/s wide and there is no blaze file.",
        era=era.name,
        action=f"The detector's response was learnt from {len(exposures)} exposures.",
        explanation=f"It leaves a trend with BERV uncertain by {1e3 * error:.2g} m/s for each "
        "km/s, as rv_err allows.",
    )
    return era.with_recipe(response=learnt.response, trend=trend), [finding]
