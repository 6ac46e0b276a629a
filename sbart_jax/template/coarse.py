"""A first RV for each exposure, from its cross-correlation with a template over ±500 km/s."""

import numpy as np
from jaxtyping import Bool

from ..core.arrays import HostKnotFlags, HostKnots
from ..core.placement import Curve
from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT, log_factor, velocity_of
from ..support.correlation import (
    cross_correlation,
    polynomial_continuum,
    running_mean,
    vertex_offset,
)
from .record import Knots

_ORDERS = 16
_MAX_VELOCITY = 500e3  # m/s on each side of the guess
_CONTINUUM_WIDTH = 150e3  # m/s
_CONTINUUM_LINE_WIDTHS = 4  # For broad lines, the running mean spans this many of their widths.
_CONTINUUM_DEGREE = 4
_SPIKE = 5.0  # mean absolute deviations above the continuum, or σ below zero
# Noise as a fraction of the flux. An order gains no weight below the first value, and loses its
# weight above the second.
_LOW_NOISE, _HIGH_NOISE = 0.03, 0.2
_NOISIEST_PIXEL = 5.0  # times the order's median error
_BRIGHTEST_PIXEL = 20.0  # times the order's median flux
_BROAD_NOISE = 0.05  # of the highest possible peak
_DETECTED, _SIGNIFICANT = 3.0, 6.0  # σ of the cross-correlation
_CLEARLY_HIGHER = 1.25
_PEAK_PRECISION = 0.1  # knots. A guess that lies this close to the peak is kept.


class CoarseSearch:
    """A cross-correlation search that is set up once for a template and used for each exposure.

    `line_width` is the FWHM of broad lines in m/s, or 0 for narrow lines.
    """

    def __init__(self, knots: Knots, curve: Curve, line_width: float) -> None:
        self.step, self.is_broad = knots.step, line_width > 0
        width = max(_CONTINUUM_WIDTH, _CONTINUUM_LINE_WIDTHS * line_width)
        self.half_width = max(int(width / SPEED_OF_LIGHT / knots.step), 4) // 2
        self.max_lag = min(int(_MAX_VELOCITY / SPEED_OF_LIGHT / knots.step), knots.size // 2)
        flux, variance = np.asarray(curve.coefficients), np.asarray(curve.variance)
        known = np.isfinite(variance)
        # Noise makes slopes too, so an order counts only as far as it has starlight.
        noise = np.where(known, variance, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        weight = 1 / (1 + noise / _HIGH_NOISE**2) ** 2
        slopes = (np.diff(flux) ** 2 * (known[:, :-1] & known[:, 1:])).sum(axis=1)
        information = weight * slopes / (noise + _LOW_NOISE**2)
        # Taking the best order of each part of the spectrum guards against one dead detector.
        parts = np.array_split(np.arange(len(flux)), min(_ORDERS, len(flux)))
        self.orders = [part[information[part].argmax()] for part in parts]
        self.grid = knots.log_wavelength()[self.orders]
        lines = self._lines(flux[self.orders], known[self.orders])
        self.template = weight[self.orders, None] * lines

    def velocity(
        self, pixels: Pixels, use: Bool[np.ndarray, "orders pixels"], guess: float
    ) -> tuple[float, bool]:
        """Return the RV in m/s, and whether its peak is significant.

        The peak nearest to `guess` (m/s) is taken, unless another is clearly higher. If there is
        no peak, the guess is returned.
        """
        lines = self._weighted_lines(pixels, use, guess)
        correlation = cross_correlation(lines, self.template, self.max_lag).sum(axis=0)
        noise = 1.4826 * np.median(np.abs(correlation - np.median(correlation)))
        if self.is_broad:
            # The peak fills the range, so the scatter of the correlation overstates its noise.
            highest_possible = np.linalg.norm(self.template, axis=1) @ np.linalg.norm(lines, axis=1)
            noise = min(noise, _BROAD_NOISE * highest_possible)
        peak = _nearest_peak(correlation, self.max_lag)
        highest = 1 + int(correlation[1:-1].argmax())
        if correlation[highest] > max(_CLEARLY_HIGHER * correlation[peak], _SIGNIFICANT * noise):
            peak = highest
        before, top, after = correlation[peak - 1 : peak + 2]
        is_maximum = top >= max(before, after) and 2 * top > before + after
        if not (is_maximum and top > _DETECTED * noise):
            return guess, False
        lag = peak - self.max_lag + float(vertex_offset(before, top, after))
        is_significant = bool(top > _SIGNIFICANT * noise)
        if abs(lag) < _PEAK_PRECISION:
            return float(guess), is_significant
        return float(velocity_of(log_factor(guess) + lag * self.step)), is_significant

    def _weighted_lines(self, pixels: Pixels, use: np.ndarray, guess: float) -> HostKnots:
        """Resample an exposure onto the knots, and weight its orders as a matched filter does."""
        flux = np.zeros(self.grid.shape)
        known = np.zeros(self.grid.shape, bool)
        for row, order in enumerate(self.orders):
            grid, own = self.grid[row] + log_factor(guess), pixels.log_wavelength[order]
            usable = _reliable_pixels(pixels.flux[order], pixels.error[order], use[order])
            error = pixels.error[order][usable].mean() if usable.any() else 1
            flux[row] = _resampled(grid, own, pixels.flux[order], self.step) / error
            known[row] = _resampled(grid, own, usable, self.step) > 0.99
        snr = np.maximum((known * flux).sum(axis=1) / np.maximum(known.sum(axis=1), 1), 0)
        return self._lines(flux, known) * (snr / (1 + (_LOW_NOISE * snr) ** 2))[:, None]

    def _lines(self, flux: HostKnots, known: HostKnotFlags) -> HostKnots:
        """Return the flux minus its continuum, with cosmic rays cut off, and 0 where unknown."""
        # A running mean alone would leave the blaze's slope at every edge, fixed on the detector.
        flux = np.where(known, flux - polynomial_continuum(flux, known, _CONTINUUM_DEGREE), 0)
        lines = known * (flux - running_mean(flux, self.half_width, known))
        typical = np.abs(lines).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        return np.minimum(lines, _SPIKE * typical[:, None])


def _reliable_pixels(flux: np.ndarray, error: np.ndarray, use: np.ndarray) -> np.ndarray:
    """Return the pixels of one order without those that could outweigh all of its lines.

    Those are bad pixels far below zero or far above the star, and a deblazed order's dark ends.
    """
    if not use.any():
        return use
    plausible = (flux > -_SPIKE * error) & (flux < _BRIGHTEST_PIXEL * np.median(np.abs(flux[use])))
    return use & plausible & (error < _NOISIEST_PIXEL * np.median(error[use]))


def _resampled(
    grid: np.ndarray, log_wavelength: np.ndarray, values: np.ndarray, step: float
) -> np.ndarray:
    """Interpolate one order onto `grid`, whose spacing is `step`. It is 0 beyond the order's ends.

    Pixels that are much finer than the grid are averaged first.
    """
    run = int(step * len(values) / (log_wavelength[-1] - log_wavelength[0]))
    if run > 1:
        box = np.ones(run) / run
        log_wavelength = np.convolve(log_wavelength, box, "valid")
        values = np.convolve(values, box, "valid")
    return np.interp(grid, log_wavelength, values, left=0, right=0)


def _nearest_peak(values: np.ndarray, index: int) -> int:
    """Return the index of the local maximum that lies uphill of `index`."""
    direction = 1 if values[index + 1] > values[index - 1] else -1
    while 1 <= index + direction < len(values) - 1 and values[index + direction] > values[index]:
        index += direction
    return index
