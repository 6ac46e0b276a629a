"""Reading a run's inputs, which are the exposures of each era and any saved templates."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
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
from ..template.kinds import KINDS
from ..template.template import Template
from .prepare.saved import inherited_settings, with_later_eras


class Group(NamedTuple):
    """The exposures of one era.

    Attributes:
        sources: Each exposure's header values, and the means to read it.
        wanted: The indices of those that get an RV.
        eligible: The indices of those that may enter the template.
    """

    sources: list[Source]
    wanted: list[int]
    eligible: list[int]


class Inputs(NamedTuple):
    """The inputs of a run. `settings` includes what is inherited from the `saved` templates."""

    catalog: Catalog
    settings: Settings
    saved: dict[Path, Template]

    @property
    def epoch(self) -> float:
        """The BJD from which secular acceleration is counted."""
        dates = [source.meta.bjd for source in self.catalog.sources]
        return min([template.epoch for template in self.saved.values()] or dates, default=0.0)

    def selections(self) -> tuple[list[str], list[str]]:
        """Return the condition of --select, and of --template-select, that each exposure fails.

        An exposure that meets all conditions has an empty string.
        """
        failures = failed_conditions(self.catalog.sources, self.settings.select)
        if not self.settings.template_select:
            return failures, failures
        return failures, failed_conditions(self.catalog.sources, self.settings.template_select)

    def groups(self) -> tuple[list[Group], list[Finding]]:
        """Return the selected exposures of each era, and a note about those that are left out."""
        groups: dict[str, Group] = defaultdict(lambda: Group([], [], []))
        rejected = []
        for source, for_rv, for_template in zip(
            self.catalog.sources, *self.selections(), strict=True
        ):
            if for_rv:
                rejected.append(Rejection(source.meta.file, f"not selected: {for_rv}"))
            if for_rv and for_template:
                continue
            group = groups[source.meta.instrument]
            if not for_rv:
                group.wanted.append(len(group.sources))
            if not for_template:
                group.eligible.append(len(group.sources))
            group.sources.append(source)
        return [group for group in groups.values() if group.wanted], left_out(rejected)


def read_inputs(given: Input | Iterable[Input] | Inventory, settings: Settings) -> Inputs:
    """Load the saved templates, and find and identify the spectra. No pixels are kept yet."""
    saved = _saved_templates(settings)
    settings = inherited_settings(settings, [template.recipe for template in saved.values()])
    if any(template.kind not in KINDS for template in saved.values()):
        settings = replace(settings, binary=True)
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
            hint = suggestion(str(path), KINDS) or (
                ". Give smooth, mean, the folder of an earlier result, or a template file."
            )
            raise InputError(f"--template {path}: there is no such file or folder{hint}")
    return with_later_eras({path: Template.load(path) for path in paths})
