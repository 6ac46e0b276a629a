"""Level 2 of the EPRV data standard, which NEID, KPF, EXPRES and MAROON-X write.

Every translator leaves the drift applied to the wavelengths, so `TRACE{n}_DRIFT` is only a record.
"""

import math
import re
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from ...support.angles import degrees
from ...support.constants import SPEED_OF_LIGHT
from ...support.errors import InputError
from ...support.settings import Settings
from ..barycentric import Motion, correction, utc_from_bjd
from ..containers import Location
from ..exposure import JULIAN_DATES, Metadata
from ..fits import Hdu, Header, Image, image_of, images_named, read_image, read_row
from ..instruments import INSTRUMENTS, instrument_metadata, instrument_name, known_text
from ..products import (
    Arrays,
    PassedOver,
    SpectrumFile,
    doppler_ratio,
    in_double_precision,
    typical_snr,
)
from ..sky import without_emission
from .carmenes import detector_shape
from .eso import midpoint

VARIANT = "L2"
VARIANTS = (VARIANT,)
_RESOLUTIONS = {
    ("NEID", "HE"): 60_000,
    ("NEID", ""): 115_000,
    ("KPF", ""): 98_000,
    ("EXPRES", ""): 137_000,
    ("MAROONXBLUE", ""): 85_000,
    ("MAROONXRED", ""): 85_000,
}
# What release 1.0 of the translators puts in VAR, in place of the flux's variance.
_MISWRITTEN = {"EXPRES": ("deblazed variance",), "CARMENES": ("error",)}
_MEDIAN_SECOND_DIFFERENCE = 1.65  # of white noise, in standard deviations
_SURE_SIGN = 300.0  # m/s: from here on a rough position tells the correction's sign


class _Trace(NamedTuple):
    flux: Image
    variance: Image
    wavelength: Image
    blaze: Image | None
    quality: Image | None


class _Layout(NamedTuple):
    """How a file becomes an exposure.

    Attributes:
        corrections: One value, one an order or one a pixel; times `unit` it is in m/s.
        usual: Their median, m/s.
        arm: Of CARMENES, else empty.
        noise: What `VAR` holds: `variance`, or one of `_MISWRITTEN`.
    """

    traces: list[_Trace]
    corrections: Image
    unit: float
    usual: float
    arm: str
    noise: str
    has_airglow: bool


def recognises(header: Header, hdus: list[Hdu]) -> bool:
    has_traces = any(re.fullmatch(r"TRACE\d+_FLUX", hdu.name) for hdu in hdus)
    return has_traces or bool(re.fullmatch(r"L[234]", hdus[0].header.text("DATALVL")))


def describe(
    location: Location, stream: IO[bytes], hdus: list[Hdu], settings: Settings
) -> SpectrumFile | PassedOver:
    header, by_name = hdus[0].header, {hdu.name: hdu for hdu in hdus}
    if (level := header.text("DATALVL")) in ("L3", "L4"):
        return PassedOver(str(location), f"{level} product")
    numbers = _science_traces(header)
    if header.text("OBSTYPE").lower().startswith("cal"):
        return PassedOver(str(location), "calibration frame")
    if not numbers:
        raise InputError("no TRACE keyword is SCI")
    traces = [_trace(hdus, number) for number in numbers]
    if len({trace.flux.shape for trace in traces}) > 1:
        raise InputError("its science traces differ in shape")
    name, shape = instrument_name(header), traces[0].flux.shape
    native = by_name.get("INSTRUMENT_HEADER", hdus[0]).header
    arm = native.text("SUBSYS").upper() if name == "CARMENES" else ""
    arm = arm if arm in ("VIS", "NIR") else ""
    bjd, star = _date(stream, by_name), _star(header, numbers[0])
    setting = _setting(header, name, bjd, arm)
    corrections, unit = _corrections(by_name, shape)
    berv = unit * _median(read_image(stream, corrections))
    if not abs(berv) < 35e3:
        raise InputError(f"its barycentric correction is missing or wrong: {berv / 1e3} km/s")
    sign = _sign(berv, Metadata(**setting, **star, bjd_tdb=bjd), name)
    snr, noise = _noise(stream, traces[0], name)
    setting["faults"] += _failed_check(header, settings.keep_failed)
    meta = Metadata(
        **setting,
        **star,
        bjd_tdb=bjd,
        jd_utc=midpoint(native),
        berv=sign * berv,
        variant=VARIANT,
        pipeline=known_text(header, "DRPTAG"),
        file=str(location),
        airmass=header.number("AIRMASS", within=(0.999, 40)),
        humidity=header.number("OUTHUM", within=(0, 100)),
        snr=snr,
        drift=0.0,
        drift_err=0.0,
    )
    layout = _Layout(
        traces, corrections, sign * unit, meta.berv, arm, noise, bool(arm) or name == "NIRPS"
    )
    shape = (len(traces) * shape[0], shape[1])
    # Two arms of a spectrograph that we do not know share its name and the time.
    spectrograph = "_".join(filter(None, [name, arm, str(shape) * (name not in INSTRUMENTS)]))
    return SpectrumFile(
        location, spectrograph, header.number("JD_UTC") % 2_400_000.5, meta,
        detector_shape(shape, arm) if arm else shape, partial(_read, layout),
    )  # fmt: skip


