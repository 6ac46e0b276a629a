"""The findings as findings.csv, as the `flags` column of rvs.csv, and as the verdict."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..support.columns import Columns, from_rows, rounded
from ..support.findings import (
    TEXT_FIELDS,
    Finding,
    Severity,
    Subject,
    brief,
    note,
    warning,
    whole_text,
)
from ..support.flags import raised
from ..support.wording import inflect, plural

_NAMES = (
    *("finding", "kind", "severity", "instrument", "flagged", "size"),
    *Subject._fields,
    *TEXT_FIELDS,
)
_NO_EXPOSURE = Subject("", math.nan)
_LEAVE_OUT = re.compile(r"leave (them|it) out|leave out th(is|ese) exposure", re.IGNORECASE)
_FEWEST_LEFT = 3  # A template needs this many exposures.
_INSTEAD_OF_LEAVING_OUT = {
    "partial_orders": "Run again with --order-selection common, which uses the same orders in "
    "every exposure.",
    "orders_disagree": "Find the orders in orders.csv, and exclude their wavelengths with "
    "--mask-ranges.",
}
_KEEP_THEM = (
    "Too few exposures would remain without the flagged ones. Keep them, and fit a jitter term, "
    "because rv_err is probably too small."
)


def finding_columns(findings: Sequence[Finding]) -> Columns:
    """Return a table with a row for each exposure of each finding, or one row if it has none."""
    rows = []
    for number, f in enumerate(findings, 1):
        head = number, f.kind, f.severity.value, f.era, int(f.flagged), float(f.size)
        texts = [getattr(f, name) for name in TEXT_FIELDS]
        rows += [(*head, *exposure, *texts) for exposure in f.exposures or [_NO_EXPOSURE]]
    return rounded(from_rows(_NAMES, rows))


def from_columns(columns: Columns) -> list[Finding]:
    """Return the findings that `finding_columns` was given."""
    rows = defaultdict(list)
    for values in zip(*(columns[name].tolist() for name in _NAMES), strict=True):
        rows[values[0]].append(dict(zip(_NAMES, values, strict=True)))
    return [_from_rows(own) for own in rows.values()]


def _from_rows(rows: list[dict[str, Any]]) -> Finding:
    first, named = rows[0], (Subject(row["file"], row["bjd"], row["detail"]) for row in rows)
    return Finding(
        first["kind"],
        Severity(first["severity"]),
        era=first["instrument"],
        exposures=tuple(each for each in named if each.file or math.isfinite(each.bjd)),
        flagged=bool(first["flagged"]),
        size=first["size"],
        **{name: first[name] for name in TEXT_FIELDS},
    )


def from_older_format(rvs: Columns, record: dict[str, Any]) -> list[Finding]:
    """Return the findings of a result of format 1 or 2, which stored only flags and texts."""
    warnings = record.get("doubts", [])
    exposures = map(Subject, rvs["file"].tolist(), rvs["bjd"].tolist())
    return [
        *(warning("doubt", text) for text in warnings),
        *raised("", zip(exposures, map(str.split, rvs["flags"].tolist()), strict=True)),
        *(note("notice", text, advice="") for text in record["notices"] if text not in warnings),
    ]


def texts_of(findings: Sequence[Finding]) -> dict[str, list[str]]:
    """Return the findings' texts under their keys in run.json, where older programs read them."""
    unflagged = [f for f in findings if f.severity == Severity.WARNING and not f.flagged]
    return {"notices": [*map(whole_text, findings)], "doubts": [*map(whole_text, unflagged)]}


def with_fitting_advice(findings: Iterable[Finding], rvs: Columns) -> list[Finding]:
    """Replace advice to leave out exposures where too few of an era would remain."""
    fitted, left = [], np.ones(len(rvs["bjd"]), bool)
    era = np.unique(rvs["instrument"], return_inverse=True)[1]
    least = np.minimum(np.bincount(era) / 2, _FEWEST_LEFT)
    for finding in findings:
        rest = left.copy()
        if _LEAVE_OUT.search(finding.advice):
            rest[list(_rows_of(finding, rvs))] = False
        if (np.bincount(era, rest) >= least).all():
            left = rest
        else:
            advice = _INSTEAD_OF_LEAVING_OUT.get(finding.kind, _KEEP_THEM)
            finding = finding._replace(advice=advice)
        fitted.append(finding)
    return fitted


def flags_column(findings: Iterable[Finding], rvs: Columns) -> np.ndarray:
    """Return the flags of each row of `rvs`, separated by spaces."""
    flags: list[dict[str, None]] = [{} for _ in rvs["bjd"]]
    for finding in findings:
        for row in _rows_of(finding, rvs) if finding.flagged else ():
            flags[row][finding.kind] = None
    return np.array([" ".join(own) for own in flags])


def _rows_of(finding: Finding, rvs: Columns) -> set[int]:
    """Return the rows of `rvs` that a finding names.

    Each is the row of the same file with the nearest date, because a file can hold several
    exposures, and a date can be corrected after the finding was made.
    """
    dates: dict[str, dict[int, float]] = defaultdict(dict)
    for row, (file, bjd) in enumerate(zip(rvs["file"].tolist(), rvs["bjd"], strict=True)):
        dates[file][row] = bjd
    return {
        min(dates[file], key=lambda row: abs(dates[file][row] - bjd))
        for file, bjd, _ in finding.exposures
        if file in dates
    }


def flagged_rows(findings: Iterable[Finding], rvs: Columns) -> set[int]:
    """Return the rows of `rvs` that the verdict counts as flagged.

    These are the exposures that a warning names, unless the fault was corrected.
    """
    return {row for f in findings if is_unresolved(f) for row in _rows_of(f, rvs)}


def is_unresolved(finding: Finding) -> bool:
    """Return whether a finding is a warning about a fault that was not corrected."""
    return finding.severity == Severity.WARNING and not finding.kind.endswith("_mended")


def in_verdict(finding: Finding) -> bool:
    """Return whether the verdict lists a finding: a warning, or a note that sets a flag."""
    return finding.severity == Severity.WARNING or finding.flagged


def verdict_on(findings: Sequence[Finding], rvs: Columns) -> list[str]:
    """Return whether the RVs can be trusted, and then a line for each warning and each flag."""
    listed = [finding for finding in findings if in_verdict(finding)]
    listed.sort(key=lambda finding: finding.severity != Severity.WARNING)
    if len(set(rvs["instrument"])) == 1:
        listed = [finding._replace(era="") for finding in listed]
    return [f"Verdict: {_opening(findings, rvs)}", *map(brief, listed)]


def _opening(findings: Sequence[Finding], rvs: Columns) -> str:
    exposures = plural(len(rvs["bjd"]), "exposure")
    if flagged := len(flagged_rows(findings, rvs)):
        return f"{flagged} of {exposures} {inflect(flagged, 'has', 'have')} a warning."
    if unresolved := sum(map(is_unresolved, findings)):
        return f"the series of {exposures} has {plural(unresolved, 'warning')} as a whole."
    if any(finding.severity == Severity.WARNING for finding in findings):
        return f"every fault found in {exposures} was corrected."
    return f"no fault found in {exposures}."
