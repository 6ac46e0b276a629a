"""Continuum removal and cross-correlation of evenly sampled spectra, in NumPy.

The quick searches that precede the RV fit share these steps. Every function works along the last
axis, so an array may hold one order or many.
"""

import numpy as np

_RIDGE = 1e-9  # It keeps the normal equations solvable for an order with no usable pixel.


def polynomial_continuum(flux: np.ndarray, usable: np.ndarray, degree: int) -> np.ndarray:
    """Return the least-squares polynomial through the usable pixels of each order."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, flux.shape[-1]), degree)
    gram = (usable[..., None, :] * basis.T) @ basis + _RIDGE * np.eye(degree + 1)
    projection = np.where(usable, flux, 0) @ basis
    return np.linalg.solve(gram, projection[..., None])[..., 0] @ basis.T


def running_mean(flux: np.ndarray, half_width: int, usable: np.ndarray | None = None) -> np.ndarray:
    """Return the mean of the usable pixels within `half_width` pixels of each pixel.

    The window is cut short at the ends of an order. The mean is 0 where no pixel is usable.
    """
    if usable is None:
        usable = np.ones(flux.shape, bool)
    width = 2 * half_width + 1
    padding = [(0, 0)] * (flux.ndim - 1) + [(half_width + 1, half_width)]

    def running_sum(values: np.ndarray) -> np.ndarray:
        sums = np.pad(values, padding).cumsum(axis=-1, dtype=float)
        return sums[..., width:] - sums[..., :-width]

    return running_sum(np.where(usable, flux, 0)) / np.maximum(running_sum(usable), 1)


def cross_correlation(spectrum: np.ndarray, template: np.ndarray, max_lag: int) -> np.ndarray:
    """Return Σₖ spectrum[k + lag] · template[k] for each lag from −`max_lag` to +`max_lag`.

    A spectrum whose lines lie at higher pixels than the template's peaks at a positive lag. Both
    arrays are taken to be zero beyond their ends, so remove their continua first.
    """
    # The padding prevents wrap-around, and a multiple of 256 is a quick length for an FFT.
    longest = max(spectrum.shape[-1], template.shape[-1], max_lag + 1)
    length = 256 * -(-(longest + max_lag) // 256)
    product = np.fft.rfft(spectrum, length) * np.fft.rfft(template, length).conj()
    return np.roll(np.fft.irfft(product), max_lag, axis=-1)[..., : 2 * max_lag + 1]


def vertex_offset(
    before: np.ndarray | float, at: np.ndarray | float, after: np.ndarray | float
) -> np.ndarray:
    """Return the extremum of the parabola through three samples, in pixels from the middle one.

    The offset is 0 if the samples lie on a straight line.
    """
    curvature = np.asarray(before - 2 * at + after)
    return (before - after) / np.where(curvature == 0, np.inf, 2 * curvature)
