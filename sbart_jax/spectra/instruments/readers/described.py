"""Read any FITS format from its description (see `description.py`)."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from difflib import get_close_matches
from fnmatch import fnmatchcase, translate
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from ....support.angles import degrees, unpacked
from ....support.errors import InputError
from ....support.findings import Finding, note, warning
from ....support.settings import Settings
from ....support.text_table import number
from ....support.wording import listing
from ...air import air_to_vacuum
from ...astrometry.barycentric import tdb_from_utc
from ...exposure import JULIAN_DATES, Metadata
from ...formats.axes import axis_of, band_of, standard_bands
from ...formats.containers import Location
from ...formats.fits import Column, Hdu, Image, columns_of, read_column, read_image
from ...formats.plain import contents, in_angstroms
from ...formats.products import (
    Arrays,
    PassedOver,
    SpectrumFile,
    doppler_ratio,
    failed_check,
    median_of_known,
    require_float64,
    snr_place,
    typical_snr,
)
from ...noise import measured_errors
from ...times import exposure_date
from ..description import PACKED_UNITS, TEXTS, UNITS, Description, first_day, listed
from ..sky import without_emission
from ..spectrographs import known_text

_CONSTANTS = (
    "resolution",
    "longitude",
    "latitude",
    "elevation",
    "berv_removes_secular",
    "tellurics_removed",
)
_DATES = ("bjd", "bjd_tdb", "bjd_utc", "jd_utc", "start")
# A value outside its range counts as unknown, because headers use placeholders such as 999.
_RANGES = {
    **dict.fromkeys(_DATES, JULIAN_DATES),
    "berv": (-35e3, 35e3),
    "drift": (-1e3, 1e3),
    "drift_err": (0, 1e3),
    "ra": (0, 360),
    "dec": (-90, 90),
    "epoch": (1900, 2100),
    "pm_ra": (-2e4, 2e4),
    "pm_dec": (-2e4, 2e4),
    "parallax": (1e-3, 1e3),
    "catalogue_rv": (-9.9e5, 9.9e5),
    "ccf_rv": (-2e6, 2e6),
    "airmass": (0.999, 40),
    "humidity": (0, 100),
    "snr": (0, 1e5),
    "exposure_time": (0, 1e5),
    "meter_fraction": (1e-3, 0.999),
    "resolution": (1e3, 1e7),
    "longitude": (-360, 360),
    "latitude": (-90, 90),
    "elevation": (-500, 1e4),
}


class _DescribedFile(NamedTuple):
    """How to turn a described file into arrays.

    Attributes:
        parts: For each array, the blocks of rows that it consists of.
        grid: Computes the wavelengths, if the header defines them.
        berv: The correction that the wavelengths already carry, in m/s.
        drift: The drift that must be removed from them, in m/s.
    """

    description: Description
    parts: dict[str, list[Image | Column]]
    grid: Callable[[], np.ndarray] | None
    berv: float
    drift: float
    resolution: float


def mismatch(conditions: Any, location: Location, hdus: list[Hdu]) -> str:
    """Return "" if the file meets every condition of one table, or else what it has instead."""
    failures = [
        next(filter(None, (_fails(k, v, location, hdus) for k, v in table.items())), "")
        for table in listed(conditions)
    ]
    return "" if "" in failures else "; ".join(failures)


def _fails(key: str, wanted: Any, location: Location, hdus: list[Hdu]) -> str:
    if key == "FILE":
        values = [re.split(r"[/\\]", str(location))[-1]]
    elif key == "EXTENSION":
        values = [hdu.name for hdu in hdus]
        values += [f"{hdu.name}:{column}" for hdu in hdus for column in columns_of(hdu)]
    else:
        read = "comment" if key.startswith("COMMENT OF ") else "text"
        found = _keywords(key.removeprefix("COMMENT OF "), hdus)
        values = [getattr(hdu.header, read)(name) for hdu, name in found] or [""]
    if isinstance(wanted, dict):
        holds = any(value.isdecimal() and int(value) & wanted["bits"] for value in values)
    else:
        matches = {
            each: any(fnmatchcase(v.lower(), each.lower().removeprefix("!")) for v in values)
            for each in listed(wanted)
        }
        barred = [matches.pop(each) for each in list(matches) if each.startswith("!")]
        holds = not any(barred) and (any(matches.values()) or not matches)
    if holds:
        return ""
    return f"{key} is {', '.join(filter(None, values)) or 'absent'}, not {wanted}"


def _within(place: str, hdus: list[Hdu]) -> tuple[list[Hdu], str]:
    """Split `EXTENSION:NAME` into the HDUs to search and the name. A bare name searches all."""
    extension, colon, name = place.upper().rpartition(":")
    return [h for h in hdus if not colon or extension in (h.name, str(h.position))], name


def _keywords(place: str, hdus: list[Hdu]) -> list[tuple[Hdu, str]]:
    """Return the keywords that match a name or a pattern, in the first header that has any."""
    searched, key = _within(place, hdus)
    key = key.removeprefix("HIERARCH ")
    for hdu in searched:
        if any(wildcard in key for wildcard in "*?["):
            names = hdu.header.matching(translate(key))
        else:
            names = [key] if key in hdu.header else []
        if names:
            return [(hdu, name) for name in names]
    return []


def applied(description: Description, location: Location, hdus: list[Hdu]) -> Description:
    """Return the description with the keys of every case that the file meets."""
    for case in description.get("case", []):
        if not mismatch(case["when"], location, hdus):
            tables = {
                k: description.get(k, {}) | case.get(k, {}) for k in ("arrays", "header", "eras")
            }
            first = {key: description[key] for key in description.keys() & {"skip", "refuse"}}
            description = description | case | tables | first
    return description


def describe(
    description: Description,
    location: Location,
    stream: IO[bytes],
    hdus: list[Hdu],
    settings: Settings,
) -> SpectrumFile | PassedOver:
    """Read the header of a file that the description recognises."""
    own = applied(description, location, hdus)
    if "skip" in own:
        return PassedOver(str(location), own["skip"])
    if "refuse" in own:
        raise InputError(own["refuse"].rstrip(".") + ".")
    faults = failed_check(own.get("failed", ""), settings.keep_failed)
    values, lacking = header_values(own, stream, hdus)
    started, mode = values.get("start", math.nan), _label(own.get("mode"), values.pop("mode", ""))
    values = _timed(own, values, lacking)
    eras = sorted((first_day(start), name) for name, start in own.get("eras", {}).items())
    era = [own["name"], *(name for start, name in eras if values["bjd"] >= start)][-1]
    blaze_name, era = values.pop("blaze_file", ""), _label(era, mode, values.pop("era", ""))
    berv = values.get("berv", 0.0) if own["frame"] == "barycentric" else 0.0
    drift = values.get("drift", 0.0)
    if own.get("drift_applied"):
        values, drift = {"drift": 0.0, "drift_err": 0.0} | values, 0.0
    meta = Metadata(
        **{name: own[name] for name in _CONSTANTS if name in own} | values,
        instrument=era,
        variant=own.get("variant") or own["name"],
        file=str(location),
        faults=faults,
    )
    if meta.frame == "observatory" and math.isnan(meta.longitude + meta.latitude):
        raise InputError(
            f"{own['file']} gives no site for this file, so the BERV cannot be computed. Add "
            "longitude and latitude to a copy of that description, and give it with --instrument."
        )
    parts, grid, shape = _arrays(own, hdus)
    plan = _DescribedFile(
        description=own, parts=parts, grid=grid, berv=berv, drift=drift, resolution=meta.resolution
    )
    if not (parts.keys() & {"error", "variance"} or "read_noise" in own["arrays"]):
        meta = replace(meta, error_inflation=math.nan)
    if math.isnan(meta.snr):
        meta = replace(meta, snr=_snr(plan, stream))
    return SpectrumFile(
        location=location,
        spectrograph=_label(own["name"], mode),
        started=started - 2_400_000.5,
        meta=meta,
        shape=shape,
        read=partial(_read, plan),
        blaze_name=blaze_name,
        any_shape=True,
        findings=tuple(_findings(own, lacking)),
        description=own["file"] if not own.get("shipped") else f"built-in {own['file']}",
    )


def _findings(own: Description, lacking: dict[str, str]) -> Iterator[Finding]:
    if "note" in own:
        yield note("format_note", own["note"], advice="")
    if "warning" in own:
        yield format_warning(own["warning"])
    if not own.get("shipped"):
        for problem in lacking.values():
            yield note(
                "keyword_missing",
                f"The value {problem}",
                action="That value is treated as unknown.",
                advice="Correct the description if the files have the value.",
            )


def format_warning(text: str) -> Finding:
    """Return the warning that a description attaches to its files."""
    return warning("format_warning", text)


def _label(*parts: str | None) -> str:
    return "_".join(re.sub(r"\W", "", part.replace(".", "p")) for part in parts if part)


def header_values(
    own: Description, stream: IO[bytes], hdus: list[Hdu]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Read the values that the description's `[header]` names.

    Returns:
        The values in the units of `Metadata`, and a message for each value that was not found.
    """
    values, lacking = {}, {}
    for name, entry in own["header"].items():
        entry = entry if isinstance(entry, dict) else {"key": entry}
        places = listed(entry["key"])
        found = (_value(name, place, entry.get("unit"), stream, hdus) for place in places)
        if (value := next((each for each in found if each is not None), None)) is not None:
            values[name] = value
        elif not own.get("shipped") or name in ("berv", *_DATES):
            lacking[name] = f"header.{name} of {own['file']} {_why_missing(places[0], hdus)}"
    return values, lacking


