"""A result as plain data, and its summary in words."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..spectra.exposure import Exposure
from ..support.columns import Columns, where
from ..support.findings import Finding
from ..support.settings import Settings
from ..support.wording import plural
from ..template.template import Template
from .binary import binary_overview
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


def settings_of(result: ResultRecord) -> Settings:
    """Return the settings of a result's run, with its --instrument files found from any folder."""
    settings = Settings(**result.record["settings"])
    directory = result.record.get("directory", "")
    descriptions = tuple(
        name if Path(name).expanduser().exists() else str(Path(directory, name))
        for name in settings.instrument
    )
    return replace(settings, instrument=descriptions)


def findings_of(result: ResultRecord) -> list[Finding]:
    """Return the warnings and notes of a result of any format version."""
    if "findings" in result.tables:
        return from_columns(result.tables["findings"])
    return from_older_format(result.tables["rvs"], result.record)


def verdict(result: ResultRecord) -> list[str]:
    """Return a line that says whether the RVs can be trusted, and one for each warning."""
    return verdict_on(findings_of(result), result.tables["rvs"])


def summary(result: ResultRecord) -> list[str]:
    """Return the lines that a run prints: the verdict, and then the overview."""
    opening, *reasons = verdict(result)
    return [opening, *(f"  {reason}" for reason in reasons), *overview(result)]


def overview(result: ResultRecord) -> list[str]:
    """Return a line about the star, and one about each era."""
    rvs, record = result.tables["rvs"], result.record
    found = np.isfinite(rvs["rv"])
    count = len(result.tables["rejected"]["file"])
    rejected = (
        f"{plural(count, 'file')} rejected (see rejected.csv)" if count else "no file rejected"
    )
    lines = [
        f"{record['star'] or 'Unnamed star'}: {_velocities(found)} measured with "
        f"--method {record['settings']['method']}, {rejected}"
    ]
    for era, template in result.templates.items():
        own = found & (rvs["instrument"] == era)
        if "binary" in result.record:
            lines += binary_overview(era, where(rvs, own), result.record["binary"][era])
            continue
        line = f"  {era}: {_velocities(own)}, {template.kind} template built from "
        line += plural(template.n_exposures, "exposure")
        if own.sum() > 1:
            scatter, error = rvs["rv"][own].std(ddof=1), np.median(rvs["rv_err"][own])
            line += f", {plural(rvs['n_orders'][own].max(), 'order')}; "
            line += f"RV scatter {scatter:.2f} m/s, median error {error:.2f} m/s"
        lines.append(line)
    return lines


def _velocities(chosen: np.ndarray) -> str:
    return plural(int(chosen.sum()), "RV")
