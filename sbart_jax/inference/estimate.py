"""The interface of the estimators, which go from a likelihood to a velocity and its error.

An estimator is a module with two functions. `keep(batch, settings)` takes what it needs of each
exposure while the pixels are in memory. `conclude(kept, settings)` then returns an `Estimate` for
each exposure of the series.
"""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.placement import Spectrum
from ..core.prediction import Parameter
from ..spectra.exposure import Metadata
from ..support.compute import Compute
from .map_fit import Gaussian, Posterior
from .quadrature import Mixture


class Batch(NamedTuple):
    """Exposures whose pixels are on the devices. Rows beyond `metas` are padding.

    Attributes:
        compute: The devices that hold the batch.
        posterior: The exposures and their terms, stacked.
        gaussians: Laplace's approximation for each exposure.
        parameters: Each exposure's scalar parameters by name, on the host.
        metas: Each exposure's header values.
        mixtures: The whole posterior of each contaminated exposure, and None for the others. Its
            moments are then in `gaussians`, and `posterior` lacks the contamination term.
        spectra: The deblazed and telluric-corrected exposures, with their photon errors.
    """

    compute: Compute
    posterior: Posterior
    gaussians: Sequence[Gaussian]
    parameters: Sequence[dict[str, Parameter]]
    metas: Sequence[Metadata]
    mixtures: Sequence[Mixture | None] = ()
    spectra: Spectrum | None = None

    def mixture(self, row: int) -> Mixture | None:
        """Return the posterior of this row if it is contaminated, and otherwise None."""
        return self.mixtures[row] if self.mixtures else None

    def limits(self, row: int) -> Float[np.ndarray, "2 parameters"]:
        """Return the lower and upper limits of this row's parameters."""
        return np.array([own[:2] for own in self.parameters[row].values()], float).T

    def even(self) -> np.ndarray:
        """Return which parameters enter the model only as their squares."""
        return np.array([own.even for own in self.parameters[0].values()])


class Estimate(NamedTuple):
    """What an estimator found for one exposure.

    Attributes:
        mean: The (parameters,) values, with the velocity in m/s first, or NaN if it found none.
        sigma: Their standard deviations.
        flags: The names of any problems.
        columns: The method's own diagnostics, by the names of their columns.
        draws: The (chains, draws, parameters) draws, if the method gives any.
        statistics: The sampler's (chains, draws) statistics. They are NaN if it did not run.
        orders: The (2, orders) velocities and errors, if the method measures each order alone.
            They are then combined over the orders that the series has in common.
    """

    mean: Float[np.ndarray, " parameters"]
    sigma: Float[np.ndarray, " parameters"]
    flags: tuple[str, ...] = ()
    columns: dict[str, float] | None = None
    draws: Float[np.ndarray, "chains draws parameters"] | None = None
    statistics: dict[str, np.ndarray] | None = None
    orders: Float[np.ndarray, "2 orders"] | None = None


def estimator(method: str) -> ModuleType:
    """Return an estimator's module. It is imported on demand, since numpyro is slow to load."""
    return import_module(f".{method}", __package__)


def failure(parameters: int, flag: str) -> Estimate:
    """Return the estimate of an exposure that has no velocity, with the flag that says why."""
    return Estimate(np.full(parameters, np.nan), np.full(parameters, np.nan), (flag,))


def from_draws(
    draws: Float[np.ndarray, "chains draws parameters"],
    flags: tuple[str, ...] = (),
    columns: dict[str, float] | None = None,
    statistics: dict[str, np.ndarray] | None = None,
) -> Estimate:
    """Return the mean and the standard deviation of the draws as an estimate."""
    return Estimate(
        mean=draws.mean((0, 1)),
        sigma=draws.std((0, 1), ddof=1),
        flags=flags,
        columns=columns,
        draws=draws,
        statistics=statistics,
    )
