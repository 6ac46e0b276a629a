"""Each exposure's log-likelihood as a function of its RV alone, stored as a cubic spline."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float

from ..core.arrays import Values

ByExposure = Float[Values, " exposures"]
Velocities = Float[Array, "*batch exposures"]

_FINE = 8  # Points per cell, for integrals.
# The trapezoid rule for a mean over a unit Gaussian. Even steps also resolve a second peak.
_NODES = np.linspace(-6, 6, 41)
_LOG_WEIGHTS = -(_NODES**2) / 2 - np.log(np.exp(-(_NODES**2) / 2).sum())


class Samples(NamedTuple):
    """One exposure's log-likelihood at even steps from `low` to `high` (m/s), both included."""

    low: float
    high: float
    values: Float[np.ndarray, " nodes"]


class Profiles(NamedTuple):
    """Log-likelihoods as cubic splines with parabolic tails. Each likelihood integrates to 1.

    Attributes:
        low: Where the first cell begins, m/s.
        step: The length of a cell, m/s.
        pieces: The lower tail, each cell and the upper tail, as polynomials in steps from the
            piece's start, with the constant first. The lower tail counts from `low`.
        mean: The mean of the likelihood, taken as a density of the RV, m/s.
        width: Its standard deviation, which is also that of the tails.
    """

    low: ByExposure
    step: ByExposure
    pieces: Float[Values, "exposures pieces 4"]
    mean: ByExposure
    width: ByExposure


def make_profiles(samples: Sequence[Samples]) -> Profiles:
    """Fit a spline to each exposure's samples.

    All splines get as many cells as the finest has, which is exact for counts that are powers of 2.
    """
    from scipy.interpolate import CubicSpline

    cells, rows = max(len(each.values) for each in samples) - 1, []
    nodes, fine = np.arange(cells + 1), (np.arange(cells * _FINE) + 0.5) / _FINE
    for low, high, values in samples:
        spline = CubicSpline(np.linspace(0, cells, len(values)), values - values.max())
        spline, step = CubicSpline(nodes, spline(nodes)), (high - low) / cells
        density = np.exp(spline(fine))
        mean = np.average(fine, weights=density)
        variance = np.average((fine - mean) ** 2, weights=density)
        lower = spline(0), max(spline(0, 1), 0), -0.5 / variance, 0
        upper = spline(cells), min(spline(cells, 1), 0), -0.5 / variance, 0
        pieces = np.vstack([lower, spline.c[::-1].T, upper])
        pieces[:, 0] -= np.log(density.sum() * step / _FINE)
        rows.append((low, step, pieces, low + step * mean, step * np.sqrt(variance)))
    return Profiles(*map(np.array, zip(*rows, strict=True)))


@jax.jit
def evaluate(profiles: Profiles, rv: Float[Values, "*batch exposures"]) -> Velocities:
    """Return each exposure's log-likelihood at its own RV in m/s."""
    count, pieces, _ = profiles.pieces.shape
    position = (jnp.asarray(rv) - profiles.low) / profiles.step
    cell = jnp.clip(jnp.floor(position), -1, pieces - 2).astype(int)
    x = position - jnp.maximum(cell, 0)
    c = jnp.asarray(profiles.pieces)[np.arange(count), cell + 1]
    return c[..., 0] + x * (c[..., 1] + x * (c[..., 2] + x * c[..., 3]))


@jax.jit
def evaluate_with_jitter(profiles: Profiles, rv: Velocities, jitter: Velocities) -> Velocities:
    """Return the log-likelihoods, convolved with a Gaussian of width `jitter` in m/s.

    The convolution of a Gaussian likelihood is analytic. Only the ratio to the Gaussian of the same
    mean and width is integrated numerically, so the rule is accurate for any size of jitter.
    """
    distance, variance = rv - profiles.mean, profiles.width**2 + jitter**2
    nodes, weights = (a.reshape(-1, *[1] * rv.ndim) for a in (_NODES, _LOG_WEIGHTS))
    z = distance * profiles.width / variance + nodes * jitter / jnp.sqrt(variance)
    ratio = evaluate(profiles, profiles.mean + profiles.width * z) + z**2 / 2
    gaussian = jnp.log(profiles.width) - (jnp.log(variance) + distance**2 / variance) / 2
    return gaussian + logsumexp(weights + ratio, axis=0)
