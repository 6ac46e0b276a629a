"""A finding is the one record in which a run reports something to the user."""

import math
from collections.abc import Iterable
from enum import StrEnum
from typing import Any, NamedTuple

from .wording import inflect, plural

LEFT_OUT = "left_out"
TEXT_FIELDS = ("summary", "action", "advice", "explanation")
# The action of a finding that corrects nothing, if the error is certain and if it is only possible.
ERROR_REMAINS = "This error is still in the RVs."
ANY_ERROR_REMAINS = "Any error from this is still in the RVs."
_MOST_NAMED = 3


class Severity(StrEnum):
    """A warning means that RVs or their errors may be wrong. A note is only information."""

    NOTE = "note"
    WARNING = "warning"


class Subject(NamedTuple):
    """An exposure that a finding is about. `detail` holds the figures for this exposure."""

    file: str
    bjd: float
    detail: str = ""


class Finding(NamedTuple):
    """A warning or a note. Each of its texts consists of complete sentences.

    Attributes:
        kind: A name in snake case. If `flagged`, it is also the flag of the `exposures`.
        summary: What was found, with the number of exposures but without file names.
        era: The instrument era, or "" if the finding concerns the whole run.
        exposures: The exposures concerned, or none for an era or a run as a whole.
        size: The estimated effect on the RVs in m/s, or NaN if there is no estimate.
        action: What the program did. With a `size`, it says whether that error is still in the RVs.
        advice: What the user should do, with the flag to type.
        explanation: Likely causes and further figures, which the terminal does not show.
    """

    kind: str
    severity: Severity
    summary: str
    era: str = ""
    exposures: tuple[Subject, ...] = ()
    flagged: bool = False
    size: float = math.nan
    action: str = ""
    advice: str = ""
    explanation: str = ""


def note(kind: str, summary: str, **fields: Any) -> Finding:
    """Return a note. Without `advice`, the note says that no action is needed."""
    fields.setdefault("advice", "No action is needed.")
    return Finding(kind, Severity.NOTE, summary, **fields)


def warning(kind: str, summary: str, **fields: Any) -> Finding:
    """Return a warning."""
    return Finding(kind, Severity.WARNING, summary, **fields)


def subjects(metas: Iterable[Any]) -> tuple[Subject, ...]:
    """Return the subjects of a finding, given each exposure's `Metadata`."""
    return tuple(Subject(meta.file, meta.bjd) for meta in metas)


def left_out(rejected: Iterable[tuple[str, str]]) -> list[Finding]:
    """Return the note about files that get no RV, if any, from each one's name and reason."""
    files = tuple(Subject(file, math.nan, reason) for file, reason in rejected)
    if not files:
        return []
    summary = f"{plural(len(files), 'file was', 'files were')} left out of the results."
    advice = f"See rejected.csv for the {inflect(len(files), 'reason')}."
    return [note(LEFT_OUT, summary, exposures=files, advice=advice)]


def rejections(findings: Iterable[Finding]) -> list[tuple[str, str]]:
    """Return the files and reasons that `left_out` was given."""
    return [
        (each.file, each.detail) for f in findings if f.kind == LEFT_OUT for each in f.exposures
    ]


def label(finding: Finding) -> str:
    """Return the heading of a finding, such as "Warning [poor_fit, HARPS03]"."""
    names = f"{finding.kind}, {finding.era}" if finding.era else finding.kind
    return f"{finding.severity.title()} [{names}]"


def paragraph(finding: Finding) -> str:
    """Return what was found, its effect, what was done, the likely cause, and what to do."""
    effect = ""
    if finding.size > 0:
        effect = f"The estimated effect on the RVs is {velocity_text(finding.size)}."
    parts = (finding.summary, effect, finding.action, finding.explanation, finding.advice)
    return " ".join(part for part in parts if part)


def brief(finding: Finding) -> str:
    """Return a finding as the terminal shows it, without the explanation and the file names."""
    return f"{label(finding)}: {paragraph(finding._replace(explanation=''))}"


def whole_text(finding: Finding) -> str:
    """Return a finding in full, followed by the first few of its exposures."""
    text, exposures = f"{label(finding)}: {paragraph(finding)}", finding.exposures
    unnamed = len(exposures) - _MOST_NAMED
    # A few bare names out of many would tell the reader nothing.
    if not exposures or (unnamed > 0 and not exposures[0].detail):
        return text
    names = [_with_detail(exposure) for exposure in exposures[:_MOST_NAMED]]
    if unnamed > 0:
        names.append(f"and {unnamed} more in findings.csv")
    return f"{text} {inflect(len(exposures), 'File')}: {'; '.join(names)}."


def velocity_text(velocity: float) -> str:
    """Format a positive velocity in m/s to about two significant digits, with its unit."""
    if velocity >= 1000:
        return f"{velocity / 1000:.1f} km/s"
    if velocity < 0.005:
        return "below 0.01 m/s"
    decimals = 0 if velocity >= 10 else 1 if velocity >= 1 else 2
    return f"{velocity:.{decimals}f} m/s"


def _with_detail(exposure: Subject) -> str:
    name = exposure.file.split("/")[-1] or f"BJD {exposure.bjd:.4f}"
    return f"{name} ({exposure.detail})" if exposure.detail else name
