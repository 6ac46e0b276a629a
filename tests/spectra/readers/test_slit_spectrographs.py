"""IGRINS and UVES, against astropy's reading of real files."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from helpers import C

from sbart_jax.spectra.air import air_to_vacuum


def astropy_berv(exposure):
    site = EarthLocation(exposure.longitude, exposure.latitude, exposure.elevation)
    star = SkyCoord(exposure.ra, exposure.dec, unit="deg")
    with iers.conf.set_temp("auto_download", False):
        berv = star.radial_velocity_correction(
            obstime=Time(exposure.jd_utc, format="jd"), location=site
        )
    return berv.to_value(u.m / u.s) - 4.65


def test_igrins(shared, catalog_of):
    catalog = catalog_of(shared / "data/gj281")
    assert [source.meta.instrument for source in catalog.sources] == ["IGRINS_LDT_H"] * 10
    assert [each.kind for each in catalog.findings] == ["errors_measured"]
    exposure = catalog.sources[0].load()
    with fits.open(exposure.file) as hdus:
        expected = 1e4 * hdus[1].data * (1 + exposure.berv / C)
        np.testing.assert_allclose(exposure.wavelength, expected, rtol=1e-14)
        np.testing.assert_array_equal(exposure.flux[10], hdus[0].data[10])
    assert (exposure.star, exposure.airmass) == ("GJ 281", 1.4)
    assert exposure.jd_utc == pytest.approx(2457760.921683 + 22.5 / 86400, abs=1e-8, rel=0)
    assert exposure.berv == pytest.approx(astropy_berv(exposure), abs=0.05)


def test_uves(shared, catalog_of):
    catalog = catalog_of(shared / "data/mn_lup")
    assert [source.meta.instrument for source in catalog.sources] == ["UVES_BLUE_437_0p9"] * 13
    exposure = catalog.sources[0].load()
    flux, header = fits.getdata(exposure.file, header=True)
    air = header["CRVAL1"] + header["CDELT1"] * np.arange(len(flux))
    known = np.isfinite(exposure.wavelength)
    expected = air_to_vacuum(air) * (1 + exposure.berv / C)
    np.testing.assert_allclose(exposure.wavelength[known], expected, rtol=1e-14)
    np.testing.assert_array_equal(np.nan_to_num(exposure.flux[known]), flux)
    assert exposure.resolution == 46000
    assert exposure.berv == pytest.approx(astropy_berv(exposure), abs=0.05)


def test_uves_phase_3(shared, catalog_of, tmp_path):
    path = min((shared / "data/mn_lup").glob("*.fits"))
    flux, header = fits.getdata(path, header=True)
    wave = header["CRVAL1"] + header["CDELT1"] * np.arange(len(flux))
    header.update(PRODCATG="SCIENCE.SPECTRUM", SPECSYS="TOPOCENT", SPEC_RES=45254.0)
    cells = {"WAVE": wave, "FLUX_REDUCED": flux, "ERR_REDUCED": 0 * flux + 7}
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, f"{len(flux)}D", array=cell[None]) for name, cell in cells.items()]
    )
    fits.HDUList([fits.PrimaryHDU(header=header), table]).writeto(tmp_path / "ADP.fits")
    archived, original = (catalog_of(each).sources[0].load() for each in (tmp_path, path))
    np.testing.assert_allclose(archived.wavelength, original.wavelength, rtol=1e-14)
    assert (archived.resolution, np.nanmax(archived.error)) == (45254, 7)
