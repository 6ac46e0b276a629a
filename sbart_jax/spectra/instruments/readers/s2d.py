"""Read S2D spectra of ESPRESSO, and of HARPS, HARPS-N and NIRPS from ESPRESSO's pipeline."""

import re
from dataclasses import replace
from functools import partial
from typing import IO

import numpy as np

from ....support.constants import SPEED_OF_LIGHT
from ....support.settings import Settings
from ...astrometry.barycentric import CLOCK_RATE
from ...exposure import Metadata
from ...formats.containers import Location
from ...formats.fits import Hdu, Header, Image, images_named, read_image
from ...formats.products import (
    Arrays,
    PassedOver,
    SpectrumFile,
    barycentric_keywords,
    ccf_values,
    doppler_ratio,
    failed_check,
)
from ..sky import without_emission
from ..spectrographs import instrument_name
from .eso import SPECTROGRAPHS, common_metadata, keyword_prefix

# In order of preference, for an exposure that comes in several variants.
VARIANTS = ("S2D_A", "S2D_BLAZE_A", "S2D_SKYSUB_A", "S2D_TELL_CORR_A", "S2D_BLAZE_TELL_CORR_A")
_NOISY_ROWS, _NOISY_BELOW = slice(90, 92), 5230.0  # Å: where ESPRESSO's red arm begins
_NIRPS_SNR_ROW = 33  # near 1.25 µm
_FACTOR_TOLERANCE = 10.0  # m/s by which BERV FACTOR may differ from BERV, as in s-BART


def snr_row(rows: int) -> int:
    """Return the row near 550 nm, counted from 1."""
    return {170: 103, 85: 52}.get(rows, round(0.7 * rows))


def is_starlight(category: str, product: str) -> bool:
    """Return whether a PRO CATG is the star's spectrum, and not a sky model or a calibration."""
    other = re.search(r"TELL_SPECTRUM|SKY_|THAR|FP|LFC|WAVE", category)
    return bool(re.fullmatch(rf"{product}\w*_A", category)) and not other


def recognises(header: Header, hdus: list[Hdu]) -> bool:
    """Accept any product of ESPRESSO's pipeline."""
    name = instrument_name(header)
    marked = "ESO PRO CATG" in header or any(hdu.name == "SCIDATA" for hdu in hdus)
    return name in ("ESPRESSO", "NIRPS") or (name in SPECTROGRAPHS and marked)


def describe(
    location: Location, stream: IO[bytes], hdus: list[Hdu], settings: Settings
) -> SpectrumFile | PassedOver:
    """Read the header of an S2D file."""
    header, names = hdus[0].header, {hdu.name for hdu in hdus}
    if "ESO PRO CATG" not in header and "SCIDATA" not in names:
        return PassedOver(str(location), "raw frame or other product")
    variant = header.text("ESO PRO CATG") or VARIANTS[0]
    if not is_starlight(variant, "S2D"):
        return PassedOver(str(location), f"{variant} product")
    suffix = "_CORR" if settings.corrected_flux else ""
    earliest = "WAVEDATA_VAC_BARY" not in names and "WAVEDATA_A" in names
    grid = "WAVEDATA_A" if earliest else "WAVEDATA_VAC_BARY"
    images = images_named(hdus, f"SCIDATA{suffix}", f"ERRDATA{suffix}", grid, "QUALDATA")
    spectrograph, shape = instrument_name(header), images[0].shape
    family = "S2D" if spectrograph in ("HARPS", "HARPN") else ""
    meta = replace(
        metadata(location, header, shape[0], family, settings),
        variant=variant,
        tellurics_removed="TELL_CORR" in variant or settings.corrected_flux,
    )
    return SpectrumFile(
        location=location,
        spectrograph=spectrograph,
        started=header.number("MJD-OBS"),
        meta=meta,
        shape=shape,
        read=partial(_read, images, meta.berv, spectrograph == "NIRPS"),
        blaze_name=_blaze_name(header) if "BLAZE" in variant else "",
    )