def _value(name: str, place: str, unit: str | None, stream: IO[bytes], hdus: list[Hdu]) -> Any:
    """Return one value, or None if it is unknown. Several keywords or a column give the median."""
    keywords = _keywords(place, hdus)
    if name in TEXTS:
        text = known_text(keywords[0][0].header, keywords[0][1]) if keywords else ""
        return (text.partition(" ")[0] if name == "pipeline" else text) or None
    factor, offset = UNITS[name][unit]
    numbers = []
    for hdu, key in keywords:
        value = hdu.header.get(key)
        value = number(value) if isinstance(value, str) else value
        if value is None:
            numbers.append(_from_text(name, hdu.header.text(key), unit))
        else:
            numbers.append(factor * (unpacked(value) if unit in PACKED_UNITS else value) + offset)
    if not keywords and ":" in place and isinstance(column := _find(place, hdus), Column):
        numbers = (factor * read_column(stream, column).astype(float) + offset).tolist()
    low, high = _RANGES.get(name, (-1e300, 1e300))
    median = median_of_known(np.array([each for each in numbers if low <= each <= high]))
    return None if math.isnan(median) else median


def _from_text(name: str, text: str, unit: str | None) -> float:
    """Parse an ISO time or a sexagesimal angle, or return NaN."""
    if name in ("ra", "dec", "longitude", "latitude"):
        return degrees(text, hours=name == "ra" and unit != "deg")
    try:
        return exposure_date(text) if name in _DATES else math.nan
    except InputError:
        return math.nan


