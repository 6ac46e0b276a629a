"""Tables for other programs: ECSV, FITS, .rdb, RadVel, juliet and Exo-Striker."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..indicators.registry import INDICATORS
from ..support.columns import SHAPES, Columns, as_table, rounded, where, write_csv
from ..support.errors import InputError
from ..support.log import log
from ..support.options import suggestion
from ..support.text import ascii_escaped, file_safe
from ..support.wording import listing

_FORMAT_VERSION = 1
# These formats hold every column. The others, for fitting programs, hold one time and one RV.
_FULL_TABLES = ("csv", "ecsv", "fits")
_TIME_SCALES = "bjd_tdb is in TDB. bjd is as the pipeline gave it, in UTC or TDB."
# From each heading to its column. DACE and arvi know the bisector by different names.
_RDB_INDICATORS = {name: name for name in INDICATORS} | {
    "fwhm": "ccf_fwhm",
    "contrast": "ccf_contrast",
    "bis_span": "ccf_bisector",
    "bispan": "ccf_bisector",
    **{name: name for name in SHAPES},
}


class ExportRequest(NamedTuple):
    """The formats to export and their options, which `Result.export` documents."""

    formats: tuple[str, ...]
    nightly: bool = False
    corrected: bool = False
    drop_flagged: bool = False

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "ExportRequest":
        """Return the request whose fields run.json lists."""
        return ExportRequest(**{**stored, "formats": tuple(stored["formats"])})

    def known_files(self) -> list[str]:
        """Return the names of the files to be written, except those named after an era."""
        return [
            _stem(name, self.nightly, self.corrected, self.drop_flagged) + _SUFFIXES[name]
            for name in self.formats
            if name in _SUFFIXES
        ]


def requested_by(settings: Mapping[str, Any]) -> list[ExportRequest]:
    """Return the exports that a run's settings ask for. Older results lack some settings."""
    formats = tuple(settings["export"])
    options = {
        "corrected": settings.get("export_corrected", False),
        "drop_flagged": settings.get("drop_flagged", False),
    }
    requests = [ExportRequest(("csv", *formats) if options["drop_flagged"] else formats, **options)]
    if settings["bin_nightly"]:
        tables = [name for name in formats if name != "spectra"]
        requests.append(ExportRequest(("csv", *tables), nightly=True, **options))
    return requests


def times_in_tdb(rvs: Columns) -> np.ndarray:
    """Return each exposure's BJD in TDB where that is known, and its `bjd` elsewhere."""
    tdb = rvs.get("bjd_tdb", rvs["bjd"])
    return np.where(np.isfinite(tdb), tdb, rvs["bjd"])


def eras_without_tdb(rvs: Columns) -> list[str]:
    """Return the eras in which the time scale of some exposure's BJD is unknown."""
    tdb = rvs.get("bjd_tdb", np.full(len(rvs["bjd"]), np.nan))
    return sorted(set(rvs["instrument"][np.isnan(tdb)].tolist()))


def bin_nightly(rvs: Columns) -> Columns:
    """Return the inverse-variance mean of each night and era, over the exposures with an RV."""
    rvs = _with_velocity(rvs)
    _, era = np.unique(rvs["instrument"], return_inverse=True)
    _, first, group = np.unique(
        np.column_stack([rvs["night"], era]), axis=0, return_index=True, return_inverse=True
    )
    group, weight = group.ravel(), rvs["rv_err"] ** -2.0
    total = np.bincount(group, weight)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, weight * values) / total

    binned = {
        "bjd": mean(rvs["bjd"]),
        "rv": mean(rvs["rv"]),
        "rv_err": total**-0.5,
        "instrument": rvs["instrument"][first],
        "n_exposures": np.bincount(group),
        "night": rvs["night"][first],
    }
    if "rv_corrected" in rvs:
        # The correction's own error is much the same all night, so it does not average out.
        added = np.sqrt(np.maximum(rvs["rv_corrected_err"] ** 2 - rvs["rv_err"] ** 2, 0))
        binned["rv_corrected"] = mean(rvs["rv_corrected"])
        binned["rv_corrected_err"] = np.hypot(total**-0.5, mean(added))
    if "rv_2" in rvs:
        # Both stars share the weights, so that their means belong to the same time.
        covariance = rvs["rv_correlation"] * rvs["rv_err"] * rvs["rv_2_err"]
        binned["rv_2"] = mean(rvs["rv_2"])
        binned["rv_2_err"] = np.sqrt(mean(weight * rvs["rv_2_err"] ** 2) / total)
        binned["rv_correlation"] = mean(weight * covariance) / np.sqrt(total) / binned["rv_2_err"]
    if "bjd_tdb" in rvs:
        binned["bjd_tdb"] = mean(rvs["bjd_tdb"])
    return rounded(where(binned, np.argsort(binned["bjd"], kind="stable")))


