"""Convergence checks: R-hat and the effective sample size (ESS) for NUTS, and Pareto k for VI.

R-hat and the bulk ESS are rank-normalised (Vehtari et al. 2021), and k is that of Pareto-smoothed
importance sampling (PSIS). All three equal ArviZ's. ArviZ is not used, because importing it takes
longer than importing JAX and this package, and fails where the cache folder is not writable.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, softmax

Chains = Float[np.ndarray, "chains draws"]

MAX_R_HAT = 1.01  # as Vehtari et al. (2021) recommend
MAX_PARETO_K = 0.7  # the usual limit of PSIS
# If the log-weights scatter by less than this, the guide is nearly exact and k describes rounding.
_HARMLESS_SPREAD = 0.2
_FEWEST_DRAWS = 4


def nuts_flags(r_hat: float, ess: float, divergences: int, least_ess: float) -> tuple[str, ...]:
    """Return the flags of a run of NUTS. A figure that is NaN raises its flag."""
    problems = {
        "divergences": divergences > 0,
        "high_r_hat": not r_hat < MAX_R_HAT,
        "low_ess": not ess >= least_ess,
    }
    return tuple(flag for flag, raised in problems.items() if raised)


def check_guide(log_weights: Float[np.ndarray, " draws"]) -> tuple[float, tuple[str, ...]]:
    """Return a guide's Pareto k and flags, from ln(posterior / guide) at draws of the guide."""
    k = pareto_k(log_weights)
    is_exact = np.isfinite(log_weights).all() and log_weights.std() < _HARMLESS_SPREAD
    if k < MAX_PARETO_K or is_exact:
        return k, ()
    return k, ("high_pareto_k",)


def worst_convergence(draws: Float[np.ndarray, "chains draws parameters"]) -> tuple[float, float]:
    """Return the largest R-hat and the smallest bulk ESS of any parameter, or NaN if undefined."""
    half = draws.shape[1] // 2
    if draws.shape[1] < _FEWEST_DRAWS or not np.isfinite(draws).all():
        return np.nan, np.nan
    r_hat, ess = [], []
    for split in np.moveaxis(np.concatenate([draws[:, :half], draws[:, -half:]]), 2, 0):
        bulk, tails = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
        with np.errstate(all="ignore"):
            r_hat += [_r_hat(bulk), _r_hat(tails)]
            ess.append(_effective_size(bulk))
    return float(np.max(r_hat)), float(np.min(ess))


def pareto_k(log_weights: Float[np.ndarray, " draws"]) -> float:
    """Estimate the shape of the importance weights' upper tail (Zhang and Stephens 2009)."""
    size = int(np.ceil(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights)))))
    if size < 5 or not np.isfinite(log_weights.max()):
        return np.inf
    tail = np.exp(np.sort(log_weights)[-size - 1 :] - log_weights.max())
    excess, points = tail[1:] - tail[0], 30 + int(np.sqrt(size))
    quartile = excess[int(size / 4 + 0.5) - 1]
    if not quartile > 1e-300:  # All weights are equal, or a few hold everything.
        return -np.inf if tail[0] == 1 else np.inf
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = softmax(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    # PSIS draws the estimate towards 0.5, with the weight of ten draws.
    return float((np.log1p(-rate * excess).sum() + 5) / (size + 10))


def _normal_scores(chains: Chains) -> Chains:
    _, place, ties = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = (ties.cumsum() - (ties - 1) / 2)[place].reshape(chains.shape)
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _variances(chains: Chains) -> tuple[float, float]:
    """Return the variance within a chain, and the posterior's as all the chains estimate it."""
    between = chains.mean(axis=1).var(ddof=1)
    return chains.var(axis=1, ddof=1).mean(), chains.var(axis=1).mean() + between


def _r_hat(chains: Chains) -> float:
    within, total = _variances(chains)
    return np.sqrt(total / within)


def _effective_size(chains: Chains) -> float:
    """Apply Geyer's rule: sum pairs of autocorrelations for as long as they are positive."""
    length, (within, total) = chains.shape[1], _variances(chains)
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlation = 1 - (within - np.fft.irfft(power.mean(axis=0))[:length] / length) / total
    correlation[0] = 1
    pairs = correlation[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + max(correlation[2 * stop], 0)
    return chains.size / max(time, 1 / np.log10(chains.size))
