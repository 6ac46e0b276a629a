"""The priors of the joint model's parameters, and the limits within which they are sought."""

from collections.abc import Mapping
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from ..core.prediction import Parameter, Parameters, Term
from ..support.errors import InputError
from ..support.wording import listing
from .curvature import flatten
from .likelihood import JointLikelihood

Priors = Mapping[str, Any]


class Limits(NamedTuple):
    """For each element of the flat vector: its limits, and whether only its square counts."""

    low: np.ndarray
    high: np.ndarray
    even: np.ndarray


def checked_priors(model: JointLikelihood, priors: Priors | None) -> dict[str, Any]:
    """Return the user's priors, or say why one cannot be used."""
    for name, prior in (priors or {}).items():
        if name not in model.names:
            raise InputError(
                f"priors: there is no parameter {name!r}. The model has {listing(model.names)}."
            )
        if not isinstance(prior, Distribution):
            raise InputError(f"priors: {name} needs a numpyro distribution, and not {prior!r}.")
        shape = np.shape(model.start[name])
        pairs = zip(prior.shape()[::-1], shape[::-1], strict=False)
        if len(prior.shape()) > len(shape) or any(own not in (1, size) for own, size in pairs):
            raise InputError(
                f"priors: the prior of {name} has the shape {prior.shape()}, but {name} has the "
                f"shape {shape}."
            )
    return dict(priors or {})


def starting_point(model: JointLikelihood, priors: Priors) -> np.ndarray:
    """Return the flat vector of `model.start`, with the RVs on the zero point of their prior."""
    rv = model.start["rv"]
    if "rv" in priors:
        draws = priors["rv"].sample(jax.random.key(0), (100,))
        rv = rv + np.median(draws) - np.median(rv)
    return flatten(model, model.start | {"rv": rv})


def _parameters_of(terms: tuple[Term, ...]) -> dict[str, Parameter]:
    return {name: own for term in terms for name, own in term.parameters.items()}


def limits(model: JointLikelihood, priors: Priors) -> Limits:
    """Return the terms' limits, narrowed to the support of their priors. `rv` has none itself."""
    terms = jax.device_get(model.terms)
    by_exposure = [
        {"rv": Parameter(-np.inf, np.inf)} | _parameters_of(jax.tree.map(itemgetter(row), terms))
        for row in range(len(model.bjd))
    ]
    low, high = {}, {}
    for name in model.names:
        shape = np.shape(model.start[name])
        own_shape = shape if name in model.shared else shape[1:]
        lows = np.array([np.broadcast_to(each[name].low, own_shape) for each in by_exposure])
        highs = np.array([np.broadcast_to(each[name].high, own_shape) for each in by_exposure])
        if name in model.shared:
            lows, highs = lows.max(axis=0), highs.min(axis=0)
        support = priors[name].support if name in priors else None
        support = getattr(support, "base_constraint", support)
        low[name] = np.maximum(lows, getattr(support, "lower_bound", -np.inf))
        high[name] = np.minimum(highs, getattr(support, "upper_bound", np.inf))
        if not np.all(low[name] < high[name]):
            raise InputError(f"priors: the prior of {name} lies outside the limits of its term.")
    even = {name: own.even for name, own in by_exposure[0].items()}
    return Limits(flatten(model, low), flatten(model, high), flatten(model, even))


def log_prior(model: JointLikelihood, priors: Priors, values: Parameters) -> Array:
    """Return the log-prior of `values`, which are not centred, up to a constant.

    The mean of a relative parameter has no effect on the likelihood. It gets a Gaussian prior as
    wide as the other directions, so that the posterior is proper and nearly uncorrelated. A
    user's prior on `rv` takes the place of that Gaussian, and so it may have any zero point.
    """
    total = jnp.zeros(())
    for name, value in values.items():
        if name in priors:
            total += _log_density(priors[name], value)
        elif name in model.shared:
            total += _default_log_prior(name, jax.tree.map(itemgetter(0), model.terms), value)
        elif name != "rv":
            total += jax.vmap(partial(_default_log_prior, name))(model.terms, value).sum()
        if name not in model.shared and (name != "rv" or "rv" not in priors):
            precision = (model.start_err[name] ** -2).sum(axis=0)
            total -= (precision * model.mean_offset(name, value) ** 2).sum() / 2
    return total


def _default_log_prior(name: str, terms: tuple[Term, ...], value: Array) -> Array:
    own = _parameters_of(terms)[name]
    if own.prior is None:
        return jnp.zeros(())
    return _log_density(own.prior, abs(value) if own.even else value)


def _log_density(prior: Any, value: Array) -> Array:
    inside = prior.support(value).all()
    safe = jnp.where(inside, value, prior.support.feasible_like(value))
    return jnp.where(inside, prior.log_prob(safe).sum(), -jnp.inf)
