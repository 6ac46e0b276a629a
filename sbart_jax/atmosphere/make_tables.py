"""Compute the shipped tables of optical depth, line by line.

    python -m sbart_jax.atmosphere.make_tables FOLDER

FOLDER holds the HITRAN lists that `SOURCES` names, with the lines in HDU 1 and the partition sums
in HDU 2. The lists overlap, so each serves a range of its own.
"""

import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from scipy import constants
from scipy.special import voigt_profile

from . import tables

_AIR = tables.REFERENCE_PRESSURE * constants.atm / constants.g / (28.96 * constants.u) / 1e4


class Gas(NamedTuple):
    """Molecules/cm², mass in u, and how many times faster than air it thins out with height."""

    column: float
    mass: float
    thinning: float = 1.0


GASES = {
    "H2O": Gas(0.1 / 18.015 * constants.Avogadro, 18.0, 4.0),
    "O2": Gas(0.2095 * _AIR, 32.0),
    "CO2": Gas(410e-6 * _AIR, 44.0),
    "CH4": Gas(1.8e-6 * _AIR, 16.0),
}
# File, gas, and the range in nm.
SOURCES = (
    ("hitran2020_H2O.fits", "H2O", 0, 800),
    ("hitran_red_H2O.fits", "H2O", 800, 900),
    ("hitran2020_nir_H2O.fits", "H2O", 900, 1810),
    ("hitran2020_O2.fits", "O2", 0, 800),
    ("hitran_red_O2.fits", "O2", 800, 900),
    ("hitran2020_nir_O2.fits", "O2", 900, 1810),
    ("hitran2020_nir_CO2.fits", "CO2", 900, 1810),
    ("hitran2020_nir_CH4.fits", "CH4", 900, 1810),
)
SURFACE_TEMPERATURE = 282.0  # K
LAYERS = 6  # of equal column
_CORE = 30  # points on each side that get a Voigt profile in each layer
_WING = 25.0  # cm⁻¹
_NEGLIGIBLE = 2e-7  # optical depth at which a weak line's wings end sooner
_SECOND_RADIATION = 100 * constants.h * constants.c / constants.k  # cm K
_HITRAN_TEMPERATURE = 296.0
_WAVENUMBER = 1e8 * np.exp(-tables.FIRST - tables.STEP * np.arange(tables.PIECE * tables.PIECES))


def optical_depth(
    lines: np.ndarray, partition: np.ndarray, gas: Gas, surface_pressure: float, warming: float
) -> np.ndarray:
    """At the zenith, on the tables' grid. The pressure is in atm, and the warming in K."""
    height = ((np.arange(LAYERS) + 0.5) / LAYERS)[:, None] ** (1 / gas.thinning)
    pressure = surface_pressure * height
    # A lapse rate of 6.5 K/km, up to the tropopause.
    temperature = np.maximum(SURFACE_TEMPERATURE * height**0.19, 212.0) + warming
    sums = np.interp(
        [[_HITRAN_TEMPERATURE], *temperature], partition["Temperature"], partition["Qt"]
    )
    cooling = 1 / temperature - 1 / _HITRAN_TEMPERATURE
    strengths = gas.column / LAYERS * lines["Intensity"] * sums[0] / sums[1:]
    strengths *= np.exp(-_SECOND_RADIATION * lines["Epp"] * cooling)
    centres = lines["wave_number"] + lines["delta"] * pressure
    widths = lines["gamma_air"] * pressure * (_HITRAN_TEMPERATURE / temperature) ** lines["N"]
    doppler = np.sqrt(constants.k * temperature / (gas.mass * constants.u)) / constants.c
    depth = np.zeros(len(_WAVENUMBER))
    for strength, centre, width in zip(strengths.T, centres.T, widths.T, strict=True):
        at, wing = centre.mean(), strength @ width / math.pi
        middle = round((math.log(1e8 / at) - tables.FIRST) / tables.STEP)
        reach = int(min(math.sqrt(wing / _NEGLIGIBLE), _WING) / at / tables.STEP) + _CORE + 1
        near = np.arange(middle - reach, middle + reach + 1)
        grid = _WAVENUMBER.take(near, mode="clip")
        profile = wing / ((grid - at) ** 2 + width.mean() ** 2 + 1e-9)
        core = slice(reach - _CORE, reach + _CORE + 1)
        profile[core] = strength @ voigt_profile(
            grid[core] - centre[:, None], at * doppler, width[:, None]
        )
        inside = near < len(depth)
        # Less its value at the cut, so that it ends without a step.
        depth[near[inside]] += np.maximum(profile - profile[0], 0)[inside]
    return depth


def main(folder: Path, out: Path = tables.PATH) -> None:
    pressures = tables.REFERENCE_PRESSURE * np.exp(tables.PRESSURE_STEP * np.arange(-1, 2))
    conditions = [(p, 0.0) for p in pressures] + [(tables.REFERENCE_PRESSURE, tables.WARMING)]
    depths = np.zeros((2, len(conditions), len(_WAVENUMBER)))
    for name, gas, low, high in SOURCES:
        # A gas's first list gives its partition sums: the infrared list of O2 has wrong ones.
        first = next(source[0] for source in SOURCES if source[1] == gas)
        lines, partition = (
            np.array(fits.getdata(folder / f, hdu)) for f, hdu in ((name, 1), (first, 2))
        )
        lines = lines[(1e7 / lines["wave_number"] >= low) & (1e7 / lines["wave_number"] < high)]
        for row, condition in enumerate(conditions):
            depths[int(gas != "H2O"), row] += optical_depth(
                lines, partition, GASES[gas], *condition
            )
    pieces = np.split(depths.reshape(8, -1), tables.PIECES, axis=1)
    stored: dict = {str(index): tables.encode(piece) for index, piece in enumerate(pieces)}
    np.savez_compressed(out, **stored)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
