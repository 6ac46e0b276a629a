"""Read and check descriptions: the TOML files that say where a FITS format keeps each value."""

import datetime
import math
import tomllib
from collections.abc import Iterable
from dataclasses import fields
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from ...support.constants import SPEED_OF_LIGHT
from ...support.errors import InputError
from ...support.options import suggestion
from ...support.text import read_text
from ...support.wording import listing
from ..exposure import Metadata, check_range
from ..formats.plain import ANGSTROMS

Description = dict[str, Any]

# The factor and the offset of each unit. None stands for the default, if the quantity has one.
_SPEED = {"m/s": (1, 0), "km/s": (1e3, 0), "z": (SPEED_OF_LIGHT, 0)}
_DATE = {None: (1, 0), "jd": (1, 0), "mjd": (1, 2_400_000.5), "jd-2400000": (1, 2_400_000)}
_MOTION = {"mas/yr": (1, 0), "arcsec/yr": (1e3, 0)}
_PLAIN = {None: (1, 0)}
_SPEEDS = ("berv", "drift", "catalogue_rv", "ccf_rv", "ccf_fwhm", "ccf_bisector")
_FIELDS = [field.name for field in fields(Metadata) if field.type is float]
UNITS: dict[str, Any] = {
    **{name: _SPEED if name.startswith(_SPEEDS) else _PLAIN for name in _FIELDS},
    **dict.fromkeys(("bjd", "bjd_tdb", "bjd_utc", "jd_utc", "start"), _DATE),
    "ra": {None: (1, 0), "deg": (1, 0), "hour": (15, 0), "hhmmss": (15, 0)},
    "dec": {None: (1, 0), "deg": (1, 0), "ddmmss": (1, 0)},
    "pm_ra": _MOTION,
    "pm_dec": _MOTION,
    "parallax": {"mas": (1, 0), "arcsec": (1e3, 0)},
}
PACKED_UNITS = ("hhmmss", "ddmmss")  # a sexagesimal angle that is written as one number
TEXTS = ("star", "pipeline", "mode", "era", "blaze_file")
_NUMBER, _PLACE = (int, float), (str, int, list)
_ARRAYS = dict.fromkeys(("flux", "error", "variance", "blaze", "bad", "good"), _PLACE)
# For each key: its allowed types, the set of its allowed values, or the keys of its table.
_CASE: dict[str, Any] = {
    **dict.fromkeys(("variant", "mode", "skip", "refuse", "failed", "note", "warning"), (str,)),
    **dict.fromkeys(("resolution", "longitude", "latitude", "elevation"), _NUMBER),
    **dict.fromkeys(
        ("drift_applied", "berv_removes_secular", "tellurics_removed", "airglow"), (bool,)
    ),
    "medium": {"vacuum", "air"},
    "frame": {"observatory", "barycentric"},
    "unit": set(ANGSTROMS),
    "eras": (dict,),
    "header": dict.fromkeys((*UNITS, *TEXTS), (str, list, dict)),
    "arrays": {
        **_ARRAYS,
        "wavelength": _PLACE,
        "polynomial": (str,),
        "degree": (str,),
        "read_noise": _NUMBER,
        "longest": _NUMBER,
        "detectors": (int,),
        "bad_pixels": (list,),
    },
}
_WHOLE = _CASE | {"name": (str,), "recognise": (dict, list), "case": (list,)}
_SHORTEST = 3000  # Å. A smaller limit was meant in nm or µm.
_REQUIRED = ("name", "recognise", "medium", "frame", "unit", "arrays", "header")
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


@cache
def shipped() -> tuple[Description, ...]:
    """Return the built-in descriptions."""
    paths = sorted((Path(__file__).parent / "descriptions").glob("*.toml"))
    return tuple(_parsed(read_text(path), path.name) | {"shipped": True} for path in paths)


def given(paths: Iterable[str]) -> tuple[Description, ...]:
    """Read the descriptions that --instrument names."""
    return tuple(_parsed(read_text(Path(path).expanduser()), str(path)) for path in paths)


def listed(value: Any) -> list[Any]:
    """Return a value as a list, since many keys accept one value or several."""
    return value if isinstance(value, list) else [value]


def first_day(start: Any) -> float:
    """Return the Julian date on which an era begins, from a date or a Julian date."""
    return start.toordinal() + 1_721_424.5 if isinstance(start, datetime.date) else start


