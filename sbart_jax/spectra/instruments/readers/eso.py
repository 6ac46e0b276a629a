"""Read the keywords that all products of HARPS, HARPS-N, ESPRESSO and NIRPS share."""

import math
from typing import Any

from ....support.angles import degrees, unpacked
from ...formats.fits import Header
from ..spectrographs import instrument_metadata, instrument_name, known_text

SPECTROGRAPHS = ("HARPS", "HARPN", "ESPRESSO", "NIRPS")
_LONGEST_READOUT = 60.0  # s


def keyword_prefix(header: Header) -> str:
    """Return ESO or TNG, or IA2 for a file from the Italian archive that has no TNG keywords."""
    if instrument_name(header) != "HARPN":
        return "ESO"
    has_own = "TNG DRS BJD" in header or "TNG QC BJD" in header
    return "IA2" if "IA2 DRS VERSION" in header and not has_own else "TNG"


def is_calibration(header: Header) -> bool:
    """Return whether the DPR keywords mark a frame as a calibration."""
    prefix = keyword_prefix(header)
    category, kind = header.text(f"{prefix} DPR CATG"), header.text(f"{prefix} DPR TYPE")
    if kind.startswith(("WAVE", "LAMP", "FLAT", "DARK", "BIAS")):
        return True
    return category not in ("", "SCIENCE") and not kind.startswith(("STAR", "OBJECT", "SUN"))


def common_metadata(header: Header, bjd: float, family: str = "") -> dict[str, Any]:
    """Return the `Metadata` fields that all pipelines share. `family` extends the era's name."""
    name, prefix = instrument_name(header), keyword_prefix(header)

    def telescope(key: str) -> list[str]:
        return [f"{prefix} TEL{unit} {key}" for unit in ("", 1, 2, 3, 4)]

    # The light takes the same path when the two instruments of one telescope observe together.
    mode = header.text(f"{prefix} INS MODE").partition("+")[0].strip()
    binning = "".join(
        header.text(f"{prefix} DET BIN{axis}", f"{prefix} DET WIN1 BIN{axis}") or "1"
        for axis in "XY"
    )
    binning = binning if binning != "11" or name == "ESPRESSO" else ""
    ra, dec = _position(header, telescope("TARG ALPHA"), telescope("TARG DELTA"))
    epoch = header.number(*telescope("TARG EPOCH"), within=(1900, 2100))
    return {
        **instrument_metadata(name, bjd, mode, binning, family),
        "star": known_text(header, "OBJECT", f"{prefix} OBS TARG NAME"),
        "simulated": header.text("ORIGIN") == "sbart-jax simulate",
        "jd_utc": midpoint(header),
        "exposure_time": header.number("EXPTIME", within=(0, 1e5)),
        "meter_fraction": _meter_fraction(header),
        "ra": ra,
        "dec": dec,
        "epoch": 2000.0 if math.isnan(epoch) else epoch,
        "pm_ra": 1e3 * header.number(*telescope("TARG PMA"), within=(-20, 20)),
        "pm_dec": 1e3 * header.number(*telescope("TARG PMD"), within=(-20, 20)),
        "parallax": 1e3 * header.number(*telescope("TARG PARALLAX"), within=(1e-6, 1)),
        "catalogue_rv": 1e3
        * header.number("ESO OCS OBJ RV", *telescope("TARG RADVEL"), within=(-990, 990)),
        "airmass": header.number(*telescope("AIRM START"), "AIRMASS", within=(0.999, 40)),
        "humidity": header.number(*telescope("AMBI RHUM"), "TNG METEO HUMIDITY", within=(0, 100)),
        "water_vapour": header.number(*telescope("AMBI IWV START"), within=(1e-3, 50)),
    }


def midpoint(header: Header) -> float:
    """Return the flux-weighted midpoint as a JD in UTC, or NaN without an exposure meter."""
    start = header.number("MJD-OBS", within=(4e4, 1e5)) + 2_400_000.5
    return start + _meter_fraction(header) * header.number("EXPTIME", within=(0, 1e5)) / 86400


def _meter_fraction(header: Header) -> float:
    """Return the flux-weighted midpoint as a fraction of the exposure.

    HARPS's meter gives a fraction of its own run, which in 2006 and 2007 went on for 21 s after the
    shutter closed.
    """
    fraction = header.number(
        "ESO OCS EM OBJ0 TMMEAN",
        "ESO INS DET1 TMMEAN",
        f"{keyword_prefix(header)} EXP_METER_A EXP CENTROID",
        within=(1e-3, 0.999),
    )
    total, mean, step, length = (
        header.number(key, within=(1e-3, 1e12))
        for key in ("ESO INS DET1 CTTOT", "ESO INS DET1 CTMEAN", "ESO INS DET1 UIT", "EXPTIME")
    )
    run = step * total / mean
    return fraction * run / length if 0 < run - length < _LONGEST_READOUT else fraction


def _position(header: Header, alpha: list[str], delta: list[str]) -> tuple[float, float]:
    """Return the catalogue position in degrees, or the pointing if that is somewhere else."""
    ra, dec = _angle(header, alpha, hours=True), _angle(header, delta, hours=False)
    # HARPS-N keeps hours in RA.
    keys = ("RA-DEG", "DEC-DEG") if instrument_name(header) == "HARPN" else ("RA", "DEC")
    pointed_ra = header.number(keys[0], within=(0, 360))
    pointed_dec = header.number(keys[1], within=(-90, 90))
    apart = math.hypot(
        ((ra - pointed_ra + 180) % 360 - 180) * math.cos(math.radians(dec)), dec - pointed_dec
    )
    return (pointed_ra, pointed_dec) if apart > 0.5 or math.isnan(ra + dec) else (ra, dec)


def _angle(header: Header, keys: list[str], hours: bool) -> float:
    """Return an angle in degrees. ESO packs 17h57m48.5s as 175748.5, and the TNG writes it out."""
    packed = header.number(*keys, within=(-9e5, 9e5))
    if math.isnan(packed):
        return degrees(header.text(*keys), hours=hours)
    return unpacked(packed) * (15 if hours else 1)
