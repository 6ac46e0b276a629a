"""Bayesian linear regression of an RV series on activity regressors.

    rv = offset + sinusoid + Matérn process + offset per night + white noise + regressors · β

The coefficients β share one Gaussian prior. The other terms stand for planets and for whatever
else the regressors do not trace, so that the regressors do not absorb those signals. The marginal
likelihood (the evidence) sets the size of every term.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# These limit the work. A series of more than `_POINTS` exposures is binned within nights.
# Stretches of `_STRETCH` points are treated as independent, except that they share β.
_POINTS, _STRETCH, _SEARCHED_STRETCHES = 480, 96, 5
# The width of β's prior has a log-uniform prior on this grid, in units of the RV scatter.
_WIDTHS = np.geomspace(1e-3, 2, 45)
_STEPS, _LEAST_RISE = (1.2, 0.4), 0.02  # the search's steps in e-folds, and least gain in ln Z
_HIGHEST_FREQUENCY = 2.0  # 1/day: very few planets are faster


class Points(NamedTuple):
    """The RVs of one era in m/s, in order of time, with their regressors.

    The regressors have the shape (points, regressors), and a variance of about 1.
    """

    bjd: np.ndarray
    night: np.ndarray
    rv: np.ndarray
    rv_err: np.ndarray
    regressors: np.ndarray

    def where(self, chosen: np.ndarray) -> "Points":
        """Return the chosen points."""
        return Points(*(values[chosen] for values in self))


class RegressionFit(NamedTuple):
    """The posterior of the coefficients β, under the noise model of the highest evidence.

    Attributes:
        mean: (regressors,), the posterior mean in m/s.
        covariance: (regressors, regressors), the posterior covariance.
        log_evidence: ln Z, up to a constant that depends only on the RVs.
        noise: The six hyperparameters. The first is ln of the Matérn time scale in days. The next
            four are ln of the amplitudes (m/s) of the process, the offsets per night, the white
            noise and the sinusoid. The last is the sinusoid's frequency in 1/day.
    """

    mean: np.ndarray
    covariance: np.ndarray
    log_evidence: float
    noise: np.ndarray


def fit(
    points: Points, start: RegressionFit | None = None, *, afresh: bool = True
) -> RegressionFit:
    """Fit the regression, and choose the hyperparameters that maximise the evidence.

    The search starts from the hyperparameters of `start`, if that is given. With `afresh`, it also
    starts from a set of general guesses.
    """
    points = _binned(points._replace(rv=points.rv - np.median(points.rv)))
    count = len(points.rv)
    parts = np.array_split(np.arange(count), -(-count // _STRETCH))
    stretches = [_Stretch(points.where(rows)) for rows in parts]
    searched = stretches[:: -(-len(stretches) // _SEARCHED_STRETCHES)]
    error = np.median(points.rv_err)
    scatter, span = np.hypot(points.rv.std(), error), max(np.ptp(points.bjd), 1)
    # Amplitudes under a tenth of the errors do not matter. Time scales under 0.02 d act as noise.
    limits = np.log([[0.02, *[error / 10] * 4], [3 * span, *[10 * scatter] * 4]])
    limits = np.column_stack([limits, [0, _HIGHEST_FREQUENCY]])
    resolution = 1 / max(1, *(np.ptp(each.bjd) for each in searched))
    axes = np.diag([1, 1, 1, 1, 1, resolution / 10])

    def evidence(noise: np.ndarray) -> float:
        return _posterior(searched, noise, scatter).log_evidence

    def peak(guesses: np.ndarray, dimensions: int = 6) -> np.ndarray:
        return _maximise(evidence, max(guesses, key=evidence), axes[:dimensions], limits)

    peaks = [peak(start.noise[None])] if start else []
    if afresh:
        # The regressors may explain much or little, and each case can have a peak of its own.
        much, little = _guesses(span, max(scatter / 5, error)), _guesses(span, scatter)
        aperiodic = max(peak(much, 4), peak(little, 4), key=evidence)
        wave = _best_sinusoid(
            searched, _posterior(searched, aperiodic, scatter), resolution, scatter
        )
        for guesses in (aperiodic[None], much):
            peaks.append(peak(np.array([[*each[:4], *wave] for each in guesses])))
    return _posterior(stretches, max(peaks, key=evidence), scatter)


def _guesses(span: float, size: float) -> np.ndarray:
    """Return starting hyperparameters, whose sinusoid has a frequency of 0 and is an offset."""
    mostly_process = [[length, size, size / 5, size / 5] for length in np.geomspace(0.3, span, 4)]
    return np.pad(np.log([*mostly_process, [span, *[size / 2] * 3]]), ((0, 0), (0, 2)))


def _maximise(
    function: Callable, best: np.ndarray, axes: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Return a local maximum of a function, found by a compass search along the given axes."""
    best = np.clip(best, *limits)
    highest = function(best)
    for step in _STEPS:
        moves, failures = step * np.vstack([axes, -axes]), 0
        while failures < len(moves):
            trial = np.clip(best + moves[0], *limits)
            if (value := function(trial)) > highest + _LEAST_RISE:
                best, highest, failures = trial, value, 0
            else:
                moves, failures = np.roll(moves, 1, axis=0), failures + 1
    return best


