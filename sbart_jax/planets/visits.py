"""Gather the inputs of `fit` into one set of RVs, with one row for each visit to the star."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..inference.profile import gaussian_samples
from ..model.profiles import Profiles, Samples, make_profiles
from ..results.result import Result, load
from ..results.rv_tables import RVTable, read_rv_tables, with_era_dates
from ..results.series import Series
from ..spectra.exposure import Rejection
from ..spectra.times import era_starts
from ..support.columns import SHAPES, Columns, joined, where
from ..support.errors import InputError
from ..support.findings import Finding, note, warning
from ..support.flags import FLAGS
from ..support.wording import listing, plural
from ..tables.exports import times_in_tdb
from ..tables.findings import flagged_rows, is_unresolved
from ..tables.record import findings_of
from ..tables.storage import holds_result
from ..tables.survey_index import holds_survey
from .settings import FitSettings

# The names of activity indicators in our results, and in DACE, SERVAL, TERRA and RadVel tables.
_INDICATOR = re.compile(
    r"crx|dlw|(ccf_)?(fwhm|contrast|bis(ector|_?span)?)|h_?alpha|ha|nad\d?|cahk|cairt|he10830"
    r"|s[_-]?(index|mw|val|value|hk)|(log_?)?r_?hk"
)
_SECONDARY = ("rv_2", "rv_2_err", "rv_correlation")
# A visit's likelihood is tabulated at these multiples of its error.
_NODES = np.linspace(-16, 16, 129)


class Visits(NamedTuple):
    """One star's RVs in m/s. For a double-lined binary, the secondary's rows follow the primary's.

    Attributes:
        bjd_variance: The variance of the dates of the exposures that were averaged, in d².
        era: Each row's era. The secondary has eras of its own.
        scores: (rows, scores), the standardised line-shape scores, or 0 where there are none.
        indicators: The activity indicators by name, with NaN where there is no value.
        secondary: Whether the row is of the secondary star.
        covariance: Of a secondary's RV with the primary's in the same exposure, else 0.
        profiles: The likelihoods from a `Series`, or None if all are Gaussian.
    """

    bjd: np.ndarray
    bjd_variance: np.ndarray
    rv: np.ndarray
    rv_err: np.ndarray
    era: np.ndarray
    scores: np.ndarray
    indicators: Columns
    secondary: np.ndarray
    covariance: np.ndarray
    profiles: Profiles | None

    def where(self, rows: np.ndarray) -> "Visits":
        return jax.tree.map(lambda column: column[rows], self)


def open_inputs(inputs: Any) -> list[Any]:
    """Return the inputs as a list, in which stored results and series have been loaded."""
    opened = []
    for source in inputs if isinstance(inputs, list | tuple) else [inputs]:
        if isinstance(source, str | os.PathLike):
            source = Path(source).expanduser()
            if holds_result(source):
                source = load(source)
            elif holds_survey(source):
                raise InputError(
                    f"{source}: this is a survey of several stars. Give the folder of one star."
                )
            elif source.suffix == ".npz":
                source = Series.load(source)
        opened.append(source)
    return opened


def read_visits(sources: list[Any], settings: FitSettings) -> tuple[str, Visits, list[Finding]]:
    """Return the star's name, its visits, and what the user should know about the inputs."""
    notices: list[str] = []
    tables = [(s, table) for s in sources for table in _tables(s, settings.rv_unit, notices)]
    if not tables:
        raise InputError("No RVs were found. Give a result's folder, a series or a table of RVs.")
    findings = [note("input", notice) for notice in notices] + _about_results(sources)
    is_binary = any(_has_secondary(table) for _, table in tables)
    names = {name for _, table in tables for name in table.other_columns}
    indicators = sorted(name for name in names if _INDICATOR.fullmatch(name.lower()))
    parts: list[Columns] = []
    likelihoods: list[Samples] = []
    flags: list[list[str]] = []
    for source, table in tables:
        rows = _exposures(source, table, indicators, settings)
        # Two reductions have different templates, and so different zero points.
        if any(np.isin(rows["era"], earlier["era"]).any() for earlier in parts):
            rows["era"] = np.char.add(rows["era"], f" (input {len(parts) + 1})")
        own_flags = _warning_flags(source, table)
        flags += own_flags
        kept = np.array([not (settings.drop_flagged and each) for each in own_flags])
        if not kept.any():
            raise InputError(f"{table.name}: every exposure is flagged. Leave out --drop-flagged.")
        rows = where(rows, kept)
        visit = _visit_numbers(rows, 0 if is_binary else settings.bin_hours / 24)
        parts.append(_averaged(rows, visit))
        likelihoods += _likelihoods(
            source[kept] if isinstance(source, Series) else None, parts[-1], visit
        )
    _refuse_repeats(parts, [table.name for _, table in tables])
    rows = joined(parts)
    has_series = any(isinstance(source, Series) for source in sources) and not is_binary
    visits = Visits(
        bjd=rows["bjd"],
        bjd_variance=rows["bjd_variance"],
        rv=rows["rv"],
        rv_err=rows["rv_err"],
        era=rows["era"],
        scores=rows["scores"],
        indicators={name: rows[name] for name in indicators},
        secondary=np.zeros(len(rows["bjd"]), bool),
        covariance=np.zeros(len(rows["bjd"])),
        profiles=make_profiles(likelihoods) if has_series else None,
    )
    if is_binary:
        visits = _with_secondary(visits, rows)
    findings += _about_exposures(flags, len(rows["bjd"]), settings)
    stars = [source.star for source in sources if isinstance(source, Result)]
    return (stars or [tables[0][1].name])[0], visits, findings


