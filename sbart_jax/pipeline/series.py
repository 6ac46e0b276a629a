"""From spectra to the likelihoods of the whole series."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..inference import profile
from ..model.profiles import Samples, make_profiles
from ..results.series import Series, from_columns
from ..spectra.catalog import Catalog, Input
from ..support.columns import Columns
from ..support.errors import InputError
from ..support.log import log
from ..support.settings import Settings, resolve_settings
from ..tables.storage import check_destination
from .inputs import read_inputs
from .run import PathLike, measure_eras, run_catalog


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
    chosen = resolve_settings(settings, options)
    if out is not None:
        check_destination(Path(out), overwrite)
    catalog, chosen = read_inputs(paths, chosen)
    result = run_catalog(catalog, chosen, progress=progress, out=out)
    if out is not None:
        result.save(out, overwrite=overwrite)
    for notice in result.notices:
        log.warning(notice)
    found = _profiles(catalog, chosen, progress)
    return _on_the_scale_of(result.tables["rvs"], found, chosen.surrogate_tolerance)


def _profiles(catalog: Catalog, settings: Settings, progress: bool) -> dict[tuple, Samples]:
    """By era and date."""
    settings = replace(settings, method="laplace", precision="float64", lines=False)
    keep = partial(profile.keep, settings=settings)
    return {
        (measured.era.name, measured.era.metas[index].bjd): measurement.kept
        for measured in measure_eras(catalog, settings, lambda _: keep, progress=progress)[0]
        for index, measurement in measured.measurements.items()
        if measurement.kept
    }


def _on_the_scale_of(rvs: Columns, found: dict[tuple, Samples], tolerance: float) -> Series:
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
        samples.append(profile.blurred(moved, rvs["drift_err"][row], tolerance))
    return from_columns({name: rvs[name][usable] for name in rvs}, make_profiles(samples))