def _why_missing(place: str, hdus: list[Hdu]) -> str:
    """Say why a keyword gave no value, as the end of a sentence."""
    if found := _keywords(place, hdus):
        text = found[0][0].header.text(found[0][1])
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            return f"is a date with no time of day ({place} = {text}). Name a keyword with both."
        return f"is not plausible ({place} = {text or 'empty'}). Check its unit."
    known = list(dict.fromkeys(key for hdu in hdus for key in hdu.header.matching(".+")))
    nearest = get_close_matches(place.upper().rpartition(":")[2], known, n=6, cutoff=0.3)
    nearest = nearest or known[:6]
    return f"is missing, as there is no keyword {place}. The nearest are {listing(nearest)}."


def _timed(own: Description, values: dict[str, Any], lacking: dict[str, str]) -> dict[str, Any]:
    """Convert the times to the fields of `Metadata`, and set the frame."""
    if "berv" in lacking:
        raise InputError(lacking["berv"])
    start, length = values.pop("start", math.nan), values.get("exposure_time", math.nan)
    if math.isfinite(start + length):
        values.setdefault("jd_utc", start + values.get("meter_fraction", 0.5) * length / 86400)
    if bjd := values.pop("bjd_utc", None):
        values = {"bjd": bjd, "bjd_tdb": float(tdb_from_utc(bjd))} | values
    if "berv" in values or own["frame"] == "barycentric":
        wanted, date = "bjd_tdb, bjd_utc or bjd", values.get("bjd", values.get("bjd_tdb"))
    else:
        wanted, date = "jd_utc, or start and exposure_time", values.get("jd_utc")
        values["frame"] = "observatory"
    if date is None:
        problems = [lacking[name] for name in (*_DATES, "exposure_time") if name in lacking]
        problems.append(f"{own['file']} gives no time for the exposure. Add header.{wanted}.")
        raise InputError(problems[0])
    return values | {"bjd": date}


