"""What is taken from each exposure's residuals while the estimator has its likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.likelihood import Likelihood
from ..diagnostics.lines import find_lines, line_velocities
from ..diagnostics.residuals import Residuals, summarise
from ..inference.estimate import Batch
from ..support.columns import Columns
from ..support.compute import unstack
from ..support.constants import log_factor
from ..support.spool import Spool
from .eras import Prepared
from .estimate import Measured
from .measure import Keep


class Lines(NamedTuple):
    """An era's lines, and a function that reads one exposure's `line_velocities`."""

    columns: Columns
    read: Callable[[], np.ndarray]


class Examined(NamedTuple):
    residuals: Residuals
    lines: Lines | None


def examining(keep: Keep, prepared: Prepared) -> Keep:
    """`keep`, with an `Examined` beside what it takes of each exposure."""
    by_line = _by_line(prepared) if prepared.era.settings.lines else lambda *_: None

    def both(batch: Batch) -> list[tuple[object, Examined]]:
        on_host = unstack((batch.likelihood, batch.mode.rv), len(batch.metas))
        examined = [
            Examined(summarise(likelihood, float(rv)), by_line(likelihood, float(rv)))
            for likelihood, rv in on_host
        ]
        return list(zip(keep(batch), examined, strict=True))

    return both


def _by_line(prepared: Prepared) -> Callable[[Likelihood, float], Lines]:
    template, spool = prepared.plan.template, Spool()
    at_rest = np.exp(template.knots.log_wavelength() - log_factor(template.rough_rv))
    flux = np.where(prepared.plan.common[:, None], template.flux, np.nan)
    lines = find_lines(at_rest, flux, template.error)

    def measure(likelihood: Likelihood, rv: float) -> Lines:
        values = np.full((2, len(lines.columns["order"])), np.nan, np.float32)
        if np.isfinite(rv):
            with np.errstate(over="ignore"):
                values[:] = line_velocities(likelihood, rv, lines)
        return Lines(lines.columns, spool.put(values))

    return measure


def parted(measured: Measured) -> tuple[Measured, dict[int, Examined]]:
    """The era as `keep` alone would have left it, and what `examining` added."""
    pairs = measured.measurements.items()
    measurements = {index: each._replace(kept=each.kept[0]) for index, each in pairs}
    return measured._replace(measurements=measurements), {i: each.kept[1] for i, each in pairs}
