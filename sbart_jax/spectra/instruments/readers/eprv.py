"""Read level 2 of the EPRV data standard, as the translators of rv-data-standard write it.

`TRACE{n}_DRIFT` is only a record. All translators except KPF's apply the drift to the wavelengths.
"""

import math
import re
from dataclasses import replace
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from ....support.angles import degrees
from ....support.constants import SPEED_OF_LIGHT
from ....support.errors import InputError
from ....support.findings import warning
from ....support.settings import Settings
from ....support.text_table import number
from ...astrometry.barycentric import Motion, correction, utc_from_bjd
from ...exposure import EPRV_LEVEL_2, JULIAN_DATES, Metadata
from ...formats.containers import Location
from ...formats.fits import Hdu, Header, Image, image_of, images_named, read_image, read_row
from ...formats.products import (
    Arrays,
    PassedOver,
    SpectrumFile,
    doppler_ratio,
    failed_check,
    median_of_known,
    require_float64,
    typical_snr,
)
from ..description import Description, shipped
from ..sky import without_emission
from ..spectrographs import INSTRUMENTS, Site, instrument_metadata, instrument_name, known_text
from . import described
from .eso import SPECTROGRAPHS, midpoint

VARIANT = EPRV_LEVEL_2
VARIANTS = (VARIANT,)
# MAROON-X has no description, since its own files are not read. These are from rv-data-standard.
_MAROON_X = {"resolution": 85_000, "berv_removes_secular": True}
# What release 1.0 of the translators puts in VAR, in place of the flux's variance.
_MISWRITTEN = {"EXPRES": ("deblazed variance",)} | dict.fromkeys(
    (*SPECTROGRAPHS, "CARMENES"), ("error",)
)
_MEDIAN_SECOND_DIFFERENCE = 1.65  # of white noise, in standard deviations
_SURE_SIGN = 300.0  # m/s: from here on a rough position tells the correction's sign
_ROUGH_BERV = 10.0  # m/s: what a position an arcminute off can cost


class _Trace(NamedTuple):
    flux: Image
    variance: Image
    wavelength: Image
    blaze: Image | None
    quality: Image | None


class _Level2File(NamedTuple):
    """How to turn a level 2 file into an exposure.

    Attributes:
        corrections: The barycentric corrections: one value, one for each order, or one for each
            pixel. Times `unit`, they are in m/s.
        usual: Their median, in m/s.
        native: The description of the spectrograph's own files, as it applies to this file.
        noise: What `VAR` holds: `variance`, or one of the values of `_MISWRITTEN`.
    """

    traces: list[_Trace]
    corrections: Image
    unit: float
    usual: float
    drift: float
    native: Description
    noise: str
    has_airglow: bool


def recognises(header: Header, hdus: list[Hdu]) -> bool:
    """Accept any file of the standard, from level 2 to level 4."""
    has_traces = any(re.fullmatch(r"TRACE\d+_FLUX", hdu.name) for hdu in hdus)
    return has_traces or bool(re.fullmatch(r"L[234]", hdus[0].header.text("DATALVL")))


