"""The positions of the Moon and the Sun during each exposure, and their scattered light."""

import warnings
from typing import NamedTuple

import erfa
import numpy as np

from ..support.columns import Columns
from ..support.constants import SPEED_OF_LIGHT
from .inputs import DiagnosticInputs

_EARTH_RADIUS = 4.2635e-5  # au
_SPIN = 2 * np.pi * 1.0027  # the Earth's rotation in radians per day
_EXTINCTION = 0.172  # magnitudes per airmass, in V
TWILIGHT = -15.0  # the Sun's altitude in degrees, above which twilight counts
# Electrons per second in a pixel, from a sky of 18 mag/arcsec². Given its aperture, fibre and
# efficiency, HARPS gets about 0.007, and ESPRESSO 0.03.
_SKY_RATE = 0.01
_USUAL_RATE = 10.0  # the star's rate if the header does not give it: S/N 100 in 1000 s
_BERV_AGREES = 1e3  # m/s


class SkyGeometry(NamedTuple):
    """The Moon and the Sun as seen from the observatory.

    Every field has the shape (exposures,), and is NaN if the star's position or the site is
    unknown.

    Attributes:
        distance: The angle between the Moon and the star, in degrees.
        phase: The illuminated fraction of the Moon's disc.
        moon_altitude: The Moon's altitude in degrees.
        sun_altitude: The Sun's altitude in degrees.
        berv: The star's barycentric correction in m/s, accurate to some tens of m/s.
        moon_velocity: The velocity of the solar lines in moonlight at the observatory, in m/s.
        sun_velocity: The velocity of the solar lines in twilight at the observatory, in m/s.
    """

    distance: np.ndarray
    phase: np.ndarray
    moon_altitude: np.ndarray
    sun_altitude: np.ndarray
    berv: np.ndarray
    moon_velocity: np.ndarray
    sun_velocity: np.ndarray

    def of_exposure(self, index: int) -> "SkyGeometry":
        """Return the geometry of one exposure, with scalar fields."""
        return SkyGeometry._make(values[index] for values in self)


class Sunlight(NamedTuple):
    """The moonlight or twilight that is expected in each exposure, with shape (exposures,).

    Attributes:
        fraction: The light under a clear sky, as a fraction of the star's. It is accurate to a
            factor of a few, and is 0 if no light is expected.
        offset: The light's velocity relative to the star in m/s, or NaN if it is unknown.
    """

    fraction: np.ndarray
    offset: np.ndarray


def sky_at(
    bjd: np.ndarray, ra: np.ndarray, dec: np.ndarray, longitude: np.ndarray, latitude: np.ndarray
) -> SkyGeometry:
    """Compute the geometry of each exposure. Angles are in degrees, and east is positive."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # about dates outside 1900-2100
        star = erfa.s2c(np.radians(ra), np.radians(dec))
        earth = erfa.epv00(bjd, 0.0)[0]
        date = bjd - np.nan_to_num(erfa.pdp(earth["p"], star)) / erfa.DC
        zenith = erfa.s2c(erfa.era00(date, 0.0) + np.radians(longitude), np.radians(latitude))
        site, orbit = _EARTH_RADIUS * np.nan_to_num(zenith), erfa.moon98(date, 0.0)
        moon, sun = erfa.pn(orbit["p"] - site)[1], erfa.pn(-earth["p"])[1]
        site_motion = earth["v"] + np.cross([0, 0, _SPIN], site)
        moon_motion = earth["v"] + orbit["v"]
        sun_to_moon = erfa.pn(earth["p"] + orbit["p"])[1]
        # Moonlight is Doppler shifted twice: from the Sun to the Moon, and from there to the site.
        reflected = erfa.pdp(moon_motion, sun_to_moon) + erfa.pdp(moon_motion - site_motion, moon)
        au_per_day = SPEED_OF_LIGHT / erfa.DC
        return SkyGeometry(
            distance=np.degrees(np.arccos(erfa.pdp(moon, star))),
            phase=(1 - erfa.pdp(moon, sun)) / 2,
            moon_altitude=np.degrees(np.arcsin(erfa.pdp(moon, zenith))),
            sun_altitude=np.degrees(np.arcsin(erfa.pdp(sun, zenith))),
            berv=erfa.pdp(site_motion, star) * au_per_day,
            moon_velocity=reflected * au_per_day,
            sun_velocity=-erfa.pdp(site_motion, sun) * au_per_day,
        )


def sky_of(inputs: DiagnosticInputs) -> SkyGeometry:
    """Compute the geometry of an era's exposures from their headers."""
    names = ("bjd", "ra", "dec", "longitude", "latitude")
    return sky_at(**{name: inputs.of_headers(name) for name in names})


def sunlight(inputs: DiagnosticInputs) -> Sunlight:
    """Estimate the moonlight and twilight in each exposure."""
    sky, berv = sky_of(inputs), inputs.of_headers("berv")
    with np.errstate(all="ignore"):
        moon = np.nan_to_num(_moonlight(sky, np.fmax(inputs.of_headers("airmass"), 1)))
        dusk = _twilight(sky.sun_altitude)
        rate = inputs.of_headers("snr") ** 2 / inputs.of_headers("exposure_time")
        rate = np.where(np.isfinite(rate) & (rate > 0), rate, _USUAL_RATE)
    # A target observed by day is the Sun. If BERV disagrees, the date or the position is wrong.
    is_known = (sky.sun_altitude < 0) & ((berv == 0) | (abs(berv - sky.berv) < _BERV_AGREES))
    velocity = sky.berv + np.where(dusk > moon, sky.sun_velocity, sky.moon_velocity)
    return Sunlight(
        fraction=np.where(is_known, (moon + dusk) * _SKY_RATE / rate, 0),
        offset=velocity - inputs.rv - inputs.rough_rv,
    )


def _moonlight(sky: SkyGeometry, airmass: np.ndarray) -> np.ndarray:
    """Return the brightness of the moonlit sky, in units of 18 mag/arcsec² in V.

    The model is that of Krisciunas & Schaefer (1991, PASP 103, 1033).
    """
    angle = np.degrees(np.arccos(2 * sky.phase - 1))
    moon = 10 ** (-0.4 * (3.84 + 0.026 * angle + 4e-9 * angle**4))
    scattered = 10**5.36 * (1.06 + np.cos(np.radians(sky.distance)) ** 2)
    scattered += 10 ** (6.15 - sky.distance / 40)
    moons_airmass = (1 - 0.96 * np.cos(np.radians(sky.moon_altitude)) ** 2) ** -0.5
    clear = 10 ** (-0.4 * _EXTINCTION)
    nanolamberts = moon * scattered * clear**moons_airmass * (1 - clear**airmass)
    return (sky.moon_altitude > 0) * nanolamberts / (34.08 * np.exp(20.7233 - 0.92104 * 18))


def _twilight(sun_altitude: np.ndarray) -> np.ndarray:
    """Return the brightness of the twilight sky, in units of 18 mag/arcsec² in V.

    The model is that of Patat et al. (2006, A&A 455, 385).
    """
    depth = -5 - sun_altitude
    magnitude = 11.84 + 1.518 * depth - 0.057 * depth**2
    return np.where(sun_altitude > TWILIGHT, 10 ** (-0.4 * (magnitude - 18)), 0)


def columns(inputs: DiagnosticInputs) -> Columns:
    """Return the columns of rvs.csv that describe the Moon."""
    sky = sky_of(inputs)
    return {
        "moon_distance": sky.distance.round(1),
        "moon_phase": sky.phase.round(2),
        "moon_err": np.zeros(len(inputs.rv)),  # set once the contamination has been fitted
    }