def _find(place: str | int, hdus: list[Hdu]) -> Image | Column | None:
    """Find the image, the column or the band that a description names."""
    searched, name = _within(str(place), hdus)
    for hdu in searched:
        if ":" in str(place):
            if part := columns_of(hdu).get(name) or band_of(hdu, name):
                return part
        # fpack moves the primary image to the first extension.
        elif name in (hdu.name, str(hdu.position - (hdu.tiled and name == "0"))) and (
            hdu.shape and all(hdu.shape) and not columns_of(hdu)
        ):
            return standard_bands(hdu)["flux"]
    return None


def _shape(part: Image | Column) -> tuple[int, int]:
    if isinstance(part, Image):
        return math.prod(part.shape[:-1]), part.shape[-1]
    return (part.rows, part.repeat) if part.repeat > 1 else (1, part.rows)


def _arrays(own: Description, hdus: list[Hdu]) -> tuple[dict, Callable | None, tuple[int, int]]:
    """Return the `parts` and the `grid` of a `_DescribedFile`, and the exposure's shape."""
    arrays, parts = own["arrays"], {}
    on_axis = arrays.get("wavelength") == "axis"
    if "flux" not in arrays or not arrays.keys() & {"wavelength", "polynomial"}:
        raise InputError(f"{own['file']} needs arrays.flux, and arrays.wavelength or polynomial.")
    for name in ("flux", "wavelength", "error", "variance", "blaze", "bad", "good"):
        if name not in arrays or (name == "wavelength" and on_axis):
            continue
        where = f"arrays.{name} of {own['file']}"
        found = [_find(place, hdus) for place in listed(arrays[name])]
        if None in found:
            absent = listed(arrays[name])[found.index(None)]
            raise InputError(f"{where}: there is no array {absent}. The file has {contents(hdus)}.")
        parts[name] = [part for part in found if part]
        shapes, wanted = ([_shape(part) for part in parts[each]] for each in (name, "flux"))
        if shapes != wanted or len({pixels for _, pixels in shapes}) > 1:
            raise InputError(f"{where} has the shapes {shapes}, but the flux has {wanted}.")
        if name == "wavelength":
            for part in parts[name]:
                require_float64(part)
    rows, pixels = sum(rows for rows, _ in wanted), wanted[0][1]
    grid: Callable | None = None
    if on_axis:
        header = next(hdu.header for hdu in reversed(hdus) if hdu.offset <= parts["flux"][0].offset)
        grid = partial(axis_of(header, rows).values, pixels)
    elif "wavelength" not in parts:
        grid = partial(
            np.polynomial.polynomial.polyval,
            np.arange(pixels, dtype=float),
            _coefficients(own, hdus, rows),
        )
    return parts, grid, detector_shape(own, (rows, pixels))


