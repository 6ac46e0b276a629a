"""The stages in order: files → exposures → masks → template → likelihood → estimator → result."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .analysis.corrections import secular_rate
from .compute import unstack
from .core.likelihood import Likelihood
from .results.result import Result, log
from .results.storage import check_destination
from .settings import Settings, resolve_settings
from .spectra.catalog import Catalog, Input, make_catalog, take_inventory
from .stages.assemble import assemble, nothing_usable
from .stages.build import template_notices
from .stages.estimators import Measured, collector, estimate_all
from .stages.excerpt import excerpt
from .stages.measure import measure
from .stages.rows import make_rows
from .stages.series import plans

PathLike = str | os.PathLike[str]


def run(
    paths: Input | Iterable[Input],
    *,
    out: PathLike | None = None,
    settings: Settings | PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Measure the radial velocities of one star.

    Args:
        paths: Files, folders, globs, text lists of paths, or `Exposure` objects.
        out: A folder to write the result to.
        settings: A `Settings`, or a TOML file of them.
        overwrite: Whether a result that is already in `out` may be replaced.
        progress: Whether to show progress bars on a terminal.
        **options: Any setting, such as `method="nuts"` or `parallax=546.976`.

    Raises:
        InputError: If a setting is wrong, the inputs are ambiguous, or no spectrum is usable.
    """
    chosen = resolve_settings(settings, options)
    if out is not None:
        check_destination(Path(out), overwrite)
    catalog = make_catalog(take_inventory(paths, chosen), chosen)
    result = run_catalog(catalog, chosen, progress=progress, out=out)
    if out is not None:
        result.save(out, overwrite=overwrite)
    result._log_notices()
    return result


def run_catalog(
    catalog: Catalog, settings: Settings, *, progress: bool = False, out: PathLike | None = None
) -> Result:
    """If nothing is usable, the reasons are written to `out` before the error is raised."""
    measured, excerpts = [], []
    for era, plan in plans(catalog, settings, progress):
        if measurements := dict(measure(era, plan, collector(era))):
            measured.append(Measured(era, plan, measurements))
            excerpts.append(excerpt(era, plan))
    if not measured:
        raise nothing_usable(catalog, out)
    rate, notices = secular_rate(
        [each.era.metas[i] for each in measured for i in each.measurements], settings
    )
    rows = []
    for (era, plan, measurements), estimates in estimate_all(measured, settings):
        rows += make_rows(era, plan, measurements, estimates, rate)
        notices += era.notices + template_notices(plan.template, settings.template_min_exposures)
    templates = {each.era.name: each.plan.template for each in measured}
    return assemble(catalog, settings, rows, templates, [e for e in excerpts if e], rate, notices)


def likelihoods(
    paths: Input | Iterable[Input], *, settings: Settings | PathLike | None = None, **options: Any
) -> dict[float, Likelihood]:
    """Each exposure's likelihood by its BJD, in order of time, for use with `sbart_jax.model`.

    The arguments are those of `run`. The velocity has drift removed, but not secular
    acceleration. All are held in memory: 13 MB for a HARPS exposure, 65 MB for ESPRESSO.
    """
    chosen = resolve_settings(settings, options)
    catalog = make_catalog(take_inventory(paths, chosen), chosen)
    found = {}
    for era, plan in plans(catalog, chosen, progress=False):
        for index, each in measure(era, plan, lambda batch, _, bjds: unstack(batch, len(bjds))):
            found[era.metas[index].bjd] = each.collected
    if not found:
        raise nothing_usable(catalog, None)
    for file, reason in catalog.rejected:
        log.warning("%s: %s", file, reason)
    return dict(sorted(found.items()))
