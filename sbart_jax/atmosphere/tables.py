"""The shipped tables of optical depth, from HITRAN2020 (Gordon et al. 2022, JQSRT 277, 107949).

There are eight tables. Four are for 1 mm of precipitable water vapour (PWV), and four for the O2,
CO2 and CH4 above a site at `REFERENCE_PRESSURE`. In each set, three tables have the lines broadened
and shifted by three surface pressures. The fourth has the middle pressure and warmer air.
"""

import math
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.absorption import BLOCK, MARGIN, SPACING, STRIDE
from ..support.constants import SPEED_OF_LIGHT

PATH = Path(__file__).parent / "data" / "optical_depth.npz"
FIRST, STEP = math.log(3800.0), SPACING / SPEED_OF_LIGHT  # ln λ, Å in vacuum
PIECE, PIECES = 64 * STRIDE, 38  # points that are stored together; they reach 1803 nm
LAST = FIRST + STEP * PIECE * PIECES
REFERENCE_PRESSURE = 0.77  # atm
PRESSURE_STEP = 0.25  # in ln P
WARMING = 10.0  # K
# A depth is stored to 0.2% of its value, or to 0.2% of `_FAINT` if that is larger.
_FAINT, _QUANTUM = 2e-4, 0.002


class Depths(NamedTuple):
    """The optical depths over a range of wavelength, in overlapping blocks.

    `first` is the ln λ at which the inner part of the first block begins.
    """

    first: float
    blocks: Float[np.ndarray, "8 blocks points"]

    def position(self, log_wavelength: np.ndarray) -> np.ndarray:
        """Return the position of each ln λ on the grid, in points from `first`."""
        return (log_wavelength - self.first) / STEP


def encode(depths: np.ndarray) -> np.ndarray:
    """Encode (8, points) depths as the low and high bytes of differences, which compress well."""
    levels = np.round(np.arcsinh(depths / _FAINT) / _QUANTUM).astype("<i2")
    steps = np.diff(levels, prepend=np.int16(0)) + np.int16(128)
    return np.ascontiguousarray(np.moveaxis(steps[..., None].view(np.uint8), -1, 0))


def _levels(stored: np.ndarray) -> np.ndarray:
    """Return the quantised depths from the bytes that `encode` made."""
    steps = stored[0] + (stored[1].astype(np.int16) << 8) - np.int16(128)
    return steps.cumsum(axis=1, dtype=np.int16)


def depths_between(low: float, high: float) -> Depths | None:
    """Return the tables between two ln λ, or None if they cover none of that range."""
    first, last = (math.floor((end - FIRST) / STEP / PIECE) for end in (low, high))
    pieces = range(max(first, 0), min(last + 1, PIECES))
    return _read(pieces) if pieces else None


@lru_cache(maxsize=1)
def _read(pieces: range) -> Depths:
    with np.load(PATH) as stored:
        levels = np.concatenate(
            [np.zeros((8, MARGIN), np.int16)]
            + [_levels(stored[str(piece)]) for piece in pieces]
            + [np.zeros((8, MARGIN), np.int16)],
            axis=1,
        )
    values = (_FAINT * np.sinh(_QUANTUM * np.arange(levels.max() + 1))).astype(np.float32)
    blocks = np.lib.stride_tricks.sliding_window_view(levels, BLOCK, axis=1)[:, ::STRIDE]
    return Depths(FIRST + STEP * PIECE * pieces[0], values.take(blocks))
