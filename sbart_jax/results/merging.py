"""Joining a stored result with that of further exposures, measured on the same templates."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..diagnostics.orders import fits_poorly
from ..indicators.shape_correction import corrected
from ..support.columns import Columns, rejection_columns, rounded, where
from ..support.findings import LEFT_OUT, TEXT_FIELDS, Finding, Subject, left_out, note
from ..support.flags import flag
from ..support.wording import inflect
from ..tables.binary import describe_binary
from ..tables.findings import finding_columns, flags_column, texts_of
from ..tables.lines import concatenated
from ..tables.record import findings_of
from .result import Result

# These tables have the same rows as `rvs`.
_ROW_BY_ROW = ("shapes", "air")
# These are not joined by time: two are excerpts of the template's best exposure.
_NOT_BY_TIME = ("spectrum", "tellurics", "findings", "rejected")
# Notes of these kinds describe the series or its template, for which the stored result speaks.
_OF_THE_SERIES = ("line_shapes", "errors_rescaled")
_APPENDED = "appended"


def merged(old: Result, new: Result) -> Result:
    """Return one result with the exposures of both. No value in a row of `old` changes."""
    tables = dict(old.tables)
    for name in dict.fromkeys([*old.tables, *new.tables]):
        parts = [_table(result, name) for result in (old, new)]
        if name not in _NOT_BY_TIME and any("bjd" in part for part in parts):
            table = _stacked(parts)
            tables[name] = where(table, np.argsort(table["bjd"], kind="stable"))
    times = np.concatenate([old.tables["rvs"]["bjd"], new.tables["rvs"]["bjd"]])
    is_new = np.argsort(times, kind="stable") >= len(old.tables["rvs"]["bjd"])
    record = _record(old, new)
    if "binary" in record:
        record["binary"] = describe_binary(tables["rvs"], old.templates)
    else:
        _correct_like_old_rows(tables, is_new)

    rejected = _rejections(old, new)
    tables["rejected"] = rejection_columns(rejected)
    poor_fits = _poor_fits(tables["rvs"], is_new)
    findings = _joined_findings(old, new, poor_fits)
    findings += [_on_appending(old, new), *left_out(rejected)]
    further_flags = np.char.add(" ", flags_column(poor_fits, tables["rvs"]))
    tables["rvs"]["flags"] = np.char.strip(np.char.add(tables["rvs"]["flags"], further_flags))
    tables["findings"] = finding_columns(findings)
    lines = None
    if old.line_table and new.line_table:
        lines = concatenated(old.line_table, new.line_table)
    return Result(
        tables=tables,
        templates=old.templates | new.templates,  # These hold the new wavelength corrections too.
        record=record | texts_of(findings),
        samples=_samples(old.samples, new.samples),
        line_table=lines,
        loaders=new.loaders,
        extra_templates=old.extra_templates,
        exported_spectra=old.exported_spectra,
    )


def _table(result: Result, name: str) -> Columns:
    """Return a table, or a stand-in for a missing one that keeps its rows in step with `rvs`."""
    if name not in result.tables and name in _ROW_BY_ROW:
        return {column: result.tables["rvs"][column] for column in ("bjd", "instrument")}
    return result.tables.get(name, {})


def _stacked(parts: list[Columns]) -> Columns:
    """Put tables below one another. A column that one of them lacks is unknown in its rows."""
    parts = [part for part in parts if part]
    examples = {name: values for part in parts for name, values in part.items()}
    table = {}
    for name, example in examples.items():
        unknown = "" if example.dtype.kind == "U" else np.nan
        pieces = [part.get(name, np.full(len(part["bjd"]), unknown)) for part in parts]
        table[name] = np.concatenate(pieces)
    return table


def _correct_like_old_rows(tables: dict[str, Columns], is_new: np.ndarray) -> None:
    """Set `rv_corrected` in the new rows, so that it means the same as in the old ones.

    If an era's old rows were not corrected for line shape, neither are its new ones. Otherwise
    the correction is fitted to the whole era, and put on the zero point of the stored one.
    """
    rvs = tables["rvs"]
    # Results of format 1 and 2 have no such columns, and were never corrected.
    plain = is_new | np.isnan(rvs["rv_corrected"])
    rvs["rv_corrected"][plain] = rvs["rv"][plain]
    rvs["rv_corrected_err"][plain] = rvs["rv_err"][plain]
    for era in np.unique(rvs["instrument"][is_new]):
        in_era = rvs["instrument"] == era
        own = where(rvs, in_era)
        was_corrected = np.abs(own["rv_corrected"] - own["rv"]) > 0
        if not was_corrected.any():
            continue
        refitted, _ = corrected(str(era), own, where(tables["shapes"], in_era))
        offsets = own["rv_corrected"] - refitted["rv_corrected"]
        refitted["rv_corrected"] += offsets[was_corrected].mean()
        for name, values in rounded(refitted).items():
            rvs[name][in_era & is_new] = values[is_new[in_era]]


def _rejections(old: Result, new: Result) -> list[tuple[str, str]]:
    """Return each file that still has no RV, with the latest reason."""
    earlier, later = (each.tables["rejected"] for each in (old, new))
    tried_again = {*later["file"], *new.tables["rvs"]["file"]}
    earlier = where(earlier, ~np.isin(earlier["file"], list(tried_again)))
    return [
        rejection
        for table in (earlier, later)
        for rejection in zip(table["file"].tolist(), table["reason"].tolist(), strict=True)
    ]


def _poor_fits(rvs: Columns, is_new: np.ndarray) -> list[Finding]:
    """Flag new exposures that fit far worse than their era, which a few alone cannot show."""
    findings = []
    measured = np.isfinite(rvs["rv"] + rvs["reduced_chi2"])
    for era in np.unique(rvs["instrument"][is_new & measured]).tolist():
        rows = np.flatnonzero(measured & (rvs["instrument"] == era))
        poor = rows[fits_poorly(rvs["reduced_chi2"][rows], rvs["rv_err"][rows] ** -2)]
        exposures = [
            Subject(str(rvs["file"][row]), float(rvs["bjd"][row]))
            for row in poor
            if is_new[row] and "poor_fit" not in rvs["flags"][row].split()
        ]
        if exposures:
            findings.append(flag("poor_fit", era, exposures))
    return findings


def _joined_findings(old: Result, new: Result, further: list[Finding]) -> list[Finding]:
    """Return the findings of both results, without repeating one in every week."""
    findings = [each for each in findings_of(old) if each.kind not in (LEFT_OUT, _APPENDED)]
    old_files = {*old.tables["rvs"]["file"]} - {*new.tables["rvs"]["file"]}
    for finding in [*findings_of(new), *further]:
        if finding.kind in (LEFT_OUT, *_OF_THE_SERIES) or _names_only(finding, old_files):
            continue
        for index, earlier in enumerate(findings):
            if combined := _combined(earlier, finding):
                findings[index] = combined
                break
        else:
            findings.append(finding)
    return findings


def _on_appending(old: Result, new: Result) -> Finding:
    added = len(new.tables["rvs"]["bjd"])
    total = added + len(old.tables["rvs"]["bjd"])
    added += sum(each["exposures"] for each in old.record.get("appended", []))
    return note(
        "appended",
        f"{added} of the {total} exposures {inflect(added, 'was', 'were')} added with --append.",
        action="The added RVs share the old zero point, but the template and the checks of the "
        "whole series do not include the added spectra.",
        advice="Before you publish, run the old and the new spectra together, with --overwrite in "
        "place of --append.",
    )


def _names_only(finding: Finding, files: Collection[str]) -> bool:
    return bool(finding.exposures) and all(each.file in files for each in finding.exposures)


def _combined(first: Finding, second: Finding) -> Finding | None:
    """Return one finding that says the same as both, or None if there is none."""
    if (first.kind, first.era, first.flagged) != (second.kind, second.era, second.flagged):
        return None
    exposures = first.exposures + second.exposures
    standard = [flag(each.kind, each.era, each.exposures) for each in (first, second)]
    if first.flagged and [_texts(first), _texts(second)] == [_texts(each) for each in standard]:
        return flag(first.kind, first.era, exposures, size=np.fmax(first.size, second.size))
    if not exposures and _texts(first) == _texts(second):
        return first
    return None


def _texts(finding: Finding) -> list[str]:
    return [getattr(finding, name) for name in TEXT_FIELDS]


def _record(old: Result, new: Result) -> dict[str, Any]:
    """Return the content of run.json, in which `appended` lists each addition."""
    record = dict(old.record)
    record.pop("fingerprint", None)  # A survey could not make this result again.
    for name in ("inputs", "passed_over"):
        entries = {tuple(each.items()): each for each in old.record[name] + new.record[name]}
        record[name] = list(entries.values())
    for name in ("units", "secular_epoch", "used"):
        record[name] = new.record[name] | old.record.get(name, {})
    kept = ("created", "versions", "directory")
    addition = {name: new.record[name] for name in kept if name in new.record}
    addition["select"] = new.record["settings"]["select"]
    addition["exposures"] = len(new.tables["rvs"]["bjd"])
    record["appended"] = [*record.get("appended", []), addition]
    return record


def _samples(old: Any, new: Any) -> Any:
    """Join two trees of draws. Where one has shorter chains, they are padded with NaN."""
    if old is None or new is None:
        return new if old is None else old
    import xarray

    groups = {}
    for name in old.children:
        parts = [tree[name].to_dataset() for tree in (old, new)]
        padding = {key: False for key, values in parts[0].items() if values.dtype == bool}
        joined = xarray.concat(parts, "exposure", join="outer", fill_value=padding)
        groups[name] = joined.sortby("exposure")
    return xarray.DataTree.from_dict(groups)
