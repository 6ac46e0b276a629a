"""Arrange the spectra of an era in one array shape, so that a row always holds the same order.

Spectra may differ in length, first wavelength, step, and the number and sequence of their orders.
Nothing is resampled. Pixels are copied into rows, and the rest of each row is NaN.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from .exposure import Exposure, Source
from .formats.fits import MAX_PIXELS

PIECE = 4096  # points in each piece of a merged spectrum, as in an order of HARPS
_LONGEST_ORDER = 3 * PIECE  # The widest detectors have 9,216 pixels.
_FILLED = 0.98  # fraction of a piece, which leaves room for steps that differ among exposures
_SAMPLED_MERGED, _SAMPLED_ECHELLE = 12, 3  # exposures whose wavelengths define the rows
_MOST_LOST = 0.1  # fraction of the pixels. A larger loss means another setting of the spectrograph.
# In lengths of an order. Neighbouring orders begin at least 0.3 apart, and BERV moves one by 0.02.
_SAME_ORDER = 0.1


class Layout(NamedTuple):
    """The rows of an era.

    Attributes:
        shape: (orders, pixels).
        starts: The first wavelength of each row in Å, or 0 for an empty row. It is empty for a
            format whose rows are fixed.
    """

    shape: tuple[int, int]
    starts: tuple[float, ...] = ()


def common_layout(sources: Sequence[Source]) -> Layout:
    """Choose rows that fit all these exposures, from the wavelengths of a few of them."""
    orders, pixels = np.max([source.shape for source in sources], axis=0).tolist()
    if orders > 1:
        complete = [source for source in sources if source.shape[0] == orders]
        samples = [_order_ranges(each)[0] for each in _wavelengths(complete, _SAMPLED_ECHELLE)]
        if samples:
            typical = min(samples, key=lambda starts: np.abs(starts - samples).sum())
            return Layout((orders, pixels), tuple(typical.tolist()))
    elif pixels > _LONGEST_ORDER:
        grids = [each[np.isfinite(each)] for each in _wavelengths(sources, _SAMPLED_MERGED)]
        if grids:
            return _equal_pieces(grids)
    return Layout((orders, pixels))


def laid_out(source: Source, layout: Layout) -> Source:
    """Return a source that loads its exposure in the layout's rows."""
    if source.shape == layout.shape and not layout.starts:
        return source
    return replace(source, shape=layout.shape, load=partial(_load, source.load, layout))


def _load(load: Callable[[], Exposure], layout: Layout) -> Exposure:
    return arranged(load(), layout)


def arranged(exposure: Exposure, layout: Layout) -> Exposure:
    """Return the exposure with its pixels in the layout's rows."""
    wavelength, (orders, pixels) = exposure.wavelength, layout.shape
    if len(wavelength) == 1 and layout.starts and wavelength.shape != layout.shape:
        arrange = partial(cut_merged, edges=_edges(wavelength[0], layout.starts), pixels=pixels)
    else:
        rows = _matching_rows(wavelength, layout)
        if wavelength.shape == layout.shape and rows == {row: row for row in range(orders)}:
            return exposure
        arrange = partial(_move_orders, rows=rows, shape=layout.shape)
    flux = arrange(exposure.flux)
    kept, total = np.isfinite(flux).sum(), np.isfinite(exposure.flux).sum()
    if kept < (1 - _MOST_LOST) * total:
        raise InputError(
            f"only {kept} of the {total} pixels fit the wavelength ranges of the other spectra. If "
            "this spectrum was taken in another setting, give it another `instrument` name."
        )
    return replace(
        exposure,
        wavelength=arrange(wavelength),
        flux=flux,
        error=arrange(exposure.error),
        blaze=None if exposure.blaze is None else arrange(exposure.blaze),
    )


def cut_merged(values: np.ndarray, edges: Sequence[int], pixels: int) -> np.ndarray:
    """Cut a merged spectrum at these indices into a (len(edges) − 1, pixels) array.

    Edges may lie beyond either end of the spectrum. The points that it lacks are NaN.
    """
    values = values.ravel()
    pieces = np.full((len(edges) - 1, pixels), np.nan, np.result_type(values, np.float32))
    for piece, (first, end) in zip(pieces, pairwise(edges), strict=True):
        target = piece[max(-first, 0) :]
        points = values[max(first, 0) : max(end, 0)][: len(target)]
        target[: len(points)] = points
    return pieces


