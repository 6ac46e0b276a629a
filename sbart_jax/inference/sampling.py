"""What the estimators that go on from Laplace's estimate to draws have in common."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..support.compute import unstack
from ..support.settings import Settings
from .estimate import Batch, Estimate
from .laplace import gaussians
from .target import Target, make_target


class Pending(NamedTuple):
    """Laplace's estimate and, unless that failed, the target and its interpolant's error."""

    laplace: Estimate
    target: Target | None = None
    surrogate_error: float = np.nan


def keep(batch: Batch, settings: Settings) -> list[Pending]:
    # Keyed by the date, so that an exposure's draws do not depend on its companions.
    labels = [abs(round(meta.bjd * 1e6)) for meta in batch.metas]
    return [
        Pending(estimate, *() if estimate.flags else make_target(own, gaussian, label, settings))
        for own, (gaussian, estimate), label in zip(
            unstack(batch.likelihood, len(labels)), gaussians(batch, settings), labels, strict=True
        )
    ]


def conclude_by(
    draw: Callable[[Sequence[Target], Settings], list[Estimate]],
    kept: Sequence[Pending],
    settings: Settings,
) -> list[Estimate]:
    targets = {index: item.target for index, item in enumerate(kept) if item.target}
    estimates = [item.laplace for item in kept]
    drawn = draw(list(targets.values()), settings) if targets else []
    for index, found in zip(targets, drawn, strict=True):
        columns = (found.columns or {}) | {"surrogate_error": kept[index].surrogate_error}
        estimates[index] = found._replace(columns=columns)
    return estimates
