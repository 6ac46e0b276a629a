"""Adding exposures to a stored result, by measuring them against its saved templates."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..results.merging import merged
from ..results.result import Result, load
from ..results.saving import check_destination, later_exports, save_result
from ..spectra.astrometry.stars import are_distinct, canonical_name
from ..spectra.discovery.catalog import Input
from ..spectra.exposure import Metadata, Rejection
from ..support.columns import Columns
from ..support.errors import InputError
from ..support.log import log
from ..support.settings import Settings
from ..support.wording import cli_flag, listing, plural
from ..tables.record import settings_of
from ..tables.storage import REPORT, holds_result, result_folder
from .inputs import Inputs, read_inputs

_SAME_TIME = 1 / 86400  # days. No spectrograph takes two exposures within a second.
# These settings choose the further files to write. Their new values are stored in the result.
_OF_EXPORTS = ("export", "export_corrected", "bin_nightly", "drop_flagged")
# These change no RV, so they may differ from the stored result's for one call.
_OF_ONE_CALL = (
    "star",
    "select",
    "instrument",
    "ccf_mask",
    "keep_failed",
    "device",
    "batch_size",
    "threads",
)
# A template stores the masks that these settings made, so their files are not needed again.
_KEPT_BY_TEMPLATE = ("mask_ranges", "tellurics")


def append_to(
    folder: Path,
    paths: Input | Iterable[Input],
    given: Settings,
    term_names: list[str],
    reduce: Callable[[Inputs], Result],
    *,
    report: bool,
    named: Collection[str],
) -> Result:
    """Measure the exposures that a stored result lacks, and save and return the longer result.

    The result's report and exports are refreshed in the same atomic step. `named` lists the
    settings that the user gave by name, which count even if they have their default value.
    """
    if not holds_result(folder):
        raise InputError(
            f"--append: {folder} holds no result to add to. Run once without --append."
        )
    record = result_folder(folder).record()
    stored = load(folder)
    _refuse_other_terms(stored, term_names)
    settings = _settings_for(stored, given, named, folder)
    stored.record["settings"] |= {name: _as_stored(settings, name) for name in _OF_EXPORTS}
    report = report or REPORT in result_folder(folder).owned()
    check_destination(folder, asdict(settings), overwrite=True, report=report)

    inputs = read_inputs(paths, settings)
    _refuse_other_star(stored, inputs, folder)
    inputs, repeated = _new_inputs(inputs, stored)
    unselected = sum(bool(failure) for failure in inputs.selections()[0])
    if unselected and not given.select:
        log.warning(
            "%s left out by the condition that the result was made with (%s). To replace that "
            "condition, give another --select, such as 'bjd>0' for every exposure.",
            plural(unselected, "exposure was", "exposures were"),
            listing(settings.select),
        )
    new = _reduce_if_any(inputs, stored, repeated, reduce)
    result = merged(stored, new) if new else stored
    if result_folder(folder).record() != record:
        raise InputError(
            f"{folder}: Another command changed the result meanwhile, so nothing was added. "
            "Run this command again."
        )
    save_result(result, folder, overwrite=True, report=report, exports=later_exports(record))
    added = len(new.tables["rvs"]["bjd"]) if new else 0
    message = f"{plural(added, 'exposure was', 'exposures were')} added to {folder}."
    if repeated:
        message += f" {plural(repeated, 'exposure was', 'exposures were')} already there."
    if added and (folder / "planets.csv").exists():
        message += " planets.csv still describes the earlier RVs, so run sbart-jax fit again."
    log.warning("%s", message)
    return result


def matching_rows(meta: Metadata, rvs: Columns) -> list[int]:
    """Return the rows of a stored table that hold this exposure, whatever its file is called."""
    same_time = np.abs(rvs["bjd"] - meta.bjd) < _SAME_TIME
    if "bjd_tdb" in rvs:
        same_time |= np.abs(rvs["bjd_tdb"] - meta.bjd_tdb) < _SAME_TIME
    return np.flatnonzero(same_time & (rvs["instrument"] == meta.instrument)).tolist()


def _as_stored(settings: Settings, name: str) -> Any:
    value = getattr(settings, name)
    return list(value) if isinstance(value, tuple) else value


def _settings_for(
    stored: Result, given: Settings, named: Collection[str], folder: Path
) -> Settings:
    """Return the stored result's settings, with those changes of the user's that are safe."""
    defaults, earlier = Settings(), settings_of(stored)
    changes: dict[str, Any] = {"template": (str(folder.absolute()),), "template_select": ()}
    for name in _KEPT_BY_TEMPLATE:
        in_templates = [each.recipe.settings.get(name) for each in stored.templates.values()]
        if all(value == _as_stored(earlier, name) for value in in_templates):
            changes[name] = getattr(defaults, name)
    for name, value in asdict(given).items():
        is_given = name in named or value != getattr(defaults, name)
        if not is_given or value == getattr(earlier, name):
            continue
        if name in (*_OF_EXPORTS, *_OF_ONE_CALL):
            changes[name] = value
        elif name != "template" or [Path(each).resolve() for each in value] != [folder.resolve()]:
            raise InputError(
                f"{cli_flag(name)}: The result in {folder} was made with another value "
                f"({_as_stored(earlier, name)}), and --append measures new exposures in the same "
                f"way as the earlier ones. Leave out {cli_flag(name)}, or run all the spectra "
                "again with --overwrite."
            )
    return replace(earlier, **changes)


def _refuse_other_terms(stored: Result, term_names: list[str]) -> None:
    earlier = stored.record.get("terms", term_names)
    if earlier != term_names:
        raise InputError(
            f"--append: The stored result was made with the terms {earlier}, but this run has "
            f"{term_names}. Call sbart_jax.run with the same `terms`."
        )


def _refuse_other_star(stored: Result, inputs: Inputs, folder: Path) -> None:
    names = canonical_name(stored.star), canonical_name(inputs.catalog.star)
    if all(names) and are_distinct(*names) and inputs.settings.star != "all":
        raise InputError(
            f"--append: {folder} holds RVs of {stored.star}, but the new spectra are of "
            f"{inputs.catalog.star}. Choose another --out, or add --star all if they are one star."
        )


def _new_inputs(inputs: Inputs, stored: Result) -> tuple[Inputs, int]:
    """Return the inputs that can be added, and the number that the result already holds."""
    eras = sorted({template.instrument for template in inputs.saved.values()})
    sources, rejected, repeated = [], list(inputs.catalog.rejected), 0
    for source in inputs.catalog.sources:
        meta = source.meta
        if matching_rows(meta, stored.tables["rvs"]):
            repeated += 1
        elif meta.instrument in eras:
            sources.append(source)
        else:
            reason = (
                f"The result has no template for the era {meta.instrument}, only for "
                f"{listing(eras)}. Run this era into another --out."
            )
            rejected.append(Rejection(meta.file, reason))
    catalog = replace(inputs.catalog, sources=sources, rejected=rejected)
    return inputs._replace(catalog=catalog), repeated


def _reduce_if_any(
    inputs: Inputs, stored: Result, repeated: int, reduce: Callable[[Inputs], Result]
) -> Result | None:
    """Reduce the new exposures. It is no error if the result already accounts for every file."""
    try:
        return reduce(inputs)
    except InputError as error:
        files = {source.meta.file for source in inputs.catalog.sources}
        files |= {rejection.file for rejection in inputs.catalog.rejected}
        known = {*stored.tables["rejected"]["file"], *stored.tables["rvs"]["file"]}
        if repeated and files <= known:
            if inputs.groups()[0]:
                log.warning("The files that were left out before were tried again: %s", error)
            return None
        raise
