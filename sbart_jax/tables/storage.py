"""The stored form of a result: its tables, templates and draws, and the record run.json."""

import csv
import json
from pathlib import Path
from typing import Any

from ..support.atomic import current
from ..support.columns import Columns, read_csv, write_csv
from ..support.errors import InputError
from ..support.output_folder import OutputFolder
from ..support.text import file_safe
from ..template.storage import write_template
from ..template.template import Template
from .lines import LINES, stored_lines
from .record import ResultRecord, StoredFile

FORMAT_VERSION = 4
RECORD, SAMPLES, REPORT, REJECTED = "run.json", "samples.nc", "report.html", "rejected.csv"
SPECTRA = "spectra"
# A run with no usable spectrum leaves only rejected.csv, and this record to say that it is ours.
_FAILED_RECORD = ".rejected.json"
# Format 3 and earlier did not list the report, so it is recognised by how those releases began it.
_OLD_REPORT_START = b'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
_OLD_REPORT_TITLE = b": radial velocities</title>"


def holds_result(folder: Path) -> bool:
    """Return whether the folder has a result's record."""
    return current(folder, RECORD).exists()


def result_folder(folder: Path) -> OutputFolder:
    """Return the output folder of a result, which knows the files that are ours to replace."""
    adopted = list(OutputFolder(folder, _FAILED_RECORD).owned())
    record = OutputFolder(folder, RECORD).record()
    if record and "checksums" not in record["layout"] and _is_old_report(folder / REPORT):
        adopted.append(REPORT)
    return OutputFolder(folder, RECORD, tuple(adopted))


def _is_old_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(4096).replace(b"\r\n", b"\n")
    return start.startswith(_OLD_REPORT_START) and _OLD_REPORT_TITLE in start


def write_contents(result: ResultRecord, staging: Path) -> dict[str, Any]:
    """Write everything that `read_result` needs, and return its `layout` for run.json."""
    for name, columns in result.tables.items():
        write_csv(columns, staging / _plain_name(f"{name}.csv"))
    if result.samples is not None:
        samples = result.samples.copy()
        samples.attrs["sbart_jax_format"] = FORMAT_VERSION
        # The file is made in memory, because HDF5 does not fail cleanly on a full disk.
        (staging / SAMPLES).write_bytes(samples.to_netcdf(engine="h5netcdf"))
    return {
        "templates": _write_templates(result.templates, staging, "template"),
        "extra_templates": {
            role: _write_templates(templates, staging, file_safe(role))
            for role, templates in result.extra_templates.items()
        },
        "lines_checksum": result.line_table.write(staging / LINES) if result.line_table else None,
        "tables": {
            name: {
                "rows": len(next(iter(columns.values()), [])),
                "columns": {column: values.dtype.kind for column, values in columns.items()},
            }
            for name, columns in result.tables.items()
        },
    }


def _write_templates(templates: dict[str, Template], staging: Path, prefix: str) -> dict[str, str]:
    names = {era: f"{prefix}_{file_safe(era)}.fits" for era in templates}
    for era, name in names.items():
        write_template(templates[era], staging / name)
    return names


def save_rejections(columns: Columns, folder: Path) -> None:
    """Write rejected.csv for a run that has no result. An earlier result is left as it is."""
    if holds_result(folder):
        return
    output = OutputFolder(folder, _FAILED_RECORD)
    with output.replace({"format_version": FORMAT_VERSION}, overwrite=True) as staging:
        write_csv(columns, staging / REJECTED)


def _plain_name(name: str) -> str:
    if Path(name).name != name or name in ("", ".."):
        raise InputError(f"{RECORD} names a file outside its folder: {name}")
    return name


def read_record(folder: Path) -> dict[str, Any]:
    """Return the content of run.json, or raise an `InputError` that says why it cannot be read."""
    path = current(folder, RECORD)
    try:
        record = json.loads(path.read_bytes())
        version = int(record["format_version"])
    except OSError as error:
        raise InputError(
            f"{folder} holds no result of sbart-jax ({RECORD}: {error.strerror}). "
            "Give the folder that was the --out of a run."
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(_damaged(path, error)) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade sbart-jax."
        )
    return record


def _damaged(path: Path, error: Exception) -> str:
    return (
        f"{path} is missing or damaged ({type(error).__name__}: {error}). "
        "Restore it from a backup, or run the spectra again."
    )


def stored_fingerprint(folder: Path) -> str | None:
    """Return a survey's fingerprint of a star's inputs.

    It is None if the result is missing or incomplete, and empty if no survey made the result.
    """
    try:
        record = read_record(folder)
        needed = set(record["layout"]["files"]) - {REPORT}
    except (InputError, KeyError, TypeError):
        return None
    if "fingerprint" not in record:
        return ""
    return record["fingerprint"] if all(current(folder, n).exists() for n in needed) else None


def template_files(folder: Path, role: str | None = None) -> list[str]:
    """Return the names of a result's template files, or those of its `extra_templates[role]`."""
    try:
        layout = read_record(folder)["layout"]
        names = layout.get("extra_templates", {}).get(role, {}) if role else layout["templates"]
        return [_plain_name(name) for name in names.values()]
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(_damaged(folder / RECORD, error)) from error


def load_table(folder: Path, name: str) -> Columns:
    """Read one table of a stored result, such as `rvs`."""
    path = current(folder, _plain_name(f"{name}.csv"))
    try:
        layout = read_record(folder)["layout"]["tables"][name]
        columns = read_csv(path, layout["columns"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, csv.Error) as error:
        raise InputError(_damaged(path, error)) from error
    if any(len(values) != layout["rows"] for values in columns.values()):
        raise InputError(
            f"{path} no longer has the {layout['rows']} rows that were written. "
            "Restore it from a backup, or run the spectra again."
        )
    return columns


def read_result(folder: Path) -> ResultRecord:
    """Read a result of any format version."""
    record = read_record(folder)
    del record["format_version"]
    try:
        layout = record.pop("layout")
        result = ResultRecord(
            tables={name: load_table(folder, name) for name in layout["tables"]},
            templates=_read_templates(folder, layout["templates"]),
            record=record,
            samples=_read_samples(current(folder, SAMPLES)) if SAMPLES in layout["files"] else None,
        )
        for role, names in layout.get("extra_templates", {}).items():
            result.extra_templates[role] = _read_templates(folder, names)
        if LINES in layout["files"]:
            path = current(folder, LINES).absolute()
            result.line_table = stored_lines(path, layout["lines_checksum"])
        result.exported_spectra = {
            name: StoredFile(current(folder, name).absolute(), checksum)
            for name, checksum in result_folder(folder).owned().items()
            if name.startswith(f"{SPECTRA}/")
        }
    except (KeyError, TypeError, AttributeError, OSError) as error:
        raise InputError(_damaged(folder / RECORD, error)) from error
    return result


def _read_templates(folder: Path, names: dict[str, str]) -> dict[str, Template]:
    return {era: Template.load(current(folder, _plain_name(name))) for era, name in names.items()}


def _read_samples(path: Path) -> Any:
    import xarray

    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        tree.attrs.pop("sbart_jax_format", None)
        return tree.load()
