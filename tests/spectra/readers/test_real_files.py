import numpy as np
import pytest
from astropy.io import fits
from helpers import C, assert_recovered, edit, simulation, spectra_in, told

import sbart_jax
from sbart_jax.spectra.air import air_to_vacuum, vacuum_to_air


def test_air_and_vacuum_match_tabulated_lines():
    air, vacuum = [3933.663, 5889.951, 6562.801], [3934.777, 5891.583, 6564.614]
    np.testing.assert_allclose(air_to_vacuum(air), vacuum, atol=1e-3)
    np.testing.assert_allclose(vacuum_to_air(air_to_vacuum(air)), air, rtol=1e-4 / 3e8)  # 0.1 mm/s


@pytest.mark.parametrize(
    ("name", "prefix", "era", "orders"),
    [("gl273", "ESO", "HARPS03", 72), ("harpsn_sun", "TNG", "HARPN", 69)],
)
def test_e2ds_equals_astropys_reading_and_the_pipelines_wave_file(
    shared, catalog_of, name, prefix, era, orders
):
    folder = shared / "data/single" / name
    catalog = catalog_of(folder, berv="header")
    (source,), exposure = catalog.sources, catalog.sources[0].load()
    flux, header = fits.getdata(spectra_in(folder)[0], header=True)
    assert (source.meta.instrument, source.shape, catalog.rejected) == (era, (orders, 4096), [])
    np.testing.assert_array_equal(exposure.flux, flux)
    assert exposure.bjd == header[f"{prefix} DRS BJD"]
    good = np.isfinite(exposure.error)
    variance = np.abs(flux) + 6 * header[f"{prefix} DRS CCD SIGDET"] ** 2
    np.testing.assert_allclose(exposure.error[good] ** 2, variance[good], rtol=1e-6)
    factor = (1 + 1e3 * header[f"{prefix} DRS BERV"] / C) / (1 + np.nan_to_num(exposure.drift) / C)
    air = vacuum_to_air(exposure.wavelength / factor)
    # The wave file is in float32.
    np.testing.assert_allclose(air, fits.getdata(next(folder.glob("*wave_A*"))), rtol=1e-7)
    terms = [header[f"{prefix} DRS CAL TH COEFF LL{40 * 4 + k}"] for k in range(4)]
    np.testing.assert_allclose(air[40], np.polyval(terms[::-1], np.arange(4096.0)), rtol=1e-12)


def test_archive_tars_give_the_stars_metadata(shared, catalog_of):
    catalog = catalog_of(shared / "data/gj699")
    meta = catalog.sources[0].meta
    assert (len(catalog.sources), catalog.rejected) == (10, [])
    assert meta.ccf_rv == pytest.approx(-110.2e3, abs=500)
    assert (meta.ra, meta.dec) == pytest.approx((269.45, 4.69), abs=0.03)
    assert np.hypot(meta.pm_ra, meta.pm_dec) == pytest.approx(10_370, rel=0.01)
    assert np.isnan([meta.parallax, meta.drift]).all()


@pytest.mark.parametrize(
    ("pattern", "prefix", "instrument", "era"),
    [("*ESPRE*", "ESO", "ESPRESSO", "ESPRESSO19_HR"), ("*HARPN*", "TNG", "HARPS", "HARPN_S2D")],
)
def test_simulated_spectra_under_a_real_s2d_header(
    shared, tmp_path, pattern, prefix, instrument, era
):
    header = fits.getheader(next((shared / "data/new_drs_headers").glob(pattern)))
    header["ESO PRO CATG"] = "S2D_BLAZE_A"
    simulated = simulation(instrument=instrument, drift=0)
    for index, exposure in enumerate(simulated.exposures()):
        header["MJD-OBS"] = exposure.bjd - 2_400_000.5
        header[f"{prefix} QC BJD"] = exposure.bjd
        header[f"{prefix} QC BERV"] = exposure.berv / 1e3
        header[f"{prefix} QC BERVMAX"] = exposure.berv_max / 1e3
        header[f"{prefix} QC CCF RV"] = exposure.ccf_rv / 1e3
        images = {
            "SCIDATA": exposure.flux,
            "ERRDATA": exposure.error,
            "QUALDATA": np.zeros(exposure.flux.shape, np.uint16),
            "WAVEDATA_VAC_BARY": exposure.wavelength,
        }
        hdus = [fits.ImageHDU(image, name=name) for name, image in images.items()]
        fits.HDUList([fits.PrimaryHDU(header=header), *hdus]).writeto(
            tmp_path / f"{index}.fits", output_verify="ignore"
        )
    result = sbart_jax.run(tmp_path, pm_ra=0, pm_dec=0)
    assert_recovered(result, simulated)
    assert result.table["instrument"][0].startswith(era)
    assert result.table["ccf_fwhm"][0] == pytest.approx(1e3 * header[f"{prefix} QC CCF FWHM"])
    assert 1 <= result.table["airmass"][0] < 3


def test_ccf_products_of_the_new_pipeline_are_passed_over(shared, catalog_of):
    catalog = catalog_of(shared / "data/new_drs_headers")
    assert (catalog.sources, catalog.rejected, len(catalog.passed_over)) == ([], [], 2)


def test_harps_n_with_the_italian_archives_keys_reads_the_same(shared, tmp_path, catalog_of):
    path = spectra_in(shared / "data/single/harpsn_sun")[0]
    edit(path, {"IA2 DRS VERSION": "x", "IA2 DRS BERV": 9.0}, to=tmp_path / "beside.fits")
    (tmp_path / "instead.fits").write_bytes(path.read_bytes().replace(b"ARCH TNG ", b"ARCH IA2 "))
    expected = catalog_of(path).sources[0].load().wavelength
    for other in tmp_path.iterdir():
        np.testing.assert_array_equal(catalog_of(other).sources[0].load().wavelength, expected)


def test_the_note_on_s2d_versions_is_not_given_for_e2ds(folder, catalog_of):
    edit(spectra_in(folder)[0], {"ESO DRS VERSION": "HARPS_3.5"})
    catalog = catalog_of(folder)
    assert told(catalog, "mixes pipeline versions")
    assert not told(catalog, "4.65")
