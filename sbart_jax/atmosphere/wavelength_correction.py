"""The error of an exposure's wavelength scale, fitted to the shifts of its lines.

With x the position in order o, the error is a velocity

    d(o, x) = Σₖ aₒₖ Pₖ(x),

where the Pₖ are Legendre polynomials. Telluric lines are shifted by d, and stellar lines by v + d,
where v is the star's RV. Only the telluric lines can therefore fix the zero point, but the stellar
lines show how the orders move against each other, also where there are no telluric lines.

The Gaussian prior on a has three parts: one shift of all orders, a distortion that varies smoothly
from order to order, and a distortion of each order alone. The marginal likelihood chooses the
amplitudes of the two distortions.
"""

import math
from collections.abc import Collection
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from ..spectra.pixels import Pixels
from ..support.constants import log_factor
from .fit import WIDE_SHIFT_PRIOR
from .line_shifts import LineShifts

_DEGREE = 3  # The pipelines of slit spectrographs fit polynomials, and leave errors of that form.
_AMPLITUDES = (0.0, 30.0, 100.0, 300.0, 1000.0)  # m/s
_CORRELATION_LENGTH = 0.25  # of the number of orders
_LEAST_LOG_BAYES_FACTOR = 5.0  # "strong" on Jeffreys's scale
_RV_PRIOR = 1e4  # m/s
_LINE_POSITION_ERROR = 30.0  # m/s in one segment, from the line list and the pressure shifts
_OUTLIER = 3.0  # σ at which a segment has half its weight


class WavelengthCorrection(NamedTuple):
    """The velocity by which an exposure's wavelengths are too long, by its telluric lines.

    Attributes:
        coefficients: (orders, terms) in m/s, of Legendre polynomials along each order. It is
            (1, 1) if all orders move together.
        drift: The mean of the correction in m/s, weighted as the stellar lines weight the RV.
        drift_err: The error of `drift` in m/s, without the wind.
    """

    coefficients: np.ndarray
    drift: float
    drift_err: float

    @staticmethod
    def uniform(drift: float, drift_err: float) -> "WavelengthCorrection":
        """Return the correction that moves all orders by `drift` m/s."""
        return WavelengthCorrection(np.full((1, 1), drift), drift, drift_err)

    @property
    def is_by_order(self) -> bool:
        """Whether the orders move separately."""
        return self.coefficients.size > 1

    def at(self, position: np.ndarray) -> np.ndarray:
        """Return the correction in m/s at (orders, n) or (n,) positions between −1 and 1."""
        basis = legvander(position, self.coefficients.shape[1] - 1)
        return (basis @ self.coefficients[..., None])[..., 0]

    def log_factor(self, pixels: int) -> np.ndarray:
        """Return what must be subtracted from the ln λ of orders with this many pixels."""
        return np.asarray(log_factor(self.at(np.linspace(-1, 1, pixels))))

    def applied(self, pixels: Pixels) -> Pixels:
        """Return the exposure with corrected wavelengths."""
        excess = self.log_factor(pixels.flux.shape[1])
        return pixels._replace(log_wavelength=pixels.log_wavelength - excess)


def is_distorted(corrections: Collection[WavelengthCorrection]) -> bool:
    """Return whether an instrument's orders move separately, as a third of its exposures show."""
    return 3 * sum(each.is_by_order for each in corrections) >= max(len(corrections), 1)


def fit_correction(
    telluric: LineShifts, stellar: LineShifts, *, use_star: bool = True, distorted: bool = False
) -> WavelengthCorrection:
    """Fit the correction to shifts that are measured on the uncorrected wavelengths.

    Without `use_star`, the stellar lines serve only to weight `drift`. That suits a template whose
    own orders are displaced. The orders get one common shift unless this exposure shows clearly
    that they move separately, or unless the instrument is already known to be `distorted`.
    """
    orders = len(telluric.shift)
    telluric = telluric._replace(error=np.hypot(telluric.error, _LINE_POSITION_ERROR))
    stellar = stellar._replace(shift=stellar.shift - weighted_shift(stellar))
    groups = [_Segments(telluric, is_stellar=False), _Segments(stellar, is_stellar=True)]
    fitted = groups if use_star else groups[:1]

    # Outliers are judged under a loose prior, so that a real distortion is not taken for one.
    loose = _prior_covariance(orders, smooth=300.0, separate=100.0)
    for _ in range(3):
        mean = _posterior(*_normal_equations(fitted), loose).mean
        for group in fitted:
            group.reweight(mean)

    gram, score = _normal_equations(fitted)
    rigid, *alternatives = (
        _posterior(gram, score, _prior_covariance(orders, smooth, separate))
        for smooth, separate in product(_AMPLITUDES, repeat=2)
    )
    best = max(alternatives, key=lambda posterior: posterior.log_evidence)
    if not distorted and best.log_evidence < rigid.log_evidence + _LEAST_LOG_BAYES_FACTOR:
        return WavelengthCorrection.uniform(float(rigid.mean[0]), math.sqrt(rigid.covariance[0, 0]))
    # An order without telluric lines enters the error with the scatter of the other orders.
    weighting = groups[1] if groups[1].weight.any() else groups[0]
    average = weighting.mean_basis()
    return WavelengthCorrection(
        coefficients=best.mean[:-1].reshape(orders, -1),
        drift=float(average @ best.mean[:-1]),
        drift_err=math.sqrt(average @ best.covariance[:-1, :-1] @ average),
    )


