"""Moving an exposure's RV search window when the best RV does not lie well inside it.

The window is centred on the first pass's RV. The final template can give a different RV, for
example when the first template was noisy or the line shapes vary.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..core.placement import Spectrum
from .era import Era
from .first_pass import WIDE_HALF_WINDOW
from .fit import DeviceTemplate, Fit, Setup, fit_exposures
from .measurement import Measurement

_MARGIN = 5.0  # σ. An edge this far from the peak cuts off a negligible part of the posterior.


def fit_inside_window(
    era: Era, spectra: Spectrum, template: DeviceTemplate, setups: Sequence[Setup]
) -> tuple[Fit, list[Setup]]:
    """Fit a batch, moving the windows where necessary. Return the fit and its final setups.

    An RV that lies beyond the window is first located in a much wider one. The final fit is then
    centred on it, so that the continuum and the outliers are judged at the right RV.
    """
    fit = fit_exposures(era, spectra, template, setups)
    found = fit.measurements
    lost = [not math.isfinite(each.rv) for each in found]
    if any(lost):
        wide = max(WIDE_HALF_WINDOW, era.recipe.line_width / 2)
        widened = [
            setup._replace(half_window=max(wide, 2 * setup.half_window)) if is_lost else setup
            for setup, is_lost in zip(setups, lost, strict=True)
        ]
        found = fit_exposures(era, spectra, template, widened).measurements

    final, moved = list(setups), False
    for row, (setup, each) in enumerate(zip(setups, found, strict=True)):
        if math.isfinite(each.rv) and (lost[row] or _is_near_edge(setup, each)):
            final[row], moved = _centred(setup, each), True
    return (fit_exposures(era, spectra, template, final) if moved else fit), final


def _is_near_edge(setup: Setup, found: Measurement) -> bool:
    """Return whether an edge cuts the posterior, and moving the window would help."""
    margin = min(_MARGIN * found.rv_err, setup.half_window / 2)
    return abs(found.rv - setup.rv) > setup.half_window - margin


def _centred(setup: Setup, found: Measurement) -> Setup:
    return setup._replace(
        rv=found.rv,
        half_window=max(setup.half_window, _MARGIN * found.rv_err),
        known={**setup.known, "rv": np.float64(found.rv)},
    )
