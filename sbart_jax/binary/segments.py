"""Spectra on a uniform grid in ln λ, on which a Doppler shift is a phase in Fourier space.

Each order is cut into segments of at most 4000 km/s, which all have the same number of points.
Velocities in this package are c ln(1 + v/c) in m/s, so that they add exactly.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT

_LONGEST = 4000e3  # m/s. An order of HARPS, over which one polynomial follows the continuum.
_PADDING = 300e3  # m/s without data, so that shifted lines do not wrap round a segment
_POINTS_PER_FWHM = 3  # of the LSF
_BROADEST = 800e3  # m/s. Waves longer than this are treated as continuum.
_FEWEST_PIXELS = 32
_LOWEST_SNR = 1.0  # of the continuum in a pixel. Dividing by a fainter one is unstable.
_FAINTEST_WINDOW = 0.25  # of a segment's highest S/N, which keeps the window's slope small
_WINDOW_SMOOTHING = 150e3  # m/s
_WEIGHT_TOLERANCE = 1.5  # Photon noise varies by this factor between a line and the continuum.
_LEAST_COVERAGE = 0.3  # of the pixels that the typical exposure has in a segment


class SegmentGrid(NamedTuple):
    """The wavelengths of the segments, in the barycentric frame.

    Attributes:
        order: (segments,), the order from which each segment is cut.
        first: (segments,), the ln λ of each segment's first point, in units of `step`.
        length: (segments,), the number of points that hold data, in the middle of the segment.
        step: The spacing of the points in ln λ.
        size: The number of points in a segment, with the padding.
        resolution: The resolving power.
        orders: The number of orders in the spectra, with those that have no segment.
    """

    order: np.ndarray
    first: np.ndarray
    length: np.ndarray
    step: float
    size: int
    resolution: float
    orders: int

    @property
    def pixel(self) -> float:
        """The spacing of the points in m/s."""
        return SPEED_OF_LIGHT * self.step

    @property
    def band(self) -> slice:
        """The Fourier modes that are fitted. The LSF passes under 3% of any finer mode."""
        lowest = math.ceil(self.size * self.pixel / _BROADEST)
        highest = min(int(self.size * self.step * self.resolution), self.size // 2)
        return slice(lowest, highest)

    @property
    def frequency(self) -> np.ndarray:
        """(modes,), the angular frequencies of `band` in radians per m/s."""
        return 2 * np.pi * fft.rfftfreq(self.size, self.pixel)[self.band]

    def log_wavelength(self) -> np.ndarray:
        """Return the (segments, points) ln λ."""
        return self.step * (self.first[:, None] + np.arange(self.size))

    def transform(self, values: np.ndarray) -> np.ndarray:
        """Return the (..., modes) Fourier amplitudes of (..., points) values."""
        return np.ascontiguousarray(fft.rfft(values, norm="ortho")[..., self.band])

    def inverse(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the (..., points) values of (..., modes) Fourier amplitudes."""
        full = np.zeros((*amplitudes.shape[:-1], self.size // 2 + 1), amplitudes.dtype)
        full[..., self.band] = amplitudes
        return fft.irfft(full, self.size, norm="ortho")

    def subset(self, chosen: np.ndarray) -> "SegmentGrid":
        """Return the grid of some of the segments."""
        return self._replace(
            order=self.order[chosen], first=self.first[chosen], length=self.length[chosen]
        )


class SegmentedSpectra(NamedTuple):
    """A series of normalised spectra on one grid.

    Attributes:
        lines: (segments, exposures, points), the flux divided by its continuum, minus 1.
        use: (segments, exposures, points). It is 0 for a masked point, 1 for a point with the
            usual noise, and in between for a noisier one.
        window: (segments, points), a smooth curve that follows the S/N. Multiplied by it, a
            segment has the same noise everywhere.
        weight: (segments, exposures), the inverse variance of `window * lines`, or 0.
        berv: (exposures,), m/s.
    """

    grid: SegmentGrid
    lines: np.ndarray
    use: np.ndarray
    window: np.ndarray
    weight: np.ndarray
    berv: np.ndarray

    def subset(self, chosen: np.ndarray) -> "SegmentedSpectra":
        """Return some of the segments."""
        return self._replace(
            grid=self.grid.subset(chosen),
            lines=self.lines[chosen],
            use=self.use[chosen],
            window=self.window[chosen],
            weight=self.weight[chosen],
        )


def make_grid(examples: Sequence[Pixels], resolution: float) -> SegmentGrid:
    """Return a grid that covers the orders of a few exposures."""
    pixel = float(np.median(np.diff(examples[0].log_wavelength)[examples[0].good[:, 1:]]))
    step = max(pixel, 1 / (_POINTS_PER_FWHM * resolution))
    longest = _LONGEST / SPEED_OF_LIGHT / step
    segments = []
    for order in range(len(examples[0].flux)):
        rows = [each.log_wavelength[order, each.good[order]] for each in examples]
        ends = [row[[0, -1]] for row in rows if len(row) >= _FEWEST_PIXELS]
        if ends:
            start, stop = np.median(ends, axis=0) / step
            cuts = np.linspace(start, stop, math.ceil((stop - start) / longest) + 1).astype(int)
            segments += [(order, a, b - a) for a, b in pairwise(cuts)]
    orders, starts, lengths = np.array(segments, int).reshape(-1, 3).T
    padding = int(_PADDING / SPEED_OF_LIGHT / step)
    size = 2 * fft.next_fast_len(int(lengths.max(initial=0) + padding) // 2 + 1, real=True)
    return SegmentGrid(
        order=orders,
        first=starts - (size - lengths) // 2,
        length=lengths,
        step=step,
        size=size,
        resolution=resolution,
        orders=len(examples[0].flux),
    )


def resample(grid: SegmentGrid, pixels: Pixels, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return one exposure's (segments, points) normalised lines, and their inverse variance.

    Each segment is divided by a polynomial of the given degree, and rebinned with its flux
    conserved.
    """
    lines, weight = np.zeros((2, len(grid.order), grid.size), np.float32)
    for segment, order in enumerate(grid.order):
        start = (grid.size - grid.length[segment]) // 2
        points = np.s_[start : start + grid.length[segment]]
        edges = grid.step * (grid.first[segment] - 0.5 + np.arange(points.start, points.stop + 1))
        low, high = pixels.log_wavelength[order].searchsorted(edges[[0, -1]])
        near = np.s_[order, max(low - 4, 0) : high + 4]
        piece = Pixels(*(values[near] for values in pixels[:4]))
        if piece.good.sum() >= _FEWEST_PIXELS:
            values, variance, good = _normalised(piece, degree)
            if good.sum() >= _FEWEST_PIXELS:
                lines[segment, points], weight[segment, points] = _rebinned(
                    Pixels(piece.log_wavelength, values, np.sqrt(variance), good), edges
                )
    return lines, weight


def _normalised(piece: Pixels, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return flux / continuum − 1, its variance, and the pixels that are good and no spike."""
    good, position = piece.good, piece.log_wavelength
    unit = np.median(piece.error[good])
    flux, error = piece.flux.astype(float) / unit, piece.error.astype(float) / unit
    first, last = position[good][[0, -1]]
    # A short piece gets a lower degree, or its continuum would follow the lines.
    degree = min(degree, 1 + int((last - first) * SPEED_OF_LIGHT / 300e3))
    basis = np.polynomial.legendre.legvander(2 * (position - first) / (last - first) - 1, degree)
    # Pixels are weighted equally, since weights that follow the flux would favour the lines.
    kept = good & (error < 10)
    for _ in range(2):
        normal = basis[kept].T @ basis[kept] + 1e-9 * np.eye(degree + 1)
        continuum = basis @ np.linalg.solve(normal, flux[kept] @ basis[kept])
        # No line is deeper than the continuum, and a pixel that far above it is a cosmic ray.
        kept = kept & (np.abs(flux - continuum) < np.abs(continuum) + 5 * error)
    good = kept & (continuum > _LOWEST_SNR * error)
    continuum = np.where(good, continuum, 1)
    return flux / continuum - 1, (error / continuum) ** 2, good


def _rebinned(piece: Pixels, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean flux between edges in ln λ, and its inverse variance."""
    index, good = np.arange(len(piece.flux)), piece.good.copy()
    spacing = np.gradient(piece.log_wavelength)
    good &= spacing < 1.4 * np.median(spacing)  # Some files omit their bad pixels.
    good[:2] = good[-2:] = False
    filled = np.interp(index, index[piece.good], piece.flux[piece.good])
    position = np.interp(edges, piece.log_wavelength, index) + 0.5
    cumulative = np.concatenate([[0], np.cumsum(filled)])
    total = ndimage.map_coordinates(cumulative, position[None], order=3, mode="nearest")
    width = np.diff(position)
    centre = position[:-1] + width / 2 - 0.5
    is_clear = np.interp(centre, index, good.astype(float)) > 0.999
    weight = is_clear * width / np.interp(centre, index, piece.error**2)
    return is_clear * np.diff(total) / np.maximum(width, 1e-3), weight


def stack(
    grid: SegmentGrid, resampled: Sequence[tuple[np.ndarray, np.ndarray]], berv: np.ndarray
) -> SegmentedSpectra:
    """Combine exposures from `resample` into a series. Segments without data are dropped."""
    weight = np.stack([each[1] for each in resampled], axis=1)
    coverage = (weight > 0).mean(axis=2)
    typical = np.median(coverage, axis=1, keepdims=True)
    filled = np.flatnonzero(typical[:, 0] * grid.size >= _FEWEST_PIXELS)
    weight = weight[filled] * (coverage >= _LEAST_COVERAGE * typical)[filled, :, None]
    window = _window(weight, _WINDOW_SMOOTHING / grid.pixel)
    weight /= window[:, None] ** 2
    level = np.zeros(weight.shape[:2])
    for where in np.ndindex(level.shape):
        if (known := weight[where][weight[where] > 0]).size:
            level[where] = np.median(known[::4])
    weight *= (_WEIGHT_TOLERANCE / np.where(level > 0, level, np.inf))[..., None]
    lines = np.stack([each[0][filled] for each in resampled], axis=1)
    return SegmentedSpectra(grid.subset(filled), lines, np.minimum(weight, 1), window, level, berv)


def _window(weight: np.ndarray, smoothing: float) -> np.ndarray:
    """Return the smoothed square root of the mean weight, with a maximum of 1 in each segment."""
    total, count = (
        ndimage.gaussian_filter1d(values.sum(axis=1, dtype=float), smoothing, mode="wrap")
        for values in (weight, weight > 0)
    )
    window = np.sqrt(total / np.maximum(count, 1e-3))
    window = np.maximum(window / window.max(axis=1, keepdims=True, initial=0), _FAINTEST_WINDOW)
    return ndimage.gaussian_filter1d(window, smoothing / 3, mode="wrap").astype(np.float32)


def hat_functions(position: np.ndarray, count: int) -> np.ndarray:
    """Return (len(position), count) triangles that span the positions, and add up to 1."""
    scaled = (position - position[0]) / (position[-1] - position[0]) * (count - 1)
    return np.maximum(1 - np.abs(scaled[:, None] - np.arange(count)), 0).astype(np.float32)
