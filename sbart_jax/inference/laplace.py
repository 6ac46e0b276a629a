"""S-BART's estimate: a Gaussian at the posterior's mode."""

from collections.abc import Sequence

import numpy as np

from ..core.newton import Status
from ..support.compute import unstack
from ..support.settings import Settings, parameters
from .estimate import Batch, Estimate, failure
from .joint import Gaussian, joint_mode
from .mode import Mode

_FLAGS = {Status.AT_BOUND: "at_bound", Status.NOT_CONVERGED: "not_converged"}


def gaussians(batch: Batch, settings: Settings) -> list[tuple[Gaussian, Estimate]]:
    compute, likelihood, mode, metas, _ = batch
    names, count = parameters(settings), len(metas)
    modes = unstack(mode, count)
    if len(names) > 1:
        found = unstack(compute.call(joint_mode, likelihood, mode, names=names), count)
    else:
        found = [Gaussian(m.rv[None], m.rv_err[None, None] ** 2) for m in modes]
    windows = unstack((likelihood.start, likelihood.half_window), count)
    return [(each[0], _laplace(*each)) for each in zip(found, modes, windows, strict=True)]


def keep(batch: Batch, settings: Settings) -> list[Estimate]:
    return [estimate for _, estimate in gaussians(batch, settings)]


def conclude(kept: Sequence[Estimate], settings: Settings) -> list[Estimate]:
    return list(kept)


def _laplace(gaussian: Gaussian, mode: Mode, window: tuple[float, float]) -> Estimate:
    mean, size = np.asarray(gaussian.mean), len(gaussian.mean)
    if mode.status != Status.CONVERGED:
        return failure(size, _FLAGS[Status(int(mode.status))])
    if not np.isfinite(mean).all():
        return failure(size, _FLAGS[Status.NOT_CONVERGED])
    if abs(mean[0] - window[0]) >= window[1]:
        return failure(size, _FLAGS[Status.AT_BOUND])
    return Estimate(mean, np.sqrt(np.diag(gaussian.covariance)))
