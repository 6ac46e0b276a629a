"""The prior on the template: a smoothness penalty, with a strength that calibrates the RV errors.

The prior acts as a filter, which passes the share g of each frequency k. Let p be the power of the
unsmoothed template there, in units of its noise. Up to a common factor, an RV's score then has

    variance = Σ k² g² p        curvature = Σ k² g (p − 1)

The posterior's width is right if these are equal, which they are for a star drawn from the prior.
A real star has less power than the prior just below the filter's cutoff. With the strength that
`run` chooses, a few spectra of S/N 10 would thus get errors that are about 5% too small.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, cholesky_banded, solveh_banded

from ..template.regularisation import PROBE_REGULARISATION, gain, power_spectra
from ..template.smooth import knot_weight
from ..template.template import Template

_FOURTH_DIFFERENCE = (1, -4, 6, -4, 1)
# The template is about 1, so a coefficient that no data constrain has the prior 1 ± 1.
_COEFFICIENT_PRECISION = 1.0
_LEAST_RIDGE = 1e-10  # Of the smoothness penalty: it bounds the condition number of M in gaps.
# The factors on the strength that are tried. The last lowers the cutoff frequency by a third.
_FACTORS = 2 ** np.arange(0, 5.1, 0.25)
_TOLERANCE = 1.01  # of the variance over the curvature, which is 0.5% in the errors


class TemplatePrior(NamedTuple):
    """The Gaussian prior on a template's coefficients, whose mean is 1.

    Attributes:
        band: (orders, 5, knots), the band of the precision matrix P.
        log_determinant: (orders,), ln|P|.
    """

    band: Any
    log_determinant: Any


def smoothness_prior(penalty: Float[np.ndarray, "orders knots"]) -> TemplatePrior:
    """Build the prior whose precision on the fourth difference from each knot is `penalty`."""
    band = _penalty_band(penalty)
    diagonals = np.array([cholesky_banded(one, lower=True)[0] for one in band])
    return TemplatePrior(band, 2 * np.log(diagonals).sum(axis=1))


def calibrated_prior(template: Template, rows: np.ndarray) -> TemplatePrior:
    """Return the prior of a smooth template's orders `rows`, strengthened as far as is needed."""
    fit = template.fit
    assert fit is not None, "only a smooth template has a prior"
    regularisation, density = fit.regularisation[rows], fit.density[rows].astype(float)
    coefficients = np.asarray(template.curve.coefficients, float)[rows]

    # Undo the template's smoothing, which needs only its normal matrix.
    weak = _penalty_band(PROBE_REGULARISATION * density)
    released = _penalty_band(regularisation[:, None] * density) - weak
    unsmoothed = coefficients.copy()
    for order, data_band in enumerate(fit.band[rows]):
        right = blas.dsbmv(4, 1.0, released[order], coefficients[order], lower=True)
        matrix = weak[order] + np.pad(data_band, ((0, 1), (0, 0)))
        unsmoothed[order] += solveh_banded(matrix, right, lower=True)
    known = np.isfinite(np.asarray(template.curve.variance)[rows])
    power, segments = power_spectra(unsmoothed, known, knot_weight(fit.band[rows]))
    factor = calibrating_factor(power, segments, regularisation)
    return smoothness_prior(factor * regularisation[:, None] * density)


def calibrating_factor(
    power: Float[np.ndarray, "orders frequencies"], segments: np.ndarray, regularisation: np.ndarray
) -> float:
    """Return the least factor on the (orders,) strengths at which the errors are not too small.

    `power` is summed over the (orders,) numbers of `segments`, as `power_spectra` gives it.
    """
    frequency = np.linspace(0, np.pi, power.shape[1])
    for factor in _FACTORS:
        passed = gain(factor * regularisation)
        variance = np.sum(frequency**2 * passed**2 * power)
        curvature = np.sum(frequency**2 * passed * (power - segments[:, None]))
        if variance <= _TOLERANCE * curvature:
            break
    return float(factor)


def _penalty_band(penalty: np.ndarray) -> np.ndarray:
    orders, knots = penalty.shape
    band = np.zeros((orders, 5, knots))
    for first, left in enumerate(_FOURTH_DIFFERENCE):
        for offset, right in enumerate(_FOURTH_DIFFERENCE[first:]):
            band[:, offset, first : first + knots - 4] += left * right * penalty[:, :-4]
    band[:, 0] += np.maximum(_COEFFICIENT_PRECISION, _LEAST_RIDGE * penalty)
    return band
