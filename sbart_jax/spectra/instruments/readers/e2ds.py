"""Read HARPS and HARPS-N products of DRS 3.x: e2ds spectra, and their ccf and bis files."""

import math
import re
from functools import lru_cache, partial
from typing import IO

import numpy as np

from ....support.errors import InputError
from ....support.settings import Settings
from ...air import air_to_vacuum
from ...astrometry.barycentric import tdb_from_utc
from ...exposure import USUAL_DRIFT, Metadata
from ...formats.containers import Location
from ...formats.fits import Hdu, Header, Image, image_of, read_image, read_row
from ...formats.products import (
    Arrays,
    CcfProduct,
    PassedOver,
    SpectrumFile,
    barycentric_keywords,
    ccf_values,
    doppler_ratio,
)
from ..spectrographs import instrument_name
from .eso import common_metadata, keyword_prefix

VARIANT = "e2ds"
VARIANTS = (VARIANT,)
EXTRACTION_PIXELS = 6  # Detector pixels whose read noise adds up in one extracted pixel.
_TYPICAL_READ_NOISE = 5.0
_PLAUSIBLE_RV = (-2000, 2000)


def _stem(header: Header) -> str:
    return f"{keyword_prefix(header)} DRS"


def recognises(header: Header, hdus: list[Hdu]) -> bool:
    """Accept any file of the two instruments, because DRS 3.x does not label its products."""
    return instrument_name(header) in ("HARPS", "HARPN")


def describe(
    location: Location, stream: IO[bytes], hdus: list[Hdu], settings: Settings
) -> SpectrumFile | CcfProduct | PassedOver:
    """Read the header of an e2ds or a CCF file."""
    image = main_image(hdus)
    header, drs = image.header, _stem(image.header)
    if is_fibre_b(header):
        return PassedOver(str(location), "fibre B")
    is_echelle = len(image.shape) == 2 and image.shape[1] > 4 * image.shape[0]
    if f"{drs} CCF RV" in header or f"{drs} CCF RVC" in header:
        in_velocity = header.text("CTYPE1") == "km/s"
        if in_velocity or not is_echelle or image.shape[1] < 2000:
            return _describe_ccf(location, stream, image)
    if not is_echelle:
        return PassedOver(str(location), "raw frame or other product")
    meta = metadata(location, header, image.shape[0])
    try:
        read = partial(
            _read,
            image=image_of(image),
            at_nodes=_vacuum_at_nodes(header, image.shape),
            read_variance=read_variance(header),
            saturation=settings.saturation,
            drift=meta.drift,
        )
    except InputError as error:
        # It stays a spectrum of its star, so that a survey reports that star as failed.
        read = partial(_refuse, str(error))
    return SpectrumFile(
        location=location,
        spectrograph=instrument_name(header),
        started=header.number("MJD-OBS"),
        meta=meta,
        shape=image.shape,
        read=read,
        blaze_name=header.text(f"{drs} BLAZE FILE"),
    )


def main_image(hdus: list[Hdu]) -> Hdu:
    """Return the primary image, which fpack moves to the first extension with its header."""
    return hdus[1] if len(hdus) > 1 and hdus[1].tiled and not hdus[0].shape else hdus[0]


def is_fibre_b(header: Header) -> bool:
    """Return whether the calibrations that a header names are those of fibre B."""
    drs = _stem(header)
    calibrations = header.text(f"{drs} BLAZE FILE"), header.text(f"{drs} CAL TH FILE")
    return any(re.search(r"_B\.fits", name) for name in calibrations)


def metadata(location: Location, header: Header, orders: int, family: str = "") -> Metadata:
    """Return the values from a header of DRS 3.x. `family` extends the era's name."""
    drs = _stem(header)
    bjd, berv = barycentric_keywords(header, drs)
    drift, drift_err = _drift(header)
    return Metadata(
        **common_metadata(header, bjd, family),
        bjd_tdb=float(tdb_from_utc(bjd)),
        berv=berv,
        berv_max=1e3 * header.number(f"{drs} BERVMX", within=(0, 35)),
        variant=VARIANT,
        pipeline=header.text(f"{drs} VERSION"),
        file=str(location),
        snr=header.number(f"{drs} SPE EXT SN{round(0.69 * orders)}", within=(0, 1e5)),
        drift=drift,
        drift_err=drift_err,
    )