@lru_cache(maxsize=32)
def _parsed(text: str, file: str) -> Description:
    try:
        description = tomllib.loads(text)
        _check(description, _WHOLE, "")
        if missing := [key for key in _REQUIRED if key not in description]:
            raise InputError(f"the description lacks {listing(missing)}, which every one needs.")
        _check_conditions(description["recognise"], "recognise")
        _check_entries(description)
        for case in description.get("case", []):
            if not isinstance(case, dict) or "when" not in case:
                raise InputError("each [[case]] needs a condition under `when`.")
            _check(case, _CASE | {"when": (dict, list)}, "case.")
            _check_conditions(case["when"], "case.when")
            _check_entries(case)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file}: not valid TOML: {error}. Text must be in quotes.") from error
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    return description | {"file": Path(file).name}


def _check(table: dict[str, Any], schema: dict[str, Any], stem: str) -> None:
    for key, value in table.items():
        if (wanted := schema.get(key)) is None:
            hint = suggestion(key, schema) or f". The keys are {listing(schema)}."
            raise InputError(f"{stem}{key} is not a key of a description{hint}")
        if isinstance(wanted, set):
            if not isinstance(value, str) or value not in wanted:
                raise InputError(
                    f"{stem}{key} is {value!r}, but must be {listing(sorted(wanted), 'or')}."
                )
        elif type(value) not in (kinds := (dict,) if isinstance(wanted, dict) else wanted):
            raise InputError(f"{stem}{key} must be {listing([_KINDS[k] for k in kinds], 'or')}.")
        elif isinstance(wanted, dict):
            _check(value, wanted, f"{stem}{key}.")


def _check_conditions(conditions: Any, name: str) -> None:
    for each in listed(conditions):
        if not isinstance(each, dict) or not each:
            raise InputError(f'{name} must hold keywords and values, as in {{ INSTRUME = "X" }}.')
        for key, value in each.items():
            if isinstance(value, dict) and value:
                _check(value, {"bits": (int,)}, f"{name}.{key}.")
            elif not all(isinstance(pattern, str) for pattern in listed(value)):
                raise InputError(f"{name}.{key} must be text in quotes, or a list of texts.")


def _check_entries(part: Description) -> None:
    """Check the values of a description, or of one of its cases."""
    for name in ("resolution", "longitude", "latitude", "elevation"):
        check_range(name, part.get(name, math.nan))
    for name, entry in part.get("header", {}).items():
        entry = entry if isinstance(entry, dict) else {"key": entry}
        _check(entry, {"key": (str, list), "unit": (str,)}, f"header.{name}.")
        if not all(isinstance(key, str) for key in listed(entry.get("key")) or [None]):
            raise InputError(f"header.{name} needs a keyword in quotes, or a list of them.")
        if entry.get("unit") not in (units := UNITS.get(name, _PLAIN)):
            known = listing(filter(None, units), "or")
            raise InputError(
                f'header.{name} needs {{ key = "…", unit = "…" }}, in {known}.'
                if known
                else f"header.{name} takes no unit."
            )
    for name, start in part.get("eras", {}).items():
        if not (isinstance(start, datetime.date) or (type(start) in _NUMBER and start > 2.4e6)):
            raise InputError(f"eras.{name} must be a date without quotes, or a full Julian date.")
    arrays = part.get("arrays", {})
    for name in arrays.keys() & {*_ARRAYS, "wavelength"}:
        if not all(type(place) in (str, int) for place in listed(arrays[name]) or [None]):
            raise InputError(f"arrays.{name} must name extensions or columns.")
    for box in arrays.get("bad_pixels", []):
        if not (isinstance(box, list) and [type(each) for each in box] == [int] * 4):
            raise InputError(
                "each entry of arrays.bad_pixels must be [first row, last row, first pixel, "
                "last pixel]."
            )
    if arrays.get("detectors", 1) < 1:
        raise InputError("arrays.detectors must be at least 1.")
    if not 0 <= arrays.get("read_noise", 0) < math.inf:
        raise InputError("arrays.read_noise must be a number of electrons, and not negative.")
    if not arrays.get("longest", math.inf) > _SHORTEST:
        raise InputError(f"arrays.longest must be a wavelength in Å, above {_SHORTEST}.")
