"""A first velocity, by cross-correlation with a template over hundreds of km/s."""

import numpy as np
from jaxtyping import Bool

from ..core.arrays import (
    HostKnotFlags,
    HostKnots,
)
from ..core.placement import Curve
from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT, log_factor, velocity_of
from .record import Knots

_ORDERS = 16
_REACH = 500e3  # m/s on each side of the guess
_CONTINUUM_WIDTH = 150e3  # m/s
_CONTINUUM_LINES = 4  # widths of a broad line
_CLEAN, _FAINT = 0.03, 0.2  # noise, as a fraction of the flux
_BROAD_NOISE = 0.05
_DEGREE = 4
_SIGNIFICANT = 6.0
_CLOSE = 0.1  # knots: within this the guess is better than the correlation's peak


class CoarseSearch:
    """Prepared once for a template, then used for each exposure.

    `line_width` is that of broad lines in m/s, or 0.
    """

    def __init__(self, knots: Knots, curve: Curve, line_width: float) -> None:
        self.step, self.is_broad = knots.step, line_width > 0
        width = max(_CONTINUUM_WIDTH, _CONTINUUM_LINES * line_width)
        self.width = max(int(width / SPEED_OF_LIGHT / knots.step), 4)
        self.reach = min(int(_REACH / SPEED_OF_LIGHT / knots.step), knots.size // 2)
        self.length = 256 * -(-(knots.size + self.reach) // 256)
        self.powers = np.vander(np.linspace(-1, 1, knots.size), 2 * _DEGREE + 1, increasing=True)
        flux, variance = np.asarray(curve.coefficients), np.asarray(curve.variance)
        known = np.isfinite(variance)
        count = np.maximum(known.sum(axis=1), 1)
        # Noise makes slopes too, so a row counts only as far as it has starlight.
        noise = np.where(known, variance, 0).sum(axis=1) / count
        lit = 1 / (1 + noise / _FAINT**2) ** 2
        slopes = (np.diff(flux) ** 2 * (known[:, :-1] & known[:, 1:])).sum(axis=1)
        strength = lit * slopes / (noise + _CLEAN**2)
        # The best order of each stretch, so that one dead detector leaves others.
        stretches = np.array_split(np.arange(len(flux)), min(_ORDERS, len(flux)))
        self.orders = [stretch[strength[stretch].argmax()] for stretch in stretches]
        self.grid = knots.log_wavelength()[self.orders]
        lines = lit[self.orders, None] * self._lines(flux[self.orders], known[self.orders])
        self.transform = np.fft.rfft(lines, self.length).conj()
        self.norms = np.linalg.norm(lines, axis=1)

    def _lines(self, flux: HostKnots, known: HostKnotFlags) -> HostKnots:
        """Flux less its continuum, with spikes cut off."""

        def running_sum(values: np.ndarray) -> np.ndarray:
            half = self.width // 2
            sums = np.pad(values, ((0, 0), (half + 1, half))).cumsum(axis=1, dtype=float)
            return sums[:, 2 * half + 1 :] - sums[:, : -2 * half - 1]

        # A running mean alone would leave the blaze's slope at every edge, fixed on the detector.
        flux = np.where(known, flux, 0)
        terms = np.arange(_DEGREE + 1)
        normal = (known @ self.powers)[:, terms[:, None] + terms] + 1e-9 * np.eye(len(terms))
        blaze = np.linalg.solve(normal, (flux @ self.powers[:, terms])[..., None])[..., 0]
        flux = known * (flux - blaze @ self.powers[:, terms].T)
        lines = known * (flux - running_sum(flux) / np.maximum(running_sum(known), 1))
        typical = np.abs(lines).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        return np.minimum(lines, 5 * typical[:, None])

    def velocity(
        self, pixels: Pixels, use: Bool[np.ndarray, "orders pixels"], guess: float
    ) -> tuple[float, bool]:
        """The velocity (m/s), and whether its peak stands clear of the noise.

        The peak nearest to `guess` is taken unless another is clearly higher.
        """
        flux, error = np.zeros((2, *self.grid.shape))
        known = np.zeros(self.grid.shape, bool)
        for row, order in enumerate(self.orders):
            at, x = self.grid[row] + log_factor(guess), pixels.log_wavelength[order]
            flux[row] = _resampled(at, x, pixels.flux[order], self.step)
            known[row] = _resampled(at, x, use[order], self.step) > 0.99
            error[row] = pixels.error[order][use[order]].mean() if use[order].any() else 1
        lines = self._lines(flux / error, known)
        # A matched filter, but that no row gains from an S/N beyond 1 / _CLEAN.
        snr = np.maximum((known * flux / error).sum(axis=1) / np.maximum(known.sum(axis=1), 1), 0)
        lines *= (snr / (1 + (_CLEAN * snr) ** 2))[:, None]
        spectrum = (np.fft.rfft(lines, self.length) * self.transform).sum(axis=0)
        correlation = np.roll(np.fft.irfft(spectrum), self.reach)[: 2 * self.reach + 1]
        noise = 1.4826 * np.median(np.abs(correlation - np.median(correlation)))
        if self.is_broad:
            # The peak fills the range, so the noise is judged from the highest possible peak.
            noise = min(noise, _BROAD_NOISE * self.norms @ np.linalg.norm(lines, axis=1))
        peak = _climb(correlation, self.reach)
        highest = 1 + int(correlation[1:-1].argmax())
        if correlation[highest] > max(1.25 * correlation[peak], _SIGNIFICANT * noise):
            peak = highest
        before, top, after = correlation[peak - 1 : peak + 2]
        if not (top > 3 * noise and top >= max(before, after) and 2 * top > before + after):
            return guess, False
        lag = peak - self.reach + (after - before) / (2 * (2 * top - before - after))
        found = guess if abs(lag) < _CLOSE else velocity_of(log_factor(guess) + lag * self.step)
        return float(found), bool(top > _SIGNIFICANT * noise)


def _resampled(at: np.ndarray, x: np.ndarray, values: np.ndarray, step: float) -> np.ndarray:
    """0 beyond the ends. Pixels that are much finer than the knots are averaged first."""
    if (run := int(step * len(x) / (x[-1] - x[0]))) > 1:
        x, values = (np.convolve(row, np.ones(run) / run, "valid") for row in (x, values))
    return np.interp(at, x, values, left=0, right=0)


def _climb(values: np.ndarray, index: int) -> int:
    direction = 1 if values[index + 1] > values[index - 1] else -1
    while 1 <= index + direction < len(values) - 1 and values[index + direction] > values[index]:
        index += direction
    return index
