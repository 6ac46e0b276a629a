"""What a reader can say about a file."""

import math
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import numpy as np

from ...support.constants import SPEED_OF_LIGHT
from ...support.errors import InputError
from ...support.findings import Finding
from ..exposure import JULIAN_DATES, Metadata
from .containers import Location
from .fits import Header, Image


class Arrays(NamedTuple):
    """(orders, pixels), as `Exposure` takes them. `error` is None if it is to be measured."""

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
    """A science spectrum.

    Attributes:
        started: The MJD at which the shutter opened.
        read: From the open file and a BERV (m/s) to the arrays with that BERV applied. It holds
            the few values that it needs, so that no header is parsed twice, and can be pickled.
        blaze_name: The blaze file that the header names, if the flux still holds the blaze.
        blaze: That file, if it is among the inputs.
        any_shape: Whether another shape may be of the same era. Else it is another detector format.
        findings: What users must hear of its format, once for all files that say the same.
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


class CcfProduct(NamedTuple):
    """A side file of a spectrum, with the `Metadata` fields that it supplies, and the drift that
    its header has with its error."""

    location: Location
    spectrograph: str
    started: float
    bjd: float
    mask: str
    values: dict[str, float]
    has_pipeline_bisector: bool
    drift: tuple[float, float] = (math.nan, math.nan)


class PassedOver(NamedTuple):
    """A file that is no science spectrum, and what it is."""

    file: str
    kind: str


def required(header: Header, key: str, within: tuple[float, float]) -> float:
    """A number without which a spectrum is of no use."""
    value = header.number(key, within=within)
    if math.isnan(value):
        raise InputError(f"{key} is missing or wrong: {header.get(key)}")
    return value


def barycentric_keywords(header: Header, stem: str) -> tuple[float, float]:
    """BJD and BERV (m/s)."""
    bjd = required(header, f"{stem} BJD", JULIAN_DATES)
    return bjd, 1e3 * required(header, f"{stem} BERV", (-35, 35))


def doppler_ratio(applied: float, removed: float) -> float:
    """The factor on wavelengths that applies one velocity and removes another (m/s; NaN is 0)."""
    removed = 0.0 if math.isnan(removed) else removed
    return (1 + applied / SPEED_OF_LIGHT) / (1 + removed / SPEED_OF_LIGHT)


def in_double_precision(wavelength: Image) -> Image:
    if wavelength.tiled_at is None and wavelength.dtype != ">f8":
        raise InputError("its wavelengths are not float64, and float32 resolves only about 30 m/s")
    return wavelength


def failed_check(reason: str, keep: bool) -> tuple[str, ...]:
    """The faults of an exposure that failed for this reason, if there is one."""
    if reason and not keep:
        raise InputError(
            f"failed the pipeline's quality control ({reason}). "
            "--keep-failed keeps such exposures, flagged"
        )
    return ("failed_check",) * bool(reason)


def median_of_known(values: np.ndarray) -> float:
    """Orders that were not extracted hold NaN or 0."""
    finite = values[np.isfinite(values)].astype(float)
    finite = finite[finite != 0] if finite.any() else finite
    return float(np.median(finite)) if len(finite) else math.nan


def typical_snr(flux: np.ndarray, error: np.ndarray) -> float:
    """Of the central half of one order."""
    centre = slice(len(flux) // 4, 3 * len(flux) // 4)
    with np.errstate(all="ignore"):
        ratio = flux[centre] / error[centre]
    ratio = ratio[np.isfinite(ratio)]
    return float(np.median(ratio)) if len(ratio) else math.nan


def snr_place(wavelength: np.ndarray) -> tuple[int, slice]:
    """The order and the pixels near 550 nm, or in the infrared near 1.25 µm."""
    step = max(wavelength.shape[1] // 256, 1)
    sample = np.nan_to_num(wavelength[:, ::step])
    wanted = 12_500 if (sample > 9000).sum() > (sample > 0).sum() / 2 else 5500
    if len(sample) > 1:
        return int(np.abs(np.sort(sample)[:, sample.shape[1] // 2] - wanted).argmin()), slice(None)
    pixel = step * int(np.abs(sample[0] - wanted).argmin())
    return 0, slice(max(pixel - 2048, 0), pixel + 2048)


def snr_of(wavelength: np.ndarray, flux: np.ndarray, error: np.ndarray) -> float:
    place = snr_place(wavelength)
    return typical_snr(flux[place], error[place])


def ccf_values(
    rv: float, rv_err: float, fwhm: float, contrast: float, bisector: float
) -> dict[str, float]:
    """The CCF's `Metadata` fields, from values in km/s and percent.

    The errors of the shape follow from the velocity's, by the rule of ESPRESSO's pipeline.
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