def _best_sinusoid(
    stretches: list["_Stretch"], found: RegressionFit, resolution: float, scatter: float
) -> tuple[float, float]:
    """Return ln of the amplitude, and the frequency, of the sinusoid that adds most evidence."""
    frequencies = np.arange(resolution / 2, _HIGHEST_FREQUENCY, resolution / 4)
    sizes = scatter * np.geomspace(0.02, 1, 6)[:, None]
    gains = np.zeros((len(sizes), len(frequencies)))
    prior = np.sum(found.mean**2 + found.covariance.diagonal()) / max(len(found.mean), 1)
    for each in stretches:
        regressors, rv = each.columns[:, 1:-1], each.columns[:, -1]
        free = prior * regressors @ regressors.T + (10 * scatter) ** 2
        inverse = np.linalg.inv(each.covariance(found.noise) + free)
        for part in np.array_split(np.arange(len(frequencies)), len(frequencies) // 2000 + 1):
            waves = each.waves(frequencies[part, None])
            weighted = waves @ inverse
            (cc, cs), (_, ss) = np.einsum("afn,bfn->abf", weighted, waves)
            (c, s), cc, ss = weighted @ rv, cc + sizes**-2, ss + sizes**-2
            determinant = cc * ss - cs**2
            gains[:, part] += (ss * c**2 + cc * s**2 - 2 * cs * c * s) / determinant
            gains[:, part] -= np.log(determinant * sizes**4)
    size, frequency = np.unravel_index(gains.argmax(), gains.shape)
    return np.log(sizes[size, 0]), frequencies[frequency]


def matern(bjd: np.ndarray, length: float) -> np.ndarray:
    """Return the correlation matrix of a Matérn-3/2 process with a time scale of `length` days."""
    lag = np.abs(bjd[:, None] - bjd) * (np.sqrt(3) / length)
    return (1 + lag) * np.exp(-np.minimum(lag, 40))  # Numbers that underflow are slow.


class _Stretch:
    """Consecutive points, whose covariance matrix is small enough to be solved directly."""

    def __init__(self, points: Points) -> None:
        self.bjd = points.bjd
        self.same_night = points.night[:, None] == points.night
        self.variance = points.rv_err**2
        self.columns = np.column_stack([np.ones(len(points.rv)), points.regressors, points.rv])

    def waves(self, frequency: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * frequency * (self.bjd - self.bjd[0])
        return np.array([np.cos(angle), np.sin(angle)])

    def covariance(self, noise: np.ndarray) -> np.ndarray:
        length, process, nightly, white, wave = np.exp(noise[:5])
        waves = wave * self.waves(noise[5])
        covariance = process**2 * matern(self.bjd, length) + nightly**2 * self.same_night
        return covariance + waves.T @ waves + np.diag(self.variance + white**2)

    def products(self, noise: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the Gram matrix of the regressors and the RVs, and ln of the noise determinant.

        The offset is marginalised in both.
        """
        covariance = self.covariance(noise)
        products = self.columns.T @ np.linalg.solve(covariance, self.columns)
        offset = products[0, 0]
        rest = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / offset
        return rest, np.linalg.slogdet(covariance)[1] + np.log(offset)


def _posterior(stretches: list[_Stretch], noise: np.ndarray, scatter: float) -> RegressionFit:
    """Return the posterior of β for given hyperparameters, marginalised over its prior width."""
    parts = zip(*(stretch.products(noise) for stretch in stretches), strict=True)
    products, log_determinant = (np.sum(part, axis=0) for part in parts)
    information, axes = np.linalg.eigh(products[:-1, :-1])
    score, prior = products[-1, :-1] @ axes, (scatter * _WIDTHS[:, None]) ** 2
    variance = 1 / (np.maximum(information, 0) + 1 / prior)
    gains = (variance * score**2 + np.log(variance / prior)).sum(axis=1) / 2
    weights = np.exp(gains - gains.max())
    log_evidence = gains.max() + np.log(weights.mean()) - (products[-1, -1] + log_determinant) / 2
    weights /= weights.sum()
    mean = weights @ (variance * score)
    spread = variance * score - mean
    covariance = np.diag(weights @ variance) + weights * spread.T @ spread
    return RegressionFit(axes @ mean, axes @ covariance @ axes.T, log_evidence, noise)


def _binned(points: Points) -> Points:
    """Bin consecutive points within each night, so that about `_POINTS` remain."""
    size = -(-len(points.rv) // _POINTS)
    if size == 1:
        return points
    place = np.arange(len(points.rv)) - np.searchsorted(points.night, points.night)
    firsts, weight = np.flatnonzero(place % size == 0), points.rv_err**-2
    total = np.add.reduceat(weight, firsts)
    bjd, rv, regressors = (
        (np.add.reduceat(weight * values.T, firsts, axis=-1) / total).T
        for values in (points.bjd, points.rv, points.regressors)
    )
    return Points(bjd, points.night[firsts], rv, total**-0.5, regressors)
