"""The posterior of one exposure, as a function and as a numpyro model."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from ..core.arrays import Scalar
from ..core.forward import check_values, log_likelihood, parameters_of, with_built_in
from ..core.likelihood import Likelihood
from ..core.prediction import Term
from ..support.errors import InputError


def _priors(likelihood: Likelihood, terms: Sequence[Term], given: Mapping[str, Any] | None) -> dict:
    from numpyro.distributions import Uniform

    parameters, given = parameters_of(likelihood, terms), given or {}
    for name in given.keys() - parameters.keys():
        raise InputError(f"A prior is given for {name!r}, but the parameters are {[*parameters]}.")
    priors = {}
    for name, parameter in parameters.items():
        prior = given.get(name, parameter.prior)
        if prior is None:
            prior = Uniform(parameter.low, parameter.high)
        if parameter.shape and not prior.event_shape:
            prior = prior.expand(parameter.shape).to_event()
        priors[name] = prior
    return priors


def log_posterior(
    parameters: Mapping[str, ArrayLike],
    likelihood: Likelihood,
    priors: Mapping[str, Any] | None = None,
    *,
    terms: Any = (),
) -> Scalar:
    """Return ln(prior × likelihood), which is -inf outside the priors. This is a pure function.

    Args:
        parameters: `rv` (m/s), those of the `terms`, and optionally `jitter` (a fraction of the
            flux), `slope` (m/s per neper) and `water` (mm at the zenith).
        likelihood: One exposure and its template.
        priors: numpyro distributions that replace the defaults. Ours are uniform: `rv` over the
            window, `jitter` from 0 to 1, `slope` within ±10,000, and `water` within a quarter of
            its fitted value plus ten errors.
        terms: One `Term` or several.
    """
    terms = with_built_in(likelihood, terms, parameters)
    check_values(parameters, parameters_of(likelihood, terms))
    total = jnp.zeros(())
    for name, prior in _priors(likelihood, terms, priors).items():
        value = jnp.asarray(parameters[name])
        inside = jnp.all(prior.support(value))
        safe = jnp.where(inside, value, prior.support.feasible_like(value))
        total += jnp.where(inside, prior.log_prob(safe).sum(), -jnp.inf)
    return total + log_likelihood(likelihood, terms=terms, **parameters)


def numpyro_model(
    likelihood: Likelihood,
    priors: Mapping[str, Any] | None = None,
    *,
    jitter: bool = False,
    slope: bool = False,
    water: bool = False,
    terms: Any = (),
) -> None:
    """Define the posterior of one exposure as a numpyro model, with a site for each parameter.

    Args:
        likelihood: One exposure and its template.
        priors: As for `log_posterior`.
        jitter: Whether to include extra noise.
        slope: Whether to include a chromatic slope.
        water: Whether to leave the precipitable water vapour free.
        terms: One `Term` or several.
    """
    import numpyro

    wanted = {"jitter": jitter, "slope": slope, "water": water}
    terms = with_built_in(likelihood, terms, [name for name in wanted if wanted[name]])
    values = {
        name: numpyro.sample(name, prior)
        for name, prior in _priors(likelihood, terms, priors).items()
    }
    numpyro.factor("spectrum", log_likelihood(likelihood, terms=terms, **values))