def detector_shape(own: Description, shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the shape after each order is split into a row for each detector."""
    detectors = own.get("arrays", {}).get("detectors", 1)
    if shape[1] % detectors:
        raise InputError(
            f"{shape[1]} pixels cannot be divided among {detectors} detectors. Check "
            "arrays.detectors in the description."
        )
    return shape[0] * detectors, shape[1] // detectors


def _coefficients(own: Description, hdus: list[Hdu], rows: int) -> np.ndarray:
    """Read the (terms, rows) wavelength polynomials, from keywords numbered order after order."""
    arrays = own["arrays"]
    stem, key = arrays["polynomial"].upper(), arrays.get("degree", "(none given)")
    found = _keywords(key, hdus)
    header = found[0][0].header if found else hdus[0].header
    if not found or math.isnan(degree := header.number(found[0][1], within=(1, 20))):
        raise InputError(f"arrays.degree of {own['file']} {_why_missing(key, hdus)}")
    values = header.numbered(stem, rows * (int(degree) + 1))
    if np.isnan(values).any():
        absent = _why_missing(f"{stem}{np.isnan(values).argmax()}", hdus)
        raise InputError(f"arrays.polynomial of {own['file']} {absent}")
    return values.reshape(rows, -1).T


def _snr(plan: _DescribedFile, stream: IO[bytes]) -> float:
    wavelength, flux, error, _ = _read(plan, stream, 0.0)
    place = snr_place(wavelength)
    if error is None:
        noise = measured_errors(wavelength[place][None], flux[place][None], plan.resolution)
        return typical_snr(flux[place], noise[0])
    return typical_snr(flux[place], error[place])


def _read(plan: _DescribedFile, stream: IO[bytes], berv: float) -> Arrays:
    own, arrays = plan.description, plan.description["arrays"]

    def block(part: Image | Column) -> np.ndarray:
        values = read_image(stream, part) if isinstance(part, Image) else read_column(stream, part)
        return values.reshape(_shape(part))

    found = {
        name: np.concatenate([block(part) for part in parts]) for name, parts in plan.parts.items()
    }
    flux, error = found["flux"].astype(np.result_type(found["flux"], "f4")), found.get("error")
    with np.errstate(all="ignore"):
        wavelength = np.atleast_2d(plan.grid()) if plan.grid else found["wavelength"]
        wavelength = in_angstroms(wavelength, own["unit"])
        wavelength = air_to_vacuum(wavelength) if own["medium"] == "air" else wavelength
        if "variance" in found:
            error = np.sqrt(found["variance"])
        elif error is None and "read_noise" in arrays:
            error = np.sqrt(np.abs(flux) + arrays["read_noise"] ** 2)
    bad = (found.get("bad", 0) != 0) | (found.get("good", 1) == 0) | (flux == 0)
    beyond = wavelength > arrays.get("longest", math.inf)
    flux[bad | (beyond.any(axis=1, keepdims=True) if len(flux) > 1 else beyond)] = np.nan
    wavelength *= doppler_ratio(berv, plan.berv) * doppler_ratio(0, plan.drift)
    spectrum = on_detectors(own, Arrays(wavelength, flux, error, found.get("blaze")))
    if not own.get("airglow"):
        return spectrum
    if error is None:
        spectrum = spectrum._replace(error=measured_errors(*spectrum[:2], plan.resolution))
    return without_emission(spectrum)


def on_detectors(own: Description, spectrum: Arrays) -> Arrays:
    """Mask the known bad pixels, and give each detector its own row, since their gains differ."""
    arrays = own.get("arrays", {})
    for first_row, last_row, first, last in arrays.get("bad_pixels", []):
        spectrum.flux[first_row : last_row + 1, first : last + 1] = np.nan
    pixels = spectrum.flux.shape[1] // arrays.get("detectors", 1)
    return Arrays(*(None if each is None else each.reshape(-1, pixels) for each in spectrum))  # type: ignore[arg-type]
