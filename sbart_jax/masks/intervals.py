"""Sets of wavelength ranges, held as sorted (n, 2) arrays of ln λ that do not overlap."""

import numpy as np

EMPTY = np.empty((0, 2))


def union(*sets: np.ndarray) -> np.ndarray:
    """Return the union of some sets of ranges, which may overlap and need not be sorted."""
    ranges = np.concatenate(sets)
    if not len(ranges):
        return EMPTY
    ranges = ranges[np.argsort(ranges[:, 0])]
    reach = np.maximum.accumulate(ranges[:, 1])
    opens = np.r_[True, ranges[1:, 0] > reach[:-1]]
    return np.column_stack([ranges[opens, 0], reach[np.r_[opens[1:], True]]])


def widen(ranges: np.ndarray, by: float) -> np.ndarray:
    """Return the ranges widened on each side by `by` in ln λ."""
    return union(ranges + np.array([-by, by]))


def where(grid: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """Return the ranges that a grid's flagged points cover, up to the next point on each side."""
    changes = np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2)
    return union(grid[np.clip(changes - [1, 0], 0, len(grid) - 1)])


def outside(ranges: np.ndarray, log_wavelength: np.ndarray) -> np.ndarray:
    """Return whether each of the (orders, pixels) ascending wavelengths is outside every range."""
    clear = np.ones(log_wavelength.shape, bool)
    firsts = np.searchsorted(ranges[:, 1], log_wavelength[:, 0])
    lasts = np.searchsorted(ranges[:, 0], log_wavelength[:, -1])
    for order in np.flatnonzero(lasts > firsts):
        row = log_wavelength[order]
        edges = row.searchsorted(ranges[firsts[order] : lasts[order]].ravel())
        runs = np.diff(edges, prepend=0, append=len(row))
        clear[order] = np.repeat(np.arange(len(runs)) % 2 == 0, runs)
    return clear
