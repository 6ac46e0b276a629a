"""Wavelength axes that a FITS header defines, and the bands of IRAF's spectra.

The standard axes follow Greisen et al. (2006, A&A 446, 747). The multispec format follows IRAF's
help page `specwcs` (Valdes 1993).
"""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ...support.errors import InputError
from .fits import Hdu, Header, Image, image_of

_WAT_WIDTH = 68  # characters in each WAT card, including the trailing blanks that FITS ignores
_UNCALIBRATED, _LINEAR, _LOGARITHMIC, _NONLINEAR = -1, 0, 1, 2  # IRAF's dispersion types
_POLYNOMIALS = {1: chebyshev.chebval, 2: legendre.legval}
_BAND_NAMES = {"flux": r"spectrum|object", "error": r"sigma|noise|error"}


class EvenAxis(NamedTuple):
    """Wavelengths in even steps. `base` is that of the logarithm in which they are even, or 0."""

    first: float
    step: float
    base: float = 0.0

    def values(self, pixels: int) -> np.ndarray:
        """Return the (pixels,) wavelengths in the file's unit."""
        values = self.first + self.step * np.arange(pixels)
        with np.errstate(over="ignore"):
            return self.base**values if self.base else values


class MultispecAxis(NamedTuple):
    """IRAF's dispersion function for each order.

    Attributes:
        orders: The numbers of each order's `specN` attribute.
        offset: LTV1. A pixel of the image is `scale` times the original pixel, plus `offset`.
        scale: LTM1_1.
    """

    orders: tuple[tuple[float, ...], ...]
    offset: float
    scale: float

    def values(self, pixels: int) -> np.ndarray:
        """Return the (orders, pixels) wavelengths in the file's unit."""
        original = (np.arange(1, pixels + 1) - self.offset) / self.scale
        with np.errstate(all="ignore"):
            return np.array([_dispersion(numbers, original) for numbers in self.orders])


def axis_of(header: Header, rows: int = 1) -> EvenAxis | MultispecAxis:
    """Return the wavelength axis of an image with this many rows."""
    if header.text("CTYPE1").upper() == "MULTISPE" or "multispec" in header.text("WAT0_001"):
        return _multispec_axis(header, rows)
    if rows > 1:
        raise InputError(
            f"the image has {rows} rows, but its header has only one wavelength axis. Give the "
            "wavelengths as an array, in a description for --instrument."
        )
    return _even_axis(header)


def axis_unit(header: Header) -> str:
    """Return the header's own name for the unit of its axis, or the empty string."""
    iraf = re.search(r"\bunits\s*=\s*(\w+)", _attributes(header, 1))
    return iraf[1] if iraf else header.text("CUNIT1")


def _even_axis(header: Header) -> EvenAxis:
    kind = header.text("CTYPE1").upper()
    value, step = header.number("CRVAL1"), header.number("CD1_1", "CDELT1")
    if "CD1_1" not in header and "PC1_1" in header:
        step *= header.number("PC1_1")
    if math.isnan(value + step) or not step:
        raise InputError("the header has no wavelength axis: CRVAL1, and CDELT1 or CD1_1.")
    if re.match(r"FREQ|V[ROE]|WAVN|ENER|....-(?!LOG)", kind):
        raise InputError(
            f"CTYPE1 is {kind}, but only linear, logarithmic and IRAF multispec wavelength axes "
            "are read. Save the wavelengths as a column of a table."
        )
    pixel = header.number("CRPIX1")
    before = 0 if math.isnan(pixel) else 1 - pixel
    if kind.endswith("-LOG") and value > 0 and header.number("DC-FLAG") != 1:
        return EvenAxis(math.log(value) + before * step / value, step / value, math.e)
    base = 0.0
    if header.number("DC-FLAG") == 1 or "LOG" in kind or kind.startswith("LN"):
        # The logarithm of 3,000 to 50,000 Å is below 5 to base 10, and above 8 to base e.
        base = 10.0 if value < 5 else math.e
    return EvenAxis(value + before * step, step, base)


def _attributes(header: Header, axis: int) -> str:
    """Join the WAT cards of an axis. IRAF cuts their text anywhere, even inside a number."""
    keys = sorted(header.matching(rf"WAT{axis}_?\d+"), key=lambda key: int(key[4:].lstrip("_")))
    return "".join(header.verbatim(key).ljust(_WAT_WIDTH) for key in keys)


