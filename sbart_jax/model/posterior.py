"""Priors, and the posterior as a function and as a numpyro model."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from ..core.arrays import (
    Scalar,
)
from ..core.likelihood import Likelihood, log_likelihood
from ..support.errors import InputError

_FIXED_BOUNDS = {"jitter": (0.0, 1.0), "slope": (-1e4, 1e4)}


def prior_bounds(likelihood: Likelihood, name: str) -> tuple[Any, Any]:
    """The limits of a parameter's default prior."""
    if name == "rv":
        return likelihood.start - likelihood.half_window, likelihood.start + likelihood.half_window
    if name not in _FIXED_BOUNDS:
        raise InputError(f"unknown parameter {name!r}: the model has rv, jitter and slope")
    return _FIXED_BOUNDS[name]


def _priors(likelihood: Likelihood, names: list[str], given: Mapping[str, Any] | None) -> dict:
    from numpyro.distributions import Uniform

    for name in (given or {}).keys() - set(names):
        raise InputError(f"a prior is given for {name!r}, but the parameters are {names}")
    return {name: Uniform(*prior_bounds(likelihood, name)) for name in names} | dict(given or {})


def log_posterior(
    parameters: Mapping[str, ArrayLike],
    likelihood: Likelihood,
    priors: Mapping[str, Any] | None = None,
) -> Scalar:
    """ln(prior × likelihood): a pure function, and -inf outside the priors' support.

    Args:
        parameters: `rv` (m/s), and optionally `jitter` (a fraction of the flux) and `slope`
            (m/s per neper).
        likelihood: One exposure against its template.
        priors: numpyro distributions that replace the defaults, which are uniform: `rv` over the
            window, `jitter` from 0 to 1, and `slope` within ±10,000.
    """
    total = jnp.zeros(())
    for name, prior in _priors(likelihood, list(parameters), priors).items():
        value = jnp.asarray(parameters[name])
        inside = prior.support(value)
        safe = jnp.where(inside, value, prior.support.feasible_like(value))
        total += jnp.where(inside, prior.log_prob(safe), -jnp.inf)
    return total + log_likelihood(likelihood, **parameters)


def numpyro_model(
    likelihood: Likelihood,
    priors: Mapping[str, Any] | None = None,
    *,
    jitter: bool = False,
    slope: bool = False,
) -> None:
    """The same posterior as a numpyro model, with the sites `rv`, `jitter` and `slope`.

    Args:
        likelihood: One exposure against its template.
        priors: As for `log_posterior`.
        jitter: Whether to include extra noise.
        slope: Whether to include a chromatic slope.
    """
    import numpyro

    names = ["rv", *["jitter"] * jitter, *["slope"] * slope]
    values = {
        name: numpyro.sample(name, prior)
        for name, prior in _priors(likelihood, names, priors).items()
    }
    numpyro.factor("spectrum", log_likelihood(likelihood, **values))
