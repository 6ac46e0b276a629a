"""Splitting a star's exposures into eras, and taking each as far as its template."""

from collections import defaultdict
from collections.abc import Iterator

from ..masks.stellar import stellar_ranges
from ..settings import Settings
from ..spectra.catalog import Catalog
from ..spectra.exposure import Rejection
from ..spectra.selection import failed_conditions
from .era import Era, NoUsableExposure
from .measure import measure
from .prepare import Plan, plan_with_new, plan_with_saved, rebuilt
from .saved import load_templates, template_for


def selections(catalog: Catalog, settings: Settings) -> tuple[list[str], list[str]]:
    """The condition that keeps each exposure from a velocity, and from the template, or ""."""
    failures = failed_conditions(catalog.sources, settings.select)
    if not settings.template_select:
        return failures, failures
    return failures, failed_conditions(catalog.sources, settings.template_select)


def plans(catalog: Catalog, settings: Settings, progress: bool) -> Iterator[tuple[Era, Plan]]:
    """Each era with its template. Exposures that fall out are added to the catalog's list."""
    stellar_ranges(settings)  # A wrong file should be reported before the long part begins.
    saved = load_templates(settings)
    failures, template_failures = selections(catalog, settings)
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
                template = template_for(era, saved, catalog.star) if saved else None
                era.set_up()
                if template:
                    plan = plan_with_saved(era, wanted, template)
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
