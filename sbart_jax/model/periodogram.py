"""Periodograms of RVs from which a model has been removed, and their false-alarm probabilities.

Astropy's Lomb-Scargle periodogram of the residuals finds the peaks. It refits only a constant, so
it understates a signal that offsets or other planets have partly absorbed. With 20 RVs and one
fitted planet, it could hardly ever detect a second. So the highest powers are computed again with
the whole model refitted (Baluev 2008, MNRAS 385, 1279).
"""

import math
from typing import Any, NamedTuple

import numpy as np

OVERSAMPLING = 8  # Frequencies per 1 / time span. A peak's top is then missed by under 1.3%.
RIVAL_LOG_ODDS = math.log(100)  # A peak with over 1% of the best one's probability is a rival.
_HIGHEST_POWER = 1 - 1e-12
_REFITTED_POWERS = 600  # About a hundred peaks.
_FEW_CYCLES = 10
# With few and precise RVs, the last 1% of a peak's height decides whether it is significant.
_ZOOMED_PEAKS, _ZOOMS = 20, 3
_LEAST_REDUCED_CHI2 = 0.01  # Residuals below a tenth of the errors are no measure of the noise.


class Periodogram(NamedTuple):
    """The share of χ² that a sinusoid removes, at evenly spaced frequencies.

    Attributes:
        frequency: In 1/day.
        power: From 0 to 1. The highest peaks have the power of their tops, between frequencies.
        freedom: The degrees of freedom of the fit without the sinusoid.
        time_scatter: The weighted standard deviation of the dates, in days.
    """

    frequency: np.ndarray
    power: np.ndarray
    freedom: int
    time_scatter: float

    def log_likelihood(self) -> np.ndarray:
        """Return the gain in ln L at each frequency, with the scale of the noise refitted."""
        return -self.freedom / 2 * np.log1p(-self.power)

    def log_probability(self) -> np.ndarray:
        """Return ln L plus the log of a peak's share in a log-uniform prior on the period."""
        return self.log_likelihood() - np.log(self.frequency)

    def fap(self, power: float, bandwidth: float | None = None) -> float:
        """Return the false-alarm probability (FAP): the chance of so high a peak in white noise.

        Args:
            power: The height of the peak.
            bandwidth: The range of frequencies searched, in 1/day. By default it is the whole
                periodogram, and 0 stands for a single frequency.
        """
        from astropy.timeseries import LombScargle

        if self.freedom < 3:
            return 1.0
        if bandwidth is None:
            bandwidth = self.frequency[-1] - self.frequency[0]
        # Baluev's formula needs only the scatter of the dates and the degrees of freedom. Astropy
        # takes both from a series, so it is given one that has ours.
        dates = np.arange(self.freedom + 1.0)
        dates *= self.time_scatter / dates.std()
        fap = LombScargle(dates, dates).false_alarm_probability(
            power, method="baluev", minimum_frequency=0, maximum_frequency=bandwidth
        )
        return float(fap)

    def level(self, fap: float) -> float:
        """Return the power that has this FAP, or 1 if there are too few points to reach it."""
        from scipy.optimize import brentq

        if self.fap(_HIGHEST_POWER) > fap:
            return 1.0
        return brentq(lambda power: self.fap(power) - fap, 0, _HIGHEST_POWER)

    def peaks(self) -> np.ndarray:
        """Return the indices of the local maxima, with the most probable first."""
        found = _local_maxima(self.power)
        return found[np.argsort(-self.log_probability()[found])]

    def period_range(self, peak: int | np.integer) -> tuple[float, float]:
        """Return the periods of the minima on both sides of a peak, with the shorter first."""
        last = len(self.power) - 1
        low, high = max(int(peak) - 1, 0), min(int(peak) + 1, last)
        while low > 0 and self.power[low - 1] < self.power[low]:
            low -= 1
        while high < last and self.power[high + 1] < self.power[high]:
            high += 1
        return 1 / self.frequency[high], 1 / self.frequency[low]


def frequency_grid(time: np.ndarray, shortest: float, longest: float) -> np.ndarray:
    """Return even frequencies that resolve every peak between two periods in days."""
    count = math.ceil(OVERSAMPLING * np.ptp(time) * (1 / shortest - 1 / longest))
    return np.linspace(1 / longest, 1 / shortest, max(count, OVERSAMPLING) + 1)


