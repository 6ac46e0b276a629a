"""The records that a reader returns for a file, and the helpers that all readers share."""

import math
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import numpy as np

from ...support.constants import SPEED_OF_LIGHT
from ...support.errors import InputError
from ...support.findings import Finding
from ..exposure import JULIAN_DATES, Metadata
from .containers import Location
from .fits import Column, Header, Image


class Arrays(NamedTuple):
    """The (orders, pixels) arrays of an `Exposure`. `error` is None if it must be measured."""

    wavelength: np.ndarray
    flux: np.ndarray
    error: Any
    blaze: np.ndarray | None = None


class BlazeFile(NamedTuple):
    """A blaze calibration, and the names by which a spectrum's header may call it."""

    location: Location
    names: tuple[str, ...]
    image: Image


class SpectrumFile(NamedTuple):
    """A science spectrum whose header has been read.

    Attributes:
        started: The MJD at which the shutter opened.
        read: Given the open file and a BERV in m/s, returns the arrays with that BERV applied. It
            can be pickled, and holds the values that it needs, so no header is parsed twice.
        blaze_name: The blaze file that the header names, if the flux still includes the blaze.
        blaze: That file, if it is among the inputs.
        any_shape: Whether spectra of another shape may belong to the same era. If not, another
            shape means another detector format.
        findings: Notes and warnings about the file. Identical ones are reported once for each era.
        description: The name of the TOML file that describes the format, if any.
    """

    location: Location
    spectrograph: str
    started: float
    meta: Metadata
    shape: tuple[int, ...]
    read: Callable[[IO[bytes], float], Arrays]
    blaze_name: str = ""
    blaze: BlazeFile | None = None
    any_shape: bool = False
    findings: tuple[Finding, ...] = ()
    description: str = ""


class CcfProduct(NamedTuple):
    """A file with the pipeline's cross-correlation function (CCF) for one exposure.

    Attributes:
        values: The `Metadata` fields that the file supplies.
        drift: The instrumental drift in its header and the drift's error, in m/s.
    """

    location: Location
    spectrograph: str
    started: float
    bjd: float
    mask: str
    values: dict[str, float]
    has_pipeline_bisector: bool
    drift: tuple[float, float] = (math.nan, math.nan)


class PassedOver(NamedTuple):
    """A file that is skipped because it is not a science spectrum, and what it is instead."""

    file: str
    kind: str


def required(header: Header, key: str, within: tuple[float, float]) -> float:
    """Return a number without which the spectrum cannot be used, or raise an `InputError`."""
    value = header.number(key, within=within)
    if math.isnan(value):
        raise InputError(
            f"the keyword {key} is missing or implausible ({header.get(key)}). Reduce the exposure "
            "again, or correct its header."
        )
    return value


def barycentric_keywords(header: Header, stem: str) -> tuple[float, float]:
    """Return the BJD, and the BERV in m/s, from the keywords that begin with `stem`."""
    bjd = required(header, f"{stem} BJD", JULIAN_DATES)
    return bjd, 1e3 * required(header, f"{stem} BERV", (-35, 35))


def doppler_ratio(applied: float, removed: float) -> float:
    """Return the wavelength factor that applies one velocity and removes another.

    Both are in m/s. If `removed` is NaN, nothing is removed.
    """
    removed = 0.0 if math.isnan(removed) else removed
    return (1 + applied / SPEED_OF_LIGHT) / (1 + removed / SPEED_OF_LIGHT)


def require_float64(wavelength: Image | Column) -> None:
    """Refuse wavelengths that a file stores in single precision."""
    is_tiled = isinstance(wavelength, Image) and wavelength.tiled_at is not None
    if wavelength.dtype != ">f8" and not is_tiled:
        raise InputError(
            "the wavelengths are not float64, and float32 resolves only about 30 m/s. Compute and "
            "store them in double precision."
        )


def failed_check(reason: str, keep: bool) -> tuple[str, ...]:
    """Reject an exposure that failed quality control for a `reason`, or return its flags."""
    if not reason:
        return ()
    if not keep:
        raise InputError(
            f"the exposure failed the pipeline's quality control ({reason}). Give --keep-failed "
            "to measure and flag such exposures."
        )
    return ("failed_check",)


def median_of_known(values: np.ndarray) -> float:
    """Return the median without NaN and 0, which stand for orders that were not extracted."""
    finite = values[np.isfinite(values)].astype(float)
    finite = finite[finite != 0] if finite.any() else finite
    return float(np.median(finite)) if len(finite) else math.nan


def typical_snr(flux: np.ndarray, error: np.ndarray) -> float:
    """Return the median S/N per pixel in the central half of one order."""
    centre = slice(len(flux) // 4, 3 * len(flux) // 4)
    with np.errstate(all="ignore"):
        ratio = flux[centre] / error[centre]
    ratio = ratio[np.isfinite(ratio)]
    return float(np.median(ratio)) if len(ratio) else math.nan


def snr_place(wavelength: np.ndarray) -> tuple[int, slice]:
    """Return the order and the pixels near 550 nm, or in the infrared near 1.25 µm."""
    step = max(wavelength.shape[1] // 256, 1)
    sample = np.nan_to_num(wavelength[:, ::step])
    wanted = 12_500 if (sample > 9000).sum() > (sample > 0).sum() / 2 else 5500
    if len(sample) > 1:
        return int(np.abs(np.sort(sample)[:, sample.shape[1] // 2] - wanted).argmin()), slice(None)
    pixel = step * int(np.abs(sample[0] - wanted).argmin())
    return 0, slice(max(pixel - 2048, 0), pixel + 2048)


def snr_of(wavelength: np.ndarray, flux: np.ndarray, error: np.ndarray) -> float:
    """Return the S/N per pixel at `snr_place`, from (orders, pixels) arrays."""
    place = snr_place(wavelength)
    return typical_snr(flux[place], error[place])


def ccf_values(
    rv: float, rv_err: float, fwhm: float, contrast: float, bisector: float
) -> dict[str, float]:
    """Return the CCF's `Metadata` fields, from values in km/s and percent.

    The errors of the line shape are scaled from that of the RV, as in ESPRESSO's pipeline.
    """
    if math.isnan(rv) or (rv == 0 and not rv_err > 0):
        return {}
    rv_err = rv_err if rv_err > 0 else math.nan
    fwhm = fwhm if fwhm > 0 else math.nan
    return {
        "ccf_rv": 1e3 * rv,
        "ccf_rv_err": 1e3 * rv_err,
        "ccf_fwhm": 1e3 * fwhm,
        "ccf_fwhm_err": 2e3 * rv_err if fwhm > 0 else math.nan,
        "ccf_contrast": contrast,
        "ccf_contrast_err": contrast * 2 * rv_err / fwhm,
        "ccf_bisector": 1e3 * bisector,
        "ccf_bisector_err": 2e3 * rv_err if math.isfinite(bisector) else math.nan,
    }
