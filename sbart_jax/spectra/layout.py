"""One shape for an era whose spectra differ in length, start, step or number of orders.

Nothing is resampled: pixels are dealt into rows, and the rest of each row has no weight.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from .exposure import Exposure, Source
from .formats.fits import MAX_PIXELS

PIECE = 4096  # points, as in an order of HARPS
_LONGEST_ORDER = 3 * PIECE  # The widest detectors have 9,216 pixels.
_SLACK = 0.98  # of a piece is filled, since steps differ a little among exposures
_SAMPLED = 12  # exposures, whose wavelengths settle the rows
_MOST_LOST = 0.1  # of an exposure's pixels. More is another setting of the spectrograph.


class Layout(NamedTuple):
    """
    Attributes:
        starts: Å, of each row. Empty if every exposure has these rows already.
    """

    shape: tuple[int, int]
    starts: tuple[float, ...] = ()


def common_layout(sources: Sequence[Source]) -> Layout:
    orders, pixels = np.max([source.shape for source in sources], axis=0).tolist()
    if orders == 1 and pixels > _LONGEST_ORDER:
        if rows := [row[0][np.isfinite(row[0])] for row in _wavelengths(sources)]:
            return _pieces(rows)
    elif any(source.shape[0] != orders for source in sources):
        for wavelength in _wavelengths([s for s in sources if s.shape[0] == orders]):
            return Layout((orders, pixels), tuple(_starts(wavelength).tolist()))
    return Layout((orders, pixels))


def laid_out(source: Source, layout: Layout) -> Source:
    if source.shape == layout.shape:
        return source
    return replace(source, shape=layout.shape, load=partial(_load, source.load, layout))


def _load(load: Callable[[], Exposure], layout: Layout) -> Exposure:
    return arranged(load(), layout)


def arranged(exposure: Exposure, layout: Layout) -> Exposure:
    """The same pixels, in the layout's shape."""
    if exposure.flux.shape == layout.shape:
        return exposure
    wavelength, (orders, pixels) = exposure.wavelength, layout.shape
    parts: list[tuple[int, int, slice]]  # to which row, from which, and which of its pixels
    if len(wavelength) == orders:
        parts = [(row, row, slice(None)) for row in range(orders)]
    elif not layout.starts:
        raise InputError(f"it has {len(wavelength)} orders, and its template {orders}")
    elif len(wavelength) == 1:
        # By rank, so that a stray wavelength does not move a cut.
        known = np.flatnonzero(np.isfinite(wavelength[0]))
        ranks = np.searchsorted(np.sort(wavelength[0, known]), layout.starts)
        cuts = [*np.append(known, wavelength.size)[ranks].tolist(), wavelength.size]
        parts = [(row, 0, slice(*cuts[row : row + 2])) for row in range(orders)]
    else:
        from scipy.optimize import linear_sum_assignment

        apart = np.subtract.outer(layout.starts, _starts(wavelength))
        pairs = zip(*linear_sum_assignment(apart**2), strict=True)
        parts = [(to, row, slice(None)) for to, row in pairs]

    def dealt(values: np.ndarray) -> np.ndarray:
        rows = np.full(layout.shape, np.nan, np.result_type(values, np.float32))
        for to, row, span in parts:
            part = values[row, span][:pixels]
            rows[to, : len(part)] = part
        return rows

    flux = dealt(exposure.flux)
    if (kept := np.isfinite(flux).sum()) < (1 - _MOST_LOST) * np.isfinite(exposure.flux).sum():
        raise InputError(
            f"only {kept} of its {np.isfinite(exposure.flux).sum()} pixels fit its era's rows. If "
            "its range or its step is another, give it another name as `instrument`"
        )
    return replace(
        exposure, wavelength=dealt(wavelength), flux=flux, error=dealt(exposure.error),
        blaze=None if exposure.blaze is None else dealt(exposure.blaze),
    )  # fmt: skip


def _wavelengths(sources: Sequence[Source]) -> Iterator[np.ndarray]:
    """Of a few exposures, from the longest to the shortest. The run reports those that fail."""
    by_length = sorted(sources, key=lambda source: -source.shape[1])
    for source in by_length[:: math.ceil(len(sources) / _SAMPLED)]:
        with suppress(InputError):
            if np.isfinite(wavelength := source.load().wavelength).sum() > 1:
                yield wavelength


def _starts(wavelength: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.fmin.reduce(wavelength, axis=1))


def _pieces(rows: list[np.ndarray]) -> Layout:
    """Equal pieces of the range of all, in which the finest of their steps has room."""
    rows = [np.sort(row) for row in rows]
    marks = np.unique(np.concatenate([np.append(row[::64], row[-1]) for row in rows]))
    ranks = [np.interp(marks, row, np.arange(len(row))) for row in rows]
    needed = np.concatenate([[0], np.diff(ranks).max(axis=0).cumsum()])
    count = min(max(math.ceil(needed[-1] / (_SLACK * PIECE)), 1), MAX_PIXELS // PIECE)
    starts = np.interp(needed[-1] * np.arange(count) / count, needed, marks)
    return Layout((count, PIECE), tuple(starts.tolist()))