def periodogram(
    time: np.ndarray,
    values: np.ndarray,
    sigma: np.ndarray,
    design: np.ndarray,
    frequency: np.ndarray,
    regressors: np.ndarray | None = None,
) -> Periodogram:
    """Fit a sinusoid together with a linear model at each frequency.

    Args:
        time: (points,) in days.
        values: (points,) RVs, or the values of an indicator.
        sigma: (points,) errors. Their common scale is refitted, down to a tenth.
        design: (points, columns), whose coefficients are free. It must span a constant.
        frequency: Evenly spaced, in 1/day.
        regressors: (points, columns), whose coefficients have unit Gaussian priors.
    """
    from astropy.timeseries import LombScargle

    time = time - np.average(time, weights=sigma**-2)
    fit = linear_fit(values, sigma, design, regressors)
    freedom, chi2 = len(fit.residual) - fit.basis.shape[1], fit.residual @ fit.residual
    total = max(chi2, _LEAST_REDUCED_CHI2 * max(freedom, 1))

    def refitted_power(trials: np.ndarray) -> np.ndarray:
        removed = fit.chi2_removed(fit.sinusoids(2 * np.pi * np.outer(trials, time)))
        return np.clip(removed / total, 0, _HIGHEST_POWER).reshape(trials.shape)

    residuals = LombScargle(time, fit.residual[: len(time)] * sigma, sigma)
    power = _power(residuals, frequency) * chi2 / total
    # Offsets and trends absorb most of a signal that has only a few cycles.
    chosen = frequency * np.ptp(time) < _FEW_CYCLES
    chosen[np.argsort(power)[-_REFITTED_POWERS:]] = True
    power[chosen] = refitted_power(frequency[chosen])

    peaks = _local_maxima(power)
    peaks = peaks[np.argsort(power[peaks])[-_ZOOMED_PEAKS:]]
    tops, steps = frequency[peaks], (frequency[1] - frequency[0]) * np.linspace(-0.5, 0.5, 9)
    for zoom in range(_ZOOMS):
        trials = refitted_power(tops[:, None] + steps / 8**zoom)
        tops, power[peaks] = tops + steps[trials.argmax(axis=1)] / 8**zoom, trials.max(axis=1)
    return Periodogram(frequency, power, freedom, math.sqrt(np.average(time**2, weights=sigma**-2)))


class LinearFit(NamedTuple):
    """A least-squares fit in units of the errors. Each regressor's prior adds a row to the data.

    Attributes:
        basis: (rows, columns), an orthonormal basis of the model.
        residual: (rows,) what the model leaves of the data.
        sigma: (points,) the errors of the data.
    """

    basis: np.ndarray
    residual: np.ndarray
    sigma: np.ndarray

    def sinusoids(self, angle: np.ndarray) -> np.ndarray:
        """Return what the model leaves of cos and sin of (n, points) angles, as (n, 2, rows)."""
        waves = np.stack([np.cos(angle), np.sin(angle)], axis=1) / self.sigma
        waves = np.pad(waves, ((0, 0), (0, 0), (0, len(self.residual) - len(self.sigma))))
        return waves - waves @ self.basis @ self.basis.T

    def chi2_removed(self, sinusoids: np.ndarray) -> np.ndarray:
        """Return the drop in χ² when each of the `sinusoids` is added to the model."""
        # The floor keeps a sinusoid that the model already holds from fitting rounding errors.
        gram = sinusoids @ sinusoids.mT + 1e-9 * np.sum(self.sigma**-2) * np.eye(2)
        overlap = sinusoids @ self.residual
        return np.vecdot(overlap, np.linalg.solve(gram, overlap[..., None])[..., 0])


def linear_fit(
    values: np.ndarray, sigma: np.ndarray, design: np.ndarray, regressors: np.ndarray | None
) -> LinearFit:
    """Fit a linear model. The arguments are those of `periodogram`."""
    from scipy.linalg import orth

    if regressors is None:
        regressors = np.zeros((len(values), 0))
    free, priors = design.shape[1], regressors.shape[1]
    whitened = np.hstack([design, regressors]) / sigma[:, None]
    matrix = np.vstack([whitened, np.eye(priors, free + priors, free)])
    basis = orth(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300), rcond=1e-9)
    data = np.pad(values / sigma, (0, priors))
    return LinearFit(basis, data - basis @ (basis.T @ data), sigma)


def window_function(time: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Return the periodogram of the dates alone, which is 1 where all have the same phase."""
    from astropy.timeseries import LombScargle

    window = LombScargle(time - time.mean(), np.ones(len(time)), fit_mean=False, center_data=False)
    return _power(window, frequency)


def _local_maxima(power: np.ndarray) -> np.ndarray:
    padded = np.pad(power, 1, constant_values=-1)
    return np.flatnonzero((power > padded[:-2]) & (power >= padded[2:]))


def _power(lomb_scargle: Any, frequency: np.ndarray) -> np.ndarray:
    # The power is 0/0 for constant values, and where all dates have the same phase.
    with np.errstate(all="ignore"):
        power = lomb_scargle.power(frequency, method="fast", assume_regular_frequency=True)
    return np.clip(np.nan_to_num(power), 0, _HIGHEST_POWER)
