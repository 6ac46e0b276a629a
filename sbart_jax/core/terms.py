"""The built-in terms of the spectral model."""

from typing import Any, ClassVar

import jax.numpy as jnp

from ..support.errors import InputError
from . import bspline
from .absorption import relative_transmittance
from .arrays import ByPixel, OnPixels
from .blocks import map_orders
from .likelihood import Likelihood, Orders, continuum_columns, continuum_level
from .prediction import Parameter, Parameters, Prediction, Term

_WATER_SIGMAS = 10  # errors of the telluric fit; the prior then never limits the posterior


class Continuum(Term):
    """The continuum of an order, which is a fixed envelope times a marginalised polynomial."""

    def __call__(self, prediction: Prediction, order: Orders, parameters: Parameters) -> Prediction:
        prediction = prediction.times(order.envelope)
        columns = continuum_columns(order, prediction.spectrum)
        return prediction.times(continuum_level(order)).with_columns(*columns)


class Slope(Term):
    """A chromatic slope, by which the RV changes linearly with ln λ."""

    parameters: ClassVar = {"slope": Parameter(-1e4, 1e4, "m / s")}
    frees_envelope = False

    def __call__(self, prediction: Prediction, order: Orders, parameters: Parameters) -> Prediction:
        return prediction.moved(parameters["slope"] * prediction.colour)


class Jitter(Term):
    """Extra white noise, whose standard deviation is a fraction of the flux."""

    parameters: ClassVar = {"jitter": Parameter(0.0, 1.0, even=True)}
    frees_envelope = False

    def __call__(self, prediction: Prediction, order: Orders, parameters: Parameters) -> Prediction:
        fraction = jnp.asarray(parameters["jitter"], order.phase.dtype)
        return prediction.with_variance((fraction * _first_fit(order)) ** 2)

    def start(self, likelihood: Likelihood) -> Parameters:
        """Start from the excess of χ² over the number of pixels, or from the error of that."""
        orders = likelihood.orders
        chi2 = (orders.weight * (orders.flux - map_orders(_first_fit, orders)) ** 2).sum()
        snr2 = orders.weight * orders.flux**2
        excess = (chi2 - (orders.weight > 0).sum()) / snr2.sum()
        return {"jitter": jnp.sqrt(jnp.maximum(excess, jnp.sqrt(2 / (snr2**2).sum())))}


def _first_fit(order: Orders) -> OnPixels:
    """Return the model at the starting RV. Weights that followed the RV would bias it."""
    star = bspline.derivatives(order.template, order.knot, order.phase)[0]
    return continuum_level(order) * order.envelope * star


class Water(Term):
    """A departure of the precipitable water vapour from the value of the telluric correction."""

    sky: Any

    @property
    def parameters(self) -> dict[str, Parameter]:  # type: ignore[override]
        fitted = self.sky.water
        reach = _WATER_SIGMAS * self.sky.water_err + fitted / 4
        return {"water": Parameter(jnp.maximum(fitted - reach, 0), fitted + reach, "mm")}

    def prepared(self, parameters: Parameters) -> Term:
        return _Factor(relative_transmittance(self.sky, parameters["water"]))


class _Factor(Term):
    values: ByPixel
    frees_envelope = False

    def __call__(self, prediction: Prediction, order: Orders, parameters: Parameters) -> Prediction:
        factor = self.values[prediction.index].astype(order.phase.dtype)
        return prediction.times(jnp.where(order.weight > 0, factor, 1))


def built_in(likelihood: Likelihood, names: Any) -> tuple[Term, ...]:
    """Return the built-in terms whose parameters are among `names`."""
    if "water" in names and likelihood.sky is None:
        raise InputError(
            "water is a parameter only where the atmosphere was fitted, not masked. Get the "
            "likelihoods with tellurics='fit', or leave water out."
        )
    terms = {"jitter": Jitter(), "slope": Slope(), "water": Water(likelihood.sky)}
    return tuple(term for name, term in terms.items() if name in names)