def _tables(source: Any, rv_unit: str | None, notices: list[str]) -> list[RVTable]:
    if isinstance(source, Series):
        columns = {"flags": source.flags}
        return [RVTable("series", source.bjd, source.rv, source.rv_err, source.instrument, columns)]
    tables = []
    for table in read_rv_tables(source, rv_unit, notices):
        if isinstance(table, Rejection):
            raise InputError(f"{table.file}: {table.reason}")
        if not len(table.bjd):
            raise InputError(f"{table.name}: no row has both an RV and a positive error.")
        tables.append(table)
    return tables


def _exposures(
    source: Any, table: RVTable, indicators: list[str], settings: FitSettings
) -> Columns:
    """Return the same columns for every kind of input."""
    table = table._replace(
        instrument=np.where(table.instrument == "", table.name, table.instrument)
    )
    table = with_era_dates(table, era_starts(settings.era_dates))
    bjd = times_in_tdb(table.other_columns | {"bjd": table.bjd})
    rows = {"bjd": bjd, "rv": table.rv, "rv_err": table.rv_err, "era": table.instrument}
    for name in (*indicators, *_SECONDARY):
        rows[name] = _numbers(table, name)
    rows["scores"] = np.zeros((len(table.bjd), len(SHAPES)))
    if isinstance(source, Result | Series) and settings.shape_scores:
        scores = source.as_gaussian().scores if isinstance(source, Result) else source.scores
        rows["scores"][:, : scores.shape[1]] = scores
    return rows


def _numbers(table: RVTable, name: str) -> np.ndarray:
    """Return an optional column, or NaN if the table has no such numbers."""
    values = table.other_columns.get(name)
    if values is None or values.dtype.kind != "f":
        return np.full(len(table.bjd), np.nan)
    return values


def _warning_flags(source: Any, table: RVTable) -> list[list[str]]:
    """Return the kinds of warning about each exposure, without faults that were corrected."""
    if isinstance(source, Result):
        rvs = table.other_columns | {"bjd": table.bjd}
        named = [(each.kind, flagged_rows([each], rvs)) for each in findings_of(source)]
        return [[kind for kind, rows in named if row in rows] for row in range(len(table.bjd))]
    serious = {kind for kind, finding in FLAGS.items() if is_unresolved(finding)}
    cells = table.other_columns.get("flags", np.full(len(table.bjd), ""))
    return [sorted(serious.intersection(re.findall(r"\w+", str(cell)))) for cell in cells]


def _visit_numbers(rows: Columns, days: float) -> np.ndarray:
    """Number the visits. One holds the exposures of an era within `days` of its first."""
    visit = np.zeros(len(rows["bjd"]), int)
    count, era, start = 0, None, -np.inf
    for row in np.lexsort((rows["bjd"], rows["era"])):
        if rows["era"][row] != era or rows["bjd"][row] - start >= days:
            count, era, start = count + 1, rows["era"][row], rows["bjd"][row]
        visit[row] = count - 1
    return visit


