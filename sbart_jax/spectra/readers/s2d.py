"""S2D spectra of ESPRESSO, and of HARPS and HARPS-N under ESPRESSO's pipeline."""

import re
from typing import IO

import numpy as np

from ...support.errors import InputError
from ...support.settings import Settings
from ..air import air_to_vacuum
from ..containers import Location
from ..exposure import Metadata
from ..fits import Hdu, read_image
from ..instruments import common_metadata, instrument_name, keyword_prefix
from ..products import PassedOver, SpectrumFile, barycentric_keywords, ccf_values

# In order of preference, where an exposure comes in several.
VARIANTS = ("S2D_A", "S2D_BLAZE_A", "S2D_SKYSUB_A", "S2D_TELL_CORR_A", "S2D_BLAZE_TELL_CORR_A")
_NOISY_ROWS, _NOISY_BELOW = slice(90, 92), 5230.0  # Å: where ESPRESSO's red arm begins


def snr_row(rows: int) -> int:
    """The row near 550 nm, counted from 1."""
    return {170: 103, 85: 52}.get(rows, round(0.7 * rows))


def recognises(hdus: list[Hdu]) -> bool:
    return "ESO PRO CATG" in hdus[0].header or any(hdu.name == "SCIDATA" for hdu in hdus)


def describe(
    location: Location, stream: IO[bytes], hdus: list[Hdu], settings: Settings
) -> SpectrumFile | PassedOver:
    header = hdus[0].header
    variant = header.text("ESO PRO CATG") or VARIANTS[0]
    if not re.fullmatch(r"S2D\w*_A", variant):
        return PassedOver(str(location), f"{variant} product")
    qc = f"{keyword_prefix(header)} QC"
    if header.number(f"{qc} SCIRED CHECK") == 0:
        raise InputError(f"failed the pipeline's quality control ({qc} SCIRED CHECK is 0)")
    orders, pixels = _extensions(hdus, settings)[0].shape
    bjd, berv = barycentric_keywords(header, qc)
    spectrograph = instrument_name(header)
    meta = Metadata(
        **common_metadata(header, bjd, "" if spectrograph == "ESPRESSO" else "S2D"),
        **ccf_values(
            header.number(f"{qc} CCF RV", within=(-2000, 2000)),
            header.number(f"{qc} CCF RV ERROR"),
            header.number(f"{qc} CCF FWHM"),
            header.number(f"{qc} CCF CONTRAST", within=(0, 100)),
            header.number(f"{qc} CCF BIS SPAN", within=(-100, 100)),
        ),  # type: ignore[arg-type]
        berv=berv,
        berv_max=1e3 * header.number(f"{qc} BERVMAX", within=(0, 35)),
        variant=variant,
        pipeline=header.text("ESO PRO REC1 PIPE ID"),
        file=str(location),
        snr=header.number(f"{qc} ORDER{snr_row(orders)} SNR", within=(0, 1e5)),
        # The pipeline has applied the drift to the wavelengths, so none is left to remove.
        drift=0.0,
        drift_err=0.0,
    )
    return SpectrumFile(location, spectrograph, header.number("MJD-OBS"), meta, (orders, pixels))


def _extensions(hdus: list[Hdu], settings: Settings) -> list[Hdu]:
    """Flux, error, wavelength and quality."""
    by_name = {hdu.name: hdu for hdu in hdus}
    suffix = "_CORR" if settings.corrected_flux else ""
    wavelength = "WAVEDATA_VAC_BARY"
    if wavelength not in by_name and "WAVEDATA_A" in by_name:
        wavelength = "WAVEDATA_A"
    names = [f"SCIDATA{suffix}", f"ERRDATA{suffix}", wavelength, "QUALDATA"]
    for name in names:
        if name not in by_name:
            raise InputError(f"truncated or incomplete: no {name} extension")
    shapes = [by_name[name].shape for name in names]
    if len(set(shapes)) != 1 or len(shapes[0]) != 2 or 0 in shapes[0]:
        raise InputError(f"{', '.join(names)} must share one 2-D shape, but have {shapes}")
    return [by_name[name] for name in names]


def read_pixels(
    stream: IO[bytes], hdus: list[Hdu], meta: Metadata, settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Wavelength, flux and error, as `Exposure` takes them."""
    extensions = _extensions(hdus, settings)
    flux, error, wavelength, quality = (read_image(stream, hdu) for hdu in extensions)
    if extensions[2].name == "WAVEDATA_A" and wavelength.dtype == np.float64:
        # The earliest pipeline wrote only this grid, which SERVAL reads as in air.
        wavelength = air_to_vacuum(np.where(wavelength > 0, wavelength, np.nan))
    error = error.astype(np.float32, copy=False)
    error[(quality != 0) | (flux == 0)] = np.nan
    if len(flux) == 170:
        error[_NOISY_ROWS][wavelength[_NOISY_ROWS] < _NOISY_BELOW] = np.nan
    return wavelength, flux, error
