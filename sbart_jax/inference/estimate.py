"""What every estimator returns for an exposure."""

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """
    Attributes:
        mean: (parameters,), the velocity in m/s first; NaN if there is no estimate.
        sigma: Their standard deviations.
        flags: What went wrong.
        columns: The method's own diagnostics.
        draws: (chains, draws, parameters), if the method gives any.
        statistics: The sampler's (chains, draws) statistics.
    """

    mean: np.ndarray
    sigma: np.ndarray
    flags: tuple[str, ...] = ()
    columns: dict[str, float] | None = None
    draws: np.ndarray | None = None
    statistics: dict[str, np.ndarray] | None = None


def failure(parameters: int, flag: str) -> Estimate:
    return Estimate(np.full(parameters, np.nan), np.full(parameters, np.nan), (flag,))


def from_draws(
    draws: np.ndarray,
    problems: dict[str, bool],
    columns: dict[str, float],
    statistics: dict[str, np.ndarray] | None = None,
) -> Estimate:
    flags = tuple(flag for flag, raised in problems.items() if raised)
    return Estimate(
        draws.mean((0, 1)), draws.std((0, 1), ddof=1), flags, columns, draws, statistics
    )
