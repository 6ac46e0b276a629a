"""The ranges that are masked in the star's frame: activity lines, and `--mask-ranges`."""

import re
from pathlib import Path

import numpy as np

from ..spectra.air import air_to_vacuum
from ..support.errors import InputError
from ..support.settings import Settings
from ..support.text_table import number, read_table
from . import intervals

# Table 1 of Silva et al. (2022): centre and full width, Å in air.
ACTIVITY_LINES = {
    "Ca II K": (3933.66, 0.6),
    "Ca II H": (3968.47, 0.4),
    "H epsilon": (3970.075, 0.6),
    "H delta": (4101.734, 1.4),
    "H gamma": (4340.472, 2.0),
    "H beta": (4861.35, 1.8),
    "Na I D2": (5889.96, 1.4),
    "Na I D1": (5895.93, 0.9),
    "H alpha": (6562.808, 2.0),
    "Ca I": (6572.795, 1.8),
}
# The chromospheric lines beyond the paper's range, about as wide in velocity as those above.
INFRARED_ACTIVITY_LINES = {
    "Ca II 8498": (8498.023, 2.0),
    "Ca II 8542": (8542.091, 2.0),
    "Ca II 8662": (8662.141, 2.0),
    "Pa delta": (10049.37, 3.0),
    "He I 10830": (10829.9, 3.0),
    "Pa gamma": (10938.09, 3.3),
    "Pa beta": (12818.08, 3.9),
}
_PLAUSIBLE = (2000.0, 60_000.0)  # Å


def stellar_ranges(settings: Settings, *, infrared: bool = True) -> np.ndarray:
    """Return the masked ranges in ln λ, with λ in Å in vacuum.

    Set `infrared` to False for a template of format version 1, which did not mask those lines.
    """
    known = ACTIVITY_LINES | (INFRARED_ACTIVITY_LINES if infrared else {})
    lines = known.values() if settings.mask_activity_lines else []
    ranges = [(centre - width / 2, centre + width / 2) for centre, width in lines]
    for entry in settings.mask_ranges:
        ranges += _read_ranges(entry)
    return intervals.union(np.log(air_to_vacuum(np.reshape(ranges, (-1, 2)))))


def _read_ranges(entry: str) -> list[tuple[float, float]]:
    """Return the ranges (Å in air) of one entry of `--mask-ranges`: a range, or a file of them."""
    if typed := re.fullmatch(r"\s*([\d.]+)\s*[-:,]\s*([\d.]+)\s*", entry):
        return [_checked_range(list(typed.groups()), f"--mask-ranges {entry}")]
    if not Path(entry).is_file():
        raise InputError(
            f"--mask-ranges {entry}: this is neither a wavelength range nor an existing file. "
            "Give a range in Å, such as 5000:5010, or a file with one range on each line."
        )
    _, rows = read_table(entry, numbers=2)
    return [_checked_range(row.cells, f"{entry}, line {row.line}") for row in rows]


def _checked_range(cells: list[str], where: str) -> tuple[float, float]:
    values = [value for cell in cells if (value := number(cell)) is not None]
    if len(values) != 2 or not _PLAUSIBLE[0] < values[0] < values[1] < _PLAUSIBLE[1]:
        raise InputError(
            f"{where}: {' '.join(cells)!r} is not a wavelength range. Give a start and a larger "
            f"end, between {_PLAUSIBLE[0]:.0f} and {_PLAUSIBLE[1]:.0f} Å, without thousands "
            "separators."
        )
    return values[0], values[1]
