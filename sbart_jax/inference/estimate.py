"""What every estimator takes, and what it returns for an exposure."""

from collections.abc import Sequence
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
        gaussians: Laplace's approximation for each.
        parameters: Of each, by name, on the host.
        mixtures: For each that has a second spectrum its whole posterior, and else None.
            `gaussians` then has its moments, and `posterior` lacks a term for the light.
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
        return self.mixtures[row] if self.mixtures else None

    def limits(self, row: int) -> Float[np.ndarray, "2 parameters"]:
        return np.array([own[:2] for own in self.parameters[row].values()], float).T

    def even(self) -> np.ndarray:
        return np.array([own.even for own in self.parameters[0].values()])


class Estimate(NamedTuple):
    """
    Attributes:
        mean: (parameters,), the velocity in m/s first; NaN if there is no estimate.
        sigma: Their standard deviations.
        flags: What went wrong.
        columns: The method's own diagnostics.
        draws: (chains, draws, parameters), if the method gives any.
        statistics: The sampler's (chains, draws) statistics.
        orders: (2, orders) velocities and errors, if the method measures each order alone. They
            are then combined over the orders that the series has in common.
    """

    mean: Float[np.ndarray, " parameters"]
    sigma: Float[np.ndarray, " parameters"]
    flags: tuple[str, ...] = ()
    columns: dict[str, float] | None = None
    draws: Float[np.ndarray, "chains draws parameters"] | None = None
    statistics: dict[str, np.ndarray] | None = None
    orders: Float[np.ndarray, "2 orders"] | None = None


def failure(parameters: int, flag: str) -> Estimate:
    return Estimate(np.full(parameters, np.nan), np.full(parameters, np.nan), (flag,))


def from_draws(
    draws: Float[np.ndarray, "chains draws parameters"],
    problems: dict[str, bool],
    columns: dict[str, float],
    statistics: dict[str, np.ndarray] | None = None,
) -> Estimate:
    flags = tuple(flag for flag, raised in problems.items() if raised)
    return Estimate(
        draws.mean((0, 1)), draws.std((0, 1), ddof=1), flags, columns, draws, statistics
    )