def _science_traces(header: Header) -> list[int]:
    """Some translators write `Target`, or the star's name, where the standard has `SCI`."""
    kinds = {int(key[5:]): header.text(key).upper() for key in header.matching(r"TRACE\d+")}
    others = ("CAL", "SKY", "DARK", "NONE", "VIRTUAL")
    return (
        [number for number, kind in kinds.items() if kind.startswith(("SCI", "TARGET"))]
        or [n for n, kind in kinds.items() if kind and kind == header.text("OBJECT").upper()]
        or [n for n, kind in kinds.items() if len(kinds) == 1 and not kind.startswith(others)]
    )


def _trace(hdus: list[Hdu], number: int) -> _Trace:
    stem, filled = f"TRACE{number}_", {hdu.name for hdu in hdus if hdu.shape and all(hdu.shape)}
    parts = ["FLUX", "VAR", "WAVE", *(p for p in ("BLAZE", "QUALITY") if stem + p in filled)]
    images = dict(zip(parts, images_named(hdus, *(stem + part for part in parts)), strict=True))
    wavelength = in_double_precision(images["WAVE"])
    return _Trace(
        images["FLUX"], images["VAR"], wavelength, images.get("BLAZE"), images.get("QUALITY")
    )


def _median(values: np.ndarray) -> float:
    """Orders that were not extracted hold NaN or 0."""
    finite = values[np.isfinite(values)].astype(float)
    finite = finite[finite != 0] if finite.any() else finite
    return float(np.median(finite)) if len(finite) else math.nan


def _date(stream: IO[bytes], by_name: dict[str, Hdu]) -> float:
    if "BJD_TDB" not in by_name or not by_name["BJD_TDB"].shape:
        raise InputError("truncated or incomplete: no BJD_TDB extension")
    bjd = _median(read_image(stream, image_of(by_name["BJD_TDB"])))
    bjd += 2_400_000.5 * (4e4 < bjd < 1e5)  # An MJD.
    if not JULIAN_DATES[0] < bjd < JULIAN_DATES[1]:
        raise InputError(f"BJD_TDB is missing or wrong: {bjd}")
    return bjd


def _corrections(by_name: dict[str, Hdu], shape: tuple[int, ...]) -> tuple[Image, float]:
    for name, unit in (("BARYCORR_KMS", 1e3), ("BARYCORR_Z", SPEED_OF_LIGHT)):
        if name in by_name and (own := by_name[name].shape):
            if own != shape and math.prod(own) not in (1, shape[0]):
                raise InputError(f"{name} is {own}, which does not fit spectra of {shape}")
            return image_of(by_name[name]), unit
    raise InputError("truncated or incomplete: no BARYCORR_KMS extension")


def _star(header: Header, trace: int) -> dict[str, Any]:
    def motion(key: str) -> float:
        """The standard asks for arcsec/yr, and no star is faster than 11."""
        value = header.number(f"{key}{trace}", within=(-2e4, 2e4))
        return value if largest > 11 else 1e3 * value

    largest = max(np.nan_to_num([abs(header.number(f"{k}{trace}")) for k in ("CPMR", "CPMD")]))
    epoch = header.number(f"CEPCH{trace}", within=(1900, 2100))
    is_sun = header.text("ISSOLAR").upper() in ("T", "TRUE")
    return {
        "star": "Sun" if is_sun else known_text(header, "OBJECT", f"CID{trace}"),
        "ra": degrees(header.text(f"CRA{trace}"), hours=True),
        "dec": degrees(header.text(f"CDEC{trace}")),
        "epoch": 2000.0 if math.isnan(epoch) else epoch,
        "pm_ra": motion("CPMR"),
        "pm_dec": motion("CPMD"),
        "parallax": header.number(f"CPLX{trace}", within=(1e-3, 1e3)),
        "catalogue_rv": 1e3 * header.number(f"CRV{trace}", within=(-990, 990)),
    }


