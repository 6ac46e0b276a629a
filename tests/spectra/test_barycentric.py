"""The correction against barycorrpy, astropy and pipelines' headers."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from helpers import C

from sbart_jax.spectra.astrometry.barycentric import (
    CLOCK_RATE,
    Motion,
    correction,
    largest_berv,
    secular_acceleration,
    tdb_from_utc,
    utc_from_bjd,
)

LA_SILLA, MCDONALD = (-70.7345, -29.2584, 2400), (-104.0147, 30.6814, 2025)
DATES = np.array(
    [2453101.8, 2454196.88, 2454298.71, 2455400.55, 2456012.9, 2457170.75, 2458371.5, 2459650.87]
)
# m/s, by barycorrpy 0.4.4 with DE440, at zmeas = 0.
BARYCORRPY = [
    (
        Motion(269.45207511, 4.69339088, 2000, -801.551, 10362.394, 546.976, -110_500),
        LA_SILLA,
        [
            25379.9593,
            25284.4578,
            -11153.5731,
            -13147.1257,
            26238.9248,
            10300.1678,
            -25700.0181,
            26268.5642,
        ],
    ),
    (
        Motion(26.021364, -15.939556, 1991.25, -1721.05, 854.16, 273.96),
        MCDONALD,
        [
            -985.4603,
            -1138.4541,
            26756.1359,
            26025.3373,
            -5875.5595,
            20001.7897,
            13636.0629,
            -12504.4913,
        ],
    ),
]


def at(site, dates=DATES):
    return np.tile(site, (len(dates), 1))


@pytest.mark.parametrize(("star", "site", "expected"), BARYCORRPY)
def test_with_secular_acceleration_counted_once_it_equals_barycorrpys(star, site, expected):
    rate = secular_acceleration(np.hypot(star.pm_ra, star.pm_dec), star.parallax)
    secular = rate * (2000 + (DATES - 2451545) / 365.25 - star.epoch)
    factor = (1 + correction(DATES, at(site), star).berv / C) * (1 + CLOCK_RATE) / (1 + secular / C)
    np.testing.assert_allclose(C * (factor - 1), expected, rtol=0, atol=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_a_distant_star_agrees_with_astropy(seed):
    ra, dec, *site = np.random.default_rng(seed).uniform(
        [0, -89, -180, -60, 0], [360, 89, 180, 60, 4e3]
    )
    found = correction(DATES, at(site), Motion(ra, dec))
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        time = Time(DATES, format="jd", location=EarthLocation.from_geodetic(*site))
        star = SkyCoord(ra * u.deg, dec * u.deg)
        berv = star.radial_velocity_correction(obstime=time).to_value(u.m / u.s)
        bjd = (time.tdb + time.light_travel_time(star)).jd
        tdb = time.tdb.jd
    np.testing.assert_allclose(found.berv + CLOCK_RATE * C, berv, rtol=0, atol=0.005)
    np.testing.assert_allclose(found.bjd_tdb, bjd, rtol=0, atol=1e-3 / 86400)
    np.testing.assert_allclose(tdb_from_utc(DATES), tdb, rtol=0, atol=1e-3 / 86400)
    back = utc_from_bjd(found.bjd_tdb, at(site), Motion(ra, dec))
    np.testing.assert_allclose(back, DATES, rtol=0, atol=1e-3 / 86400)
    year = 2459000 + np.arange(0, 366, 1.3)
    spare = (
        largest_berv(ra, dec) - np.abs(correction(year, at(site, year), Motion(ra, dec)).berv).max()
    )
    assert 0 < spare < 1500


def test_dates_beyond_the_tables_raise_no_warning():
    dates = np.array([2430000.5, 2480000.5])
    assert np.isfinite(correction(dates, at(LA_SILLA, dates), Motion(10, 10))).all()


def test_espressos_headers_are_reproduced_across_a_year(shared):
    star = Motion(26.017042, -15.937472, 2000, -1730, 855)
    for path in (shared / "data/espresso_ccf").glob("*.fits"):
        header = fits.getheader(path)
        length = header["ESO OCS EM OBJ0 TMMEAN"] * header["EXPTIME"] / 86400
        date = np.array([2_400_000.5 + header["MJD-OBS"] + length])
        found = correction(date, at((-70.4045, -24.6272, 2648), date), star)
        assert found.berv[0] == pytest.approx(1e3 * header["ESO QC BERV"], abs=0.2)
        assert found.bjd_tdb[0] == pytest.approx(header["ESO QC BJD"], abs=0.2 / 86400, rel=0)
