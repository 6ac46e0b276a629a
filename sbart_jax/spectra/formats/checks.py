"""Check a spectrum that a user supplies against itself, and its header for a gas cell."""

import math
import re

import numpy as np

from ...support.findings import Finding, warning
from ..noise import measured_errors
from .fits import Header

# What a column of uncertainties may hold, and how a message names that.
ERROR_TYPES = {
    "error": "the standard deviation",
    "variance": "the variance",
    "ivar": "the inverse variance",
    "snr": "the S/N",
}
_BLOCK = 256  # pixels over which the stated and the measured noise are compared
_MOST_ORDERS, _MOST_PIXELS = 8, 2**15  # of an exposure and of an order, which are plenty
# In ln σ. Resampling, or lines at high S/N, make the measured noise wrong by up to a factor of two.
_LEVEL_SCATTER, _SHAPE_SCATTER = 0.5, 0.05
_WORST_LEVEL = 6.0  # in units of that scatter. Beyond it the errors are just in another unit.
_INDEPENDENT_BLOCKS = 20  # at most, because the misfits of neighbouring blocks are correlated
_DECISIVE = 16.0  # Δχ², or 4σ
# Where two orders interleave, a fifth of the steps are under a quarter of both their neighbours.
_TINY_STEP, _FEWEST_TINY_STEPS, _TINY_STEP_FRACTION = 0.25, 20, 0.002
# The keywords with which pipelines record that a cell is in the beam.
_CELL_KEYWORDS = {
    "IODINE": "an iodine cell",  # Tautenburg
    "IODIN": "an iodine cell",  # HIRES
    "IODCELL": "an iodine cell",  # CHIRON
    "ICELNAM": "an iodine cell",  # APF
    "GASCELL": "a gas cell",  # iSHELL
}
_IN_BEAM = ("in", "t", "true", "used", "yes", "on")
IODINE_RANGE = (5000, 6300)  # Å


def as_errors(error_type: str, values: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Convert a column of one of the `ERROR_TYPES` to standard deviations."""
    with np.errstate(all="ignore"):
        if error_type == "variance":
            return np.sqrt(values)
        if error_type == "ivar":
            return np.sqrt(1 / values)
        if error_type == "snr":
            return np.abs(flux / values)
    return values


def likely_error_type(
    wavelength: np.ndarray, flux: np.ndarray, values: np.ndarray, resolution: float, stated: str
) -> str:
    """Return which of the `ERROR_TYPES` a column holds. The arrays are (orders, pixels).

    Each reading is compared with the noise measured in the flux, both in its level and in how it
    varies along the spectrum. The `stated` type is kept unless another is decisively better.
    """
    middle = max(flux.shape[1] - _MOST_PIXELS, 0) // 2
    sample = np.s_[:: math.ceil(len(flux) / _MOST_ORDERS), middle : middle + _MOST_PIXELS]
    flux, values = flux[sample], values[sample]
    noise = measured_errors(wavelength[sample], flux, resolution)
    usable = (noise > 0) & (values > 0) & (values < np.inf) & (flux > 0)
    blocks = usable.sum() // _BLOCK
    if not blocks:
        return stated
    misfits = {}
    for error_type in ERROR_TYPES:
        ratio = as_errors(error_type, values[usable].astype(float), flux[usable]) / noise[usable]
        residuals = np.median(np.log(ratio[: blocks * _BLOCK]).reshape(blocks, -1), axis=1)
        level = np.median(residuals)
        scatter = math.hypot(1.4826 * np.median(np.abs(residuals - level)), _SHAPE_SCATTER)
        misfits[error_type] = min(abs(level) / _LEVEL_SCATTER, _WORST_LEVEL) ** 2
        misfits[error_type] += 2 * min(blocks - 1, _INDEPENDENT_BLOCKS) * math.log(scatter)
    best = min(misfits, key=misfits.__getitem__)
    return best if misfits[stated] - misfits[best] > _DECISIVE else stated


def check_interleaving(wavelength: np.ndarray) -> list[Finding]:
    """Warn if a spectrum of one row is made of overlapping orders, sorted by wavelength."""
    if len(wavelength) > 1:
        return []
    steps = np.abs(np.diff(wavelength[np.isfinite(wavelength)]))
    tiny = steps[1:-1] < _TINY_STEP * np.minimum(steps[:-2], steps[2:])
    if tiny.sum() < max(_FEWEST_TINY_STEPS, _TINY_STEP_FRACTION * len(steps)):
        return []
    return [
        warning(
            "interleaved_orders",
            "The pixels of overlapping echelle orders are interleaved, as after sorting by "
            "wavelength. The flux then jumps between two orders, which can shift the RVs by "
            "several m/s.",
            action="The spectra were used as they are.",
            advice="Write the orders one after the other without sorting them, and run again.",
        )
    ]


def gas_cell(header: Header) -> str:
    """Name the absorption cell that a header says was in the beam, or return ""."""
    for key, cell in _CELL_KEYWORDS.items():
        if header.text(key).lower() in _IN_BEAM:
            return cell
    for slide in ("ESO INS OPTI1", "ESO INS OPTI4"):  # UVES and HARPS
        position = header.text(f"{slide} NAME", f"{slide} ID")
        if header.text(f"{slide} TYPE") == "I2CELL" and position not in ("", "OUT", "NONE"):
            return "an iodine cell"
    technique = header.text("ESO DPR TECH", "ESO PRO TECH")
    if header.text("ESO INS OPTI4 ID") == "IN" or re.search("ABSORPTION-CELL", technique):
        return "an iodine cell"
    return ""


def gas_cell_warning(summary: str, cell: str) -> Finding:
    """Return the warning about a gas cell. `summary` says how the cell was found."""
    wavelengths = "START:END"
    if "iodine" in cell:
        wavelengths = "{}:{}".format(*IODINE_RANGE)
    return warning(
        "gas_cell",
        f"{summary} The cell's lines are not modelled, and can make the RVs wrong by km/s.",
        action="Those lines were not masked.",
        advice="Use a program that models the cell, such as viper, or exclude the cell's "
        f"wavelengths with --mask-ranges {wavelengths}.",
    )


def check_gas_cell(header: Header | None) -> list[Finding]:
    """Warn if a header says that the spectrum was taken through an absorption cell."""
    cell = gas_cell(header) if header else ""
    if not cell:
        return []
    return [gas_cell_warning(f"The headers say that spectra were taken through {cell}.", cell)]
