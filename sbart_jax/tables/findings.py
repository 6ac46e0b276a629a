"""Findings as findings.csv, as the `flags` column and as the verdict."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..support.columns import Columns, from_rows, rounded
from ..support.findings import Finding, Severity, Subject, brief, note, warning, whole_text
from ..support.flags import raised

_TEXTS = ("summary", "action", "advice", "explanation")
_NAMES = ("finding", "kind", "severity", "instrument", "flagged", "size", *Subject._fields, *_TEXTS)
_NOBODY = Subject("", math.nan)
_LEAVE_OUT = re.compile(r"leave (them|it) out|leave out th(is|ese) exposure", re.IGNORECASE)
_FEWEST_LEFT = 3  # for a template
_WITHOUT_LEAVING_OUT = {
    "partial_orders": "Use --order-selection common.",
    "orders_disagree": "Find the orders in orders.csv, and mask them with --mask-ranges.",
}
_KEEP_THEM = "Too few would remain without them: treat their errors as too small."


def finding_columns(findings: Sequence[Finding]) -> Columns:
    """A row for each exposure of each finding, and one for a finding that names none."""
    rows = []
    for number, f in enumerate(findings, 1):
        head = number, f.kind, f.severity.value, f.era, int(f.flagged), float(f.size)
        texts = [getattr(f, name) for name in _TEXTS]
        rows += [(*head, *exposure, *texts) for exposure in f.exposures or [_NOBODY]]
    return rounded(from_rows(_NAMES, rows))


def from_columns(columns: Columns) -> list[Finding]:
    """What `finding_columns` was given."""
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
        **{name: first[name] for name in _TEXTS},
    )


def from_older_format(rvs: Columns, record: dict[str, Any]) -> list[Finding]:
    """Results of format 1 and 2 have only flags and texts."""
    doubts = record.get("doubts", [])
    exposures = map(Subject, rvs["file"].tolist(), rvs["bjd"].tolist())
    return [
        *(warning("doubt", text) for text in doubts),
        *raised("", zip(exposures, map(str.split, rvs["flags"].tolist()), strict=True)),
        *(note("notice", text) for text in record["notices"] if text not in doubts),
    ]


def texts_of(findings: Sequence[Finding]) -> dict[str, list[str]]:
    """For run.json, where people and older programs look for them."""
    doubts = [f for f in findings if f.severity == Severity.WARNING and not f.flagged]
    return {"notices": [*map(whole_text, findings)], "doubts": [*map(whole_text, doubts)]}


def with_fitting_advice(findings: Iterable[Finding], rvs: Columns) -> list[Finding]:
    """So that following all of it leaves enough of each era."""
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
            finding = finding._replace(advice=_WITHOUT_LEAVING_OUT.get(finding.kind, _KEEP_THEM))
        fitted.append(finding)
    return fitted


def flags_column(findings: Iterable[Finding], rvs: Columns) -> np.ndarray:
    flags: list[dict[str, None]] = [{} for _ in rvs["bjd"]]
    for finding in findings:
        for row in _rows_of(finding, rvs) if finding.flagged else ():
            flags[row][finding.kind] = None
    return np.array([" ".join(own) for own in flags])


def _rows_of(finding: Finding, rvs: Columns) -> set[int]:
    """A file can hold several exposures, and its date can be corrected after it was named."""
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
    return {row for f in findings if _is_unresolved(f) for row in _rows_of(f, rvs)}


def _is_unresolved(finding: Finding) -> bool:
    return finding.severity == Severity.WARNING and not finding.kind.endswith("_mended")


def in_verdict(finding: Finding) -> bool:
    return finding.severity == Severity.WARNING or finding.flagged


def verdict_on(findings: Sequence[Finding], rvs: Columns) -> list[str]:
    """Whether the velocities can be trusted, and then a line for each warning and flag."""
    warnings = [finding for finding in findings if finding.severity == Severity.WARNING]
    left = [finding for finding in warnings if not finding.kind.endswith("_mended")]
    doubtful, count = {row for f in left for row in _rows_of(f, rvs)}, len(rvs["bjd"])
    if doubtful:
        opening = f"{len(doubtful)} of {count} exposures are in doubt."
    elif left:
        opening = f"none of the {count} exposures is in doubt by itself, but the series is."
    elif warnings:
        opening = f"faults were mended, and none of the {count} exposures is left in doubt."
    else:
        opening = f"no fault found in {count} exposures."
    harmless = [f for f in findings if in_verdict(f) and f.severity == Severity.NOTE]
    if len(set(rvs["instrument"])) == 1:
        warnings, harmless = ([f._replace(era="") for f in each] for each in (warnings, harmless))
    return [f"Verdict: {opening}", *map(brief, warnings + harmless)]
