"""The shipped tables of optical depth, from HITRAN2020 (Gordon et al. 2022, JQSRT 277, 107949).

There are eight: water for 1 mm, then O2, CO2 and CH4 for the air above a site at
`REFERENCE_PRESSURE`. Each comes with its lines as broadened and shifted under three surface
pressures, and once more under the middle one in warmer air.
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
# Depths are stored to 0.2% of themselves, or of this if they are smaller.
_FAINT, _QUANTUM = 2e-4, 0.002


class Depths(NamedTuple):
    """A stretch of the tables. `first` is ln λ at which the first block's inner part begins."""

    first: float
    blocks: Float[np.ndarray, "8 blocks points"]

    def position(self, log_wavelength: np.ndarray) -> np.ndarray:
        """In points from `first`."""
        return (log_wavelength - self.first) / STEP


def encode(depths: np.ndarray) -> np.ndarray:
    """(8, points) depths as the low and high bytes of small differences, which compress well."""
    levels = np.round(np.arcsinh(depths / _FAINT) / _QUANTUM).astype("<i2")
    steps = np.diff(levels, prepend=np.int16(0)) + np.int16(128)
    return np.ascontiguousarray(np.moveaxis(steps[..., None].view(np.uint8), -1, 0))


def _levels(stored: np.ndarray) -> np.ndarray:
    steps = stored[0] + (stored[1].astype(np.int16) << 8) - np.int16(128)
    return steps.cumsum(axis=1, dtype=np.int16)


def depths_between(low: float, high: float) -> Depths | None:
    """The tables from one ln λ to another, or None if they lie elsewhere."""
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
