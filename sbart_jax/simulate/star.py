"""Absorption spectra on a grid much finer than any pixel.

They are built with Fourier transforms and read off by Lagrange's formula, so they share nothing
with the splines that the pipeline fits.
"""

import math
from collections.abc import Iterable

import numpy as np

from ..support.constants import SPEED_OF_LIGHT

SAMPLING = 100.0  # m/s
_FIRST = math.log(3720.0)
_POINTS = 2**18 * 9  # up to 8170 Å
_STEP = SAMPLING / SPEED_OF_LIGHT


def absorption(
    random: np.random.Generator,
    spacing: float,
    depth: float,
    width: float,
    difference: float = 0.0,
    variant: int = 0,
) -> np.ndarray:
    """Return the optical depth of random Gaussian lines, which thin out towards the red.

    Args:
        random: It decides the line list.
        spacing: The mean distance between lines, m/s.
        depth: The median optical depth of a line.
        width: The typical σ of a line, m/s.
        difference: The scatter in ln depth by which this star departs from the line list.
        variant: The seed of that departure.
    """
    count = round(_POINTS * SAMPLING / spacing)
    centres = 100 + (_POINTS - 200) * random.random(count) ** 1.5
    widths = width / SAMPLING * random.uniform(0.8, 1.3, (count, 1))
    near = centres.astype(int)[:, None] + np.arange(-100, 101)
    profiles = np.exp(-0.5 * ((near - centres[:, None]) / widths) ** 2)
    depths = depth * random.lognormal(0, 1, (count, 1))
    depths *= np.random.default_rng(variant).lognormal(0, difference, (count, 1))
    return np.bincount(near.ravel(), (depths * profiles).ravel(), _POINTS)


class Broadener:
    """A spectrum broadened by rotation, a Gaussian LSF (its σ) and a pixel, all in m/s."""

    def __init__(self, flux: np.ndarray, vsini: float, sigma: float, pixel: float) -> None:
        self.frequency = 2 * np.pi * np.fft.rfftfreq(_POINTS, SAMPLING)
        reach = int(vsini / SAMPLING)
        offsets = np.arange(-reach, reach + 1)
        disc = np.maximum(1 - (offsets * SAMPLING / max(vsini, 1)) ** 2, 0)
        rotation = np.zeros(_POINTS)
        rotation[offsets] = 0.8 * np.sqrt(disc) + 0.3 * np.pi * disc  # Limb darkening of 0.6.
        self.rotation = np.fft.rfft(rotation / rotation.sum())
        self.transform = np.fft.rfft(flux) * np.sinc(self.frequency * pixel / (2 * np.pi))
        self.sigma = sigma

    def spectrum(
        self, extra_variance: float = 0.0, spots: Iterable[tuple[float, float]] = ()
    ) -> np.ndarray:
        """Return the broadened spectrum, with `extra_variance` in m²/s² added to the LSF.

        Each of the `spots` is the fraction of the light that it hides, and its velocity in m/s.
        """
        variance = max(self.sigma**2 + extra_variance, 0)
        # Beyond this frequency the Gaussian leaves less than rounding does.
        frequency = self.frequency[variance * self.frequency**2 < 72]
        disc = self.rotation[: len(frequency)]
        for share, velocity in spots:
            if share:
                disc = disc - share * np.exp(-1j * velocity * frequency)
        kernel = disc / disc[0] * np.exp(-0.5 * variance * frequency**2)
        return np.fft.irfft(self.transform[: len(frequency)] * kernel, _POINTS)


def sample(spectrum: np.ndarray, log_wavelength: np.ndarray) -> np.ndarray:
    """Return a spectrum's values at ln λ, by cubic interpolation."""
    position = (log_wavelength - _FIRST) / _STEP
    i = position.astype(int)
    t = position - i
    return (t + 1) * (t - 2) * ((t - 1) * spectrum[i] - t * spectrum[i + 1]) / 2 + t * (t - 1) * (
        (t + 1) * spectrum[i + 2] - (t - 2) * spectrum[i - 1]
    ) / 6