def write_exports(
    tables: dict[str, Columns],
    star: str,
    formats: Iterable[str],
    folder: Path,
    *,
    nightly: bool,
    corrected: bool = False,
    flagged: Collection[int] | None = None,
) -> None:
    """Write the RVs in each format. The files' names say which options were used.

    Formats for fitting programs give times in TDB, and leave out exposures that have no RV.

    Args:
        tables: A result's tables.
        star: The star's name, for the headers.
        formats: The names of the formats.
        folder: Where to write.
        nightly: Whether to write one row for each night.
        corrected: Whether fitting programs get `rv_corrected` in place of `rv`.
        flagged: Rows of the table `rvs` to leave out.
    """
    columns = tables["rvs"] | tables.get("shapes", {})
    if corrected and "rv_corrected" not in columns:
        raise InputError(
            "This result is older than rv_corrected, so that column cannot be exported. "
            "Run the spectra again."
        )
    if flagged is not None:
        columns = where(columns, ~np.isin(np.arange(len(columns["bjd"])), list(flagged)))
    if nightly:
        columns = bin_nightly(columns)
    for name in formats:
        if name not in _WRITERS:
            known = [*_WRITERS, "spectra"]
            hint = suggestion(name, known) or f". The formats are {listing(known)}."
            raise InputError(f"There is no export format {name!r}{hint}")
        stem = folder / _stem(name, nightly, corrected, flagged is not None)
        own = columns if name in _FULL_TABLES else _for_fitting(columns, corrected)
        _WRITERS[name](own, star, stem)


def warn_of_mixed_time_scales(rvs: Columns, formats: Iterable[str]) -> None:
    """Warn if a table for a fitting program has times in TDB beside times of unknown scale."""
    unknown = eras_without_tdb(rvs)
    some_known = np.isfinite(rvs.get("bjd_tdb", np.nan)).any()
    if unknown and some_known and set(formats) - {*_FULL_TABLES}:
        log.warning(
            "The exported times are BJD in TDB, except in %s, where the time scale is unknown. "
            "Times in UTC would be about 69 s early. Give bjd_tdb for those spectra if you can.",
            listing(unknown),
        )


def _stem(format_name: str, nightly: bool, corrected: bool, drop_flagged: bool) -> str:
    parts = ["rvs"]
    if nightly:
        parts.append("nightly")
    if corrected and format_name not in _FULL_TABLES:
        parts.append("corrected")
    if drop_flagged:
        parts.append("unflagged")
    return "_".join(parts)


def _for_fitting(columns: Columns, corrected: bool) -> Columns:
    chosen = {"bjd": times_in_tdb(columns)}
    if corrected:
        chosen |= {"rv": columns["rv_corrected"], "rv_err": columns["rv_corrected_err"]}
    return _with_velocity(columns | chosen)


def _with_velocity(columns: Columns) -> Columns:
    return where(columns, np.isfinite(columns["rv"]))


def _csv(columns: Columns, star: str, stem: Path) -> None:
    write_csv(columns, Path(f"{stem}{_SUFFIXES['csv']}"))


def _ecsv(columns: Columns, star: str, stem: Path) -> None:
    table = as_table(columns, star=star, format_version=_FORMAT_VERSION, times=_TIME_SCALES)
    path = Path(f"{stem}{_SUFFIXES['ecsv']}")
    with path.open("w", encoding="utf-8", errors="backslashreplace") as file:
        table.write(file, format="ascii.ecsv")