def describe(
    location: Location, stream: IO[bytes], hdus: list[Hdu], settings: Settings
) -> SpectrumFile | PassedOver:
    """Read the headers of a file, and allow for its translator's departures from the standard."""
    header, by_name = hdus[0].header, {hdu.name: hdu for hdu in hdus}
    if (level := header.text("DATALVL")) in ("L3", "L4"):
        return PassedOver(str(location), f"{level} product")
    numbers = _science_traces(header)
    if header.text("OBSTYPE").lower().startswith("cal"):
        return PassedOver(str(location), "calibration frame")
    if not numbers:
        raise InputError("no TRACE keyword is SCI, so the file has no spectrum of a star.")
    traces = [_trace(hdus, number) for number in numbers]
    if len({trace.flux.shape for trace in traces}) > 1:
        raise InputError("the science traces differ in shape. Translate the file again.")
    name, shape = instrument_name(header), traces[0].flux.shape
    original = by_name.get("INSTRUMENT_HEADER", hdus[0])
    native = _native(name, location, hdus)
    values: dict[str, Any] = _star(header, numbers[0], name) | {"bjd_tdb": _date(stream, by_name)}
    values |= _setting(header, name, values["bjd_tdb"], native)
    values["faults"] += failed_check(_failure(header, name), settings.keep_failed)
    meta = Metadata(
        **values,
        jd_utc=midpoint(original.header),
        berv_removes_secular=native.get("berv_removes_secular", False),
        variant=VARIANT,
        pipeline=known_text(header, "DRPTAG"),
        file=str(location),
        airmass=_number(header, "AIRMASS", 0.999, 40),
        humidity=_number(header, "OUTHUM", 0, 100),
        drift=0.0,
        drift_err=0.0,
    )
    findings = []
    if name == "EXPRES":
        meta = _dated(meta, hdus)
        if math.isnan(meta.bjd_tdb):
            findings.append(
                warning(
                    "format_warning",
                    "The EXPRES files have no position, so the column bjd is the date in UTC at "
                    "the telescope. That is up to 9 minutes from the BJD.",
                    advice="Give --ra and --dec, and take the times from the column bjd_tdb.",
                )
            )
    if name == "KPF" and "DRFTRV" in original.header:
        drift = described.header_values(native, stream, [original._replace(position=0)])[0]
        meta = replace(meta, drift=drift.get("drift", math.nan), drift_err=math.nan)
        findings.append(described.format_warning(native["warning"]))
    corrections, unit = _corrections(by_name, shape)
    berv = unit * median_of_known(read_image(stream, corrections))
    if not abs(berv) < 35e3:
        raise InputError(
            f"the barycentric correction is missing or wrong ({berv / 1e3} km/s). Translate the "
            "file again."
        )
    sign = _sign(berv, meta, name)
    snr, noise = _noise(stream, traces[0], name)
    layout = _Level2File(
        traces=traces,
        corrections=corrections,
        unit=sign * unit,
        usual=sign * berv,
        drift=meta.drift,
        native=native,
        noise=noise,
        has_airglow=name in ("CARMENES", "NIRPS"),
    )
    shape = (len(traces) * shape[0], shape[1])
    # The two arms of an unknown spectrograph share its name and the time, but not the shape.
    arm = native.get("mode") or ("" if name in INSTRUMENTS else str(shape))
    return SpectrumFile(
        location=location,
        spectrograph=f"{name}_{arm}".strip("_"),
        started=header.number("JD_UTC") % 2_400_000.5,
        meta=replace(meta, berv=sign * berv, snr=snr),
        shape=described.detector_shape(native, shape),
        read=partial(_read, layout),
        findings=tuple(findings),
    )


def _native(name: str, location: Location, hdus: list[Hdu]) -> Description:
    for description in shipped():
        if description["name"] == name and name not in INSTRUMENTS:
            return described.applied(description, location, hdus)
    return _MAROON_X if name.startswith("MAROONX") else {}


def _number(header: Header, key: str, low: float = -1e300, high: float = 1e300) -> float:
    """Return a keyword's number within a range, or NaN. Some translators write numbers as text."""
    value = number(header.text(key))
    return value if value is not None and low <= value <= high else math.nan


def _science_traces(header: Header) -> list[int]:
    """Find the star's traces. Some translators write `Target` or its name in place of `SCI`."""
    kinds = {int(key[5:]): header.text(key).upper() for key in header.matching(r"TRACE\d+")}
    others = ("CAL", "SKY", "DARK", "NONE", "VIRTUAL")
    return (
        [number for number, kind in kinds.items() if kind.startswith(("SCI", "TARGET"))]
        or [
            n
            for n, kind in kinds.items()
            if kind and kind in (header.text("OBJECT").upper(), header.text(f"CID{n}").upper())
        ]
        or [n for n, kind in kinds.items() if len(kinds) == 1 and not kind.startswith(others)]
    )


def _trace(hdus: list[Hdu], number: int) -> _Trace:
    stem, filled = f"TRACE{number}_", {hdu.name for hdu in hdus if hdu.shape and all(hdu.shape)}
    parts = [
        "FLUX",
        "VAR",
        "WAVE",
        *(p for p in ("BLAZE", "QUALITY", "QUALDATA") if stem + p in filled),
    ]
    images = dict(zip(parts, images_named(hdus, *(stem + part for part in parts)), strict=True))
    require_float64(images["WAVE"])
    return _Trace(
        flux=images["FLUX"],
        variance=images["VAR"],
        wavelength=images["WAVE"],
        blaze=images.get("BLAZE"),
        quality=images.get("QUALITY") or images.get("QUALDATA"),
    )


def _date(stream: IO[bytes], by_name: dict[str, Hdu]) -> float:
    if "BJD_TDB" not in by_name or not by_name["BJD_TDB"].shape:
        raise InputError("the file has no BJD_TDB extension. Check that it is complete.")
    bjd = median_of_known(read_image(stream, image_of(by_name["BJD_TDB"])))
    if 4e4 < bjd < 1e5:  # It is an MJD.
        bjd += 2_400_000.5
    if not JULIAN_DATES[0] < bjd < JULIAN_DATES[1]:
        raise InputError(f"BJD_TDB is missing or wrong ({bjd}). Translate the file again.")
    return bjd


