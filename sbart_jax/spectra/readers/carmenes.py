"""CARMENES spectra of the CARACAL pipeline, from either arm."""

import math
import re
from functools import partial
from typing import IO

from ...support.errors import InputError
from ...support.settings import Settings
from ..barycentric import tdb_from_utc
from ..containers import Location
from ..exposure import Metadata
from ..fits import Hdu, Header, Image, images_named, read_image
from ..instruments import instrument_metadata, instrument_name, known_text
from ..products import (
    Arrays,
    PassedOver,
    SpectrumFile,
    doppler_ratio,
    in_double_precision,
    required,
)
from ..sky import without_emission

VARIANTS = ("CARACAL",)
_DETECTORS = {"VIS": 1, "NIR": 2}
_SNR_ORDER = {"VIS": 36, "NIR": 14}  # near 746 nm and 1.25 µm
_DRIFT_SOURCES = ("SERVAL", "DRIFT", "GUESS")  # best first


def recognises(header: Header, hdus: list[Hdu]) -> bool:
    return instrument_name(header) == "CARMENES"


def describe(
    location: Location, stream: IO[bytes], hdus: list[Hdu], settings: Settings
) -> SpectrumFile | PassedOver:
    header = hdus[0].header
    if kind := _other_product(location, header):
        return PassedOver(str(location), kind)
    arm = header.text("SUBSYS").upper()
    if arm not in _DETECTORS:
        raise InputError(f"SUBSYS is {header.get('SUBSYS')!r}, not vis or nir")
    images = images_named(hdus, "SPEC", "SIG", "WAVE")
    in_double_precision(images[2])
    shape = detector_shape(images[0].shape, arm)
    bjd = 2_400_000 + required(header, "CARACAL BJD", (5e4, 1e5))
    drift, drift_err = measured_drift(header)
    meta = Metadata(
        **instrument_metadata("CARMENES", bjd, arm),
        bjd_tdb=float(tdb_from_utc(bjd)),
        jd_utc=2_400_000 + header.number("CARACAL JD", within=(5e4, 1e5)),
        berv=1e3 * required(header, "CARACAL BERV", (-35, 35)),
        variant=VARIANTS[0],
        pipeline=header.text("CARACAL VERSION").partition(" ")[0],
        file=str(location),
        star=known_text(header, "OBJECT"),
        ra=header.number("RA", within=(0, 360)),
        dec=header.number("DEC", within=(-90, 90)),
        airmass=header.number("AIRMASS", within=(0.999, 40)),
        humidity=header.number("CAHA GEN AMBI RHUM", within=(0, 100)),
        snr=header.number(f"CARACAL FOX SNR {_SNR_ORDER[arm]}", within=(0, 1e5)),
        drift=drift,
        drift_err=drift_err,
    )
    started = header.number("CARACAL MJD-OBS", "MJD-OBS")
    read = partial(_read, images, shape, drift)
    return SpectrumFile(location, f"CARMENES_{arm}", started, meta, shape, read)


def _other_product(location: Location, header: Header) -> str:
    if not header.matching("CARACAL .*"):
        return "raw frame or other product"
    if not header.text("CARACAL CATG", "CARACAL FIB").upper().startswith(("OBJ", "SCI")) and (
        "CARACAL BERV" not in header
    ):
        return "calibration frame"
    # The two fibres share a header, but that only the star's is extracted relative to the flat.
    named = re.search(r"_([AB])\.fits[.\w]*$", str(location))
    is_second = named[1] == "B" if named else bool(header.matching("CARACAL LXT .*"))
    return "fibre B" * is_second


def detector_shape(shape: tuple[int, ...], arm: str) -> tuple[int, int]:
    """Each infrared order becomes two rows, since each detector has its own response."""
    orders, pixels = shape
    if pixels % _DETECTORS[arm]:
        raise InputError(f"{pixels} pixels cannot be shared between two detectors")
    return orders * _DETECTORS[arm], pixels // _DETECTORS[arm]


def measured_drift(header: Header) -> tuple[float, float]:
    """m/s, with its error. NaN unless the second fibre saw the Fabry-Pérot."""
    for source in _DRIFT_SOURCES:
        drift = header.number(f"CARACAL {source} FP RV", within=(-1000, 1000))
        if math.isfinite(drift):
            return drift, header.number(f"CARACAL {source} FP E_RV", within=(0, 1000))
    return math.nan, math.nan


def _read(
    images: list[Image], shape: tuple[int, int], drift: float, stream: IO[bytes], berv: float
) -> Arrays:
    flux, error, wavelength = (read_image(stream, image).reshape(shape) for image in images)
    return without_emission(Arrays(wavelength * doppler_ratio(berv, drift), flux, error))
