"""Nightly zero points (NZPs): the RV shift common to a night's stars (Silva et al. 2022, 5.2.5)."""

import json
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from ..results.result import Result
from ..results.rv_tables import RVTable, read_rv_tables, with_era_dates
from ..spectra.exposure import Rejection
from ..spectra.instruments.spectrographs import INSTRUMENTS, SITES
from ..spectra.nights import night_of
from ..spectra.times import era_starts
from ..support.columns import as_table, from_rows, rejection_columns, rounded, write_csv
from ..support.errors import InputError
from ..support.log import log
from ..support.options import suggestion
from ..support.output_folder import OutputFolder
from ..support.text import file_safe
from ..support.text_table import number
from ..support.wording import plural

_FORMAT_VERSION = 1
_RECORD = "nzp.json"


@dataclass(frozen=True, eq=False)
class ZeroPoints:
    """The nightly zero points that `nightly_zero_points` measured. RVs are in m/s.

    Attributes:
        table: For each night and era: `bjd`, `nzp`, `nzp_err`, `n_stars`, `instrument`, `night`.
        eras: For each `instrument`: `n_nights`, and the zero points' weighted `scatter`.
        corrected: Each star's series less the zero point of the *other* stars, which `nzp` and
            `nzp_err` give. Where too few others were seen they are NaN, and the RV is unchanged.
        rejected: The `file` and `reason` of each table or star that sets no zero point.
        notices: Messages about the inputs.
    """

    table: Table
    eras: Table
    corrected: dict[str, Table]
    rejected: Table
    notices: list[str]

    def save(
        self, folder: str | os.PathLike[str], *, corrected: bool = False, overwrite: bool = False
    ) -> None:
        """Write nzp.csv, nzp_eras.csv, nzp_rejected.csv and, if asked, each corrected series."""
        tables = {"nzp": self.table, "nzp_eras": self.eras, "nzp_rejected": self.rejected}
        if corrected:
            tables |= {f"corrected_{file_safe(name)}": own for name, own in self.corrected.items()}
        record = {"format_version": _FORMAT_VERSION, **self.table.meta, "notices": self.notices}
        output = OutputFolder(Path(folder), _RECORD, _unlisted_files(Path(folder), tables))
        with output.replace(record, overwrite=overwrite) as staging:
            for name, table in tables.items():
                write_csv(table.columns, staging / f"{name}.csv")


def _unlisted_files(folder: Path, tables: Iterable[str]) -> tuple[str, ...]:
    """Return the files to replace in an output of a release whose nzp.json listed no files."""
    with suppress(OSError, ValueError, TypeError):
        record = json.loads((folder / _RECORD).read_bytes())
        if "layout" not in record and {"format_version", "min_stars"} <= set(record):
            return _RECORD, *(f"{name}.csv" for name in tables)
    return ()


def nightly_zero_points(
    tables: Any,
    *,
    site: str | float,
    min_stars: int = 3,
    max_scatter: float | None = None,
    era_dates: Iterable[str] = (),
    rv_unit: str | None = None,
) -> ZeroPoints:
    """Measure the instrument's zero point in each night from the RVs of several quiet stars.

    Each star is centred in each era. A night's zero point is the weighted mean of the stars' median
    RVs in that night. Its error is the larger of the propagated error and the stars' scatter.

    Args:
        tables: One star each: results, tables with `bjd`, `rv` and `rv_err`, result or survey
            folders, `.rdb` or plain text files, or folders of those.
        site: `lasilla`, `paranal`, `lapalma`, or a longitude in degrees east.
        min_stars: The fewest stars that give a night a zero point.
        max_scatter: Stars that scatter by more than this (m/s) in an era set no zero point in it.
        era_dates: Dates (YYYY-MM-DD) on which a further era begins.
        rv_unit: `m/s` or `km/s`, for text files. By default it is read from the heading, or
            else from the size of the errors.
    """
    longitude = _longitude(site)
    if min_stars < 1 or rv_unit not in (None, "m/s", "km/s"):
        raise InputError("--min-stars must be 1 or more, and --rv-unit must be m/s or km/s")
    notices: list[str] = []
    stars, rejected = _read_all(tables, rv_unit, notices)
    starts = era_starts(era_dates)
    stars = {name: _with_eras(series, longitude, starts) for name, series in stars.items()}
    nights: dict[tuple[int, str], dict[str, np.ndarray]] = defaultdict(dict)
    for name, series in stars.items():
        for era in np.unique(series.instrument):
            bjd, rv, rv_err = (values[series.instrument == era] for values in series[1:4])
            rv, night = rv - np.average(rv, weights=rv_err**-2), night_of(bjd, longitude)
            if len(set(night)) == 1:
                rejected.append(Rejection(name, f"not used in {era}, where it has only one night"))
            elif max_scatter is not None and rv.std() > max_scatter:
                reason = (
                    f"not used in {era}: its scatter of {rv.std():.1f} m/s is above --max-scatter"
                )
                rejected.append(Rejection(name, reason))
            else:
                for each in np.unique(night):
                    nights[each, era][name] = np.median(
                        [v[night == each] for v in (bjd, rv, rv_err)], axis=1
                    )
    rows = [
        (*_zero_point(list(seen.values())), len(seen), era, night)
        for (night, era), seen in sorted(nights.items())
        if len(seen) >= min_stars
    ]
    if not rows:
        reasons = "".join(f"\n  {file}: {reason}" for file, reason in rejected[:10])
        raise InputError(
            f"no night has {min_stars} stars, among {plural(len(stars), 'star')} read. Give more "
            f"tables, or a lower --min-stars{reasons}"
        )
    names = ("bjd", "nzp", "nzp_err", "n_stars", "instrument", "night")
    columns = rounded(from_rows(names, rows))
    table = as_table(columns, longitude=longitude, min_stars=min_stars, max_scatter=max_scatter)
    notices += [f"{file}: {reason}" for file, reason in rejected]
    for notice in notices:
        log.warning(notice)
    corrected = {
        name: _corrected(name, each, nights, longitude, min_stars) for name, each in stars.items()
    }
    return ZeroPoints(
        table, _era_scatter(table), corrected, as_table(rejection_columns(rejected)), notices
    )


