"""Read HPF spectra: the instrument team's, their layout of 2018, and those of Goldilocks."""

import math
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from ....support.angles import degrees
from ....support.errors import InputError
from ....support.settings import Settings
from ...exposure import JULIAN_DATES, Metadata
from ...formats.containers import Location
from ...formats.fits import Hdu, Header, Image, images_named, read_image, read_row
from ...formats.products import (
    Arrays,
    PassedOver,
    SpectrumFile,
    doppler_ratio,
    require_float64,
    typical_snr,
)
from ...times import exposure_date
from ..sky import subtract_sky
from ..spectrographs import instrument_metadata, instrument_name, known_text

VARIANTS = ("HPF", "Goldilocks")
_SKY_THROUGHPUT = 0.93  # The star's fibre over the sky's, from the airglow lines in both.
_EDGE = 16  # pixels at each end of an order, which scatter twice as much as their errors say
_SNR_ORDER = 18  # near 1.07 µm


class _Fibre(NamedTuple):
    flux: Image
    noise: Image
    wavelength: Image


def recognises(header: Header, hdus: list[Hdu]) -> bool:
    """Accept any file of HPF."""
    return instrument_name(header) == "HPF"


def describe(
    location: Location, stream: IO[bytes], hdus: list[Hdu], settings: Settings
) -> SpectrumFile | PassedOver:
    """Read the header of a spectrum. The BERV is computed later, since the file has none."""
    header, names = hdus[0].header, {hdu.name for hdu in hdus}
    if header.text("OBSTYPE").lower().startswith(("cal", "dark", "flat")):
        return PassedOver(str(location), "calibration frame")
    if hdus[0].shape and "SCI FLUX" not in names:
        return PassedOver(str(location), "raw frame or other product")
    goldilocks = "SCI ERROR" in names
    if "SCI WAVL" not in names and len(hdus) > 1 and not hdus[-1].name:
        # In 2018 one unnamed grid served all fibres.
        hdus = [*hdus, hdus[-1]._replace(name="SCI WAVL"), hdus[-1]._replace(name="SKY WAVL")]
    parts = "FLUX", "ERROR" if goldilocks else "VARIANCE", "WAVL"
    images = images_named(hdus, *(f"{fibre} {part}" for fibre in ("SCI", "SKY") for part in parts))
    star, sky = _Fibre(*images[:3]), _Fibre(*images[3:])
    require_float64(star.wavelength)
    started, midpoint = _times(header)
    # Goldilocks leaves the drift in its fixed wavelengths, and writes 0 where it found none.
    drift = (header.number("LRVCORR", within=(-1000, 1000)) or math.nan) if goldilocks else 0.0
    row = min(_SNR_ORDER, star.flux.shape[0] - 1)
    flux, noise = (read_row(stream, image, row) for image in star[:2])
    epoch = header.number("QEPOCH", within=(1900, 2100))
    meta = Metadata(
        **instrument_metadata("HPF", midpoint, family="GOLDILOCKS" if goldilocks else ""),
        frame="observatory",
        jd_utc=midpoint,
        variant=VARIANTS[goldilocks],
        pipeline=header.text("E_VER"),
        file=str(location),
        star=known_text(header, "OBJECT"),
        ra=degrees(header.text("QRA"), hours=True),
        dec=degrees(header.text("QDEC")),
        epoch=2000.0 if math.isnan(epoch) else epoch,
        pm_ra=header.number("QPMRA", within=(-2e4, 2e4)),
        pm_dec=header.number("QPMDEC", within=(-2e4, 2e4)),
        airmass=1 / math.cos(math.radians(header.number("ZA", within=(0, 88)))),
        humidity=header.number("ENVHUM", within=(0, 100)),
        snr=typical_snr(flux, noise if goldilocks else np.sqrt(np.abs(noise))),
        drift=drift,
        drift_err=math.nan if goldilocks else 0.0,
    )
    read = partial(_read, star, sky, goldilocks, drift)
    return SpectrumFile(
        location=location,
        spectrograph="HPF",
        started=started,
        meta=meta,
        shape=star.flux.shape,
        read=read,
    )


def _times(header: Header) -> tuple[float, float]:
    """Return the MJD of the start, and the JD of the midpoint, flux-weighted if possible."""
    weighted = [header.number(key, within=JULIAN_DATES) for key in header.matching(r"JD_FW\d+")]
    weighted = [date for date in weighted if math.isfinite(date)]
    opened = header.text("DATE-OBS")
    start = exposure_date(opened) if ":" in opened else math.nan
    length = header.number("EXPLNDR", "ITIME", within=(0, 1e5)) / 86400
    # Each order's own value differs from the others' by noise alone.
    midpoint = float(np.median(weighted)) if weighted else start + length / 2
    if math.isnan(midpoint):
        raise InputError(
            "the header gives no time. It needs JD_FW0, or ITIME and a DATE-OBS with a time of day."
        )
    return start - 2_400_000.5, midpoint


def _read(
    star: _Fibre, sky: _Fibre, has_errors: bool, drift: float, stream: IO[bytes], berv: float
) -> Arrays:
    def arrays(fibre: _Fibre, scale: float) -> Arrays:
        flux, noise, wavelength = (read_image(stream, image) for image in fibre)
        with np.errstate(invalid="ignore"):
            return Arrays(
                wavelength, scale * flux, scale * (noise if has_errors else np.sqrt(noise))
            )

    clean = subtract_sky(arrays(star, 1.0), arrays(sky, _SKY_THROUGHPUT))
    clean.error[:, :_EDGE] = clean.error[:, -_EDGE:] = np.nan
    return clean._replace(wavelength=clean.wavelength * doppler_ratio(berv, drift))
