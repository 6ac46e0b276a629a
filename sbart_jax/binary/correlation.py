"""Each exposure's likelihood at all velocities, against templates made from the other exposures.

With two stars this is a two-dimensional cross-correlation, as in TODCOR. It finds the peaks that
Newton's method cannot reach, such as the one with the stars exchanged.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .fit import Disentangling
from .model import squared
from .segments import SegmentGrid
from .wilson import WilsonLine

REACH = 500e3  # m/s to each side: the largest velocity difference that is searched
_PEAKS = 4
_NEWTON_STEPS = 6


def correlate(grid: SegmentGrid, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return velocities v in m/s, and the sum of Re(products × exp(i k v)) over the modes.

    `products` has the shape (..., modes). The velocities are half a point of the grid apart.
    """
    full = np.zeros((*products.shape[:-1], grid.size + 1), complex)
    full[..., grid.band] = products
    reach = min(int(2 * REACH / grid.pixel), grid.size - 1)
    lags = np.arange(-reach, reach + 1)
    return lags * grid.pixel / 2, grid.size * fft.irfft(full)[..., lags]


class Correlations(NamedTuple):
    """Sums over the segments, from which the likelihood at any velocities follows.

    Attributes:
        data: (stars, exposures, modes), the weighted products of the data with each template.
        overlap: (exposures, modes), the weighted product of the first and the last template.
        norm: (stars, exposures), the weighted sum of each template's squares.
    """

    data: np.ndarray
    overlap: np.ndarray
    norm: np.ndarray


def leave_one_out(fit: Disentangling) -> Correlations:
    """Correlate each exposure with the templates that the other exposures give."""
    model = fit.model
    kept = 1 - model.leverage
    surprise = model.residuals / kept
    weight = model.weight * kept * model.filling.astype(np.float32)[:, None, None]
    templates, starlight = [], surprise.copy()
    for star in range(model.stars):
        template = model.templates[star].astype(np.complex64)[:, None] - model.gain[star] * surprise
        starlight += template * model.phases[star].astype(np.complex64)
        templates.append(template)
    starlight *= weight
    return Correlations(
        data=np.array([(starlight * each.conj()).sum(axis=0, dtype=complex) for each in templates]),
        overlap=(weight * templates[0] * templates[-1].conj()).sum(axis=0, dtype=complex),
        norm=np.array(
            [(weight * squared(each)).sum(axis=(0, 2), dtype=float) for each in templates]
        ),
    )


class Peaks(NamedTuple):
    """The highest maxima of each exposure's likelihood, the best first.

    Attributes:
        velocities: (2, exposures, peaks), m/s.
        height: (exposures, peaks), the ln posterior, up to a constant for each exposure.
    """

    velocities: np.ndarray
    height: np.ndarray


def find_peaks(fit: Disentangling, sums: Correlations, line: WilsonLine | None = None) -> Peaks:
    """Search both stars' velocities in every exposure. `line` serves as a prior."""
    grid, widths = fit.spectra.grid, fit.line_widths()
    lags, single = correlate(grid, sums.data)
    overlap = correlate(grid, sums.overlap)[1]
    stride = max(int(widths.min() / 4 / (lags[1] - lags[0])), 1)
    trial = np.arange(0, len(lags), stride)
    starts = np.empty((2, len(overlap), _PEAKS + 2))
    starts[..., 0], starts[..., 1] = fit.velocities, fit.velocities[::-1]
    for exposure in range(len(overlap)):
        # The primary can only lie where it correlates well by itself.
        rows = trial[np.argsort(single[0, exposure, trial])[-len(trial) // 8 :], None]
        apart = np.clip(trial - rows + len(lags) // 2, 0, len(lags) - 1)
        surface = single[0, exposure, rows] + single[1, exposure, trial] - overlap[exposure, apart]
        surface = 2 * surface + (line.log_prior(lags[rows], lags[trial]) if line else 0)
        profile = surface.max(axis=0)
        is_peak = (profile >= np.roll(profile, 1)) & (profile > np.roll(profile, -1))
        best = np.argsort(np.where(is_peak, profile, -np.inf))[-_PEAKS:]
        starts[0, exposure, 2:] = lags[rows[surface.argmax(axis=0)[best], 0]]
        starts[1, exposure, 2:] = lags[trial[best]]
    velocities, height = _maximise(grid.frequency, sums, starts, widths / 4)
    if line:
        height += line.log_prior(*velocities)
    order = np.argsort(-height, axis=1)
    return Peaks(
        np.take_along_axis(velocities, order[None], 2), np.take_along_axis(height, order, 1)
    )


def _maximise(
    frequency: np.ndarray, sums: Correlations, velocities: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take Newton steps from (2, exposures, peaks) velocities. Return the ends and their ln L."""
    powers = np.stack([np.ones_like(frequency), 1j * frequency, -(frequency**2)], axis=1)
    limits = limits[:, None, None]
    for remaining in reversed(range(_NEWTON_STEPS + 1)):
        angle = (velocities[..., None] * frequency).astype(np.float32)
        phases = np.cos(angle) + 1j * np.sin(angle)
        # Each of these holds a value and its first two derivatives.
        own = np.moveaxis(((sums.data[:, :, None] * phases) @ powers).real, -1, 0)
        both = (sums.overlap[:, None] * phases[1] * phases[0].conj()) @ powers
        both = np.moveaxis(both.real, -1, 0)
        if not remaining:
            break
        gradient = own[1] + np.stack([both[1], -both[1]])
        diagonal = np.abs(both[2] - own[2]) + limits**-2
        largest = 0.99 * np.sqrt(diagonal.prod(axis=0))
        cross = np.clip(-both[2], -largest, largest)
        step = (diagonal[::-1] * gradient - cross * gradient[::-1]) / (diagonal.prod(0) - cross**2)
        velocities = velocities + step / np.maximum(np.abs(step / limits).max(axis=0), 1)
    return velocities, 2 * (own[0].sum(axis=0) - both[0])
