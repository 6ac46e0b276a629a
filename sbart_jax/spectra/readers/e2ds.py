"""HARPS and HARPS-N products of DRS 3.x: e2ds spectra, and their ccf and bis files."""

import math
import re
from functools import lru_cache
from typing import IO

import numpy as np

from ...support.constants import SPEED_OF_LIGHT
from ...support.errors import InputError
from ...support.settings import Settings
from ..air import air_to_vacuum
from ..containers import Location
from ..exposure import Metadata
from ..fits import Hdu, Header, read_image
from ..instruments import common_metadata, instrument_name, keyword_prefix
from ..products import CcfProduct, PassedOver, SpectrumFile, barycentric_keywords, ccf_values

VARIANT = "e2ds"
VARIANTS = (VARIANT,)
EXTRACTION_PIXELS = 6  # Detector pixels whose read noise adds up in one extracted pixel.
_TYPICAL_READ_NOISE = 5.0
_PLAUSIBLE_RV = (-2000, 2000)


def _stem(header: Header) -> str:
    return f"{keyword_prefix(header)} DRS"


def recognises(hdus: list[Hdu]) -> bool:
    """The old pipeline marks none of its products."""
    return True


def describe(
    location: Location, stream: IO[bytes], hdus: list[Hdu], settings: Settings
) -> SpectrumFile | CcfProduct | PassedOver:
    image = _image(hdus)
    header, drs = image.header, _stem(image.header)
    calibrations = header.text(f"{drs} BLAZE FILE"), header.text(f"{drs} CAL TH FILE")
    if any(re.search(r"_B\.fits", name) for name in calibrations):
        return PassedOver(str(location), "fibre B")
    is_echelle = len(image.shape) == 2 and image.shape[1] > 4 * image.shape[0]
    if f"{drs} CCF RV" in header or f"{drs} CCF RVC" in header:
        in_velocity = header.text("CTYPE1") == "km/s"
        if in_velocity or not is_echelle or image.shape[1] < 2000:
            return _describe_ccf(location, stream, image)
    if not is_echelle:
        return PassedOver(str(location), "s1d, raw frame or other product")
    bjd, berv = barycentric_keywords(header, drs)
    drift = header.number(f"{drs} DRIFT RV USED", within=(-1000, 1000))
    if header.text(f"{drs} DRIFT QC") not in ("PASSED", ""):
        drift = math.nan
    drift_err = header.number(f"{drs} DRIFT NOISE", within=(0, 1000))
    orders, pixels = image.shape
    meta = Metadata(
        **common_metadata(header, bjd),
        berv=berv,
        berv_max=1e3 * header.number(f"{drs} BERVMX", within=(0, 35)),
        variant=VARIANT,
        pipeline=header.text(f"{drs} VERSION"),
        file=str(location),
        snr=header.number(f"{drs} SPE EXT SN{round(0.69 * orders)}", within=(0, 1e5)),
        drift=drift,
        drift_err=drift_err if math.isfinite(drift) else math.nan,
    )
    return SpectrumFile(
        location, instrument_name(header), header.number("MJD-OBS"), meta, (orders, pixels)
    )


def _image(hdus: list[Hdu]) -> Hdu:
    """fpack moves the image and its header to the first extension."""
    return hdus[1] if len(hdus) > 1 and hdus[1].tiled and not hdus[0].shape else hdus[0]


def _describe_ccf(location: Location, stream: IO[bytes], image: Hdu) -> CcfProduct:
    header, drs = image.header, _stem(image.header)
    bisector = header.number(f"{drs} BIS SPAN", within=(-100, 100))
    if math.isnan(bisector) and len(image.shape) == 2 and 0 not in image.shape:
        bisector = _bisector_span(read_image(stream, image)[-1]) * header.number("CDELT1")
    values = ccf_values(
        # The drift is left in: whether it can be trusted is decided with the spectrum.
        header.number(f"{drs} CCF RV", f"{drs} CCF RVC", within=_PLAUSIBLE_RV),
        header.number(f"{drs} CCF NOISE"),
        header.number(f"{drs} CCF FWHM"),
        header.number(f"{drs} CCF CONTRAST", within=(0, 100)),
        bisector,
    )
    return CcfProduct(
        location,
        instrument_name(header),
        header.number("MJD-OBS"),
        header.number(f"{drs} BJD"),
        header.text(f"{drs} CCF MASK"),
        values,
        f"{drs} BIS SPAN" in header,
    )


