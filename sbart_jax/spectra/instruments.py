"""The spectrographs, their eras, and the header keywords that all their products share."""

import math
import re
from typing import Any, NamedTuple

from .fits import Header


class Instrument(NamedTuple):
    """`eras` pairs each name with its first BJD. `modes` gives each mode's label and resolution."""

    prefix: str
    longitude: float
    eras: tuple[tuple[str, float], ...]
    modes: dict[str, tuple[str, float]]


SITES = {"lasilla": -70.7345, "paranal": -70.4045, "lapalma": -17.8892}  # degrees east
INSTRUMENTS = {
    "HARPS": Instrument(
        "ESO",
        SITES["lasilla"],
        (("HARPS03", -math.inf), ("HARPS15", 2457170.0)),  # Fibre change, May 2015.
        {"HARPS": ("", 115_000), "EGGS": ("EGGS", 80_000)},
    ),
    "HARPN": Instrument("TNG", SITES["lapalma"], (("HARPN", -math.inf),), {"HARPN": ("", 115_000)}),
    "ESPRESSO": Instrument(
        "ESO",
        SITES["paranal"],
        (("ESPRESSO18", -math.inf), ("ESPRESSO19", 2458654.0)),  # Fibre link, June 2019.
        {"SINGLEHR": ("HR", 140_000), "SINGLEUHR": ("UHR", 190_000), "MULTIMR": ("MR", 70_000)},
    ),
}
_NO_NAME = {"", "none", "unknown", "undefined", "n/a", "null", "nan", "object", "noname", "no name"}


def instrument_name(header: Header) -> str:
    """The INSTRUME keyword, spelt as in `INSTRUMENTS`."""
    name = re.sub(r"[^A-Z0-9]", "", header.text("INSTRUME").upper())
    return "HARPN" if name == "HARPSN" else name


def keyword_prefix(header: Header) -> str:
    """Some HARPS-N files from the Italian archive have IA2 in place of TNG."""
    return "IA2" if "IA2 DRS VERSION" in header else INSTRUMENTS[instrument_name(header)].prefix


def is_calibration(header: Header) -> bool:
    prefix = keyword_prefix(header)
    category, kind = header.text(f"{prefix} DPR CATG"), header.text(f"{prefix} DPR TYPE")
    if kind.startswith(("WAVE", "LAMP", "FLAT", "DARK", "BIAS")):
        return True
    return category not in ("", "SCIENCE") and not kind.startswith(("STAR", "OBJECT", "SUN"))


def has_iodine_cell(header: Header) -> bool:
    in_beam = header.text("ESO INS OPTI4 TYPE") == "I2CELL" and header.text(
        "ESO INS OPTI4 NAME", "ESO INS OPTI4 ID"
    ) not in ("", "OUT", "NONE")
    return (
        in_beam
        or header.text("ESO INS OPTI4 ID") == "IN"
        or "ABSORPTION-CELL" in header.text("ESO DPR TECH")
    )


def common_metadata(header: Header, bjd: float, family: str = "") -> dict[str, Any]:
    """The `Metadata` fields that do not depend on the pipeline. `family` marks the era's name."""
    instrument = INSTRUMENTS[instrument_name(header)]
    prefix = keyword_prefix(header)

    def telescope(key: str) -> list[str]:
        return [f"{prefix} TEL{unit} {key}" for unit in ("", 1, 2, 3, 4)]

    usual = next(iter(instrument.modes))
    mode = header.text(f"{prefix} INS MODE") or usual
    label, resolution = instrument.modes.get(mode, (mode, instrument.modes[usual][1]))
    binning = "".join(
        header.text(f"{prefix} DET BIN{axis}", f"{prefix} DET WIN1 BIN{axis}") or "1"
        for axis in "XY"
    )
    label += binning if binning != "11" or instrument_name(header) == "ESPRESSO" else ""
    era = [name for name, start in instrument.eras if bjd >= start][-1]
    names = (header.text(key) for key in ("OBJECT", f"{prefix} OBS TARG NAME"))
    ra, dec = _position(header, telescope("TARG ALPHA"), telescope("TARG DELTA"))
    return {
        "bjd": bjd,
        "instrument": "_".join(filter(None, [era, re.sub(r"\W", "", label), family])),
        "resolution": resolution,
        "longitude": instrument.longitude,
        "star": next((name for name in names if name.lower() not in _NO_NAME), ""),
        "ra": ra,
        "dec": dec,
        "pm_ra": 1e3 * header.number(*telescope("TARG PMA"), within=(-20, 20)),
        "pm_dec": 1e3 * header.number(*telescope("TARG PMD"), within=(-20, 20)),
        "parallax": 1e3 * header.number(*telescope("TARG PARALLAX"), within=(1e-6, 1)),
        "catalogue_rv": 1e3
        * header.number("ESO OCS OBJ RV", *telescope("TARG RADVEL"), within=(-990, 990)),
        "airmass": header.number(*telescope("AIRM START"), "AIRMASS", within=(0.999, 40)),
        "humidity": header.number(*telescope("AMBI RHUM"), "TNG METEO HUMIDITY", within=(0, 100)),
        "water_vapour": header.number(*telescope("AMBI IWV START"), within=(1e-3, 50)),
    }


def _position(header: Header, alpha: list[str], delta: list[str]) -> tuple[float, float]:
    """Degrees: the catalogue position, unless the telescope pointed somewhere else."""
    ra, dec = 15 * _sexagesimal(header, alpha), _sexagesimal(header, delta)
    # HARPS-N keeps hours in RA.
    keys = ("RA-DEG", "DEC-DEG") if instrument_name(header) == "HARPN" else ("RA", "DEC")
    pointed_ra = header.number(keys[0], within=(0, 360))
    pointed_dec = header.number(keys[1], within=(-90, 90))
    apart = math.hypot(
        ((ra - pointed_ra + 180) % 360 - 180) * math.cos(math.radians(dec)), dec - pointed_dec
    )
    return (pointed_ra, pointed_dec) if apart > 0.5 or math.isnan(ra + dec) else (ra, dec)


def _sexagesimal(header: Header, keys: list[str]) -> float:
    """ESO packs 17h57m48.5s as 175748.5; the TNG writes it out."""
    packed = header.number(*keys, within=(-9e5, 9e5))
    if math.isfinite(packed):
        size = abs(packed)
        return math.copysign(size // 1e4 + size // 100 % 100 / 60 + size % 100 / 3600, packed)
    parts = re.fullmatch(r"([+-]?)(\d+)\D(\d+)\D(\d+\.?\d*)s?", header.text(*keys))
    if not parts:
        return math.nan
    size = float(parts[2]) + float(parts[3]) / 60 + float(parts[4]) / 3600
    return -size if parts[1] == "-" else size