def _dated(meta: Metadata, hdus: list[Hdu]) -> Metadata:
    """Correct the BJD if it is really the date in UTC at the telescope, as for EXPRES."""
    header, date = hdus[0].header, meta.bjd
    middle = _number(header, "JD_UTC") + _number(header, "EXPTIME") / 2 / 86400
    weighted = next((h.header.number("WTD_MDPT") for h in hdus if "WTD_MDPT" in h.header), middle)
    bjd = _computed(meta, date)[1]
    # Without a position, the two can be told apart only to within the length of the exposure.
    margin = _number(header, "EXPTIME") / 86400 if math.isnan(bjd) else abs(bjd - date)
    if date == weighted or abs(date - weighted) < margin / 2:
        return replace(meta, jd_utc=date, bjd=date if math.isnan(bjd) else bjd, bjd_tdb=bjd)
    return meta


def _computed(meta: Metadata, jd_utc: float) -> tuple[float, float]:
    """Compute BERV and BJD from the header's position, at its BJD if `jd_utc` is NaN."""
    site = np.array([[meta.longitude, meta.latitude, np.nan_to_num(meta.elevation)]])
    if not np.isfinite([meta.ra, meta.dec, *site[0]]).all():
        return math.nan, math.nan
    star = Motion(meta.ra, meta.dec)
    date = utc_from_bjd(np.array([meta.bjd]), site, star) if math.isnan(jd_utc) else [jd_utc]
    berv, bjd, _ = correction(np.array(date), site, star)
    return float(berv[0]), float(bjd[0])


def _corrections(by_name: dict[str, Hdu], shape: tuple[int, ...]) -> tuple[Image, float]:
    for name, unit in (("BARYCORR_KMS", 1e3), ("BARYCORR_Z", SPEED_OF_LIGHT)):
        if name in by_name and (own := by_name[name].shape):
            if own != shape and math.prod(own) not in (1, shape[0]):
                raise InputError(f"{name} has the shape {own}, but the spectra have {shape}.")
            return image_of(by_name[name]), unit
    raise InputError("the file has no BARYCORR_KMS extension. Check that it is complete.")


def _star(header: Header, trace: int, name: str) -> dict[str, Any]:
    def motion(key: str) -> float:
        """Return mas/yr. The standard asks for arcsec/yr, in which no star exceeds 11."""
        value = header.number(f"{key}{trace}", within=(-2e4, 2e4))
        return value if largest > 11 else 1e3 * value

    largest = max(np.nan_to_num([abs(header.number(f"{k}{trace}")) for k in ("CPMR", "CPMD")]))
    epoch = header.number(f"CEPCH{trace}", within=(1900, 2100))
    is_sun = header.text("ISSOLAR").upper() in ("T", "TRUE")
    star = {
        "star": "Sun" if is_sun else known_text(header, "OBJECT", f"CID{trace}"),
        "ra": degrees(header.text(f"CRA{trace}"), hours=True),
        "dec": degrees(header.text(f"CDEC{trace}")),
        "epoch": 2000.0 if math.isnan(epoch) else epoch,
        "pm_ra": motion("CPMR"),
        "pm_dec": motion("CPMD"),
        "parallax": header.number(f"CPLX{trace}", within=(1e-3, 1e3)),
        "catalogue_rv": 1e3 * header.number(f"CRV{trace}", within=(-990, 990)),
    }
    if name.startswith(("KPF", "MAROONX")):
        # KPF's motions are in other units, and MAROON-X's epoch is 2016 whatever the position's.
        # Without them the header's correction stays, which rests on better astrometry.
        star |= {"epoch": 2000.0} | dict.fromkeys(("pm_ra", "pm_dec", "parallax"), math.nan)
    return star


def _setting(header: Header, name: str, bjd: float, native: Description) -> dict[str, Any]:
    """Return the `Metadata` fields for the era, the resolving power and the site."""
    mode = native.get("mode") or known_text(header, "OBSMODE").upper().partition("+")[0]
    binning = re.sub(r"\D", "", header.text("BINNING"))
    binning = binning if binning != "11" or name == "ESPRESSO" else ""
    if name in INSTRUMENTS:
        values = instrument_metadata(name, bjd, mode, binning)
    else:
        label = "_".join(filter(None, [name or "EPRV", re.sub(r"\W", "", mode + binning)]))
        values = {"bjd": bjd, "instrument": label, "faults": ()}
        values |= {key: native.get(key, math.nan) for key in ("resolution", *Site._fields)}
    era = re.sub(r"[^A-Za-z0-9]+", "p", known_text(header, "INSTERA"))
    era = "" if era in (name, values["instrument"].partition("_")[0]) else era
    values["instrument"] = "_".join(filter(None, [values["instrument"], era, VARIANT]))
    site = {
        "longitude": _number(header, "OBSLON", -360, 360),
        "latitude": _number(header, "OBSLAT", -90, 90),
        "elevation": _number(header, "OBSALT", -500, 1e4),
    }
    if math.isfinite(site["longitude"] + site["latitude"]):
        values |= site | {"longitude": site["longitude"] - 360 * (site["longitude"] > 180)}
    return values


