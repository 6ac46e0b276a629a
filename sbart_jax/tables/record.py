"""A result as plain data, and its summary in words."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..spectra.exposure import Exposure
from ..support.columns import Columns
from ..support.findings import Finding
from ..template.template import Template
from .findings import from_columns, from_older_format, verdict_on
from .lines import LineTable


class StoredFile(NamedTuple):
    """A file of a stored result, with the CRC-32 that it had when it was written."""

    path: Path
    checksum: int | None


@dataclass(eq=False, repr=False)
class ResultRecord:
    """The data of a result. It has the attributes that `Result` documents, and these.

    Attributes:
        tables: The columns of each CSV file, by the file's name without `.csv`. Any table of
            numbers and text that is entered here is stored and loaded.
        line_table: The velocities of single lines, if the run had the setting `lines`.
        loaders: The functions that read an exposure again, by its file and BJD. A loaded result
            has none.
        extra_templates: Further templates by their role and then their era. Each is stored as
            `ROLE_ERA.fits`.
        exported_spectra: The files that `--export spectra` wrote earlier, by their names. They
            are copied when the result is saved again, so that no spectrum is read twice.
    """

    tables: dict[str, Columns]
    templates: dict[str, Template]
    record: dict[str, Any]
    samples: Any
    line_table: LineTable | None = None
    loaders: Mapping[tuple[str, float], Callable[[], Exposure]] = field(default_factory=dict)
    extra_templates: dict[str, dict[str, Template]] = field(default_factory=dict)
    exported_spectra: dict[str, StoredFile] = field(default_factory=dict)


def findings_of(result: ResultRecord) -> list[Finding]:
    if "findings" in result.tables:
        return from_columns(result.tables["findings"])
    return from_older_format(result.tables["rvs"], result.record)


def verdict(result: ResultRecord) -> list[str]:
    return verdict_on(findings_of(result), result.tables["rvs"])


def summary(result: ResultRecord) -> list[str]:
    opening, *reasons = verdict(result)
    return [opening, *(f"  {reason}" for reason in reasons), *overview(result)]


def overview(result: ResultRecord) -> list[str]:
    rvs = result.tables["rvs"]
    found = np.isfinite(rvs["rv"])
    lines = [
        f"{result.record['star']}: {found.sum()} velocities by "
        f"{result.record['settings']['method']}, "
        f"{len(result.tables['rejected']['file'])} files left out"
    ]
    for era, template in result.templates.items():
        own = found & (rvs["instrument"] == era)
        line = f"  {era}: {own.sum()} velocities, {template.kind} template of "
        line += f"{template.n_exposures} exposures"
        if own.sum() > 1:
            scatter, error = rvs["rv"][own].std(ddof=1), np.median(rvs["rv_err"][own])
            line += f", {rvs['n_orders'][own].max()} orders; scatter {scatter:.2f} m/s, "
            line += f"median error {error:.2f} m/s"
        lines.append(line)
    return lines
