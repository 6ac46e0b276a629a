"""Simulated exposures as the files that the instruments' pipelines write."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..spectra.air import vacuum_to_air
from ..spectra.exposure import Exposure
from ..spectra.instruments.readers.s2d import snr_row
from ..spectra.times import iso_date
from ..support.atomic import refuse_existing, replacing_files
from ..support.columns import write_csv
from ..support.errors import InputError
from ..support.text import ascii_escaped
from .observe import READ_NOISE, Observation, observe
from .options import Scenario
from .schedule import schedule

_MARK = "SIM."  # Begins each name, so that no real spectrum is ever replaced.
_HARPS_SATURATES_AT = 480  # S/N


def write_series(simulation: Scenario, folder: Path, overwrite: bool) -> None:
    """Write the spectra and truth.csv, and remove the files of an earlier simulation."""
    earlier = set(folder.glob(f"{_MARK}*.fits"))
    if (folder / "truth.csv").exists() and not earlier:
        raise InputError(
            f"{folder / 'truth.csv'} already exists, but the folder holds no simulated spectra, so "
            "the file may be yours. Move it away, or choose another --out."
        )
    if not overwrite:
        refuse_existing(folder / "truth.csv", *earlier)
    if simulation.instrument == "HARPS" and simulation.snr > _HARPS_SATURATES_AT:
        raise InputError(
            f"--snr: HARPS saturates above an S/N of about {_HARPS_SATURATES_AT}. Give a lower one."
        )
    write = _write_e2ds if simulation.instrument == "HARPS" else _write_s2d
    with replacing_files(folder, overwrite=overwrite) as staging:
        for observation in observe(simulation):
            date = iso_date(observation.exposure.bjd).replace(":", "_")
            write(observation, f"{staging}/{_MARK}{simulation.instrument}.{date}")
        write_csv(schedule(simulation), staging / "truth.csv")
        written = {folder / path.name for path in staging.iterdir()}
    for outdated in earlier - written:
        outdated.unlink()


def _header(cards: dict[str, Any]) -> fits.Header:
    return fits.Header(
        [(f"HIERARCH {key}" if " " in key else key, value) for key, value in cards.items()]
    )


def _common_cards(exposure: Exposure, telescope: str) -> dict[str, Any]:
    return {
        "INSTRUME": exposure.instrument,
        "OBJECT": ascii_escaped(exposure.star),
        "ORIGIN": "sbart-jax simulate",
        "RA": exposure.ra,
        "DEC": exposure.dec,
        "DATE-OBS": iso_date(exposure.bjd),
        "MJD-OBS": round(exposure.bjd - 2_400_000.5, 8),
        "EXPTIME": 600.0,
        "ESO DPR CATG": "SCIENCE",
        f"ESO {telescope} AIRM START": exposure.airmass,
        f"ESO {telescope} AMBI RHUM": exposure.humidity,
        f"ESO {telescope} TARG PMA": 0.0,
        f"ESO {telescope} TARG PMD": 0.0,
        f"ESO {telescope} TARG PARALLAX": 0.0,
        f"ESO {telescope} TARG RADVEL": exposure.catalogue_rv / 1e3,
    }


def _write_e2ds(observation: Observation, stem: str) -> None:
    exposure, polynomial = observation.exposure, observation.polynomial
    cards = _common_cards(exposure, "TEL") | {
        "ESO DPR TYPE": "STAR,WAVE,K5",
        "ESO INS MODE": "HARPS",
        "ESO DRS VERSION": "HARPS_3.8",
        "ESO DRS CCD SIGDET": READ_NOISE,
        "ESO DRS BJD": exposure.bjd,
        "ESO DRS BERV": exposure.berv / 1e3,
        "ESO DRS BERVMX": exposure.berv_max / 1e3,
        "ESO DRS DRIFT RV USED": exposure.drift,
        "ESO DRS DRIFT NOISE": exposure.drift_err,
        "ESO DRS DRIFT QC": "PASSED",
        "ESO DRS CAL LOC NBO": len(polynomial),
        "ESO DRS CAL TH DEG LL": polynomial.shape[1] - 1,
        **{f"ESO DRS CAL TH COEFF LL{k}": value for k, value in enumerate(polynomial.flat)},
        **{f"ESO DRS SPE EXT SN{order}": exposure.snr for order in range(len(polynomial))},
    }
    fits.PrimaryHDU(exposure.flux, _header(cards)).writeto(f"{stem}_e2ds_A.fits")
    offsets, fwhm, contrast = 0.25 * np.arange(-80, 81), 6.0, 40.0
    profile = 1 - contrast / 100 * 0.5 ** (2 * offsets / fwhm) ** 2
    cards |= {
        "CTYPE1": "km/s",
        "CRVAL1": (exposure.ccf_rv + exposure.drift) / 1e3 + offsets[0],
        "CDELT1": 0.25,
        "ESO DRS CCF MASK": "K5",
        "ESO DRS CCF RV": (exposure.ccf_rv + exposure.drift) / 1e3,
        "ESO DRS CCF RVC": exposure.ccf_rv / 1e3,
        "ESO DRS CCF NOISE": exposure.ccf_rv_err / 1e3,
        "ESO DRS CCF FWHM": fwhm,
        "ESO DRS CCF CONTRAST": contrast,
    }
    ccf = np.tile(profile, (len(polynomial) + 1, 1)).astype(np.float32)
    fits.PrimaryHDU(ccf, _header(cards)).writeto(f"{stem}_ccf_K5_A.fits")


def _write_s2d(observation: Observation, stem: str) -> None:
    exposure = observation.exposure
    cards = _common_cards(exposure, "TEL1") | {
        "ESO INS MODE": "SINGLEHR",
        "ESO DET BINX": 1,
        "ESO DET BINY": 1,
        "ESO PRO CATG": "S2D_BLAZE_A",
        "ESO PRO REC1 PIPE ID": "espdr/3.2.0",
        "ESO QC BJD": exposure.bjd,
        "ESO QC BERV": exposure.berv / 1e3,
        "ESO QC BERVMAX": exposure.berv_max / 1e3,
        "ESO QC CCF RV": exposure.ccf_rv / 1e3,
        "ESO QC CCF RV ERROR": exposure.ccf_rv_err / 1e3,
        "ESO QC SCIRED CHECK": 1,
        f"ESO QC ORDER{snr_row(len(exposure.flux))} SNR": exposure.snr,
    }
    vacuum, air = exposure.wavelength, vacuum_to_air(exposure.wavelength)
    images = {
        "SCIDATA": exposure.flux,
        "ERRDATA": exposure.error,
        "QUALDATA": np.zeros(vacuum.shape, np.uint16),
        "WAVEDATA_VAC_BARY": vacuum,
        "WAVEDATA_AIR_BARY": air,
        "DLLDATA_VAC_BARY": np.gradient(vacuum, axis=1),
        "DLLDATA_AIR_BARY": np.gradient(air, axis=1),
    }
    hdus = [fits.ImageHDU(image, name=name) for name, image in images.items()]
    fits.HDUList([fits.PrimaryHDU(header=_header(cards)), *hdus]).writeto(
        f"{stem}_S2D_BLAZE_A.fits"
    )
