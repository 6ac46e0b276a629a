"""One star of a survey, which is reduced only if its result is missing or out of date."""

import hashlib
from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from functools import partial
from importlib.metadata import version
from inspect import ismethod, isroutine
from pathlib import Path
from typing import Any

import numpy as np

from ..pipeline.destination import holds_template_of, record_what_was_used, refuse_losing_rows
from ..pipeline.inputs import Inputs, read_inputs
from ..pipeline.run import run_inputs
from ..results.result import load
from ..results.saving import add_report, check_destination, save_result
from ..spectra.discovery.catalog import Inventory
from ..spectra.discovery.pairing import by_exposure
from ..support.errors import InputError
from ..support.estimators import ESTIMATORS
from ..support.findings import whole_text
from ..support.output_folder import checksum_of
from ..support.settings import Settings
from ..support.version import code_fingerprint
from ..tables.storage import REPORT, load_table, result_folder, stored_fingerprint
from ..tables.survey_index import Outcome
from ..template.kinds import KINDS

# These settings change no RV, or have their whole effect on which exposures are read, and how.
_INERT = {
    "device",
    "threads",
    "batch_size",
    "select",
    "template_select",
    "era_dates",
    "ccf_mask",
    "variant",
}
# The settings that can name files, each with the words that are not file names.
_FILE_SETTINGS = {
    "template": tuple(KINDS),
    "tellurics": ("auto", "fit", "builtin", "none"),
    "mask_ranges": (),
    "instrument": (),
}
# The libraries that compute the RVs, or hold the ephemeris and the Earth's orientation.
_LIBRARIES = ("jax", "numpy", "numpyro", "pyerfa", "astropy-iers-data")


@dataclass(frozen=True, kw_only=True)
class StarTask:
    """All that a worker needs to reduce one star. Every path in it is absolute."""

    star: str
    folder: Path
    inventory: Inventory
    settings: Settings
    overwrite: bool
    report: bool

    def outcome(self, status: str, message: str = "") -> Outcome:
        """Return the star's row of survey.csv."""
        exposures = len(by_exposure(self.inventory.spectra))
        return Outcome(self.star, self.folder.name, status, exposures, message=message)


def run_star(task: StarTask) -> Outcome:
    """Reduce one star. Any error becomes its outcome, so that the other stars go on."""
    try:
        status = _update(task)
        errors = load_table(task.folder, "rvs")["rv_err"]
    except InputError as error:
        return task.outcome("failed", str(error))
    except Exception as error:  # noqa: BLE001
        return task.outcome("failed", repr(error))
    errors = errors[np.isfinite(errors)]
    if not len(errors):
        return task.outcome(status, "No exposure got an RV. See the flags in the star's rvs.csv.")
    median = float(np.median(errors))
    return task.outcome(status)._replace(n_velocities=len(errors), median_error=median)


def _update(task: StarTask) -> str:
    """Bring the star's folder up to date, and return `done` or `unchanged`."""
    folder, inputs = task.folder, read_inputs(task.inventory, task.settings)
    fingerprint, stored = _fingerprint(inputs), stored_fingerprint(folder)
    if stored == fingerprint and not task.overwrite:
        output = result_folder(folder)
        if task.report and not (REPORT in output.owned() and (folder / REPORT).exists()):
            add_report(load(folder), output)
        return "unchanged"
    if holds_template_of(folder, task.settings):
        refuse_losing_rows(folder, inputs)
    if stored == "" and not task.overwrite:
        raise InputError(
            f"{folder} holds a result that no survey made. Add --overwrite to replace it."
        )
    check_destination(folder, asdict(task.settings), overwrite=True, report=task.report)
    result = run_inputs(inputs, out=folder)
    record_what_was_used(result, inputs)
    result.record["fingerprint"] = fingerprint
    save_result(result, folder, overwrite=True, report=task.report)
    return "done"


def with_absolute_paths(settings: Settings) -> Settings:
    """Return settings that mean the same on a worker in another directory."""
    changes: dict[str, Any] = {}
    for name in _FILE_SETTINGS:
        files = _files_named(settings, name)
        values = [str(files.get(value, value)) for value in _values(settings, name)]
        changes[name] = values[0] if isinstance(getattr(settings, name), str) else values
    return replace(settings, **changes)


def _values(settings: Settings, name: str) -> tuple[str, ...]:
    value = getattr(settings, name)
    return (value,) if isinstance(value, str) else value


def _files_named(settings: Settings, name: str) -> dict[str, Path]:
    """Return the absolute path for each value of a setting that is an existing file or folder."""
    paths = {
        value: Path(value).expanduser().absolute()
        for value in _values(settings, name)
        if value not in _FILE_SETTINGS[name]
    }
    return {value: path for value, path in paths.items() if path.exists()}


def _fingerprint(inputs: Inputs) -> str:
    """Return a digest of everything that decides a star's result."""
    catalog, settings = inputs.catalog, inputs.settings
    of_methods = {name for estimator in ESTIMATORS.values() for name in estimator.settings}
    unused = _INERT | (of_methods - set(ESTIMATORS[settings.method].settings))
    files = []
    for name in _FILE_SETTINGS:
        for path in _files_named(settings, name).values():
            files += sorted(path.glob("*.fits")) if path.is_dir() else [path]
    facts = (
        code_fingerprint(),
        [version(name) for name in _LIBRARIES],
        {name: value for name, value in asdict(settings).items() if name not in unused},
        [checksum_of(path) for path in files],
        # A source's `load` holds its file, its blaze file, and how they are to be read.
        [(source.meta, source.load) for source in catalog.sources],
        catalog.rejected,
        sorted(whole_text(finding) for finding in catalog.findings),
        [[not failure for failure in failures] for failures in inputs.selections()],
    )
    return hashlib.sha256(ascii(_as_plain_data(facts)).encode()).hexdigest()


def _as_plain_data(value: Any) -> Any:
    """Return a value in a form whose text is complete, and is the same in every process.

    A path stands for its file, by size and time of modification. Any other object is left as it
    is. If its text holds a memory address, the star is reduced again, which is the safe mistake.
    """
    if isinstance(value, Path):
        if not value.is_file():
            return str(value)
        return str(value), value.stat().st_size, value.stat().st_mtime_ns
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, partial):
        return _as_plain_data([value.func, value.args, value.keywords])
    if ismethod(value):
        return _as_plain_data([value.__func__, value.__self__])
    if isroutine(value) or isinstance(value, type):
        return value.__module__, value.__qualname__
    if isinstance(value, dict):
        return _as_plain_data(list(value.items()))
    if isinstance(value, set | frozenset):
        return sorted(ascii(_as_plain_data(each)) for each in value)
    if isinstance(value, list | tuple):
        return [_as_plain_data(each) for each in value]
    if is_dataclass(value):
        return _as_plain_data([getattr(value, spec.name) for spec in fields(value)])
    return value
