"""From spectra to the likelihoods of the whole series."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..inference import profile
from ..inference.estimate import Batch
from ..model.profiles import Samples, make_profiles
from ..results.result import Result
from ..results.series import Series, from_columns
from ..spectra.catalog import Input
from ..support.errors import InputError
from ..support.log import log
from ..support.settings import Settings, resolve_settings
from .run import PathLike, run_and_save
from .treatment import Trend


def series(
    paths: Input | Iterable[Input],
    *,
    out: PathLike | None = None,
    settings: Settings | PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Series:
    """The likelihood of every exposure's velocity, to fit an orbit or any other model to.

    The arguments are those of `run`, and `out` gets that run's result. The velocities are on the
    scale of its `rv` column: drift and secular acceleration are removed, and the drift's error is
    included. An exposure without a velocity is left out, with a warning. No pixels are kept.
    """
    chosen = replace(resolve_settings(settings, options), precision="float64")
    found: dict[tuple, Samples] = {}

    def watch(batch: Batch) -> None:
        for meta, samples in zip(batch.metas, profile.keep(batch, chosen), strict=True):
            if samples:
                found[meta.instrument, meta.bjd] = samples

    result = run_and_save(paths, chosen, out, overwrite, progress, watch)
    return _on_the_scale_of(result, found, chosen.surrogate_tolerance)


def _on_the_scale_of(result: Result, found: dict[tuple, Samples], tolerance: float) -> Series:
    """`found` goes by era and date."""
    rvs = result.tables["rvs"]
    keys = list(zip(rvs["instrument"].tolist(), rvs["bjd"].tolist(), strict=True))
    usable = np.isfinite(rvs["rv"]) & np.array([key in found for key in keys])
    if not usable.all():
        row = np.argmin(usable)
        reason = "no interpolant meets surrogate_tolerance"
        if np.isnan(rvs["rv"][row]):
            reason = f"it has no velocity ({rvs['flags'][row]})"
        message = (
            f"{(~usable).sum()} of {len(keys)} exposures are left out of the series, such as that "
            f"of BJD {rvs['bjd'][row]:.5f}: {reason}."
        )
        if not usable.any():
            raise InputError(message)
        log.warning(message)
    samples = []
    for row in np.flatnonzero(usable):
        low, high, values = found[keys[row]]
        moved = Samples(low - rvs["secular"][row], high - rvs["secular"][row], values)
        trend = Trend(*result.templates[keys[row][0]].recipe.trend)
        blur = np.hypot(rvs["drift_err"][row], trend.error_at(rvs["berv"][row]))
        samples.append(profile.blurred(moved, blur, tolerance))
    return from_columns({name: rvs[name][usable] for name in rvs}, make_profiles(samples))
