"""The posterior of the template, given the velocities and the terms' parameters."""

from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ..core.prediction import Parameters
from . import banded
from .equations import OrderSystem, solve_order
from .likelihood import (
    ExposureState,
    JointLikelihood,
    JointOrders,
    all_equations,
    prepare_all,
    system_of,
)

_AT_KNOT = np.array([1, 4, 1]) / 6  # The spline at a knot, from the three nearest coefficients.


@dataclass(frozen=True, eq=False, repr=False)
class TemplatePosterior:
    """The Gaussian posterior of the template at its knots, with the continua integrated out.

    Arrays have one row for each of `model.orders`. The flux is about 1. Far from any pixel that
    is used, the posterior is the prior, and its variance is large.
    """

    model: JointLikelihood
    values: Parameters

    @property
    def wavelength(self) -> np.ndarray:
        """(orders, knots), Å in vacuum, in the frame of the template."""
        spectra, frames = self.model.spectra, self.model.frames
        first = np.asarray(spectra.colour)[: len(self.model.orders)] + float(frames.log_pivot[0])
        along = float(frames.step[0]) * np.arange(spectra.reference.shape[1])
        return np.exp(first[:, None] + along)

    @property
    def mean(self) -> np.ndarray:
        """(orders, knots), the posterior mean of the flux."""
        return self._moments[0]

    @property
    def variance(self) -> np.ndarray:
        """(orders, knots), the posterior variance of the flux."""
        return self._moments[1]

    def draws(self, count: int = 1, seed: int = 0) -> np.ndarray:
        """Return (count, orders, knots) draws of the flux, with the correlations between knots."""
        with jax.enable_x64(True):
            states = _prepared_states(self.model, self.values)
            keys = jax.random.split(jax.random.key(seed), len(self.model.orders))
            rows = [
                np.asarray(_order_draws(self._order(row), states, key, count))
                for row, key in enumerate(keys)
            ]
        return np.stack(rows, axis=1)

    @cached_property
    def _moments(self) -> np.ndarray:
        with jax.enable_x64(True):
            states = _prepared_states(self.model, self.values)
            rows = [
                np.asarray(_order_moments(self._order(row), states))
                for row in range(len(self.model.orders))
            ]
        return np.stack(rows, axis=1)

    def _order(self, row: int) -> JointOrders:
        return jax.tree.map(itemgetter(row), self.model.spectra)


@jax.jit
def _prepared_states(model: JointLikelihood, values: Parameters) -> ExposureState:
    return prepare_all(model.states(values))


def _at_knots(coefficients: Array) -> Array:
    """Evaluate splines at their knots. The knots are the first axis."""
    padded = jnp.concatenate([coefficients[:1], coefficients, coefficients[-1:]])
    return _AT_KNOT[0] * (padded[:-2] + padded[2:]) + _AT_KNOT[1] * coefficients


def _posterior(order: JointOrders, states: ExposureState) -> tuple[OrderSystem, Array, Array]:
    """Return the system, the mean coefficients, and F such that their covariance is M⁻¹ + F Fᵀ."""
    system = system_of(order, states, all_equations(order, states))
    solution = solve_order(system)
    factor = solve_triangular(solution.cholesky, solution.coupling.T, lower=True).T
    return system, order.reference + solution.departure, factor


@jax.jit
def _order_moments(order: JointOrders, states: ExposureState) -> Array:
    system, mean, factor = _posterior(order, states)
    knots = len(mean)
    inverse = banded.inverse_band(system.band)
    nearest = np.clip(np.arange(knots) + np.arange(-1, 2)[:, None], 0, knots - 1)
    rows, columns = nearest[:, None], nearest[None, :]
    covariance = inverse[abs(rows - columns), np.minimum(rows, columns)]
    variance = jnp.einsum("i,j,ijk->k", _AT_KNOT, _AT_KNOT, covariance)
    return jnp.stack([_at_knots(mean), variance + (_at_knots(factor) ** 2).sum(axis=1)])


@jax.jit(static_argnames="count")
def _order_draws(order: JointOrders, states: ExposureState, key: Any, count: int) -> Array:
    system, mean, factor = _posterior(order, states)
    knots, unknowns = factor.shape
    white = jax.random.normal(key, (knots + unknowns, count))
    noise = banded.correlated_noise(system.band, white[:knots]) + factor @ white[knots:]
    return _at_knots(mean[:, None] + noise).T
