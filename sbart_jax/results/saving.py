"""Writing a result, its exports and its report, each time in one atomic step."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..spectra.discovery.catalog import Input
from ..support.atomic import (
    commit,
    files_in,
    refuse_existing,
    refuse_obstacles,
    replacing,
    staging_in,
)
from ..support.errors import InputError
from ..support.output_folder import OutputFolder
from ..tables.exports import ExportRequest, requested_by, warn_of_mixed_time_scales, write_exports
from ..tables.findings import flagged_rows
from ..tables.lines import LINES
from ..tables.record import ResultRecord, findings_of
from ..tables.storage import (
    FORMAT_VERSION,
    RECORD,
    REPORT,
    SAMPLES,
    SPECTRA,
    result_folder,
    write_contents,
)
from .spectra_export import write_spectra
from .tellurics import inventory_of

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
    if SPECTRA in settings["export"]:
        refuse_obstacles(folder, f"{SPECTRA}/template.fits")
    output = result_folder(folder)
    if output.record() and not overwrite:
        raise InputError(
            f"{folder} already holds a result. Use --append to add new exposures to it, "
            "--overwrite (overwrite=True) to replace it, or another --out."
        )
    output.check(names, overwrite=overwrite)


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
    result: ResultRecord,
    folder: Path,
    request: ExportRequest,
    *,
    overwrite: bool,
    refresh: bool = False,
    source: Input | None = None,
) -> list[Path]:
    """Write an export in one atomic step, and return its paths.

    In the result's own folder the files become part of the result. They are then refreshed when
    exposures are appended, and removed when the result is replaced.

    Args:
        result: The result to export.
        folder: Where to write.
        request: What to write.
        overwrite: Whether files of the same names may be replaced.
        refresh: Whether the result's earlier exports, and no other files, may be replaced.
        source: Where the spectra are, if they have moved since the run.
    """
    output = result_folder(folder)
    record = output.record()
    is_own_folder = _is_record_of(result, record)
    if is_own_folder and "rvs.csv" in request.known_files():
        raise InputError(
            f"{folder / 'rvs.csv'} is the result's own table, so no export may replace it. "
            "Choose a --format such as rdb, add --drop-flagged, or give another --out."
        )
    with staging_in(folder) as staging:
        _write_export(result, request, staging, source)
        names = files_in(staging)
        if not is_own_folder:
            _refuse_parts_of_result(output, names)
        if not overwrite and not (refresh and is_own_folder):
            refuse_existing(*(folder / name for name in names))
        if is_own_folder:
            requests = dict.fromkeys([*later_exports(record), request])
            record["layout"]["exports"] = [each._asdict() for each in requests]
            _adopting(output, names if overwrite else []).add(staging, record)
        else:
            commit(staging)
    return [folder / name for name in names]


def save_report(result: ResultRecord, path: Path, *, overwrite: bool) -> None:
    """Write the report to a path. As report.html in the result's folder, it joins the result."""
    output = result_folder(path.parent)
    if path.name == REPORT and _is_record_of(result, output.record()):
        if not overwrite:
            refuse_existing(path)
        add_report(result, _adopting(output, [REPORT]))
    else:
        if path.name != REPORT:
            _refuse_parts_of_result(output, [path.name])
        with replacing(path, overwrite=overwrite) as temporary:
            _write_report(result, temporary)


def add_report(result: ResultRecord, output: OutputFolder) -> None:
    """Add report.html to the folder in which the result is stored, or refresh it there."""
    output.refuse_foreign([REPORT])
    with staging_in(output.path) as staging:
        _write_report(result, staging / REPORT)
        output.add(staging, output.record())


def _refuse_parts_of_result(output: OutputFolder, names: Iterable[str]) -> None:
    for name in sorted(output.owned().keys() & set(names)):
        raise InputError(
            f"{output.path / name} is part of a stored result, so it was not replaced. "
            "Choose another --out."
        )


def _is_record_of(result: ResultRecord, record: dict[str, Any]) -> bool:
    keys = ("star", "created", "settings", "inputs")
    return bool(record) and all(record.get(key) == result.record.get(key) for key in keys)


def _adopting(output: OutputFolder, names: Iterable[str]) -> OutputFolder:
    """Return the folder with leave to replace these files, which the caller named itself."""
    return OutputFolder(output.path, RECORD, (*output.adopted, *names))


def _write_export(
    result: ResultRecord, request: ExportRequest, staging: Path, source: Input | None = None
) -> None:
    flagged = None
    if request.drop_flagged:
        flagged = flagged_rows(findings_of(result), result.tables["rvs"])
    formats = [name for name in request.formats if name != SPECTRA]
    write_exports(
        result.tables,
        result.record["star"],
        formats,
        staging,
        nightly=request.nightly,
        corrected=request.corrected,
        flagged=flagged,
    )
    warn_of_mixed_time_scales(result.tables["rvs"], formats)
    if SPECTRA in request.formats:
        inventory = None if source is None else inventory_of(result, source)
        write_spectra(result, staging, flagged or (), inventory)


def _write_report(result: ResultRecord, path: Path) -> None:
    from .report import render  # It imports matplotlib.

    path.write_text(render(result), encoding="utf-8", errors="backslashreplace")
