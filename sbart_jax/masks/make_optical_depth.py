"""Compute the shipped table of telluric optical depth from HITRAN line parameters.

    python -m sbart_jax.masks.make_optical_depth H2O.fits O2.fits

Each file holds the lines in HDU 1 and the partition sums in HDU 2. The shipped table is from
HITRAN2020 (Gordon et al. 2022, JQSRT 277, 107949).
"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import constants
from scipy.special import voigt_profile

from .transmittance import FIRST_WAVELENGTH, LAST_WAVELENGTH, STEP, TABLE

# A site at 2,400 m, like La Silla, Paranal and La Palma.
SURFACE_PRESSURE = 0.755  # atm
SURFACE_TEMPERATURE = 284.0  # K
WATER_SCALE_RATIO = 4.5  # Water thins out this many times faster than air.
LAYERS = 8
WING = 8.0  # cm⁻¹ on each side of a line
FAINTEST = 2e-6  # Smaller depths are stored as zero, which keeps the file small.
_SECOND_RADIATION = 100 * constants.h * constants.c / constants.k  # cm K
_HITRAN_TEMPERATURE = 296.0


def optical_depth(path: Path, column: float, mass: float, thinning: float) -> np.ndarray:
    """Zenith optical depth of `column` molecules/cm², of `mass` u, in layers of equal column."""
    lines, partition = fits.getdata(path, 1), fits.getdata(path, 2)
    count = int(np.log(LAST_WAVELENGTH / FIRST_WAVELENGTH) / STEP) + 1
    wavenumber = 1e8 / (FIRST_WAVELENGTH * np.exp(STEP * np.arange(count)))
    pressure = SURFACE_PRESSURE * ((np.arange(LAYERS) + 0.5) / LAYERS)[:, None] ** (1 / thinning)
    # A lapse rate of 6.5 K/km, up to the tropopause.
    temperature = np.maximum(SURFACE_TEMPERATURE * (pressure / SURFACE_PRESSURE) ** 0.19, 217.0)
    sums = np.interp(
        [[_HITRAN_TEMPERATURE], *temperature], partition["Temperature"], partition["Qt"]
    )
    speed = np.sqrt(constants.k * temperature / (mass * constants.atomic_mass))
    depth = np.zeros(count)
    for line in lines:
        centre = line["wave_number"]
        near = slice(*np.searchsorted(-wavenumber, [-centre - WING, -centre + WING]))
        cooling = 1 / temperature - 1 / _HITRAN_TEMPERATURE
        strength = line["Intensity"] * sums[0] / sums[1:]
        strength *= np.exp(-_SECOND_RADIATION * line["Epp"] * cooling)
        profile = voigt_profile(
            wavenumber[near] - centre - line["delta"] * pressure,
            centre * speed / constants.c,
            line["gamma_air"] * pressure * (_HITRAN_TEMPERATURE / temperature) ** line["N"],
        )
        depth[near] += column / LAYERS * (strength * profile).sum(axis=0)
    return np.where(depth > FAINTEST, depth, 0)


def main(water_lines: Path, oxygen_lines: Path, out: Path = TABLE) -> None:
    water_per_mm = 0.1 / 18.015 * constants.Avogadro
    air = SURFACE_PRESSURE * constants.atm / constants.g / (28.96 * constants.atomic_mass) / 1e4
    np.savez_compressed(
        out,
        water=optical_depth(water_lines, water_per_mm, 18.0, WATER_SCALE_RATIO).astype(np.float16),
        oxygen=optical_depth(oxygen_lines, 0.2095 * air, 32.0, 1.0).astype(np.float16),
    )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
