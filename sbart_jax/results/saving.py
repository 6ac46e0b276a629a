"""Writing a result, its exports and its report, each time in one atomic step."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..support.atomic import commit, files_in, refuse_existing, replacing, staging_in
from ..support.errors import InputError
from ..support.output_folder import OutputFolder
from ..tables.exports import ExportRequest, requested_by, warn_of_mixed_time_scales, write_exports
from ..tables.lines import LINES
from ..tables.record import ResultRecord
from ..tables.storage import (
    FORMAT_VERSION,
    RECORD,
    REPORT,
    SAMPLES,
    result_folder,
    write_contents,
)

_USUAL_TABLES = ("rvs", "orders", "shapes", "rejected", "findings", "spectrum", "air", "tellurics")


def check_destination(
    folder: Path, settings: Mapping[str, Any], *, overwrite: bool, report: bool = False
) -> None:
    """Refuse before the reduction what `save_result` would refuse after it.

    Names that depend on the eras are not known yet, and are checked when they are written.
    """
    names = [f"{name}.csv" for name in _USUAL_TABLES]
    if report:
        names.append(REPORT)
    if settings["lines"]:
        names += [LINES, "line_depths.csv"]
    if settings["method"] in ("nuts", "vi"):
        names.append(SAMPLES)
    for request in requested_by(settings):
        names += request.known_files()
    result_folder(folder).check(names, overwrite=overwrite)


def save_result(
    result: ResultRecord,
    folder: Path,
    *,
    overwrite: bool,
    report: bool = False,
    exports: Sequence[ExportRequest] = (),
) -> None:
    """Replace the result in a folder. `exports` are written as well as those of the settings."""
    record = {"format_version": FORMAT_VERSION, **result.record}
    with result_folder(folder).replace(record, overwrite=overwrite) as staging:
        record["layout"] = write_contents(result, staging)
        record["layout"]["exports"] = [request._asdict() for request in exports]
        for request in [*requested_by(result.record["settings"]), *exports]:
            _write_export(result, request, staging)
        if report:
            _write_report(result, staging / REPORT)


def later_exports(record: dict[str, Any]) -> list[ExportRequest]:
    """Return the exports that were added to a stored result after its run."""
    return [ExportRequest.from_json(each) for each in record["layout"].get("exports", [])]


def export_result(
    result: ResultRecord, folder: Path, request: ExportRequest, *, overwrite: bool
) -> list[Path]:
    """Write an export, and return its paths. With `overwrite`, files of those names are replaced.

    In the result's own folder the files become part of the result. They are then refreshed when
    exposures are appended, and removed when the result is replaced.
    """
    record = result_folder(folder).record()
    if "rvs.csv" in request.known_files() and record:
        raise InputError(
            f"{folder / 'rvs.csv'} is the table of a stored result, so no export may replace it. "
            "Choose another --format or another --out."
        )
    if not _is_record_of(result, record):
        with staging_in(folder) as staging:
            _write_export(result, request, staging)
            paths = [folder / name for name in files_in(staging)]
            if not overwrite:
                refuse_existing(*paths)
            commit(staging)
        return paths
    return add_export(result, folder, request, overwrite=overwrite, replace_foreign=overwrite)


def add_export(
    result: ResultRecord,
    folder: Path,
    request: ExportRequest,
    *,
    overwrite: bool,
    replace_foreign: bool = False,
) -> list[Path]:
    """Add an export to the folder in which the result is stored, and return its paths."""
    output = result_folder(folder)
    record = output.record()
    requests = dict.fromkeys([*later_exports(record), request])
    record["layout"]["exports"] = [each._asdict() for each in requests]
    with staging_in(folder) as staging:
        _write_export(result, request, staging)
        names = files_in(staging)
        if not overwrite:
            refuse_existing(*(folder / name for name in names))
        if replace_foreign:
            output = _adopting(output, names)
        output.add(staging, record)
    return [folder / name for name in names]


def save_report(result: ResultRecord, path: Path, *, overwrite: bool) -> None:
    """Write the report to a path. As report.html in the result's folder, it joins the result."""
    output = result_folder(path.parent)
    if path.name == REPORT and _is_record_of(result, output.record()):
        if not overwrite:
            refuse_existing(path)
        add_report(result, _adopting(output, [REPORT]))
    elif path.name != REPORT and path.name in output.owned():
        raise InputError(
            f"{path} is part of a stored result, so the report may not replace it. "
            "Choose another name."
        )
    else:
        with replacing(path, overwrite=overwrite) as temporary:
            _write_report(result, temporary)


def add_report(result: ResultRecord, output: OutputFolder) -> None:
    """Add report.html to the folder in which the result is stored, or refresh it there."""
    output.refuse_foreign([REPORT])
    with staging_in(output.path) as staging:
        _write_report(result, staging / REPORT)
        output.add(staging, output.record())


def _is_record_of(result: ResultRecord, record: dict[str, Any]) -> bool:
    keys = ("star", "created", "settings", "inputs")
    return bool(record) and all(record.get(key) == result.record.get(key) for key in keys)


def _adopting(output: OutputFolder, names: Iterable[str]) -> OutputFolder:
    """Return the folder with leave to replace these files, which the caller named itself."""
    return OutputFolder(output.path, RECORD, (*output.adopted, *names))


def _write_export(result: ResultRecord, request: ExportRequest, staging: Path) -> None:
    write_exports(
        result.tables,
        result.record["star"],
        request.formats,
        staging,
        nightly=request.nightly,
        corrected=request.corrected,
    )
    warn_of_mixed_time_scales(result.tables["rvs"], request.formats)


def _write_report(result: ResultRecord, path: Path) -> None:
    from .report import render  # It imports matplotlib.

    path.write_text(render(result), encoding="utf-8", errors="backslashreplace")
