"""Narrow the period ranges of `keplerian_model` to their best periodogram peaks."""

from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from ..support.log import log
from .periodogram import RIVAL_LOG_ODDS, Periodogram, frequency_grid, periodogram

_FAP = 0.01  # A range is narrowed only to a peak that is this significant within the range.
# numpyro calls a model many times, and each search and warning is needed once.
_searched: WeakKeyDictionary[Any, dict[tuple, np.ndarray]] = WeakKeyDictionary()


def narrow_to_best_peaks(series: Any, ranges: np.ndarray, trend: int, scores: bool) -> np.ndarray:
    """Return the (2,) or (planets, 2) `ranges`, each cut to its best peak if it is significant."""
    known, key = _searched.setdefault(series, {}), (ranges.tobytes(), trend, scores)
    if key not in known:
        known[key] = _search(series, ranges.reshape(-1, 2), trend, scores)
    return known[key].reshape(ranges.shape)


def _search(series: Any, ranges: np.ndarray, trend: int, scores: bool) -> np.ndarray:
    try:
        bjd, rv, rv_err = np.array(series.bjd), np.array(series.rv), np.array(series.rv_err)
    except jax.errors.TracerArrayConversionError:
        log.warning(
            "keplerian_model cannot search a series that is an argument of a jitted function, so "
            "a sampler may settle on a lesser peak. Give period ranges that hold one peak each, or "
            "attach the series with functools.partial."
        )
        return ranges
    time = bjd - bjd.mean()
    if not time.any():
        return ranges
    in_era = series.instrument[:, None] == np.unique(series.instrument)
    base = [in_era, time[:, None] ** np.arange(1, trend + 1)]
    # The jitter is not known yet. Taking the median error keeps a few points from dominating.
    sigma = np.hypot(rv_err, np.median(rv_err))
    regressors = None
    if scores:
        by_era = in_era[:, :, None] * np.array(series.scores)[:, None, :]
        regressors = np.median(rv_err) * by_era.reshape(len(rv), -1)

    sinusoids = [np.zeros((len(rv), 0))] * len(ranges)
    found: dict[int, Periodogram] = {}
    # In the second pass each planet is searched with all the others fitted.
    for _ in range(min(len(ranges), 2)):
        for k, periods in enumerate(ranges):
            design = np.hstack([*base, *sinusoids[:k], *sinusoids[k + 1 :]])
            frequency = frequency_grid(time, *periods)
            found[k] = periodogram(time, rv, sigma, design, frequency, regressors)
            angle = 2 * np.pi * frequency[found[k].peaks()[0]] * time
            sinusoids[k] = np.column_stack([np.cos(angle), np.sin(angle)])
    return np.array([_narrowed(found[k], *periods) for k, periods in enumerate(ranges)])


def _narrowed(found: Periodogram, low: float, high: float) -> tuple[float, float]:
    best, *others = found.peaks()
    if not others:
        return low, high
    subject = f"keplerian_model: between {low:g} and {high:g} d"
    if found.fap(found.power[best]) > _FAP:
        log.warning(
            f"{subject} the periodogram has {len(others) + 1} peaks, and none is significant. A "
            "sampler may settle on any of them. Give a narrower range, or use sbart_jax.fit."
        )
        return low, high
    probability = found.log_probability()
    if probability[others[0]] > probability[best] - RIVAL_LOG_ODDS:
        log.warning(
            f"{subject} only the best peak, at {1 / found.frequency[best]:.6g} d, is sampled. The "
            f"peak at {1 / found.frequency[others[0]]:.6g} d fits nearly as well. Fit that peak "
            "too, with a range of its own."
        )
    return found.period_range(best)
