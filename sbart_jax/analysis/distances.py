"""Summaries of a posterior, and measures of how far it is from a reference."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special, stats
from scipy.spatial import KDTree

_QUANTILE_BINS = 40
_TEST_DRAWS, _NEIGHBOURS = 2000, 15


def moments(values: np.ndarray | None, weights: np.ndarray | None = None) -> dict[str, float]:
    """Return the `mean`, `width` and `skew` of draws, or of weighted points on a grid."""
    if values is None:
        return dict.fromkeys(("mean", "width", "skew"), math.nan)
    mean = np.average(values, weights=weights)
    width = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    skew = math.nan
    if np.ptp(values) > 0:
        skew = np.average(((values - mean) / width) ** 3, weights=weights)
    return {"mean": float(mean), "width": float(width), "skew": float(skew)}


def density_on_grid(draws: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the density of the draws in even cells about `grid`. Draws beyond it are omitted."""
    cell = grid[1] - grid[0]
    counts, _ = np.histogram(draws, np.r_[grid - cell / 2, grid[-1] + cell / 2])
    return counts / len(draws) / cell


def kl_on_grid(density: np.ndarray, exact: np.ndarray, draws: float = math.inf) -> float:
    """Return KL(density ‖ exact) in nats, where `density` may be a histogram of some `draws`."""
    used = density > 0
    shares = density[used] / density.sum()
    kl = shares @ np.log(shares / np.maximum(exact[used] / exact.sum(), 1e-300))
    # Finite draws raise a binned divergence by half a nat for each bin, over their number.
    return max(float(kl) - (used.sum() - 1) / (2 * draws), 0.0)


def kl_between_draws(draws: np.ndarray | None, exact: np.ndarray | None) -> float:
    """Return KL(draws ‖ exact) in nats, over bins that hold equal shares of `exact`."""
    if draws is None or exact is None:
        return math.nan
    edges = np.quantile(exact, np.arange(1, _QUANTILE_BINS) / _QUANTILE_BINS)
    shares = np.bincount(np.searchsorted(edges, draws), minlength=_QUANTILE_BINS) / len(draws)
    noise = (_QUANTILE_BINS - 1) / 2 * (1 / len(draws) + 1 / len(exact))
    return max(special.xlogy(shares, _QUANTILE_BINS * shares).sum() - noise, 0.0)


def separability(draws: Mapping[str, np.ndarray], exact: Mapping[str, np.ndarray]) -> float:
    """Return how well a nearest-neighbour classifier separates two sets of draws, from 0 to 1.

    The value is twice the accuracy, less 1. Apart from a noise of 0.02, it is a lower limit of the
    total variation distance.
    """
    if not exact or draws.keys() != exact.keys():
        return math.nan
    samples = [np.column_stack([each[name] for name in exact]) for each in (draws, exact)]
    count = min(2 * _TEST_DRAWS, *(len(sample) for sample in samples)) // 2
    thinned = [sample[np.linspace(0, len(sample) - 1, 2 * count, dtype=int)] for sample in samples]
    both = np.concatenate(thinned)
    # Gaussian ranks tame the tails, and whitening opens up a thin ridge.
    scores = stats.norm.ppf(stats.rankdata(both, axis=0) / (len(both) + 1))
    scores = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)[0]
    # It trains on the first half of each, so that a draw's neighbours in its chain do not vote.
    train, test = scores.reshape(2, 2, count, -1).swapaxes(0, 1).reshape(2, 2 * count, -1)
    nearest = KDTree(train).query(test, [*range(1, min(_NEIGHBOURS, count) + 1)])[1]
    right = ((nearest >= count).mean(axis=1) > 0.5) == (np.arange(2 * count) >= count)
    return max(2 * float(right.mean()) - 1, 0.0)
