"""HPF and CARMENES, against astropy's reading of real files."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from helpers import C
from scipy.ndimage import median_filter

from sbart_jax.spectra.formats.products import Arrays
from sbart_jax.spectra.instruments.sky import emission, subtract_sky


def first(folder, pattern="*.fits"):
    return min(folder.glob(pattern))


def test_hpf_is_timed_corrected_and_rid_of_the_sky(shared, catalog_of):
    path = first(shared / "data/lhs3154")
    exposure = catalog_of(path).sources[0].load()
    with fits.open(path, memmap=False) as hdus:
        flux, sky, grid = (hdus[n].data.astype(float) for n in ("Sci Flux", "Sky Flux", "Sci Wavl"))
        assert exposure.jd_utc == pytest.approx(hdus[0].header["JD_FW18"], abs=1 / 86400, rel=0)
    assert (exposure.instrument, exposure.star, exposure.bjd) == (
        "HPF",
        "LHS_3154",
        exposure.bjd_tdb,
    )
    assert (exposure.ra, exposure.dec, exposure.airmass) == pytest.approx(
        (241.6408, 40.9061, 1.22), abs=1e-3
    )
    np.testing.assert_allclose(exposure.wavelength, grid * (1 + exposure.berv / C), rtol=1e-14)
    bright = sky[26] > 5
    before, after = (f[26] - median_filter(np.nan_to_num(f[26]), 61) for f in (flux, exposure.flux))
    assert np.abs(after[bright]).mean() < 0.1 * before[bright].mean()
    assert np.median(exposure.error[26, bright]) > 5 * np.nanmedian(exposure.error[26])


def test_hpfs_dates_are_the_published_ones(shared, catalog_of):
    dates = np.array([source.meta.bjd for source in catalog_of(shared / "data/lhs3154").sources])
    published = np.genfromtxt(shared / "reference/lhs3154.csv", delimiter=",", names=True)["bjd"]
    # A visit is two exposures, which the authors weighted.
    np.testing.assert_allclose(
        dates.reshape(-1, 2).mean(axis=1), np.sort(published), rtol=0, atol=2e-3
    )


def test_goldilocks_has_its_drift_removed_and_its_berv_reproduced(shared, catalog_of):
    path = first(shared / "data/single/hpf", "Goldilocks*")
    exposure = catalog_of(path).sources[0].load()
    assert exposure.instrument == "HPF_GOLDILOCKS"
    assert exposure.berv + 4.65 == pytest.approx(fits.getval(path, "BRVCORR"), abs=1)
    assert np.nanmedian(exposure.error / fits.getdata(path, "Sci Error")) == pytest.approx(
        1, abs=0.05
    )
    # The team's solution of that month holds the drift: 28 m/s, and ten more through a day.
    team = fits.getdata(first(shared / "data/lhs3154", "Slope-20210201*"), "Sci Wavl")
    assert abs(C * np.median(exposure.wavelength / (1 + exposure.berv / C) / team - 1)) < 10


def test_hpfs_layout_of_2018_needs_a_position(shared, catalog_of):
    path = first(shared / "data/single/hpf", "Slope*")
    assert "Give --ra and --dec" in catalog_of(path).rejected[0].reason
    exposure = catalog_of(path, ra=269.452, dec=4.693).sources[0].load()
    np.testing.assert_allclose(exposure.wavelength, fits.getdata(path, 7) * (1 + exposure.berv / C))
    assert exposure.berv == pytest.approx(20.6e3, abs=1e3)


def test_carmenes_has_its_detectors_apart_and_the_airglow_masked(shared, catalog_of):
    catalog = catalog_of(shared / "data/hd149026")
    assert (catalog.astrometry["CARMENES_NIR"].berv, catalog.findings) == ("computed", [])
    exposure, path = catalog.sources[0].load(), first(shared / "data/hd149026")
    assert exposure.berv == pytest.approx(1e3 * fits.getval(path, "CARACAL BERV"), abs=0.2)
    assert exposure.bjd == 2_400_000 + fits.getval(path, "CARACAL BJD")
    assert 86400 * (exposure.bjd_tdb - exposure.bjd) == pytest.approx(69.2, abs=0.5)
    assert (exposure.flux.shape, np.isnan(exposure.drift)) == ((56, 2040), True)
    np.testing.assert_array_equal(exposure.flux[49], fits.getdata(path, "SPEC")[24, 2040:])
    observed = exposure.wavelength / (1 + exposure.berv / C)
    np.testing.assert_allclose(observed.ravel(), fits.getdata(path, "WAVE").ravel(), rtol=1e-14)
    for line in (15_597.6, 15_655.1, 16_030.8, 16_128.6):  # OH, Å in vacuum
        assert np.isnan(exposure.error.flat[np.abs(observed - line).argmin()])
    assert np.isnan(exposure.error).mean() < 0.06


def test_carmenes_arms_drift_and_second_fibre(shared, tmp_path, catalog_of):
    source = first(shared / "data/hd149026")
    cards = {"CARACAL GUESS FP RV": 90.0, "CARACAL DRIFT FP RV": 7.0, "CARACAL DRIFT FP E_RV": 0.3}
    with fits.open(source) as hdus:
        hdus[0].header["SUBSYS"] = "vis"
        hdus.writeto(tmp_path / "vis_A.fits", output_verify="ignore")
        hdus[0].header.update({"SUBSYS": "nir"} | {f"HIERARCH {k}": v for k, v in cards.items()})
        hdus.writeto(tmp_path / "nir_A.fits", output_verify="ignore")
    shutil.copy(source, tmp_path / "nir_B.fits")
    catalog = catalog_of(tmp_path)
    arms = {each.meta.instrument: each.load() for each in catalog.sources}
    nir, vis = arms["CARMENES_NIR"], arms["CARMENES_VIS"]
    assert ([kind for _, kind in catalog.passed_over], catalog.rejected) == (["fibre B"], [])
    assert (nir.drift, nir.drift_err, vis.flux.shape, vis.resolution) == (
        7,
        0.3,
        (28, 4080),
        94_600,
    )
    np.testing.assert_allclose(
        nir.wavelength.ravel() * (1 + 7 / C), vis.wavelength.ravel(), rtol=1e-14
    )


def gaussians(grid, centres):
    return np.exp(-0.5 * ((grid[..., None] - centres) / 0.06) ** 2).sum(axis=-1)


def test_emission_is_told_from_a_crowded_continuum_and_from_the_chromosphere():
    rng, grid = np.random.default_rng(0), np.linspace(6520, 6620, 4000)[None]
    sky = np.array([6530.0, 6600.0])
    flux = np.exp(-0.4 * gaussians(grid, rng.uniform(6520, 6620, 500)))
    flux += 2 * gaussians(grid, np.append(sky, 6564.6)) + rng.normal(0, 0.01, grid.shape)
    masked = emission(Arrays(grid, flux, np.full_like(flux, 0.01)))
    apart = np.abs(grid[..., None] - sky).min(axis=-1)
    assert masked[apart < 0.15].all()
    assert not masked[apart > 0.5].any()


def test_the_sky_is_subtracted_on_its_own_wavelengths():
    grid, ones = np.linspace(10_000, 10_010, 1000)[None], np.ones((1, 1000))
    star = Arrays(grid, 5 + gaussians(grid, np.array([10_005.0])), ones)
    sky = Arrays(grid + 0.03, gaussians(grid + 0.03, np.array([10_005.0])), 0 * ones)
    np.testing.assert_allclose(subtract_sky(star, sky).flux, 5, atol=1e-3)
