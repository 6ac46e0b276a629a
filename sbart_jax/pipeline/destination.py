"""Where a run's result goes: the checks before the reduction, and the saving after it."""

import shlex
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from ..results.result import Result
from ..results.saving import check_destination, save_result
from ..spectra.discovery.catalog import Input
from ..support.errors import InputError
from ..support.settings import Settings
from ..support.wording import plural
from ..tables.provenance import what_was_used
from ..tables.storage import holds_result, load_table
from .appending import append_to, matching_rows
from .inputs import Inputs, read_inputs


@dataclass(frozen=True, kw_only=True)
class Destination:
    """The arguments of `run` that say what is written. Without a `folder`, nothing is.

    `named` lists the settings that the user gave explicitly. With `append`, these are checked
    against the stored result's settings even if they have their default value.
    """

    folder: Path | None
    overwrite: bool = False
    append: bool = False
    report: bool = False
    named: Collection[str] = ()

    def __post_init__(self) -> None:
        if self.folder is None and (self.append or self.report):
            raise InputError("append=True and report=True need a folder. Give it as `out`.")
        if self.append and self.overwrite:
            raise InputError(
                "--append keeps the earlier result, and --overwrite replaces it. Give only one."
            )


def reduce_into(
    destination: Destination,
    paths: Input | Iterable[Input],
    settings: Settings,
    terms: Sequence[object],
    reduce: Callable[[Inputs], Result],
) -> Result:
    """Read the inputs, reduce them with `reduce`, and save the result in one atomic step.

    Whatever would prevent the saving is refused before the reduction begins.
    """
    folder, overwrite, report = destination.folder, destination.overwrite, destination.report
    term_names = [type(term).__name__ for term in terms]

    def reduce_and_describe(inputs: Inputs) -> Result:
        result = reduce(inputs)
        record_what_was_used(result, inputs, term_names)
        return result

    if folder is None:
        return reduce_and_describe(read_inputs(paths, settings))
    if destination.append:
        return append_to(
            folder,
            paths,
            settings,
            term_names,
            reduce_and_describe,
            report=report,
            named=destination.named,
        )
    inputs = None
    if holds_template_of(folder, settings):
        inputs = read_inputs(paths, settings)
        refuse_losing_rows(folder, inputs)
    check_destination(folder, asdict(settings), overwrite=overwrite, report=report)
    result = reduce_and_describe(inputs or read_inputs(paths, settings))
    save_result(result, folder, overwrite=overwrite, report=report)
    return result


def record_what_was_used(result: Result, inputs: Inputs, term_names: Sequence[str] = ()) -> None:
    """Add to a new result's record the choices that its settings do not show."""
    result.record |= {"used": what_was_used(result, inputs.catalog), "terms": list(term_names)}


def holds_template_of(folder: Path, settings: Settings) -> bool:
    """Return whether a saved template of these settings is part of the result in `folder`."""
    templates = [Path(name).resolve() for name in settings.template if Path(name).exists()]
    places = {path if path.is_dir() else path.parent for path in templates}
    return folder.resolve() in places and holds_result(folder)


def refuse_losing_rows(folder: Path, inputs: Inputs) -> None:
    """Refuse to replace a result by a run on its own template that lacks some of its exposures."""
    stored = load_table(folder, "rvs")
    kept = {row for each in inputs.catalog.sources for row in matching_rows(each.meta, stored)}
    if lost := len(stored["bjd"]) - len(kept):
        raise InputError(
            f"{folder}: The template comes from this result, and replacing the result would lose "
            f"the RVs of {plural(lost, 'exposure')} that the inputs do not include. To keep them "
            "and add the new exposures, run: "
            f"sbart-jax run NEW_SPECTRA --out {shlex.quote(str(folder))} --append"
        )