def _bisector_span(ccf: np.ndarray) -> float:
    """Mean bisector at 10-40% of the depth less that at 60-90%, in steps of the CCF."""
    if len(ccf) < 9 or not np.isfinite(ccf).all():
        return math.nan
    core, continuum = int(ccf.argmin()), np.median(ccf[ccf >= np.median(ccf)])
    depths = np.concatenate([np.linspace(0.1, 0.4, 31), np.linspace(0.6, 0.9, 31)])
    levels = continuum - depths * (continuum - ccf[core])
    red, blue = (
        np.interp(levels, np.maximum.accumulate(wing), np.arange(len(wing)), right=np.nan)
        for wing in (ccf[core:], ccf[core::-1])
    )
    top, bottom = ((red - blue) / 2).reshape(2, -1).mean(axis=1)
    return float(top - bottom)


def read_pixels(
    stream: IO[bytes], hdus: list[Hdu], meta: Metadata, settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Wavelength, flux and error, as `Exposure` takes them."""
    image = _image(hdus)
    flux = read_image(stream, image).astype(np.float32, copy=False)
    read_noise = image.header.number(f"{_stem(image.header)} CCD SIGDET", within=(1e-3, 100))
    read_noise = _TYPICAL_READ_NOISE if math.isnan(read_noise) else read_noise
    with np.errstate(invalid="ignore"):
        error = np.sqrt(np.abs(flux) + np.float32(EXTRACTION_PIXELS * read_noise**2))
        error[(flux == 0) | (flux > settings.saturation)] = np.nan
    drift = 0.0 if math.isnan(meta.drift) else meta.drift
    factor = (1 + meta.berv / SPEED_OF_LIGHT) / (1 + drift / SPEED_OF_LIGHT)
    return _vacuum_wavelength(image.header, image.shape, factor), flux, error


def _vacuum_wavelength(header: Header, shape: tuple[int, ...], factor: float) -> np.ndarray:
    orders, pixels = shape
    stem = f"{_stem(header)} CAL TH"
    degree = header.number(f"{stem} DEG LL", within=(1, 9))
    if math.isnan(degree):
        raise InputError(f"no wavelength solution: {stem} DEG LL is missing")
    terms = int(degree) + 1
    air = np.array([header.number(f"{stem} COEFF LL{k}") for k in range(orders * terms)])
    if not np.isfinite(air).all():
        raise InputError(
            f"no wavelength solution: {stem} COEFF LL{np.isnan(air).argmax()} is missing"
        )
    # The conversion is so smooth that a polynomial through a few points carries it exactly.
    nodes = np.polynomial.chebyshev.chebpts1(terms + 6)
    with np.errstate(all="ignore"):
        at_nodes = air_to_vacuum(
            np.polynomial.polynomial.polyval(
                (nodes + 1) * (pixels - 1) / 2, air.reshape(-1, terms).T
            )
        )
        return factor * at_nodes @ _interpolation_matrix(len(nodes), pixels)


@lru_cache(maxsize=4)
def _interpolation_matrix(nodes: int, pixels: int) -> np.ndarray:
    chebyshev = np.polynomial.chebyshev
    return np.linalg.solve(
        chebyshev.chebvander(chebyshev.chebpts1(nodes), nodes - 1).T,
        chebyshev.chebvander(np.linspace(-1, 1, pixels), nodes - 1).T,
    )
