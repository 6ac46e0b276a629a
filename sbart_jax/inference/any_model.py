"""NUTS on any numpyro model, with a starting point and a mass matrix that need no tuning."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..support.errors import InputError
from .chains import FULL_WARMUP, NutsOptions, run_chain
from .convergence import nuts_flags, worst_convergence
from .draws_for_arviz import draws_to_arviz
from .standardise import StandardisedModel, bind, standardise

_LEAST_ESS = 400  # as Vehtari et al. (2021) recommend


@dataclass(frozen=True, eq=False)
class NutsResult:
    """The draws of `run_nuts`, and their convergence diagnostics.

    Attributes:
        draws: The (chains, draws, ...) values of each sampled and deterministic site.
        statistics: The sampler's (chains, draws) statistics, under ArviZ's names.
        r_hat: The largest R-hat of any sampled parameter.
        ess: The smallest bulk effective sample size.
        divergences: The number of draws whose trajectory diverged.
        gradients: The number of gradients of the model that NUTS took, with the warm-up.
        flags: Any of `divergences`, `high_r_hat` (1.01 or more) and `low_ess` (under 400).
    """

    draws: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    r_hat: float
    ess: float
    divergences: int
    gradients: int
    flags: tuple[str, ...]

    def to_arviz(self) -> Any:
        """Return the draws as an object that the installed version of ArviZ accepts."""
        return draws_to_arviz(self.draws, self.statistics)

    def __repr__(self) -> str:
        chains, draws = self.statistics["diverging"].shape
        return (
            f"NutsResult({chains} × {draws} draws of {', '.join(self.draws)}; R-hat "
            f"{self.r_hat:.3f}, ESS {self.ess:.0f}, flags: {' '.join(self.flags) or 'none'})"
        )


def run_nuts(
    model: Any,
    *args: Any,
    start: Mapping[str, Any] | None = None,
    inverse_mass_matrix: Any = None,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    target_accept: float = 0.9,
    adapt_mass_matrix: bool | None = None,
    seed: int = 0,
) -> NutsResult:
    """Sample the posterior of a numpyro model with NUTS, in 64-bit mode.

    Args:
        model: A numpyro model with continuous parameters, or a joint model. A joint model
            brings its own start and mass matrix.
        *args: Its arguments. Their arrays are traced and not compiled in, so they may be large.
            Give arguments that must stay concrete with `functools.partial`.
        start: The values of some or all sampled sites, near the posterior's peak. By default the
            peak is sought from many draws of the prior.
        inverse_mass_matrix: The posterior's approximate covariance in numpyro's unconstrained
            coordinates, in the order of `start`, which must then have every site. It may also be
            numpyro's dictionary of blocks. By default it comes from the Hessian at the MAP.
        chains: The number of chains. Each begins at its own draw of that Gaussian.
        warmup: The number of steps for which each chain adapts.
        draws: The number of draws of each chain.
        target_accept: The acceptance rate for which the step size is adapted.
        adapt_mass_matrix: Whether the warm-up refines the mass matrix. By default it does so
            unless a matrix is given, or `warmup` is below 150.
        seed: The seed of all random numbers.

    Raises:
        InputError: If the start or the matrix does not fit the model, or no peak is found.
    """
    if min(chains, warmup, draws) < 1:
        raise InputError("chains, warmup and draws must each be 1 or more.")
    model = as_numpyro_model(model)
    if start is None and inverse_mass_matrix is None:
        start, inverse_mass_matrix = own_start(model)
    if adapt_mass_matrix is None:
        adapt_mass_matrix = inverse_mass_matrix is None and warmup >= FULL_WARMUP
    options = NutsOptions(warmup, target_accept, adapt_mass_matrix=adapt_mass_matrix)
    with jax.enable_x64(True):
        search_key, key = jax.random.split(jax.random.key(seed))
        posterior = standardise(bind(model, *args), search_key, start, inverse_mass_matrix)
        return sample_standardised(posterior, key, options, chains, draws)


def is_joint_model(model: Any) -> bool:
    """Return whether this is what `sbart_jax.joint_model` returns, which lies a layer above."""
    return hasattr(model, "numpyro_model")


def as_numpyro_model(model: Any, priors: Mapping[str, Any] | None = None) -> Any:
    """Return a joint model's numpyro model under these priors, or else the model itself."""
    if is_joint_model(model):
        return model.numpyro_model(priors)
    if not callable(model):
        raise InputError(f"model: expected a numpyro model or a joint model, not {model!r:.60}.")
    return model


def own_start(model: Any) -> tuple[Any, Any]:
    """Return the start and the inverse mass matrix that a model carries, or None for both."""
    if hasattr(model, "inverse_mass_matrix"):
        return model.start, model.inverse_mass_matrix
    return None, None


def sample_standardised(
    posterior: StandardisedModel, key: Any, options: NutsOptions, chains: int, draws: int
) -> NutsResult:
    """Run the chains one after another, in coordinates in which Laplace's Gaussian is white."""

    @jax.jit
    def one_chain(posterior: StandardisedModel, key: Array) -> tuple[dict, dict]:
        root = jnp.linalg.cholesky(posterior.correlation)
        # The inner jit lets NUTS trace the model once, and not once for each use.
        log_density = jax.jit(lambda white: posterior.log_density(root @ white))
        start_key, chain_key = jax.random.split(key)
        start = jax.random.normal(start_key, (posterior.size,))
        record = run_chain(log_density, start, chain_key, options, draws)
        record["z"] = record["z"] @ root.T
        return jax.lax.map(posterior.sites, record["z"]), record

    results = [jax.device_get(one_chain(posterior, own)) for own in jax.random.split(key, chains)]
    sites, statistics = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    if not np.isfinite(statistics["lp"]).any():
        raise InputError(
            "The model's log-density is not finite near the start. Check the data for NaN, and "
            "that `start` lies near the posterior's peak."
        )
    r_hat, ess = worst_convergence(statistics.pop("z"))
    gradients = int(statistics.pop("gradients").sum())
    divergences = int(statistics["diverging"].sum())
    flags = nuts_flags(r_hat, ess, divergences, _LEAST_ESS)
    return NutsResult(sites, statistics, r_hat, ess, divergences, gradients, flags)
