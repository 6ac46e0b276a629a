"""What is taken from each exposure's residuals while the estimator has its likelihood."""

from typing import NamedTuple

from ..diagnostics.residuals import Residuals, summarise
from ..inference.estimate import Batch
from ..support.compute import unstack
from .estimate import Measured
from .measure import Keep


class Examined(NamedTuple):
    residuals: Residuals


def examining(keep: Keep) -> Keep:
    """`keep`, with an `Examined` beside what it takes of each exposure."""

    def both(batch: Batch) -> list[tuple[object, Examined]]:
        on_host = unstack((batch.likelihood, batch.mode.rv), len(batch.metas))
        examined = [Examined(summarise(likelihood, float(rv))) for likelihood, rv in on_host]
        return list(zip(keep(batch), examined, strict=True))

    return both


def parted(measured: Measured) -> tuple[Measured, dict[int, Examined]]:
    """The era as `keep` alone would have left it, and what `examining` added."""
    pairs = measured.measurements.items()
    measurements = {index: each._replace(kept=each.kept[0]) for index, each in pairs}
    return measured._replace(measurements=measurements), {i: each.kept[1] for i, each in pairs}
