"""An exposure's arrays, checked and in the form that the numerics take."""

from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from .exposure import Exposure
from .fits import MAX_PIXELS

_PLAUSIBLE = (1e3, 1e6)  # Å
_FEWEST_PIXELS = 16


class Pixels(NamedTuple):
    """(orders, pixels) arrays, finite everywhere, with ln λ rising along each order."""

    log_wavelength: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    good: np.ndarray
    blaze: np.ndarray | None = None


def to_pixels(exposure: Exposure) -> Pixels:
    if exposure.flux.size > MAX_PIXELS or exposure.flux.shape[1] < _FEWEST_PIXELS:
        raise InputError(
            f"an array of {exposure.flux.shape} is outside the limits: at least {_FEWEST_PIXELS} "
            f"pixels an order, and at most {MAX_PIXELS} in all"
        )
    wavelength, flux, error = exposure.wavelength, exposure.flux, exposure.error
    known = (wavelength > _PLAUSIBLE[0]) & (wavelength < _PLAUSIBLE[1])
    if not known.any():
        raise InputError("no wavelength lies between {:g} and {:g} Å".format(*_PLAUSIBLE))
    with np.errstate(all="ignore"):
        log_wavelength = np.log(wavelength)
        good = known & np.isfinite(flux) & (error > 0) & (error < np.inf)
        rising = (log_wavelength[:, 1:] > log_wavelength[:, :-1]).all(axis=1)
    for order in np.flatnonzero(~(rising & known.all(axis=1))).tolist():
        log_wavelength[order] = _mended(log_wavelength[order], known[order], good[order], order)
    if not good.any():
        raise InputError("no pixel has a finite flux and a positive error")
    # One type for all inputs, so that one compilation serves them.
    dtype = np.float32 if flux.dtype == error.dtype == np.float32 else np.float64
    flux, error = np.where(good, flux, 0), np.where(good, error, 1)
    return Pixels(
        log_wavelength, flux.astype(dtype, copy=False), error.astype(dtype, copy=False), good
    )


def _mended(row: np.ndarray, known: np.ndarray, good: np.ndarray, order: int) -> np.ndarray:
    """Continue a grid across pixels that have no wavelength."""
    index, trusted = np.arange(len(row)), np.flatnonzero(known)
    if len(trusted) < 2 or (np.diff(row[trusted]) <= 0).any():
        if good.sum() > 1:
            raise InputError(f"wavelengths do not rise along order {order}")
        return np.log(_PLAUSIBLE[0]) + 1e-9 * index
    slope = (row[trusted[-1]] - row[trusted[0]]) / (trusted[-1] - trusted[0])
    return np.interp(index, trusted, row[trusted] - slope * trusted) + slope * index
