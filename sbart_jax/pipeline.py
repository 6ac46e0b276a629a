"""The stages in order: files → exposures → masks → template → likelihood → estimator → result."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .analysis.corrections import secular_rate
from .compute import unstack
from .core.likelihood import Likelihood
from .masks.stellar import stellar_ranges
from .results.result import Result, log
from .results.storage import check_destination
from .settings import Settings, resolve_settings
from .spectra.catalog import Catalog, Input, make_catalog, take_inventory
from .spectra.exposure import Rejection
from .spectra.selection import failed_conditions
from .stages.assemble import assemble, nothing_usable
from .stages.build import template_notices
from .stages.era import Era, NoUsableExposure
from .stages.estimators import Measured, collector, estimate_all
from .stages.excerpt import excerpt
from .stages.measure import measure
from .stages.prepare import Plan, plan_with_new, plan_with_saved, rebuilt
from .stages.rows import make_rows
from .stages.saved import load_templates, template_for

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
    for era, plan in _plans(catalog, settings, progress):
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
    for era, plan in _plans(catalog, chosen, progress=False):
        for index, each in measure(era, plan, lambda batch, _, bjds: unstack(batch, len(bjds))):
            found[era.metas[index].bjd] = each.collected
    if not found:
        raise nothing_usable(catalog, None)
    for file, reason in catalog.rejected:
        log.warning("%s: %s", file, reason)
    return dict(sorted(found.items()))


def _plans(catalog: Catalog, settings: Settings, progress: bool) -> Iterator[tuple[Era, Plan]]:
    """Each era with its template. Exposures that fall out are added to the catalog's list."""
    stellar_ranges(settings)  # A wrong file should be reported before the long part begins.
    saved = load_templates(settings)
    failures = failed_conditions(catalog.sources, settings.select)
    template_failures = failures
    if settings.template_select:
        template_failures = failed_conditions(catalog.sources, settings.template_select)
    groups = defaultdict(list)
    for source, failure, template_failure in zip(
        catalog.sources, failures, template_failures, strict=True
    ):
        if failure:
            catalog.rejected.append(Rejection(source.meta.file, f"not selected: {failure}"))
        if not (failure and template_failure):
            groups[source.meta.instrument].append((source, not failure, not template_failure))
    epoch = min(
        [t._epoch for t in saved.values()] or [s.meta.bjd for s in catalog.sources], default=0.0
    )
    for group in groups.values():
        wanted, eligible = ([i for i, entry in enumerate(group) if entry[k]] for k in (1, 2))
        if not wanted:
            continue
        era = Era([entry[0] for entry in group], settings, progress)
        try:
            with era.compute.scope():
                era.set_masks()
                if saved:
                    plan = plan_with_saved(era, wanted, template_for(era, saved, catalog.star))
                else:
                    plan = plan_with_new(era, wanted, eligible, catalog.star, epoch)
                for _ in range(settings.template_iterations):
                    plan = rebuilt(era, plan, {index: m.rv for index, m in measure(era, plan)})
                yield era, plan
        except NoUsableExposure:
            for index in wanted:
                era.failed.setdefault(index, f"no template could be built for {era.name}")
        catalog.rejected += [
            Rejection(era.metas[i].file, why) for i, why in sorted(era.failed.items())
        ]
        era.release()