def _multispec_axis(header: Header, rows: int) -> MultispecAxis:
    def linear_term(key: str, default: float) -> float:
        value = header.number(key)
        return default if math.isnan(value) or not value else value

    attributes = dict(re.findall(r'spec(\d+)\s*=\s*"([^"]*)"', _attributes(header, 2)))
    orders = []
    for row in range(1, rows + 1):
        name = f"{(row - linear_term('LTV2', 0)) / linear_term('LTM2_2', 1):.0f}"
        try:
            numbers = tuple(float(word) for word in attributes[name].replace("D", "E").split())
            with np.errstate(all="ignore"):
                _dispersion(numbers, np.ones(1))
        except InputError:
            raise
        except (LookupError, ValueError, OverflowError) as error:
            raise InputError(
                f"the wavelength solution spec{name} in the WAT2 keywords is missing or damaged. "
                "Write the file again with IRAF's dispcor."
            ) from error
        orders.append(numbers)
    return MultispecAxis(tuple(orders), linear_term("LTV1", 0), linear_term("LTM1_1", 1))


def _dispersion(numbers: tuple[float, ...], pixel: np.ndarray) -> np.ndarray:
    """Evaluate one order's wavelengths at pixels that are counted from 1."""
    _aperture, _beam, kind, first, step, length, redshift, _low, _high, *functions = numbers
    if kind == _UNCALIBRATED:
        raise InputError("the spectrum has no wavelength calibration. Run IRAF's dispcor on it.")
    if kind == _LINEAR:
        wavelength = first + step * (pixel - 1)
    elif kind == _LOGARITHMIC:
        wavelength = 10 ** (first + step * (pixel - 1))
    elif kind == _NONLINEAR and functions:
        wavelength = _sum_of_polynomials(functions, pixel)
    else:
        raise ValueError(f"unknown dispersion type {kind}")
    # Orders that are shorter than the image are padded.
    return np.where(pixel <= length + 0.5, wavelength / (1 + redshift), np.nan)


def _sum_of_polynomials(numbers: list[float], pixel: np.ndarray) -> np.ndarray:
    """Add the weighted solutions, as from the arcs before and after an exposure."""
    wavelength = np.zeros(len(pixel))
    while numbers:
        weight, zero_point, kind, terms, low, high, *numbers = numbers
        if kind not in _POLYNOMIALS:
            raise InputError(
                "the multispec wavelength solution is a spline or a table, but only Chebyshev and "
                "Legendre polynomials are read. Linearise it with IRAF's dispcor."
            )
        if not 0 < terms <= len(numbers):
            raise ValueError("too few coefficients")
        coefficients, numbers = numbers[: int(terms)], numbers[int(terms) :]
        scaled = (2 * pixel - low - high) / (high - low)
        wavelength += weight * (zero_point + _POLYNOMIALS[int(kind)](scaled, coefficients))
    return wavelength


def band_names(hdu: Hdu) -> list[str]:
    """Return the BANDID of each plane of a cube in lower case, or nothing for other images."""
    if len(hdu.shape) != 3:
        return []
    return [hdu.header.text(f"BANDID{band + 1}").lower() for band in range(hdu.shape[0])]


def band_of(hdu: Hdu, name: str) -> Image | None:
    """Return a plane of a cube, given its number from 1 or the start of its BANDID."""
    for index, label in enumerate(band_names(hdu)):
        if name == str(index + 1) or (not name.isdecimal() and label.startswith(name.lower())):
            return image_of(hdu)._replace(shape=hdu.shape[1:], plane=index)
    return None


def standard_bands(hdu: Hdu) -> dict[str, Image]:
    """Return an image as `flux`. Of IRAF's bands, return the spectrum and any `error`."""
    labels = band_names(hdu)
    if not any(labels):
        return {"flux": image_of(hdu)}
    bands = {}
    for role, pattern in _BAND_NAMES.items():
        found = [index for index, label in enumerate(labels) if re.match(pattern, label)]
        if found:
            bands[role] = image_of(hdu)._replace(shape=hdu.shape[1:], plane=found[0])
    if "flux" not in bands:
        raise InputError(
            f"no BANDID keyword names the star's spectrum: they are {labels}. Choose a band in a "
            'description for --instrument, as in flux = "0:2".'
        )
    return bands
