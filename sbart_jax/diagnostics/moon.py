"""Where the Moon and the Sun stood during each exposure, and what light they scattered."""

import warnings
from typing import NamedTuple

import erfa
import numpy as np

from ..support.columns import Columns
from ..support.constants import SPEED_OF_LIGHT
from .inputs import DiagnosticInputs

_EARTH_RADIUS = 4.2635e-5  # au
_SPIN = 2 * np.pi * 1.0027  # radians a day
_EXTINCTION = 0.172  # magnitudes an airmass, in V
TWILIGHT = -15.0  # degrees, the Sun's altitude
# Electrons a second in a pixel, from a sky of 18 mag/arcsec². By its aperture, fibre and
# efficiency HARPS gets about 0.007, and ESPRESSO 0.03.
_SKY_RATE = 0.01
_USUAL_RATE = 10.0  # the same from the star, if the header does not tell: S/N 100 in 1000 s
_BERV_AGREES = 1e3  # m/s


class SkyGeometry(NamedTuple):
    """(exposures,) each; NaN where the header lacks the star's position or the site.

    Attributes:
        distance: Of the Moon from the star, degrees.
        phase: The lit fraction of the Moon's disc.
        moon_altitude: Degrees.
        sun_altitude: Degrees.
        berv: m/s, to some tens.
        moon_velocity: Of the Sun's lines in moonlight, as the observatory sees them, m/s.
        sun_velocity: The same in twilight.
    """

    distance: np.ndarray
    phase: np.ndarray
    moon_altitude: np.ndarray
    sun_altitude: np.ndarray
    berv: np.ndarray
    moon_velocity: np.ndarray
    sun_velocity: np.ndarray


class Sunlight(NamedTuple):
    """(exposures,) each, of the light that the Moon or twilight is expected to add.

    Attributes:
        fraction: Of the star's light, under a clear sky, to a factor of a few. 0 if there is none.
        offset: From the star, m/s; NaN if that is unknown.
    """

    fraction: np.ndarray
    offset: np.ndarray


def sky_at(
    bjd: np.ndarray, ra: np.ndarray, dec: np.ndarray, longitude: np.ndarray, latitude: np.ndarray
) -> SkyGeometry:
    """Angles are in degrees, and longitudes to the east."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # about dates outside 1900-2100
        star = erfa.s2c(np.radians(ra), np.radians(dec))
        earth = erfa.epv00(bjd, 0.0)[0]
        date = bjd - np.nan_to_num(erfa.pdp(earth["p"], star)) / erfa.DC
        zenith = erfa.s2c(erfa.era00(date, 0.0) + np.radians(longitude), np.radians(latitude))
        site, orbit = _EARTH_RADIUS * np.nan_to_num(zenith), erfa.moon98(date, 0.0)
        moon, sun = erfa.pn(orbit["p"] - site)[1], erfa.pn(-earth["p"])[1]
        ours, moons = earth["v"] + np.cross([0, 0, _SPIN], site), earth["v"] + orbit["v"]
        lighting = erfa.pn(earth["p"] + orbit["p"])[1]
        speeds = (
            erfa.pdp(ours, star),
            erfa.pdp(moons, lighting) + erfa.pdp(moons - ours, moon),
            -erfa.pdp(ours, sun),
        )
        return SkyGeometry(
            np.degrees(np.arccos(erfa.pdp(moon, star))),
            (1 - erfa.pdp(moon, sun)) / 2,
            *(np.degrees(np.arcsin(erfa.pdp(body, zenith))) for body in (moon, sun)),
            *(speed * SPEED_OF_LIGHT / erfa.DC for speed in speeds),
        )


def sky_of(evidence: DiagnosticInputs) -> SkyGeometry:
    return sky_at(*map(evidence.of_headers, ("bjd", "ra", "dec", "longitude", "latitude")))


def sunlight(evidence: DiagnosticInputs) -> Sunlight:
    sky, berv = sky_of(evidence), evidence.of_headers("berv")
    with np.errstate(all="ignore"):
        moon = np.nan_to_num(_moonlight(sky, np.fmax(evidence.of_headers("airmass"), 1)))
        dusk = _twilight(sky.sun_altitude)
        rate = evidence.of_headers("snr") ** 2 / evidence.of_headers("exposure_time")
        rate = np.where(np.isfinite(rate) & (rate > 0), rate, _USUAL_RATE)
    # By day the star is the Sun. If BERV does not follow from the date and position, one is wrong.
    is_known = (sky.sun_altitude < 0) & ((berv == 0) | (abs(berv - sky.berv) < _BERV_AGREES))
    velocity = sky.berv + np.where(dusk > moon, sky.sun_velocity, sky.moon_velocity)
    return Sunlight(
        np.where(is_known, (moon + dusk) * _SKY_RATE / rate, 0),
        velocity - evidence.rv - evidence.rough_rv,
    )


def _moonlight(sky: SkyGeometry, airmass: np.ndarray) -> np.ndarray:
    """In units of 18 mag/arcsec² in V, by Krisciunas & Schaefer (1991, PASP 103, 1033)."""
    angle = np.degrees(np.arccos(2 * sky.phase - 1))
    moon = 10 ** (-0.4 * (3.84 + 0.026 * angle + 4e-9 * angle**4))
    scattered = 10**5.36 * (1.06 + np.cos(np.radians(sky.distance)) ** 2)
    scattered += 10 ** (6.15 - sky.distance / 40)
    moons_airmass = (1 - 0.96 * np.cos(np.radians(sky.moon_altitude)) ** 2) ** -0.5
    clear = 10 ** (-0.4 * _EXTINCTION)
    nanolamberts = moon * scattered * clear**moons_airmass * (1 - clear**airmass)
    return (sky.moon_altitude > 0) * nanolamberts / (34.08 * np.exp(20.7233 - 0.92104 * 18))


def _twilight(sun_altitude: np.ndarray) -> np.ndarray:
    """In the same unit, by Patat et al. (2006, A&A 455, 385)."""
    depth = -5 - sun_altitude
    magnitude = 11.84 + 1.518 * depth - 0.057 * depth**2
    return np.where(sun_altitude > TWILIGHT, 10 ** (-0.4 * (magnitude - 18)), 0)


def columns(evidence: DiagnosticInputs) -> Columns:
    sky = sky_of(evidence)
    return {
        "moon_distance": sky.distance.round(1),
        "moon_phase": sky.phase.round(2),
        "moon_err": np.zeros(len(evidence.rv)),  # until `suspects` has been asked
    }
