"""From users' inputs to the exposures of each era, and the saved templates that serve them."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..masks.stellar import stellar_ranges
from ..spectra.astrometry.position import Astrometry
from ..spectra.discovery.catalog import Catalog, Input, Inventory, make_catalog, take_inventory
from ..spectra.discovery.selection import failed_conditions
from ..spectra.exposure import Rejection, Source
from ..support.atomic import current
from ..support.errors import InputError
from ..support.findings import Finding, left_out
from ..support.options import suggestion
from ..support.settings import Settings
from ..tables.storage import template_files
from ..template import KINDS
from ..template.template import Template
from .prepare.saved import inherited_settings, with_later_eras


class Group(NamedTuple):
    """An era's sources, and the indices of those that get a velocity and may enter its template."""

    sources: list[Source]
    wanted: list[int]
    eligible: list[int]


class Inputs(NamedTuple):
    """`settings` holds what it inherits from the `saved` templates."""

    catalog: Catalog
    settings: Settings
    saved: dict[Path, Template]

    @property
    def epoch(self) -> float:
        """The BJD from which secular acceleration is counted."""
        dates = [source.meta.bjd for source in self.catalog.sources]
        return min([template.epoch for template in self.saved.values()] or dates, default=0.0)

    def selections(self) -> tuple[list[str], list[str]]:
        """The condition that keeps each exposure from a velocity, and from the template, or ""."""
        failures = failed_conditions(self.catalog.sources, self.settings.select)
        if not self.settings.template_select:
            return failures, failures
        return failures, failed_conditions(self.catalog.sources, self.settings.template_select)

    def groups(self) -> tuple[list[Group], list[Finding]]:
        groups: dict[str, Group] = defaultdict(lambda: Group([], [], []))
        rejected = []
        for source, *failures in zip(self.catalog.sources, *self.selections(), strict=True):
            if failures[0]:
                rejected.append(Rejection(source.meta.file, f"not selected: {failures[0]}"))
            if not all(failures):
                group = groups[source.meta.instrument]
                for chosen, failure in zip((group.wanted, group.eligible), failures, strict=True):
                    chosen += [] if failure else [len(group.sources)]
                group.sources.append(source)
        return [group for group in groups.values() if group.wanted], left_out(rejected)


def read_inputs(given: Input | Iterable[Input] | Inventory, settings: Settings) -> Inputs:
    saved = _saved_templates(settings)
    settings = inherited_settings(settings, [template.recipe for template in saved.values()])
    stellar_ranges(settings)  # A wrong file should be reported before the long part begins.
    inventory = given if isinstance(given, Inventory) else take_inventory(given, settings)
    fixed = {each.instrument: Astrometry(**each.recipe.astrometry) for each in saved.values()}
    layouts = {each.instrument: each.layout for each in saved.values()}
    return Inputs(make_catalog(inventory, settings, fixed, layouts), settings, saved)


def _saved_templates(settings: Settings) -> dict[Path, Template]:
    if settings.template[0] in KINDS:
        return {}
    paths = []
    for path in map(Path, settings.template):
        if path.is_dir():
            paths += [current(path, name) for name in template_files(path)]
        elif path.exists():
            paths.append(path)
        else:
            raise InputError(
                f"--template {path}: neither smooth, mean nor an existing file"
                + suggestion(str(path), KINDS)
            )
    return with_later_eras({path: Template.load(path) for path in paths})
