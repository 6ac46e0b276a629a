"""Sample the orbits with NUTS, in coordinates in which the posterior is nearly a unit Gaussian."""

from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from scipy.linalg import block_diag

from ..inference.any_model import sample_standardised
from ..inference.chains import NutsOptions
from ..inference.convergence import worst_convergence
from ..inference.standardise import bind, standardise
from .best_fit import Solution
from .orbit_model import OrbitModel, elements

_CHAINS = 4
# The limit on the depth bounds the time that an orbit longer than the data can take.
_OPTIONS = NutsOptions(warmup=100, target_accept=0.9, max_tree_depth=7, adapt_mass_matrix=False)
MAX_R_HAT, LEAST_ESS = 1.05, 100  # Enough for medians and 68% intervals.
# A second attempt may solve Kepler's equation this often, which takes about ten seconds.
_SECOND_ATTEMPT_SOLUTIONS, _MOST_THINNING = 5e7, 4


class OrbitDraws(NamedTuple):
    """The posterior as (chains, draws, ...) arrays.

    Attributes:
        posterior: The parameters in physical units.
        log_likelihood: That of each row of the data.
        statistics: The sampler's statistics, under ArviZ's names.
    """

    posterior: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    statistics: dict[str, np.ndarray]

    def convergence(self, orbit: int | slice = slice(None)) -> tuple[float, float]:
        """Return the worst R-hat and effective sample size of P, K and e, by default of all."""
        names = ["period", "amplitude"]
        if self.posterior["eccentricity"].any():
            names.append("eccentricity")
        draws = [self.posterior[name][..., orbit] for name in names]
        # Every orbit's error depends on the jitter.
        return worst_convergence(np.dstack([*draws, self.posterior["jitter"]]))


def sample(solution: Solution) -> OrbitDraws:
    """Draw from the posterior about the MAP fit. Chains that do not converge are run again."""
    model, settings = solution.model, solution.model.settings
    centre, unravel = ravel_pytree(solution.point)

    def numpyro_model() -> None:
        point = unravel(numpyro.sample("vector", dist.Normal().expand(centre.shape).to_event()))
        numpyro.deterministic("point", point)
        numpyro.deterministic("orbits", elements(point.orbits, model.periods, model.priors))
        pointwise = numpyro.deterministic("log_likelihood", model.log_likelihoods(point))
        numpyro.factor("rvs", pointwise.sum())

    def attempt(covariance: np.ndarray, thinning: int) -> tuple[OrbitDraws, Any]:
        key = jax.random.key(settings.seed)
        target = standardise(bind(numpyro_model), key, {"vector": centre}, covariance)
        nuts = sample_standardised(target, key, _OPTIONS, _CHAINS, thinning * settings.draws)
        sites, statistics = jax.tree.map(lambda a: a[:, ::thinning], (nuts.draws, nuts.statistics))
        posterior = _physical(model, sites["point"], sites["orbits"])
        return OrbitDraws(posterior, sites["log_likelihood"], statistics), nuts

    covariance = _laplace_covariance(solution)
    draws, nuts = attempt(covariance, thinning=1)
    r_hat, ess = draws.convergence()
    cost = nuts.gradients * len(model.time) * max(len(solution), 1)
    thinning = min(int(_SECOND_ATTEMPT_SOLUTIONS / cost), _MOST_THINNING)
    if (r_hat < MAX_R_HAT and ess > LEAST_ESS) or not thinning:
        return draws
    # Laplace's approximation is too narrow for few RVs or a long orbit, and the draws show by how
    # much. Averaging the two keeps the matrix regular if a chain was stuck.
    learnt = np.cov(nuts.draws["vector"].reshape(-1, len(centre)).T)
    return attempt((covariance + learnt) / 2, thinning)[0]


def _laplace_covariance(solution: Solution) -> np.ndarray:
    """Return the approximate covariance of the flattened `ModelParameters`."""
    model, weight = solution.model, solution.sigma**-2
    # K and e are squares of parameters, so at 0 the Jacobian says nothing about their widths.
    amplitude_err = np.sqrt(2 / weight[~model.visits.secondary].sum())
    floor = np.zeros(solution.point.orbits.shape)
    floor[:, 1:3] = model.priors.amplitude / np.maximum(
        solution.elements["amplitude"][:, None] * 10, amplitude_err
    )
    floor[:, 3:] = (
        solution.elements["amplitude"][:, None] / amplitude_err / model.priors.eccentricity
    )
    floor = np.pad(floor.ravel(), (0, len(solution.vector) - floor.size))
    # Likewise the jitter enters as its square, whose error is known.
    variance_err = np.sqrt(2 / np.bincount(model.era, weight**2)) / model.jitter_prior**2
    jitter_variance = variance_err**2 / (4 * solution.point.jitter**2 + 2 * variance_err)
    return block_diag(
        np.linalg.inv(solution.precision + np.diag(floor)), np.diag(1 / (1 + 1 / jitter_variance))
    )


def _physical(model: OrbitModel, points: Any, orbits: Any) -> dict[str, np.ndarray]:
    """Convert the draws of `ModelParameters` and of their `elements` to the reported units."""
    period, e, omega = orbits["period"], orbits["eccentricity"], orbits["omega"]
    # At inferior conjunction, which is when a planet transits, the true anomaly is π/2 − ω.
    half = np.pi / 4 - omega / 2
    anomaly = 2 * np.arctan2(np.sqrt(1 - e) * np.sin(half), np.sqrt(1 + e) * np.cos(half))
    to_conjunction = (anomaly - e * np.sin(anomaly)) / (2 * np.pi)
    periastron = orbits["periastron"] / period
    eras, degree = len(model.eras), model.settings.trend
    posterior = {
        "period": period,
        "amplitude": orbits["amplitude"],
        "eccentricity": e,
        "omega": 360 * _unwrapped(omega / (2 * np.pi), about=0.5),
        "conjunction": model.epoch + period * _unwrapped(periastron + to_conjunction),
        "periastron": model.epoch + period * _unwrapped(periastron),
        "offset": model.centres + model.scale * points.linear[..., :eras],
        "jitter": model.jitter_prior * np.abs(points.jitter),
    }
    if points.log_ratio.size:
        posterior["amplitude_2"] = orbits["amplitude"] * np.exp(points.log_ratio)
    if degree:
        posterior["trend"] = model.trend_scales * points.linear[..., eras : eras + degree]
    if model.score_width:
        posterior["score_weights"] = model.score_width * points.linear[..., eras + degree :]
    return posterior


def _unwrapped(turns: np.ndarray, about: float = 0.0) -> np.ndarray:
    """Bring (chains, draws, orbits) phases into one cycle, whose centre is near `about`."""
    mean = about + np.angle(np.exp(2j * np.pi * (turns - about)).mean(axis=(0, 1))) / (2 * np.pi)
    return mean + (turns - mean + 0.5) % 1 - 0.5