def metadata(
    location: Location, header: Header, rows: int, family: str, settings: Settings
) -> Metadata:
    """Return the values from a header of ESPRESSO's pipeline. `family` extends the era's name."""
    qc = f"{keyword_prefix(header)} QC"
    faults = _failed_check(header, qc, settings.keep_failed) + _failed_corrector(header)
    bjd, berv = barycentric_keywords(header, qc)
    if not abs(header.number(f"{qc} DRIFT DET0 MEAN")) > 0:
        faults += ("drift_uncorrected",)
    common = common_metadata(header, bjd, family)
    common["faults"] += faults
    row = _NIRPS_SNR_ROW if instrument_name(header) == "NIRPS" else snr_row(rows)
    return Metadata(
        **common,
        **ccf_values(
            header.number(f"{qc} CCF RV", within=(-2000, 2000)),
            header.number(f"{qc} CCF RV ERROR"),
            header.number(f"{qc} CCF FWHM"),
            header.number(f"{qc} CCF CONTRAST", within=(0, 100)),
            header.number(f"{qc} CCF BIS SPAN", within=(-100, 100)),
        ),  # type: ignore[arg-type]
        bjd_tdb=bjd,
        berv=_applied_berv(header, qc, berv),
        berv_max=1e3 * header.number(f"{qc} BERVMAX", within=(0, 35)),
        pipeline=header.text("ESO PRO REC1 PIPE ID"),
        file=str(location),
        snr=header.number(f"{qc} ORDER{row} SNR", within=(0, 1e5)),
        # The pipeline has applied the drift to the wavelengths, so none is left to remove.
        drift=0.0,
        drift_err=0.0,
    )


def _applied_berv(header: Header, qc: str, berv: float) -> float:
    """Return the correction that the wavelengths carry beside the constant `CLOCK_RATE`, in m/s.

    From version 3.2.1, the pipeline records the factor that it applied. That includes the annual
    relativistic term of ±0.1 m/s, which the keyword BERV lacks.
    """
    factor = header.number(f"{qc} BERV FACTOR")
    applied = SPEED_OF_LIGHT * (factor / (1 + CLOCK_RATE) - 1)
    return applied if abs(applied - berv) < _FACTOR_TOLERANCE else berv


def _failed_check(header: Header, qc: str, keep: bool) -> tuple[str, ...]:
    if header.number(f"{qc} SCIRED CHECK") != 0:
        return ()
    failed = [key for key in header.matching(f"{qc} SCIRED .+ CHECK") if header.number(key) == 0]
    return failed_check(f"{', '.join(failed or [f'{qc} SCIRED CHECK'])} is 0", keep)


def _failed_corrector(header: Header) -> tuple[str, ...]:
    """Flag a failed atmospheric dispersion corrector, which reports zeros."""
    if instrument_name(header) != "ESPRESSO":
        return ()
    keys = (
        f"ESO INS{unit} ADC{prism} {reading}"
        for unit in ("", 1, 2, 3, 4)
        if not unit or f"ESO TEL{unit} AIRM START" in header
        for prism in (1, 2)
        for reading in ("RA", "SENS1")
    )
    return ("adc_failure",) if any(header.number(key) == 0 for key in keys) else ()


def _blaze_name(header: Header) -> str:
    for key in header.matching(r"ESO PRO REC1 CAL\d+ CATG"):
        if header.text(key) in ("BLAZE_A", "MASTER_BLAZE_A"):
            return header.text(key.replace("CATG", "NAME"))
    return ""


def _read(
    images: list[Image], header_berv: float, has_airglow: bool, stream: IO[bytes], berv: float
) -> Arrays:
    flux, error, wavelength, quality = (read_image(stream, image) for image in images)
    error = error.astype(np.float32, copy=False)
    error[(quality != 0) | (flux == 0)] = np.nan
    if len(flux) == 170:
        error[_NOISY_ROWS][wavelength[_NOISY_ROWS] < _NOISY_BELOW] = np.nan
    if berv != header_berv and wavelength.dtype == np.float64:
        wavelength *= doppler_ratio(berv, header_berv)
    arrays = Arrays(wavelength, flux, error)
    return without_emission(arrays) if has_airglow else arrays