def _edges(wavelength: np.ndarray, starts: Sequence[float]) -> list[int]:
    """Find the index of each start by rank, so that a stray wavelength cannot move a cut."""
    known = np.flatnonzero(np.isfinite(wavelength))
    ranks = np.searchsorted(np.sort(wavelength[known]), starts)
    return [*np.append(known, len(wavelength))[ranks].tolist(), len(wavelength)]


def _move_orders(values: np.ndarray, rows: dict[int, int], shape: tuple[int, int]) -> np.ndarray:
    moved = np.full(shape, np.nan, np.result_type(values, np.float32))
    for order, row in rows.items():
        moved[row, : values.shape[1]] = values[order, : shape[1]]
    return moved


def _matching_rows(wavelength: np.ndarray, layout: Layout) -> dict[int, int]:
    """Map each order to the row that covers its wavelengths. An order may have no row."""
    orders, rows = len(wavelength), layout.shape[0]
    unmoved = {order: order for order in range(orders)}
    if not layout.starts:
        if orders != rows:
            raise InputError(
                f"the spectrum has {orders} orders, but the template has {rows}. "
                "Build a new template from spectra like this one."
            )
        return unmoved
    starts, lengths = _order_ranges(wavelength)
    lengths = np.maximum(lengths, max(np.median(lengths), 1e-6))
    distance = np.minimum(np.abs(np.subtract.outer(starts, layout.starts)) / lengths[:, None], 1)
    if orders == rows and (distance.diagonal() < _SAME_ORDER).all():
        return unmoved

    from scipy.optimize import linear_sum_assignment

    # The cost saturates, so one order without a row is cheaper than a shift of all by one row.
    # Ties, as between the slices of one order, keep their sequence.
    cost = distance**2 / (distance**2 + _SAME_ORDER**2) - 1e-9 * np.eye(orders, rows)
    return {
        int(order): int(row)
        for order, row in zip(*linear_sum_assignment(cost), strict=True)
        if distance[order, row] < 1 or not layout.starts[row]
    }


def _order_ranges(wavelength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the approximate start and length of each order in Å, or 0 for an empty order."""
    starts, lengths = np.zeros((2, len(wavelength)))
    for order, row in enumerate(wavelength[:, :: max(wavelength.shape[1] // 256, 1)]):
        known = np.sort(row[(row > 0) & (row < np.inf)])
        if len(known):
            stray = len(known) // 100  # Masked pixels may hold any wavelength.
            starts[order], lengths[order] = known[stray], known[-1 - stray] - known[stray]
    return starts, lengths


def _wavelengths(sources: Sequence[Source], count: int) -> Iterator[np.ndarray]:
    """Load about `count` exposures, the longest first. The run reports those that fail."""
    by_length = sorted(sources, key=lambda source: -source.shape[1])
    for source in by_length[:: math.ceil(len(sources) / count)]:
        with suppress(InputError):
            wavelength = source.load().wavelength
            if np.isfinite(wavelength).sum() > 1:
                yield wavelength


def _equal_pieces(grids: list[np.ndarray]) -> Layout:
    """Divide the range of all the grids into equal pieces, with room for the finest step."""
    grids = [np.sort(grid) for grid in grids]
    marks = np.unique(np.concatenate([np.append(grid[::64], grid[-1]) for grid in grids]))
    ranks = [np.interp(marks, grid, np.arange(len(grid))) for grid in grids]
    needed = np.concatenate([[0], np.diff(ranks).max(axis=0).cumsum()])
    count = min(max(math.ceil(needed[-1] / (_FILLED * PIECE)), 1), MAX_PIXELS // PIECE)
    starts = np.interp(needed[-1] * np.arange(count) / count, needed, marks)
    return Layout((count, PIECE), tuple(starts.tolist()))
