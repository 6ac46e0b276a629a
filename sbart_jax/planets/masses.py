"""Masses and distances from orbital elements. Periods are in days, and amplitudes in m/s."""

import numpy as np
from astropy import constants

_DAY = 86400.0
_GM_SUN, _GM_EARTH, _AU = constants.GM_sun.value, constants.GM_earth.value, constants.au.value


def planet_masses(orbits: dict[str, np.ndarray], stellar_mass: np.ndarray) -> dict[str, np.ndarray]:
    """Return `msini` in Earth masses and `semi_major_axis` in au, for a mass in solar masses.

    The companion's own mass is included in the total, with sin i = 1.
    """
    seconds, star = _DAY * orbits["period"], _GM_SUN * stellar_mass
    mass_function = _mass_factor(orbits) * orbits["amplitude"] ** 3
    companion = np.zeros_like(mass_function)
    for _ in range(60):  # Each step removes at least a third of the error.
        companion = np.cbrt(mass_function * (star + companion) ** 2)
    axis = np.cbrt((star + companion) * (seconds / (2 * np.pi)) ** 2)
    return {"msini": companion / _GM_EARTH, "semi_major_axis": axis / _AU}


def binary_masses(orbits: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return M₂/M₁, both stars' M sin³ i in solar masses, and their separation a sin i in au."""
    first, second = orbits["amplitude"], orbits["amplitude_2"]
    factor = _mass_factor(orbits) * (first + second) ** 2 / _GM_SUN
    speed = (first + second) * np.sqrt(1 - orbits["eccentricity"] ** 2)
    return {
        "mass_ratio": first / second,
        "m1_sin3i": factor * second,
        "m2_sin3i": factor * first,
        "a_sini": speed * _DAY * orbits["period"] / (2 * np.pi * _AU),
    }


def _mass_factor(orbits: dict[str, np.ndarray]) -> np.ndarray:
    return _DAY * orbits["period"] * (1 - orbits["eccentricity"] ** 2) ** 1.5 / (2 * np.pi)
