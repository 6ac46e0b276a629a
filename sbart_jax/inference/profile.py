"""An exposure's log-likelihood as a table over the velocity alone, which a `Series` stores."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..core.newton import Status
from ..model.profiles import Samples, make_profiles
from ..support.settings import Settings
from .estimate import Batch
from .lockstep import Search, run_searches
from .map_fit import Gaussian, log_density
from .surrogate import Surrogate, build_surrogate

Curve = Callable[[np.ndarray], np.ndarray]

_CELLS = (16, 32, 64, 128, 256, 512, 1024)
_RESAMPLING = 0.1  # The spline may add this fraction of the interpolant's tolerance.
_REACH, _KERNEL_REACH = 8.0, 12.0  # standard deviations


def keep(batch: Batch, settings: Settings) -> list[Samples | None]:
    """Tabulate each exposure's log-likelihood.

    An exposure gets None if its MAP fit failed, or if no interpolant meets the tolerance.
    """
    tolerance = settings.surrogate_tolerance
    profiles: list[Samples | None] = [None] * len(batch.gaussians)
    searches: list[Search[Surrogate | None] | None] = [None] * len(batch.gaussians)
    for row, gaussian in enumerate(batch.gaussians):
        if gaussian.status != Status.CONVERGED:
            continue
        if mixture := batch.mixture(row):
            profiles[row] = sampled(mixture.log_density, *mixture.span(), tolerance)
        else:
            searches[row] = _interpolate_along_ridge(gaussian, batch.limits(row), tolerance)
    interpolants = run_searches(batch.compute, log_density, batch.posterior, searches)
    for row, interpolant in enumerate(interpolants):
        if interpolant is not None:
            low, high = float(interpolant.low[0]), float(interpolant.high[0])
            curve = np.polynomial.Chebyshev(interpolant.coefficients, (low, high))
            profiles[row] = sampled(curve, low, high, tolerance)
    return profiles


def _interpolate_along_ridge(
    gaussian: Gaussian, limits: np.ndarray, tolerance: float
) -> Search[Surrogate | None]:
    """Interpolate in the velocity, while the other parameters follow their conditional means.

    For a Gaussian posterior, that is the same as marginalising them.
    """
    mean, covariance = np.asarray(gaussian.mean), np.asarray(gaussian.covariance)
    ridge, sigma = covariance[0] / covariance[0, 0], np.sqrt(covariance[0, :1])
    search = build_surrogate(mean[:1], sigma, limits[:, :1], np.zeros(1, bool), tolerance)
    values = None
    while True:
        try:
            rv = search.send(values)
        except StopIteration as finished:
            return finished.value
        values = yield mean + ridge * (rv - mean[0])


def sampled(curve: Curve, low: float, high: float, tolerance: float) -> Samples:
    """Tabulate a curve so finely that a spline adds little to an error of `tolerance` nats."""
    from scipy.interpolate import CubicSpline

    for cells in _CELLS:
        x = np.linspace(low, high, 2 * cells + 1)
        values = curve(x)
        if np.abs(CubicSpline(x[::2], values[::2])(x) - values).max() < _RESAMPLING * tolerance:
            break
    return Samples(low, high, values[::2])


def gaussian_samples(mean: float, sigma: float) -> Samples:
    """Tabulate a Gaussian log-likelihood."""
    z = np.linspace(-_REACH, _REACH, _CELLS[0] + 1)
    return Samples(mean - _REACH * sigma, mean + _REACH * sigma, -(z**2) / 2)


def blurred(samples: Samples, sigma: float, tolerance: float) -> Samples:
    """Convolve the likelihood with a Gaussian error of `sigma` m/s, such as that of the drift."""
    from scipy.special import logsumexp

    (low,), (step,), (pieces,), (mean,), (width,) = make_profiles([samples])
    if sigma < 1e-4 * width:
        return samples

    def curve(rv: Float[np.ndarray, " points"]) -> np.ndarray:
        first = np.maximum(rv - _KERNEL_REACH * sigma, low - _REACH * width)
        last = np.minimum(rv + _KERNEL_REACH * sigma, samples.high + _REACH * width)
        true = np.linspace(first, last, max(2 * len(pieces), 200))
        cell = np.clip((true - low) // step, -1, len(pieces) - 2).astype(int)
        x = (true - low) / step - np.maximum(cell, 0)
        values = np.polynomial.polynomial.polyval(x, pieces.T[:, cell + 1], tensor=False)
        return logsumexp(values - ((true - rv) / sigma) ** 2 / 2, axis=0) + np.log(last - first)

    below, above = (math.hypot(end - mean, _REACH * sigma) for end in (low, samples.high))
    return sampled(curve, float(mean - below), float(mean + above), tolerance)