def _averaged(rows: Columns, visit: np.ndarray) -> Columns:
    weight = rows["rv_err"] ** -2

    def mean(values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        total = np.bincount(visit, weight * np.where(known, values, 0))
        with np.errstate(invalid="ignore"):
            return total / np.bincount(visit, weight * known)

    means = {name: np.apply_along_axis(mean, 0, rows[name]) for name in rows if name != "era"}
    means["bjd_variance"] = mean((rows["bjd"] - means["bjd"][visit]) ** 2)
    means["rv_err"] = np.bincount(visit, weight) ** -0.5
    means["era"] = rows["era"][np.unique(visit, return_index=True)[1]]
    return means


def _likelihoods(series: Series | None, means: Columns, visit: np.ndarray) -> list[Samples]:
    """Return each visit's likelihood, which is the product of those of its exposures."""
    if series is None:
        return [gaussian_samples(*each) for each in zip(means["rv"], means["rv_err"], strict=True)]
    grid = means["rv"][:, None] + means["rv_err"][:, None] * _NODES
    values = np.zeros(grid.shape)
    np.add.at(values, visit, np.asarray(series.log_likelihoods(grid[visit].T)).T)
    return [Samples(rv[0], rv[-1], own) for rv, own in zip(grid, values, strict=True)]


def _refuse_repeats(parts: list[Columns], names: list[str]) -> None:
    """An input given twice would make every signal look twice as significant."""
    for k, later in enumerate(parts):
        for name, earlier in zip(names, parts[:k], strict=False):
            gaps = np.abs(later["bjd"][:, None] - earlier["bjd"]).min(axis=1)
            # Two arms of one spectrograph share their dates, but not their RVs.
            same_rv = np.isin(later["rv"].round(2), earlier["rv"].round(2))
            if np.sum((gaps < 1e-4) & same_rv) > 1:
                raise InputError(f"{name} and {names[k]} hold the same RVs. Give only one of them.")


def _has_secondary(table: RVTable) -> bool:
    """A run with --binary that finds no companion leaves the column `rv_2` empty."""
    if np.isfinite(_numbers(table, "rv_2")).sum() < 2:
        return False
    if not np.any(_numbers(table, "rv_2_err") > 0):
        raise InputError(f"{table.name}: the column rv_2 has no errors. Add the column rv_2_err.")
    return True


def _with_secondary(primary: Visits, rows: Columns) -> Visits:
    measured = np.isfinite(rows["rv_2"]) & (rows["rv_2_err"] > 0)
    correlation = np.clip(np.nan_to_num(rows["rv_correlation"]), -0.999, 0.999)
    secondary = primary._replace(
        rv=rows["rv_2"],
        rv_err=rows["rv_2_err"],
        era=np.char.add(rows["era"], " secondary"),
        secondary=~primary.secondary,
        covariance=correlation * rows["rv_err"] * rows["rv_2_err"],
    )
    both = jax.tree.map(lambda *stars: np.concatenate(stars), primary, secondary.where(measured))
    return both._replace(scores=np.zeros_like(both.scores))


def _about_results(sources: list[Any]) -> list[Finding]:
    results = [source for source in sources if isinstance(source, Result)]
    findings = []
    if len(stars := sorted({result.star for result in results})) > 1:
        summary = f"The inputs name different stars ({listing(stars)}), and were fitted as one."
        findings.append(warning("several_stars", summary, advice="Check the inputs."))
    kinds = {
        finding.kind
        for result in results
        for finding in findings_of(result)
        if is_unresolved(finding) and not finding.exposures
    }
    if kinds:
        summary = f"The run that measured the RVs gave warnings: {listing(sorted(kinds))}."
        findings.append(warning("run_warnings", summary, advice="Read that run's findings.csv."))
    return findings


def _about_exposures(flags: list[list[str]], visits: int, settings: FitSettings) -> list[Finding]:
    findings, flagged = [], sum(map(bool, flags))
    kinds = listing(sorted({kind for each in flags for kind in each}))
    subject = f"{plural(flagged, 'flagged exposure')} ({kinds})"
    if flagged and settings.drop_flagged:
        findings.append(note("flagged", f"The fit leaves out {subject}."))
    elif flagged:
        advice = "Give --drop-flagged to leave out flagged exposures."
        findings.append(warning("flagged", f"The fit includes {subject}.", advice=advice))
    exposures = len(flags) - flagged if settings.drop_flagged else len(flags)
    if visits < exposures:
        summary = (
            f"{exposures} exposures were averaged into {plural(visits, 'visit')} of at most "
            f"{settings.bin_hours:g} h (--bin-hours)."
        )
        findings.append(note("binned", summary))
    return findings
