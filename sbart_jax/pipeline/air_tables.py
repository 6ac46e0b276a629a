"""What a result keeps of the fitted atmosphere: each exposure's fit, and an example to plot."""

import math
from typing import Any

import numpy as np

from ..atmosphere.fit import AirFit
from ..atmosphere.transmittance import Air
from ..spectra.exposure import Metadata
from ..support.columns import Columns
from .era import ranked
from .estimate import Measured

_STRETCH = 400  # pixels


def air_values(meta: Metadata, fit: AirFit | None) -> dict[str, Any]:
    """An exposure's row of air.csv."""
    names = (*Air._fields, *AirFit._fields[1:])
    values = [*fit.state, *fit[1:]] if fit else [math.nan] * len(names)
    when = {"bjd": meta.bjd, "instrument": meta.instrument, "jd_utc": meta.jd_utc}
    return when | {"variant": meta.variant} | dict(zip(names, map(float, values), strict=True))


def before_and_after(measured: Measured) -> Columns | None:
    """The stretch of the best exposure from which the most was removed, if anything was."""
    era, plan = measured.era, measured.plan
    index = ranked(era.metas, list(measured.measurements))[0]
    air = plan.alignments[index].air
    if air is None or (before := era.pixels(index)) is None:
        return None
    with era.compute.scope():
        after = era.corrected(index, before, air)
    length = min(_STRETCH, before.flux.shape[1])
    removed = np.where(after.good, (after.flux - before.flux) / before.error, 0)
    removed = removed[:, : removed.shape[1] // length * length].reshape(len(removed), -1, length)
    # Of stretches with deep cores little is left to see.
    whole = after.good[:, : removed[0].size].reshape(removed.shape).mean(axis=2) ** 8
    gain = removed.sum(axis=2) * whole * plan.common[:, None]
    order, part = np.unravel_index(gain.argmax(), gain.shape)
    shown = order, slice(part * length, (part + 1) * length)
    return {
        "instrument": np.full(length, era.name),
        "bjd": np.full(length, era.metas[index].bjd),
        "wavelength": np.exp(before.log_wavelength[shown]),
        "observed": np.where(before.good[shown], before.flux[shown], np.nan).astype(float),
        "corrected": np.where(after.good[shown], after.flux[shown], np.nan).astype(float),
    }