def _drift(header: Header) -> tuple[float, float]:
    """Return the drift and its error in m/s. An s1d only shows whether fibre B saw a lamp."""
    drs = _stem(header)
    if f"{drs} DRIFT RV USED" not in header:
        on_lamp = re.match(r"\w+,(WAVE|FP)", header.text(f"{keyword_prefix(header)} DPR TYPE"))
        return math.nan, USUAL_DRIFT if on_lamp else math.nan
    drift = header.number(f"{drs} DRIFT RV USED", within=(-1000, 1000))
    if math.isnan(drift) or header.text(f"{drs} DRIFT QC") not in ("PASSED", ""):
        return math.nan, math.nan
    return drift, header.number(f"{drs} DRIFT NOISE", within=(0, 1000))


def read_variance(header: Header) -> float:
    """Return the variance that read noise adds to an extracted pixel, in electrons²."""
    noise = header.number(f"{_stem(header)} CCD SIGDET", within=(1e-3, 100))
    return EXTRACTION_PIXELS * (_TYPICAL_READ_NOISE if math.isnan(noise) else noise) ** 2


def _describe_ccf(location: Location, stream: IO[bytes], image: Hdu) -> CcfProduct:
    header, drs = image.header, _stem(image.header)
    bisector = header.number(f"{drs} BIS SPAN", within=(-100, 100))
    if math.isnan(bisector) and len(image.shape) == 2 and 0 not in image.shape:
        summed = read_row(stream, image_of(image), image.shape[0] - 1)
        bisector = _bisector_span(summed) * header.number("CDELT1")
    values = ccf_values(
        # This RV includes the drift, which is subtracted once the spectrum's own is known.
        header.number(f"{drs} CCF RV", f"{drs} CCF RVC", within=_PLAUSIBLE_RV),
        header.number(f"{drs} CCF NOISE"),
        header.number(f"{drs} CCF FWHM"),
        header.number(f"{drs} CCF CONTRAST", within=(0, 100)),
        bisector,
    )
    return CcfProduct(
        location=location,
        spectrograph=instrument_name(header),
        started=header.number("MJD-OBS"),
        bjd=header.number(f"{drs} BJD"),
        mask=header.text(f"{drs} CCF MASK"),
        values=values,
        has_pipeline_bisector=f"{drs} BIS SPAN" in header,
        drift=_drift(header),
    )


def _bisector_span(ccf: np.ndarray) -> float:
    """Return the mean bisector at 10-40% of the depth minus that at 60-90%, in CCF steps."""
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


def _refuse(reason: str, stream: IO[bytes], berv: float) -> Arrays:
    raise InputError(reason)


def _read(
    stream: IO[bytes],
    berv: float,
    *,
    image: Image,
    at_nodes: np.ndarray,
    read_variance: float,
    saturation: float,
    drift: float,
) -> Arrays:
    flux = read_image(stream, image).astype(np.float32, copy=False)
    with np.errstate(all="ignore"):
        error = np.abs(flux)
        error += np.float32(read_variance)
        np.sqrt(error, out=error)
        error[(flux == 0) | (flux > saturation)] = np.nan
        to_pixels = _interpolation_matrix(at_nodes.shape[1], flux.shape[1])
        return Arrays(doppler_ratio(berv, drift) * at_nodes @ to_pixels, flux, error)


def _vacuum_at_nodes(header: Header, shape: tuple[int, ...]) -> np.ndarray:
    """Return the (orders, nodes) vacuum wavelengths in Å at the Chebyshev nodes of each order."""
    orders, pixels = shape
    stem = f"{_stem(header)} CAL TH"
    degree = header.number(f"{stem} DEG LL", within=(1, 9))
    if math.isnan(degree):
        raise _no_solution(f"{stem} DEG LL")
    terms = int(degree) + 1
    air = header.numbered(f"{stem} COEFF LL", orders * terms)
    if not np.isfinite(air).all():
        raise _no_solution(f"{stem} COEFF LL{np.isnan(air).argmax()}")
    # The conversion is so smooth that a polynomial through a few points carries it exactly.
    nodes = np.polynomial.chebyshev.chebpts1(terms + 6)
    with np.errstate(all="ignore"):
        return air_to_vacuum(
            np.polynomial.polynomial.polyval(
                (nodes + 1) * (pixels - 1) / 2, air.reshape(-1, terms).T
            )
        )


def _no_solution(key: str) -> InputError:
    return InputError(
        f"the header has no wavelength solution, because {key} is missing. Download the file "
        "again, or reduce the exposure again."
    )


@lru_cache(maxsize=4)
def _interpolation_matrix(nodes: int, pixels: int) -> np.ndarray:
    chebyshev = np.polynomial.chebyshev
    return np.linalg.solve(
        chebyshev.chebvander(chebyshev.chebpts1(nodes), nodes - 1).T,
        chebyshev.chebvander(np.linspace(-1, 1, pixels), nodes - 1).T,
    )
