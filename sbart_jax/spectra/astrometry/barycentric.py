"""Compute the barycentric correction and date with ERFA (Wright & Eastman 2014, PASP 126, 838)."""

import math
from typing import NamedTuple

import astropy_iers_data
import erfa
import numpy as np
from numpy.typing import ArrayLike

from ...support.constants import DAYS_PER_YEAR, SPEED_OF_LIGHT

RADIANS_PER_MAS = math.pi / 648e6
AU_PER_YEAR = erfa.DAU / (DAYS_PER_YEAR * erfa.DAYSEC)  # m/s
# The mean rate of the Earth's clocks against the barycentre's. Pipelines leave it out of a BERV.
CLOCK_RATE = 1.550519768e-8
_GM_SUN, _GM_EARTH = 1.32712440e20, 3.986004e14  # m³/s²
_FASTEST_ORBIT, _FASTEST_ROTATION = 30_330.0, 470.0  # m/s
_IERS_FIRST_MJD, _IERS_UT1 = 41684, slice(58, 68)


class Motion(NamedTuple):
    """The position and the motion of a star, in the ICRS.

    `ra` and `dec` are in degrees at the Julian year `epoch`. The proper motions are in mas/yr, the
    parallax is in mas (0 if unknown), and `rv` is in m/s.
    """

    ra: float
    dec: float
    epoch: float = 2000.0
    pm_ra: float = 0.0
    pm_dec: float = 0.0
    parallax: float = 0.0
    rv: float = 0.0


SUN = Motion(math.nan, math.nan)  # Its position comes from the ephemeris.


class Correction(NamedTuple):
    """For each exposure: the BERV in m/s, the BJD in TDB, and the star's altitude in degrees."""

    berv: np.ndarray
    bjd_tdb: np.ndarray
    altitude: np.ndarray


def secular_acceleration(proper_motion: float, parallax: float) -> float:
    """Return μ²d in m/s per year, from the total proper motion (mas/yr) and the parallax (mas)."""
    return AU_PER_YEAR * proper_motion / parallax * proper_motion * RADIANS_PER_MAS


def tdb_from_utc(date: ArrayLike) -> np.ndarray:
    """Convert a Julian date from UTC to TDB."""
    # The bare ufuncs do not warn about years beyond the table of leap seconds.
    whole, part, _ = erfa.ufunc.utctai(date, 0.0)
    part = part + erfa.TTMTAI / erfa.DAYSEC
    return whole + (part + erfa.dtdb(whole, part, 0.0, 0.0, 0.0, 0.0) / erfa.DAYSEC)


def correction(jd_utc: np.ndarray, sites: np.ndarray, star: Motion) -> Correction:
    """Compute the correction for (n,) dates at (n, 3) sites (degrees east, degrees north, m).

    Wavelengths times 1 + berv/c are barycentric. The BERV omits the constant `CLOCK_RATE`, and the
    linear secular acceleration, which is subtracted from the RVs later. For `SUN` the correction
    is heliocentric, which removes the reflex motion from the planets.
    """
    tdb = tdb_from_utc(jd_utc)
    position, velocity, potential, zenith = _observer(jd_utc, tdb, sites)
    years = (tdb - erfa.DJ00) / DAYS_PER_YEAR + 2000 - star.epoch
    if star is SUN:
        sun = _sun(tdb)
        apparent = sun[0] - position
    else:
        start, rate = _track(star)
        apparent = start + years[:, None] * rate - position * star.parallax * RADIANS_PER_MAS
    towards = apparent / np.linalg.norm(apparent, axis=1, keepdims=True)
    beta = velocity / SPEED_OF_LIGHT
    factor = (1 + (beta * towards).sum(axis=1)) / np.sqrt(1 - (beta**2).sum(axis=1))
    factor *= (1 + potential / SPEED_OF_LIGHT**2) / (1 + CLOCK_RATE)
    if star is SUN:
        factor /= 1 + (sun[1] * towards).sum(axis=1) / SPEED_OF_LIGHT
    elif star.parallax > 0:
        # Seen from the moving Earth and at later dates, the star's velocity has another projection.
        own = rate * AU_PER_YEAR / (star.parallax * RADIANS_PER_MAS) / SPEED_OF_LIGHT
        linear = secular_acceleration(math.hypot(star.pm_ra, star.pm_dec), star.parallax) * years
        factor *= (1 + own @ start) / (1 + towards @ own)
        # The second term is the change in the light's travel time.
        factor *= 1 + linear / SPEED_OF_LIGHT * (1 - star.rv / SPEED_OF_LIGHT)
    delay = (position * towards).sum(axis=1) * erfa.AULT / erfa.DAYSEC
    altitude = np.degrees(np.arcsin(np.clip((zenith * towards).sum(axis=1), -1, 1)))
    return Correction(SPEED_OF_LIGHT * (factor - 1), tdb + delay, altitude)