def _sign(berv: float, meta: Metadata, name: str) -> int:
    """Return the sign that the file's BERV needs. EXPRES's translator writes 1 − λ_bary/λ."""
    computed, is_expres = _computed(meta, meta.jd_utc)[0], name == "EXPRES"
    # A fast star's secular acceleration alone can turn a small correction's sign.
    within = _SURE_SIGN / 2 if abs(berv) > _SURE_SIGN else _ROUGH_BERV if is_expres else 0
    if abs(abs(berv) - abs(computed)) < min(within, abs(berv)):
        return 1 if berv * computed > 0 else -1
    # The same translator writes UTC as the BJD, and only then does `_dated` set `jd_utc`.
    return -1 if is_expres and (math.isfinite(meta.jd_utc) or math.isnan(computed)) else 1


def _noise(stream: IO[bytes], trace: _Trace, name: str) -> tuple[float, str]:
    """Return the S/N, and what `VAR` holds: the reading that best fits the scatter of the flux."""
    orders, pixels = trace.flux.shape
    rows = range(0, orders, max(orders // 24, 1))
    centres = np.nan_to_num([read_row(stream, trace.wavelength, row)[pixels // 2] for row in rows])
    wanted = 12_500 if np.median(centres) > 9000 else 5500
    row = rows[int(np.abs(centres - wanted).argmin())]
    flux, variance = read_row(stream, trace.flux, row), read_row(stream, trace.variance, row)
    blaze = read_row(stream, trace.blaze, row) if trace.blaze else np.ones_like(flux)
    errors = {
        kind: _error(kind, variance, blaze) for kind in ("variance", *_MISWRITTEN.get(name, ()))
    }
    with np.errstate(all="ignore"):
        scatter = np.abs(np.diff(flux, 2)) / _MEDIAN_SECOND_DIFFERENCE
        kind = min(errors, key=lambda k: abs(np.log(typical_snr(scatter, errors[k][1:-1]))))
    return typical_snr(flux, errors[kind]), kind


def _error(kind: str, variance: np.ndarray, blaze: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        error = variance if kind == "error" else np.sqrt(variance)
        return (error * blaze if kind == "deblazed variance" else error).astype(np.float32)


def _failure(header: Header, name: str) -> str:
    """Return why the exposure failed quality control, or the empty string."""
    failed = [key for key in header.matching(r"\w+FLAG") if header.text(key).lower() == "fail"]
    if "SUMMFLAG" in failed:
        return f"{', '.join(failed)} is Fail"
    # NEID's two lowest bits are 0 for a pass, 1 for a warning, 2 for a failure and 3 for invalid.
    levels = [key for key in ("DQLVL1", "DQLVL2") if _number(header, key, 0) % 4 >= 2]
    return f"{', '.join(levels)} marks a failure" if name == "NEID" and levels else ""


def _read(layout: _Level2File, stream: IO[bytes], berv: float) -> Arrays:
    shape = layout.traces[0].flux.shape
    own = layout.unit * read_image(stream, layout.corrections).astype(float)
    own = own if own.shape == shape else own.reshape(-1, 1)
    own = np.where(np.isfinite(own) & (own != 0), own, layout.usual)
    # Each order or pixel keeps its own departure from the exposure's correction.
    factor = (
        (1 + own / SPEED_OF_LIGHT)
        * doppler_ratio(berv, layout.usual)
        * doppler_ratio(0, layout.drift)
    )
    traces = [_read_trace(stream, trace, factor, layout) for trace in layout.traces]
    # The traces of one order become neighbouring rows.
    parts = (np.stack(part, axis=1).reshape(-1, shape[1]) for part in zip(*traces, strict=True))
    arrays = described.on_detectors(layout.native, Arrays(*parts))
    if layout.has_airglow:
        arrays = without_emission(arrays)
    has_blaze = any(np.ptp(np.nan_to_num(trace[3], nan=1)) > 0 for trace in traces)
    return arrays if has_blaze else arrays._replace(blaze=None)


def _read_trace(
    stream: IO[bytes], trace: _Trace, factor: np.ndarray, layout: _Level2File
) -> tuple[np.ndarray, ...]:
    wavelength = read_image(stream, trace.wavelength) * factor
    flux = read_image(stream, trace.flux).astype(np.float32, copy=False)
    blaze = read_image(stream, trace.blaze) if trace.blaze else np.ones_like(flux)
    error = _error(layout.noise, read_image(stream, trace.variance), blaze)
    error[flux == 0] = np.nan
    if trace.quality:
        error[read_image(stream, trace.quality) != 0] = np.nan
    return wavelength, flux, error, blaze
