"""Priors, and the posterior as a function and as a numpyro model."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from ..core.arrays import (
    Scalar,
)
from ..core.likelihood import Likelihood, log_likelihood, sky_of
from ..support.errors import InputError

_FIXED_BOUNDS = {"jitter": (0.0, 1.0), "slope": (-1e4, 1e4)}
_WATER_SIGMAS = 10


def prior_bounds(likelihood: Likelihood, name: str) -> tuple[Any, Any]:
    """The limits of a parameter's default prior."""
    if name == "rv":
        return likelihood.start - likelihood.half_window, likelihood.start + likelihood.half_window
    if name == "water":
        sky = sky_of(likelihood)
        reach = _WATER_SIGMAS * sky.water_err + sky.water / 4
        return jnp.maximum(sky.water - reach, 0), sky.water + reach
    if name not in _FIXED_BOUNDS:
        raise InputError(f"unknown parameter {name!r}: the model has rv, jitter, slope and water")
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
        parameters: `rv` (m/s), and optionally `jitter` (a fraction of the flux), `slope`
            (m/s per neper) and `water` (mm at the zenith).
        likelihood: One exposure against its template.
        priors: numpyro distributions that replace the defaults, which are uniform: `rv` over the
            window, `jitter` from 0 to 1, `slope` within ±10,000, and `water` within a quarter of
            its fitted value plus ten errors.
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
    water: bool = False,
) -> None:
    """The same posterior as a numpyro model, with the sites `rv`, `jitter`, `slope`, `water`.

    Args:
        likelihood: One exposure against its template.
        priors: As for `log_posterior`.
        jitter: Whether to include extra noise.
        slope: Whether to include a chromatic slope.
        water: Whether to leave the atmosphere's water free.
    """
    import numpyro

    names = ["rv", *["jitter"] * jitter, *["slope"] * slope, *["water"] * water]
    values = {
        name: numpyro.sample(name, prior)
        for name, prior in _priors(likelihood, names, priors).items()
    }
    numpyro.factor("spectrum", log_likelihood(likelihood, **values))
