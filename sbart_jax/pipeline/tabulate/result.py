"""The last step of a run, which assembles the measurements of all eras into a `Result`."""

import os
import platform
from collections import Counter
from collections.abc import Collection
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ...inference.estimate import Estimate
from ...results.result import Result
from ...spectra.discovery.catalog import Catalog
from ...support.columns import Columns, joined, rejection_columns, rounded, where
from ...support.errors import InputError
from ...support.findings import LEFT_OUT, Finding, Severity, Subject, brief, left_out, rejections
from ...support.flags import raised
from ...support.settings import Settings
from ...support.version import __version__
from ...support.wording import plural
from ...tables.findings import finding_columns, flags_column, texts_of, with_fitting_advice
from ...tables.storage import save_rejections
from ...template.template import Template
from ..diagnose import Diagnosis
from ..second_pass import Measured
from .causes import by_cause
from .cautions import cautions
from .estimates import estimate
from .lines import line_tables
from .rows import ExposureRows, correct_for_shapes, make_rows

_MOST_LISTED = 10  # rejected files in an error message


class Reduced(NamedTuple):
    """What is kept of an era after its reduction. `excerpts` has the spectra for the plots."""

    measured: Measured
    diagnosis: Diagnosis
    excerpts: dict[str, Columns]


def conclude(
    catalog: Catalog, settings: Settings, eras: list[Reduced], rate: float, findings: list[Finding]
) -> Result:
    """Apply the estimator to every exposure, and return the result.

    Args:
        catalog: The run's inputs.
        settings: The run's settings.
        eras: The reduced eras.
        rate: The secular acceleration in m/s per year.
        findings: The findings so far.
    """
    rows, shapes, findings = [], [], list(findings)
    estimated = estimate([each.measured for each in eras], settings)
    for (measured, estimates, on_orders), (_, diagnosis, _) in zip(estimated, eras, strict=True):
        own = make_rows(measured, estimates, diagnosis.columns, rate)
        scores, on_shapes = correct_for_shapes(measured.plan.era.name, own)
        rows += own
        shapes.append(scores)
        findings += on_orders + _own_flags(measured, estimates) + diagnosis.findings
        findings += [*cautions(measured, estimates), on_shapes]
    return _assemble(catalog, settings, rows, joined(shapes), eras, rate, findings)


def _own_flags(measured: Measured, estimates: dict[int, Estimate]) -> list[Finding]:
    """Return the findings for the flags from each exposure's own estimate, fit and header."""
    era, named = measured.plan.era, []
    for index, each in estimates.items():
        meta, flags = era.metas[index], measured.measurements[index].flags
        named.append((Subject(meta.file, meta.bjd), (*each.flags, *flags, *meta.faults)))
    return raised(era.name, named)


def _assemble(
    catalog: Catalog,
    settings: Settings,
    rows: list[ExposureRows],
    shapes: Columns,
    eras: list[Reduced],
    secular_rate: float,
    findings: list[Finding],
) -> Result:
    rows = sorted(rows, key=lambda row: row.values["bjd"])
    rejected = rejections(findings)
    findings = by_cause(findings, [source.meta for source in catalog.sources])
    findings = [*dict.fromkeys(f for f in findings if f.kind != LEFT_OUT), *left_out(rejected)]
    templates = {each.measured.plan.era.name: each.measured.plan.template for each in eras}
    units = {name: unit for row in rows for name, unit in row.units.items() if name != "rv"}
    record = run_record(catalog, settings, templates, secular_rate) | {"units": units}
    rvs = _as_columns([row.values for row in rows], exact=units.keys() - {"jitter", "slope"})
    findings = with_fitting_advice(findings, rvs)
    rvs["flags"] = flags_column(findings, rvs)
    tables = {
        "rvs": rvs,
        "orders": rounded(joined([row.orders for row in rows])),
        "shapes": rounded(where(shapes, np.argsort(shapes["bjd"], kind="stable"))),
        "rejected": rejection_columns(rejected),
        "findings": finding_columns(findings),
        "spectrum": _excerpts(eras, "spectrum"),
    }
    record |= texts_of(findings)
    if any(np.isfinite(row.air["water"]) for row in rows):
        tables["air"] = _as_columns([row.air for row in rows])
        tables["tellurics"] = _excerpts(eras, "tellurics")
    lines = None
    if settings.lines:
        lines, tables["line_depths"] = line_tables([row.lines for row in rows if row.lines])
    loaders = {(source.meta.file, source.meta.bjd): source.load for source in catalog.sources}
    return Result(tables, templates, record, _samples(rows, settings), lines, loaders)