def utc_from_bjd(bjd_tdb: np.ndarray, sites: np.ndarray, star: Motion) -> np.ndarray:
    """Invert `correction`: return the dates in UTC at the observatory for these BJDs."""
    jd_utc = bjd_tdb
    for _ in range(2):  # Each step gains a factor of 10,000.
        jd_utc = jd_utc + (bjd_tdb - correction(jd_utc, sites, star).bjd_tdb)
    return jd_utc


def solar_reflex(date: np.ndarray) -> np.ndarray:
    """Return the Sun's barycentric velocity away from the Earth on these Julian dates, in m/s."""
    towards = erfa.pn(-erfa.ufunc.epv00(date, 0.0)[0]["p"])[1]
    return (_sun(date)[1] * towards).sum(axis=1)


def solar_velocity(date: np.ndarray, star: Motion) -> np.ndarray:
    """Return the Sun's barycentric velocity towards a star on these Julian dates, in m/s."""
    return _sun(date)[1] @ _track(star)[0]


def _sun(tdb: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Sun's barycentric position in au, and its velocity in m/s."""
    heliocentric, barycentric, _ = erfa.ufunc.epv00(tdb, 0.0)
    sun = erfa.pvmpv(barycentric, heliocentric)
    return sun["p"], sun["v"] * erfa.DAU / erfa.DAYSEC


def largest_berv(ra: float, dec: float) -> float:
    """Return an upper bound on the BERV over the year in m/s, from the ecliptic latitude."""
    latitude = erfa.eqec06(erfa.DJ00, 0.0, math.radians(ra), math.radians(dec))[1]
    return _FASTEST_ORBIT * math.cos(latitude) + _FASTEST_ROTATION


def _track(star: Motion) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit vector to the star at its epoch, and its yearly motion over its distance."""
    ra, dec = math.radians(star.ra), math.radians(star.dec)
    start = erfa.s2c(ra, dec)
    east = np.array([-math.sin(ra), math.cos(ra), 0.0])
    radial = star.rv / AU_PER_YEAR * star.parallax
    rate = star.pm_ra * east + star.pm_dec * np.cross(start, east) + radial * start
    return start, rate * RADIANS_PER_MAS


def _observer(jd_utc: np.ndarray, tdb: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the observer's position (au), velocity (m/s), potential depth (m²/s²) and zenith."""
    heliocentric, barycentric, _ = erfa.ufunc.epv00(tdb, 0.0)
    rotation = erfa.era00(jd_utc, _ut1_less_utc(jd_utc) / erfa.DAYSEC)
    longitude, latitude = np.radians(sites[:, :2]).T
    on_earth = erfa.pvtob(longitude, latitude, sites[:, 2], 0.0, 0.0, 0.0, rotation)
    site = erfa.trxpv(erfa.c2i00b(tdb, 0.0), on_earth)
    radius = np.linalg.norm(site["p"], axis=1)
    to_sun = np.linalg.norm(heliocentric["p"] * erfa.DAU + site["p"], axis=1)
    return (
        barycentric["p"] + site["p"] / erfa.DAU,
        barycentric["v"] * erfa.DAU / erfa.DAYSEC + site["v"],
        _GM_SUN / to_sun + _GM_EARTH / radius,
        site["p"] / radius[:, None],
    )


def _ut1_less_utc(jd_utc: np.ndarray) -> np.ndarray:
    """Return UT1 − UTC in s from astropy's table, or 0 beyond it. It changes BERV by 2 cm/s."""
    seconds = np.zeros(len(jd_utc))
    with open(astropy_iers_data.IERS_A_FILE, "rb") as table:  # noqa: PTH123
        width = len(table.readline())
        for index, day in enumerate(np.floor(jd_utc - erfa.DJM0).astype(int).tolist()):
            table.seek(max(day - _IERS_FIRST_MJD, 0) * width)
            line = table.read(width)
            if line[7:12] == b"%5d" % day and line[_IERS_UT1].strip():
                seconds[index] = float(line[_IERS_UT1])
    return seconds
