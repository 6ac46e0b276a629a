"""What a reader can say about a file."""

import math
from typing import NamedTuple

from ..support.errors import InputError
from .containers import Location
from .exposure import Metadata
from .fits import Header


class SpectrumFile(NamedTuple):
    """A science spectrum. `started` is the MJD at which the shutter opened."""

    location: Location
    spectrograph: str
    started: float
    meta: Metadata
    shape: tuple[int, int]


class CcfProduct(NamedTuple):
    """A side file of a spectrum, with the `Metadata` fields that it supplies."""

    location: Location
    spectrograph: str
    started: float
    bjd: float
    mask: str
    values: dict[str, float]
    has_pipeline_bisector: bool


class PassedOver(NamedTuple):
    """A file that is no science spectrum, and what it is."""

    file: str
    kind: str


def barycentric_keywords(header: Header, stem: str) -> tuple[float, float]:
    """BJD and BERV (m/s), without which a spectrum is of no use."""
    bjd = header.number(f"{stem} BJD", within=(2.4e6, 2.6e6))
    berv = header.number(f"{stem} BERV", within=(-35, 35))
    for name, value in (("BJD", bjd), ("BERV", berv)):
        if math.isnan(value):
            raise InputError(f"{stem} {name} is missing or wrong: {header.get(f'{stem} {name}')}")
    return bjd, 1e3 * berv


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
