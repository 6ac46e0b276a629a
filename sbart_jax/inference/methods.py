"""The methods that go on from the one-parameter mode to the whole posterior.

`begin` runs on each batch while its pixels are in memory, and `finish` once for the series.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..compute import Compute, unstack
from ..core.likelihood import Likelihood
from ..core.newton import Status
from ..settings import Settings
from .estimate import Estimate, failure
from .joint import Gaussian, joint_mode
from .laplace import Mode
from .target import Target, make_target

_FLAGS = {Status.AT_BOUND: "at_bound", Status.NOT_CONVERGED: "not_converged"}


class Pending(NamedTuple):
    """Laplace's estimate, and for NUTS or VI their target and its interpolant's error."""

    laplace: Estimate
    target: Target | None = None
    surrogate_error: float = np.nan


def begin(
    compute: Compute, settings: Settings, likelihood: Likelihood, mode: Mode, bjds: list[float]
) -> list[Any]:
    names, count = settings._parameters, len(bjds)
    modes = unstack(mode, count)
    if len(names) > 1:
        gaussians = unstack(compute.call(joint_mode, likelihood, mode, names=names), count)
    else:
        gaussians = [Gaussian(m.rv[None], m.rv_err[None, None] ** 2) for m in modes]
    windows = unstack((likelihood.start, likelihood.half_window), count)
    pending = [Pending(_laplace(*each)) for each in zip(gaussians, modes, windows, strict=True)]
    if settings.method == "laplace":
        return pending
    for row, own in enumerate(unstack(likelihood, count)):
        if not pending[row].laplace.flags:
            # Keyed by the date, so that an exposure's draws do not depend on its companions.
            target = make_target(own, gaussians[row], abs(round(bjds[row] * 1e6)), settings)
            pending[row] = Pending(pending[row].laplace, *target)
    return pending


def _laplace(gaussian: Gaussian, mode: Mode, window: tuple[float, float]) -> Estimate:
    mean, size = np.asarray(gaussian.mean), len(gaussian.mean)
    if mode.status != Status.CONVERGED:
        return failure(size, _FLAGS[Status(int(mode.status))])
    if not np.isfinite(mean).all():
        return failure(size, _FLAGS[Status.NOT_CONVERGED])
    if abs(mean[0] - window[0]) >= window[1]:
        return failure(size, _FLAGS[Status.AT_BOUND])
    return Estimate(mean, np.sqrt(np.diag(gaussian.covariance)))


def finish(pending: Sequence[Pending], settings: Settings) -> list[Estimate]:
    targets = {index: item.target for index, item in enumerate(pending) if item.target}
    estimates = [item.laplace for item in pending]
    if not targets:
        return estimates
    if settings.method == "nuts":
        from .nuts import sample as characterise
    else:
        from .vi import fit as characterise
    for index, found in zip(targets, characterise(list(targets.values()), settings), strict=True):
        columns = (found.columns or {}) | {"surrogate_error": pending[index].surrogate_error}
        estimates[index] = found._replace(columns=columns)
    return estimates
