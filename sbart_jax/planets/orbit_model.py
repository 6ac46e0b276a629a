"""The model that `fit` samples, in parameters that all have unit Gaussian priors.

    RV = Σ Keplerians + the era's offset + a trend + line-shape scores · weights + noise

An orbit has five parameters: one that picks ln P uniformly within its periodogram peak, a vector
along √K (cos λ, sin λ), and a vector along √e (cos ω, sin ω). λ is the mean longitude at the
epoch. A circular orbit has only the first three. A binary's secondary moves −K₂/K₁ times as much
as its primary.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from ..model.orbit import keplerian, orbit_from_vectors
from ..model.profiles import evaluate_with_jitter
from .settings import FitSettings
from .visits import Visits


class OrbitPriors(NamedTuple):
    """The mean of the exponential prior on K in m/s, and b of the prior Beta(1, b) on e."""

    amplitude: float
    eccentricity: float


class ModelParameters(NamedTuple):
    """One point of the posterior.

    Attributes:
        orbits: (orbits, 5), or (orbits, 3) if they are circular.
        log_ratio: (1,) holding ln(K₂/K₁) for a binary, and else empty.
        linear: The coefficients of `OrbitModel.design`.
        jitter: (eras,) in units of its prior's width. Its sign has no effect, so a sampler meets
            no boundary at 0.
    """

    orbits: Any
    log_ratio: Any
    linear: Any
    jitter: Any


def elements(orbit: Any, periods: Any, priors: OrbitPriors) -> dict[str, Array]:
    """Return the arguments of `keplerian` for (..., 5 or 3) parameters and (..., 2) period ranges.

    The time of periastron counts from the epoch.
    """
    period = periods[..., 0] * (periods[..., 1] / periods[..., 0]) ** ndtr(orbit[..., 0])
    shape_vector = orbit[..., 3:] if orbit.shape[-1] == 5 else None
    found = orbit_from_vectors(period, orbit[..., 1:3], shape_vector, priors.eccentricity)
    # Half the squared length of a Gaussian vector is exponentially distributed.
    return found | {"amplitude": priors.amplitude * found["amplitude"] ** 2 / 2}


@jax.jit
def orbit_with_jacobian(
    orbit: Any, periods: Any, priors: OrbitPriors, time: Any
) -> tuple[Array, Array]:
    """Return one orbit's RVs and their derivatives. One compilation serves the whole search."""

    def rv(orbit: Array) -> Array:
        return keplerian(time, **elements(orbit, periods, priors))

    return rv(orbit), jax.jacfwd(rv)(orbit)


@dataclass(frozen=True, eq=False)
class OrbitModel:
    """The data, and every choice that is not sampled.

    Attributes:
        epoch: The BJD from which times are counted, near the mean date.
        periods: (orbits, 2), the shortest and longest period of each orbit in days.
        score_width: The width of the prior on the scores' weights in m/s, or 0 to omit them.
    """

    visits: Visits
    settings: FitSettings
    epoch: float
    periods: np.ndarray
    score_width: float = 0.0

    @cached_property
    def eras(self) -> np.ndarray:
        return np.unique(self.visits.era)

    @cached_property
    def era(self) -> np.ndarray:
        """Each row's index in `eras`."""
        return np.searchsorted(self.eras, self.visits.era)

    @cached_property
    def time(self) -> np.ndarray:
        return self.visits.bjd - self.epoch

    @cached_property
    def centres(self) -> np.ndarray:
        """The median RV of each era, on which the prior of its offset is centred."""
        return np.array([np.median(self.visits.rv[self.visits.era == era]) for era in self.eras])

    @cached_property
    def rv(self) -> np.ndarray:
        """The RVs about their era's centre."""
        return self.visits.rv - self.centres[self.era]

    @cached_property
    def scale(self) -> float:
        """Twice the range of the RVs, which is the width of the priors that should not matter."""
        return 2 * max(np.ptp(self.rv), np.median(self.visits.rv_err))

    @cached_property
    def priors(self) -> OrbitPriors:
        amplitude = self.settings.amplitude_prior or self.scale
        return OrbitPriors(float(amplitude), self.settings.eccentricity_prior)

    @cached_property
    def jitter_prior(self) -> float:
        return self.settings.jitter_prior or max(self.rv.std(), np.median(self.visits.rv_err))

    @cached_property
    def trend_scales(self) -> np.ndarray:
        """The width of the prior on each term of the trend, in m/s per day to its power."""
        return self.scale / np.abs(self.time).max() ** np.arange(1, self.settings.trend + 1)

    @cached_property
    def regressors(self) -> np.ndarray:
        """The columns of the line-shape scores. Each era has weights of its own."""
        columns = np.hstack(
            [self.visits.scores * (self.visits.era == e)[:, None] for e in self.eras]
        )
        columns = self.score_width * columns
        return columns[:, columns.any(axis=0)]

    @cached_property
    def design(self) -> np.ndarray:
        """The columns of the offsets, the trend and the scores, each times its prior's width."""
        offsets = self.scale * (self.visits.era[:, None] == self.eras)
        trend = self.trend_scales * self.time[:, None] ** np.arange(1, self.settings.trend + 1)
        return np.hstack([offsets, trend, self.regressors])

    @cached_property
    def primary_row(self) -> np.ndarray:
        """For a row of the secondary, the primary's row of the same exposure."""
        _, first, exposure = np.unique(self.visits.bjd, return_index=True, return_inverse=True)
        return first[exposure]

    def gain(self, log_ratio: Any) -> Any:
        """Return each row's RV in units of the primary's."""
        # Unlike np.exp, a power also takes JAX's arrays.
        return 1 - self.visits.secondary * (1 + np.e ** log_ratio.sum())

    def whiten(self, values: Any, jitter: Any) -> tuple[Any, Any]:
        """Return (..., rows) `values` in units of independent noise, and that noise in m/s.

        A secondary's row is conditioned on the primary's, since their errors are correlated.
        """
        variance = self.visits.rv_err**2 + (self.jitter_prior * jitter[self.era]) ** 2
        if self.visits.secondary.any():
            slope = self.visits.covariance / variance[self.primary_row]
            values = values - slope * values[..., self.primary_row]
            variance = variance - slope * self.visits.covariance
        return values / variance**0.5, variance**0.5

    def log_likelihoods(self, point: ModelParameters) -> Array:
        """Return the log-likelihood of each row."""
        orbits = elements(point.orbits, self.periods, self.priors)
        orbits = {name: values[:, None] for name, values in orbits.items()}
        rv = self.gain(point.log_ratio) * keplerian(self.time, **orbits).sum(axis=0)
        rv += self.design @ point.linear
        if self.visits.profiles is not None:
            jitter = self.jitter_prior * jnp.abs(point.jitter)[self.era]
            return evaluate_with_jitter(self.visits.profiles, rv + self.centres[self.era], jitter)
        z, sigma = self.whiten(self.rv - rv, point.jitter)
        return -(z**2) / 2 - jnp.log(np.sqrt(2 * np.pi) * sigma)