def _setting(header: Header, name: str, bjd: float, arm: str) -> dict[str, Any]:
    """The era, the resolution and the site."""
    mode = arm or known_text(header, "OBSMODE").upper().partition("+")[0]
    binning = re.sub(r"\D", "", header.text("BINNING"))
    binning = binning if binning != "11" or name == "ESPRESSO" else ""
    if name in INSTRUMENTS:
        values = instrument_metadata(name, bjd, mode, binning)
    else:
        resolution = _RESOLUTIONS.get((name, mode), _RESOLUTIONS.get((name, ""), math.nan))
        label = "_".join(filter(None, [name or "EPRV", re.sub(r"\W", "", mode + binning)]))
        values = {"bjd": bjd, "instrument": label, "resolution": resolution, "faults": ()}
    era = re.sub(r"[^A-Za-z0-9]+", "p", known_text(header, "INSTERA"))
    era = "" if era in (name, values["instrument"].partition("_")[0]) else era
    values["instrument"] = "_".join(filter(None, [values["instrument"], era, VARIANT]))
    site = {
        "longitude": header.number("OBSLON", within=(-360, 360)),
        "latitude": header.number("OBSLAT", within=(-90, 90)),
        "elevation": header.number("OBSALT", within=(-500, 1e4)),
    }
    if math.isfinite(site["longitude"] + site["latitude"]):
        values |= site | {"longitude": site["longitude"] - 360 * (site["longitude"] > 180)}
    return values


def _sign(berv: float, meta: Metadata, name: str) -> int:
    """EXPRES's translator writes 1 - λ_bary/λ, so the computed correction decides where it can."""
    site = np.array([[meta.longitude, meta.latitude, np.nan_to_num(meta.elevation)]])
    if abs(berv) > _SURE_SIGN and np.isfinite([meta.ra, meta.dec, *site[0]]).all():
        star = Motion(meta.ra, meta.dec)
        computed = correction(utc_from_bjd(np.array([meta.bjd]), site, star), site, star).berv[0]
        for sign in (1, -1):
            if abs(sign * berv - computed) < _SURE_SIGN / 2:
                return sign
    return -1 if name == "EXPRES" else 1


def _noise(stream: IO[bytes], trace: _Trace, name: str) -> tuple[float, str]:
    """The S/N near 550 nm or 1.25 µm, and what `VAR` holds: the reading that fits the scatter."""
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


def _failed_check(header: Header, keep: bool) -> tuple[str, ...]:
    failed = [key for key in header.matching(r"\w+FLAG") if header.text(key).lower() == "fail"]
    if "SUMMFLAG" not in failed:
        return ()
    if keep:
        return ("failed_check",)
    raise InputError(
        f"failed the pipeline's quality control ({', '.join(failed)} is Fail). "
        "--keep-failed keeps such exposures, flagged"
    )


def _read(layout: _Layout, stream: IO[bytes], berv: float) -> Arrays:
    shape = layout.traces[0].flux.shape
    own = layout.unit * read_image(stream, layout.corrections).astype(float)
    own = own if own.shape == shape else own.reshape(-1, 1)
    own = np.where(np.isfinite(own) & (own != 0), own, layout.usual)
    # Each order or pixel keeps its own departure from the exposure's correction.
    factor = (1 + own / SPEED_OF_LIGHT) * doppler_ratio(berv, layout.usual)
    traces = [_read_trace(stream, trace, factor, layout) for trace in layout.traces]
    pixels = detector_shape(shape, layout.arm)[1] if layout.arm else shape[1]
    # The traces of one order become neighbouring rows.
    arrays = Arrays(
        *(np.stack(part, axis=1).reshape(-1, pixels) for part in zip(*traces, strict=True))
    )
    if layout.has_airglow:
        arrays = without_emission(arrays)
    has_blaze = any(np.ptp(np.nan_to_num(trace[3], nan=1)) > 0 for trace in traces)
    return arrays if has_blaze else arrays._replace(blaze=None)


def _read_trace(
    stream: IO[bytes], trace: _Trace, factor: np.ndarray, layout: _Layout
) -> tuple[np.ndarray, ...]:
    wavelength = read_image(stream, trace.wavelength) * factor
    flux = read_image(stream, trace.flux).astype(np.float32, copy=False)
    blaze = read_image(stream, trace.blaze) if trace.blaze else np.ones_like(flux)
    error = _error(layout.noise, read_image(stream, trace.variance), blaze)
    falling = np.sign(np.nan_to_num(np.diff(wavelength[:, ::16]))).sum(axis=1) < 0
    error[flux == 0] = np.nan
    if trace.quality:
        error[read_image(stream, trace.quality) != 0] = np.nan
    for array in (wavelength, flux, error, blaze):
        array[falling] = array[falling, ::-1]
    return wavelength, flux, error, blaze