def _longitude(site: str | float) -> float:
    name = str(site).lower().replace(" ", "")
    longitude = SITES.get(name, number(name))
    if longitude is None or not -180 <= longitude <= 360:
        raise InputError(
            f"site must be {', '.join(SITES)} or a longitude in degrees east, got {site!r}"
            + suggestion(name, SITES)
        )
    return longitude


def _read_all(
    tables: Any, rv_unit: str | None, notices: list[str]
) -> tuple[dict[str, RVTable], list[Rejection]]:
    single = isinstance(tables, str | os.PathLike | Result | Table | Mapping)
    stars: dict[str, RVTable] = {}
    rejected = []
    seen: dict[tuple[bytes, bytes], str] = {}
    for source in [tables] if single else tables:
        for found in read_rv_tables(source, rv_unit, notices):
            if isinstance(found, Rejection):
                rejected.append(found)
                continue
            content = found.bjd.round(5).tobytes(), found.rv.round(3).tobytes()
            if content in seen:
                rejected.append(Rejection(found.name, f"the same series as {seen[content]}"))
                continue
            name = f"{found.name}_{len(stars)}" if found.name in stars else found.name
            seen[content], stars[name] = name, found
    return stars, rejected


def _with_eras(series: RVTable, longitude: float, starts: list[tuple[float, str]]) -> RVTable:
    """Give rows that name no era those of the site's spectrograph, and apply the user's dates."""
    known = [each.eras for each in INSTRUMENTS.values() if abs(each.longitude - longitude) < 0.1]
    eras = known[0] if known else (("all", -math.inf),)
    names = series.instrument.tolist()
    for era, start in eras:
        for row in np.flatnonzero((series.instrument == "") & (series.bjd >= start)):
            names[row] = era
    return with_era_dates(series._replace(instrument=np.array(names, str)), starts)


def _zero_point(points: list[np.ndarray]) -> tuple[float, float, float]:
    """Return a night's date, zero point and error, from each star's (date, RV, error)."""
    bjd, rv, rv_err = np.transpose(points)
    weight = rv_err**-2
    scatter = rv.std(ddof=1) if len(rv) > 1 else 0.0
    return round(bjd.mean(), 6), np.average(rv, weights=weight), max(weight.sum() ** -0.5, scatter)


def _era_scatter(table: Table) -> Table:
    eras = np.unique(table["instrument"])
    counts, scatters = [], []
    for era in eras:
        own = table[table["instrument"] == era]
        nzp, weight = np.array(own["nzp"]), np.array(own["nzp_err"]) ** -2
        counts.append(len(own))
        scatters.append(
            np.average((nzp - np.average(nzp, weights=weight)) ** 2, weights=weight) ** 0.5
        )
    return as_table(
        rounded(
            {
                "instrument": np.array(eras),
                "n_nights": np.array(counts),
                "scatter": np.array(scatters),
            }
        )
    )


def _corrected(name: str, series: RVTable, nights: dict, longitude: float, min_stars: int) -> Table:
    keys = list(zip(night_of(series.bjd, longitude), series.instrument, strict=True))
    by_night = {}
    for key in set(keys):
        others = [point for star, point in nights.get(key, {}).items() if star != name]
        by_night[key] = _zero_point(others)[1:] if len(others) >= min_stars else (np.nan, np.nan)
    nzp, nzp_err = np.reshape([by_night[key] for key in keys], (-1, 2)).T
    columns = {
        "bjd": series.bjd,
        "rv": series.rv - np.nan_to_num(nzp),
        "rv_err": np.hypot(series.rv_err, np.nan_to_num(nzp_err)),
        "instrument": series.instrument,
        "nzp": nzp,
        "nzp_err": nzp_err,
    }
    return as_table(rounded(columns), star=name)