def weighted_shift(lines: LineShifts) -> float:
    """Return the weighted mean shift of all segments in m/s, or 0 if none has lines."""
    weight = lines.error**-2
    return float((weight * lines.shift).sum() / weight.sum()) if weight.any() else 0.0


class _Segments:
    """One set of line shifts as a linear model. The parameters are a, flattened, and then v."""

    def __init__(self, lines: LineShifts, *, is_stellar: bool) -> None:
        self.lines, self.is_stellar = lines, is_stellar
        self.basis = legvander(lines.position, _DEGREE)
        self.weight = lines.error**-2

    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gram matrix and the score at zero."""
        orders, _, terms = self.basis.shape
        weighted = self.basis * self.weight[..., None]
        gram = np.zeros((orders * terms + 1, orders * terms + 1))
        index = np.arange(orders * terms).reshape(orders, terms)
        gram[index[:, :, None], index[:, None, :]] = weighted.swapaxes(1, 2) @ self.basis
        score = np.append((weighted * self.lines.shift[..., None]).sum(axis=1), 0.0)
        if self.is_stellar:
            gram[-1] = gram[:, -1] = np.append(weighted.sum(axis=1), self.weight.sum())
            score[-1] = (self.weight * self.lines.shift).sum()
        return gram, score

    def reweight(self, parameters: np.ndarray) -> None:
        """Enlarge the errors to match the scatter about a fit, and down-weight its outliers."""
        model = (self.basis @ parameters[:-1].reshape(len(self.basis), -1, 1))[..., 0]
        if self.is_stellar:
            model += parameters[-1]
        shift, error, _ = self.lines
        if (measured := np.isfinite(error)).any():
            residual = (shift - model) / error
            scale = max(1.4826 * np.median(np.abs(residual[measured])), 1.0)
            self.weight = error**-2 / (scale**2 + (residual / _OUTLIER) ** 2)

    def mean_basis(self) -> np.ndarray:
        """Return the vector whose product with a is the weighted mean of d over the segments."""
        return (self.basis * self.weight[..., None]).sum(axis=1).ravel() / self.weight.sum()


class _LinearFit(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    log_evidence: float


def _normal_equations(groups: list[_Segments]) -> tuple[np.ndarray, np.ndarray]:
    equations = [group.normal_equations() for group in groups]
    return np.sum([e[0] for e in equations], axis=0), np.sum([e[1] for e in equations], axis=0)


def _prior_covariance(orders: int, smooth: float, separate: float) -> np.ndarray:
    """Return the prior of a and v, given the amplitudes of the two distortions in m/s."""
    distance = np.subtract.outer(np.arange(orders), np.arange(orders))
    between_orders = smooth**2 * np.exp(-0.5 * (distance / (_CORRELATION_LENGTH * orders)) ** 2)
    between_orders += separate**2 * np.eye(orders)
    covariance = np.pad(np.kron(between_orders, np.eye(_DEGREE + 1)), (0, 1))
    covariance[: -1 : _DEGREE + 1, : -1 : _DEGREE + 1] += WIDE_SHIFT_PRIOR**2
    covariance[-1, -1] = _RV_PRIOR**2
    return covariance


def _posterior(gram: np.ndarray, score: np.ndarray, prior: np.ndarray) -> _LinearFit:
    """Solve a linear Gaussian model in a form that allows a singular prior covariance."""
    matrix = np.eye(len(prior)) + prior @ gram
    covariance = np.linalg.solve(matrix, prior)
    mean = covariance @ score
    return _LinearFit(mean, covariance, (score @ mean - np.linalg.slogdet(matrix)[1]) / 2)