def run_record(
    catalog: Catalog, settings: Settings, templates: dict[str, Template], secular_rate: float
) -> dict[str, Any]:
    """Return the settings, versions and inputs of a run, as run.json stores them."""
    record: dict[str, Any] = {
        "star": catalog.star,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {
            "sbart-jax": __version__,
            "python": platform.python_version(),
            "jax": jax.__version__,
            "numpy": np.__version__,
        },
        "settings": {
            k: list(v) if isinstance(v, tuple) else v for k, v in asdict(settings).items()
        },
        "units": {},
        "secular_acceleration": secular_rate,
        "secular_epoch": {era: template.epoch for era, template in templates.items()},
        "inputs": [
            {name: getattr(source.meta, name) for name in ("file", "bjd", "variant", "pipeline")}
            for source in catalog.sources
        ],
        "passed_over": [entry._asdict() for entry in catalog.passed_over],
    }
    files = (Path(source.meta.file) for source in catalog.sources)
    if any(
        not file.is_absolute() and os.path.lexists(file.parts[0]) for file in files if file.parts
    ):
        record["directory"] = str(Path.cwd())
    return record


def _as_columns(rows: list[dict[str, Any]], exact: Collection[str] = ()) -> Columns:
    """Turn rows into columns, and round all but the `exact` ones and their errors.

    A term's parameters are kept exact, because their meaningful precision is unknown.
    """
    names = max(rows, key=len)
    columns = {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}
    return rounded(columns) | {n: columns[n] for n in names if n.removesuffix("_err") in exact}


def _excerpts(eras: list[Reduced], table: str) -> Columns:
    return joined([each.excerpts[table] for each in eras if table in each.excerpts])


def _samples(rows: list[ExposureRows], settings: Settings) -> Any:
    """Return the posterior draws as an xarray tree in ArviZ's layout, or None without any."""
    drawn = [(row.values, row.estimate) for row in rows if row.estimate.draws is not None]
    if not drawn:
        return None
    import xarray

    draws = np.stack([np.asarray(estimate.draws) for _, estimate in drawn], axis=2)
    draws[..., 0] -= [values["secular"] for values, _ in drawn]
    statistics = [estimate.statistics or {} for _, estimate in drawn]
    groups = {
        "posterior": {name: draws[..., k] for k, name in enumerate(rows[0].units)},
        "sample_stats": {
            key: np.stack([s[key] for s in statistics], axis=2) for key in statistics[0]
        },
    }
    dimensions = ("chain", "draw", "exposure")
    coordinates = {
        "chain": np.arange(draws.shape[0]),
        "draw": np.arange(draws.shape[1]),
        "exposure": [values["bjd"] for values, _ in drawn],
    }
    return xarray.DataTree.from_dict(
        {
            group: xarray.Dataset(
                {name: (dimensions, values) for name, values in variables.items()},
                coordinates,
                {"inference_library": "numpyro", "method": settings.method},
            )
            for group, variables in groups.items()
            if variables
        }
    )


def nothing_usable(
    catalog: Catalog, findings: list[Finding], out: str | os.PathLike[str] | None
) -> InputError:
    """Return the error for a run that has no RV at all, and write rejected.csv to `out`."""
    rejected = rejections(findings)
    if out is not None and rejected:
        save_rejections(rejection_columns(rejected), Path(out))
    lines = [f"{file}: {reason}" for file, reason in rejected[:_MOST_LISTED]]
    if unlisted := rejected[_MOST_LISTED:]:
        lines.append(f"{plural(len(unlisted), 'more file was', 'more files were')} rejected.")
    lines += [brief(finding) for finding in findings if finding.severity == Severity.WARNING]
    for kind, count in Counter(entry.kind for entry in catalog.passed_over).items():
        lines.append(f"{plural(count, 'file was', 'files were')} skipped: {kind}.")
    if lines:
        heading = "The inputs hold no usable spectrum, for these reasons:"
    else:
        heading = "The inputs hold no usable spectrum. Check the paths that you gave."
    return InputError("\n  ".join([heading, *lines]))
