"""Check an exposure's arrays, and convert them to the form that the model takes."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from .exposure import Exposure
from .formats.fits import MAX_PIXELS
from .instruments.blaze import positive_blaze

_PLAUSIBLE = (1e3, 1e6)  # Å
_FEWEST_PIXELS = 16
_MOST_DISORDER = 0.01  # fraction of an order's good pixels. More means that the grid is wrong.


class Pixels(NamedTuple):
    """An exposure as finite (orders, pixels) arrays, with ln λ increasing along each order.

    `blaze` is positive everywhere, or None if unknown. It is not yet divided out of `flux`.
    """

    log_wavelength: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    good: np.ndarray
    blaze: np.ndarray | None = None


def to_pixels(exposure: Exposure) -> Pixels:
    """Mask the unusable pixels of an exposure. Raise `InputError` if none can be used."""
    if exposure.flux.size > MAX_PIXELS or exposure.flux.shape[1] < _FEWEST_PIXELS:
        raise InputError(
            f"an array of {exposure.flux.shape} is outside the limits: at least {_FEWEST_PIXELS} "
            f"pixels in each order, and at most {MAX_PIXELS} in all. Check that the array is "
            "(orders, pixels), and not transposed."
        )
    wavelength, flux, error = exposure.wavelength, exposure.flux, exposure.error
    with np.errstate(all="ignore"):
        log_wavelength = np.log(wavelength)
        good = np.isfinite(flux) & (error > 0) & (error < np.inf)
        sound = (log_wavelength[:, 1:] > log_wavelength[:, :-1]).all(axis=1)
    sound &= _is_plausible(wavelength[:, 0]) & _is_plausible(wavelength[:, -1])
    if not (sound.any() or _is_plausible(wavelength).any()):
        low, high = _PLAUSIBLE
        raise InputError(f"no wavelength lies between {low:g} and {high:g} Å. Give them in Å.")
    for order in np.flatnonzero(~sound).tolist():
        known = _is_plausible(wavelength[order])
        trusted = _in_order(log_wavelength[order], known, known & good[order], order)
        log_wavelength[order] = _continued(log_wavelength[order], trusted)
        good[order] &= trusted
    if not good.any():
        raise InputError("no pixel has a finite flux and a positive error. Check the extraction.")
    # Only two types are passed on, because each type is compiled separately.
    dtype = np.float32 if flux.dtype == error.dtype == np.float32 else np.float64
    flux, error, bad = np.array(flux, dtype), np.array(error, dtype), np.flatnonzero(~good)
    flux.flat[bad], error.flat[bad] = 0, 1
    blaze = None if exposure.blaze is None else positive_blaze(exposure.blaze)
    return Pixels(log_wavelength, flux, error, good, blaze)


def best_snr(pixels: Pixels) -> float:
    """Return the mean S/N per pixel, in the order where it is highest."""
    sums = (pixels.good * pixels.flux / pixels.error).sum(axis=1, dtype=float)
    return float((sums / np.maximum(pixels.good.sum(axis=1), _FEWEST_PIXELS)).max())


def _is_plausible(wavelength: np.ndarray) -> np.ndarray:
    return (wavelength > _PLAUSIBLE[0]) & (wavelength < _PLAUSIBLE[1])


def _in_order(row: np.ndarray, known: np.ndarray, good: np.ndarray, order: int) -> np.ndarray:
    """Select the pixels whose wavelengths increase. Masked pixels and a few others may not."""
    trusted = known.copy()
    if not (np.diff(row[known]) > 0).all():
        trusted[:] = False
        trusted[np.flatnonzero(good)[_longest_rise(row[good].tolist())]] = True
        if good.sum() - trusted.sum() > max(_MOST_DISORDER * good.sum(), 1):
            raise InputError(
                f"the wavelengths do not rise steadily along order {order}. Give each echelle "
                "order as a row of its own."
            )
    return trusted if trusted.sum() > 1 else np.zeros_like(known)


def _longest_rise(values: list[float]) -> list[int]:
    """Return the indices of the longest increasing subsequence, by patience sorting."""
    ends: list[float] = []
    lengths = []
    for value in values:
        lengths.append(bisect_left(ends, value))
        ends[lengths[-1] : lengths[-1] + 1] = [value]
    chosen: list[int] = []
    for index in reversed(range(len(values))):
        if lengths[index] == len(ends) - 1 - len(chosen):
            chosen.append(index)
    return chosen[::-1]


def _continued(row: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Continue a grid across the pixels that have no wavelength."""
    index, known = np.arange(len(row)), np.flatnonzero(trusted)
    if not len(known):
        return np.log(_PLAUSIBLE[0]) + 1e-9 * index
    slope = (row[known[-1]] - row[known[0]]) / (known[-1] - known[0])
    continued = np.interp(index, known, row[known] - slope * known) + slope * index
    return np.where(trusted, row, continued)
