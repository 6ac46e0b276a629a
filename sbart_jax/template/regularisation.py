"""Choosing the strength of the smoothness prior from the template's own power spectrum.

The prior acts as a low-pass filter. A spectrograph passes next to nothing at periods below about
one resolution element, so the power found there is noise: photons, and whatever is fixed on the
detector. That floor is measured, not assumed, and the filter is the one that best recovers the
spectrum's derivative, which is what carries the velocity.
"""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from ..core.arrays import HostKnotFlags, HostKnots

PROBE_REGULARISATION = 1e-4  # Just enough to make a fit unique.
_SEGMENT = 128  # knots in each segment of the averaged periodogram (Welch's method)
_NOISE_BAND = (2.1, 2.7)  # rad/knot. At three knots to the FWHM, under 0.1% of the power passes.
_NEIGHBOURS = 4  # Orders on each side whose spectra are pooled.
_FREQUENCY = 2 * np.pi * np.fft.rfftfreq(_SEGMENT)
_CUTOFFS = np.geomspace(0.08, _NOISE_BAND[0], 120)
_DEFAULT_CUTOFF = 1.5  # rad/knot, for orders that have no segment without a gap
_LEAST_NOISE_POWER = 0.02  # Real interpolation kernels leave more than a Gaussian's tail does.


def _data_response(frequency: np.ndarray) -> np.ndarray:
    """Return the Fourier transform of the normal matrix for evenly spread pixels of unit weight."""
    return np.cos(np.multiply.outer(frequency, np.arange(4))) @ [2416, 2382, 240, 2] / 5040


def regularisation_for(cutoff: np.ndarray) -> np.ndarray:
    """Return the regularisation strength that halves the amplitude at `cutoff` rad/knot."""
    return _data_response(cutoff) / (2 * np.sin(cutoff / 2)) ** 8


def gain(regularisation: np.ndarray) -> np.ndarray:
    """Return the fraction of the amplitude that passes at each frequency, for each strength."""
    penalty = np.r_[0, 1 / regularisation_for(_FREQUENCY[1:])]
    return 1 / (1 + np.multiply.outer(regularisation, penalty))


def power_spectra(
    coefficients: HostKnots, known: HostKnotFlags, weight: HostKnots
) -> tuple[np.ndarray, np.ndarray]:
    """Return each order's power, summed over its segments without gaps, and their number.

    The power is scaled so that photon noise contributes 1 for each segment.
    """

    def segments(values: np.ndarray) -> np.ndarray:
        return sliding_window_view(values, _SEGMENT, axis=1)[:, :: _SEGMENT // 2]

    whole = segments(known).all(axis=2)
    taper = np.hanning(_SEGMENT)
    pieces = segments(coefficients)
    transform = np.fft.rfft((pieces - pieces.mean(axis=2, keepdims=True)) * taper)
    scale = whole * segments(weight).mean(axis=2) / (taper @ taper)
    power = np.einsum("os,osk->ok", scale, transform.real**2 + transform.imag**2)
    probe_gain = gain(np.array(PROBE_REGULARISATION))
    return power * _data_response(_FREQUENCY) / probe_gain**2, whole.sum(axis=1)


def choose_regularisation(
    coefficients: HostKnots, known: HostKnotFlags, weight: HostKnots, noise_length: float = 0.0
) -> Float[np.ndarray, " orders"]:
    """Return each order's strength, given a fit with `PROBE_REGULARISATION` as (orders, knots).

    Noise that is correlated over `noise_length` knots has more power at low frequencies than in
    the band where it is measured.
    """
    power, count = power_spectra(coefficients, known, weight)
    orders = np.arange(len(power))
    pooling = np.abs(orders[:, None] - orders) <= _NEIGHBOURS
    power, count = pooling @ power, pooling @ count
    in_band = (_NOISE_BAND[0] <= _FREQUENCY) & (_NOISE_BAND[1] >= _FREQUENCY)
    colour = np.maximum(np.exp(-((noise_length * _FREQUENCY) ** 2)), _LEAST_NOISE_POWER)
    noise = power[:, in_band].mean(axis=1, keepdims=True) * colour / colour[in_band].mean()
    signal = np.where(_NOISE_BAND[0] > _FREQUENCY, power - noise, 0)
    passed = gain(regularisation_for(_CUTOFFS))
    error = signal @ (_FREQUENCY * (1 - passed)).T ** 2 + noise @ (_FREQUENCY * passed).T ** 2
    return regularisation_for(np.where(count > 0, _CUTOFFS[error.argmin(axis=1)], _DEFAULT_CUTOFF))
