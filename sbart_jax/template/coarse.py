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
_DEGREE = 4
_SIGNIFICANT = 6.0
_CLOSE = 0.1  # knots: within this the guess is better than the correlation's peak


class CoarseSearch:
    """Prepared once for a template, then used for each exposure."""

    def __init__(self, knots: Knots, curve: Curve) -> None:
        self.step = knots.step
        self.width = max(int(_CONTINUUM_WIDTH / SPEED_OF_LIGHT / knots.step), 4)
        self.reach = min(int(_REACH / SPEED_OF_LIGHT / knots.step), knots.size // 2)
        self.length = 256 * -(-(knots.size + self.reach) // 256)
        self.powers = np.vander(np.linspace(-1, 1, knots.size), 2 * _DEGREE + 1, increasing=True)
        known = np.isfinite(curve.variance)
        lines = self._lines(np.asarray(curve.coefficients), known)
        strength = (np.diff(lines) ** 2 / curve.variance[:, 1:]).sum(axis=1)
        # The best order of each stretch, so that one dead detector leaves others.
        stretches = np.array_split(np.arange(len(lines)), min(_ORDERS, len(lines)))
        self.orders = [stretch[strength[stretch].argmax()] for stretch in stretches]
        self.grid = knots.log_wavelength()[self.orders]
        self.transform = np.fft.rfft(lines[self.orders], self.length).conj()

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
        flux, known = np.zeros(self.grid.shape), np.zeros(self.grid.shape, bool)
        for row, order in enumerate(self.orders):
            at, x = self.grid[row] + log_factor(guess), pixels.log_wavelength[order]
            flux[row] = np.interp(at, x, pixels.flux[order])
            known[row] = np.interp(at, x, use[order], left=0, right=0) == 1
        lines = self._lines(flux, known)
        lines /= np.maximum(lines.std(axis=1, keepdims=True), 1e-300)
        spectrum = (np.fft.rfft(lines, self.length) * self.transform).sum(axis=0)
        correlation = np.roll(np.fft.irfft(spectrum), self.reach)[: 2 * self.reach + 1]
        noise = 1.4826 * np.median(np.abs(correlation - np.median(correlation)))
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


def _climb(values: np.ndarray, index: int) -> int:
    direction = 1 if values[index + 1] > values[index - 1] else -1
    while 1 <= index + direction < len(values) - 1 and values[index + direction] > values[index]:
        index += direction
    return index