def _fits(columns: Columns, star: str, stem: Path) -> None:
    from astropy.io import fits

    escaped = dict(columns)
    for name, values in columns.items():
        if values.dtype.kind == "U":
            escaped[name] = np.array([ascii_escaped(text) for text in values], str)
    primary = fits.PrimaryHDU()
    primary.header.update(
        SBARTFMT=_FORMAT_VERSION, CONTENT="velocities", OBJECT=ascii_escaped(star)
    )
    table = fits.table_to_hdu(as_table(escaped, EXTNAME="RVS", OBJECT=ascii_escaped(star)))
    table.header.add_comment(_TIME_SCALES)
    with Path(f"{stem}{_SUFFIXES['fits']}").open("wb") as file:
        fits.HDUList([primary, table]).writeto(file)


def _by_era(columns: Columns) -> Iterator[tuple[str, Columns]]:
    """Split the rows for programs that take each file as one instrument with one zero point."""
    for era in np.unique(columns["instrument"]):
        yield file_safe(era), where(columns, columns["instrument"] == era)


def _write_lines(
    path: str, separator: str, headings: list[list[str]], columns: list[np.ndarray]
) -> None:
    rows = zip(*(values.tolist() for values in columns), strict=True)
    lines = [separator.join(map(str, row)) + "\n" for row in [*headings, *rows]]
    Path(path).write_text("".join(lines))


def _rdb(columns: Columns, star: str, stem: Path) -> None:
    # Every era gets the same columns, since kima takes them by position.
    indicators = {
        label: name
        for label, name in _RDB_INDICATORS.items()
        if name in columns and np.isfinite(columns[name]).any()
    }
    for era, own in _by_era(columns):
        table = {
            "rjd": np.round(own["bjd"] - 2_400_000, 8),
            "vrad": own["rv"],
            "svrad": own["rv_err"],
        }
        for label, name in indicators.items():
            table |= {label: own[name], f"sig_{label}": own[f"{name}_err"]}
        headings = [list(table), ["-" * len(name) for name in table]]
        _write_lines(f"{stem}_{era}.rdb", "\t", headings, list(table.values()))


def _labelled_series(columns: Columns, underscores: int) -> list[np.ndarray]:
    """Return time, RV, error and a unique label for each era with at most so many underscores."""
    labels: dict[str, str] = {}
    for era in sorted(set(columns["instrument"].tolist())):
        *kept, rest = file_safe(era).split("_", underscores)
        label = "_".join([*kept, rest.replace("_", "-")])
        while label in labels.values():
            label += "-2"
        labels[era] = label
    instrument = np.array([labels[era] for era in columns["instrument"]])
    return [columns["bjd"], columns["rv"], columns["rv_err"], instrument]


def _radvel(columns: Columns, star: str, stem: Path) -> None:
    # RadVel sets the label in TeX, where a second underscore is an error.
    headings = [["time", "mnvel", "errvel", "tel"]]
    series = _labelled_series(columns, underscores=1)
    _write_lines(f"{stem}{_SUFFIXES['radvel']}", ",", headings, series)


def _juliet(columns: Columns, star: str, stem: Path) -> None:
    # juliet splits its parameters' names at underscores.
    _write_lines(f"{stem}{_SUFFIXES['juliet']}", " ", [], _labelled_series(columns, underscores=0))


def _exostriker(columns: Columns, star: str, stem: Path) -> None:
    for era, own in _by_era(columns):
        _write_lines(f"{stem}_{era}.vels", " ", [], [own["bjd"], own["rv"], own["rv_err"]])
        if len(own["rv"]) == 1:
            log.warning(
                "%s has only one RV, and Exo-Striker cannot read such a file. Do not load it: "
                "one RV with its own zero point adds nothing to a fit.",
                f"{stem.name}_{era}.vels",
            )


_SUFFIXES = {
    "csv": ".csv",
    "ecsv": ".ecsv",
    "fits": ".fits",
    "radvel": "_radvel.csv",
    "juliet": "_juliet.dat",
}
_WRITERS = {
    "csv": _csv,
    "ecsv": _ecsv,
    "fits": _fits,
    "rdb": _rdb,
    "radvel": _radvel,
    "juliet": _juliet,
    "exostriker": _exostriker,
}
