"""Level 2 of the EPRV standard, with the habits of each of its translators."""

import io

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from helpers import C, told

from sbart_jax.spectra.air import air_to_vacuum
from sbart_jax.spectra.astrometry.barycentric import Motion, correction
from sbart_jax.spectra.pixels import to_pixels

SITE = {"OBSLON": -111.600562, "OBSLAT": 31.958092, "OBSALT": 2091.0}
TRUE = correction(np.array([2459500.85]), np.array([[*SITE.values()]]), Motion(120.0, 20.5))
BERV, BJD = TRUE.berv[0], TRUE.bjd_tdb[0]
GRID = np.linspace(5400, 5440, 512) + 50 * np.arange(4)[:, None]
BLAZE = 1e4 * np.sinc(np.linspace(-0.5, 0.5, 512)) * np.ones((4, 1))
FLUX = BLAZE + np.sqrt(BLAZE) * np.random.default_rng(0).normal(size=BLAZE.shape)


def trace(number, **changes):
    parts = {"FLUX": FLUX, "WAVE": GRID, "VAR": BLAZE, "BLAZE": BLAZE} | changes
    return {f"TRACE{number}_{part}": image for part, image in parts.items()}


def write(path, cards=None, **images):
    cards = {
        "INSTRUME": "NEID", "DATALVL": "L2", "OBJECT": "HD 1", "OBSMODE": "HR", "INSTERA": "2.0",
        "TRACE1": "SCI", "CRA1": "08:00:00.0", "CDEC1": "+20:30:00", **SITE,
        "CPMR1": 1e-5, "CPMD1": 0.0, "CPLX1": 0.01,
    } | (cards or {})  # fmt: skip
    images = trace(1) | {"BARYCORR_KMS": [BERV / 1e3], "BJD_TDB": [BJD]} | images
    hdus = [fits.ImageHDU(np.array(v), name=k) for k, v in images.items() if v is not None]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *hdus]).writeto(path, overwrite=True)
    return path


@pytest.mark.parametrize("shape", [(1,), (4,), (4, 512)])
def test_a_correction_for_the_exposure_each_order_or_each_pixel(tmp_path, catalog_of, shape):
    own = BERV + np.linspace(-0.5, 0.5, np.prod(shape)).reshape(shape) * (shape != (1,))
    # A pipeline's constant goes, and the departures from it stay.
    path = write(tmp_path / "a.fits", BARYCORR_KMS=(own + 4.648) / 1e3, TRACE1_DRIFT=[0.003])
    catalog = catalog_of(path)
    exposure = catalog.sources[0].load()
    assert (exposure.instrument, exposure.resolution, catalog.findings) == (
        "NEID_HR_2p0_L2",
        110_000,
        [],
    )
    expected = GRID * (1 + own.reshape(len(own), -1) / C)
    np.testing.assert_allclose(exposure.wavelength, expected, rtol=1e-3 / C)
    np.testing.assert_allclose([exposure.error**2, exposure.blaze], [BLAZE, BLAZE], rtol=1e-6)
    assert exposure.snr == pytest.approx(98, abs=3)


def test_science_traces_quality_empty_orders_and_falling_grids(tmp_path, catalog_of):
    quality, grid = np.zeros(GRID.shape, "u1"), GRID.copy()
    quality[1, 7], grid[0] = 4, np.nan
    cards = {
        "INSTRUME": "KPF",
        "TRACE1": "CAL",
        "TRACE2": "Target",
        "TRACE3": "Target",
        "TRACE4": "SKY",
    }
    images = trace(2, QUALITY=quality, WAVE=grid) | trace(4)
    images |= trace(3, FLUX=2 * FLUX[:, ::-1], WAVE=GRID[:, ::-1])
    pixels = to_pixels(catalog_of(write(tmp_path / "a.fits", cards, **images)).sources[0].load())
    assert (~pixels.good).sum(axis=1).tolist() == [512, 0, 1, 0, 0, 0, 0, 0]
    np.testing.assert_allclose(pixels.flux[6:], [FLUX[3], 2 * FLUX[3]], rtol=1e-6)


@pytest.mark.parametrize("cards", [{"INSTRUME": "EXPRES"}, {"INSTRUME": "EXPRES", "CRA1": ""}, {}])
def test_the_opposite_sign_is_found(tmp_path, catalog_of, cards):
    path = write(
        tmp_path / "a.fits", cards, BARYCORR_KMS=None, BARYCORR_Z=np.full(GRID.shape, -BERV / C)
    )
    exposure = catalog_of(path, berv="header").sources[0].load()
    np.testing.assert_allclose(exposure.wavelength, GRID * (1 + BERV / C), rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "stored"),
    [("EXPRES", 1 / BLAZE), ("EXPRES", BLAZE), ("CARMENES", BLAZE), ("HARPS", BLAZE)]
    + [(name, BLAZE**0.5) for name in ("CARMENES", "ESPRESSO", "HARPS", "HARPN", "NIRPS")],
)
def test_what_a_translator_stored_as_variance_is_found(tmp_path, catalog_of, name, stored):
    path = write(tmp_path / "a.fits", {"INSTRUME": name, "TRACE1": "HD 1"}, TRACE1_VAR=stored)
    np.testing.assert_allclose(catalog_of(path).sources[0].load().error ** 2, BLAZE, rtol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("date", [2459550.9, 2459416.3])
def test_expres_is_dated_and_signed_however_small_its_correction(tmp_path, catalog_of, sign, date):
    true = correction(np.array([date]), np.array([[*SITE.values()]]), Motion(120.0, 20.5))
    assert date > 2459500 or 20 < abs(true.berv[0]) < 300
    cards = {"INSTRUME": "EXPRES", "JD_UTC": date - 290 / 86400, "EXPTIME": "600.0"}
    stored = true.bjd_tdb if sign > 0 else [date]
    path = write(tmp_path / "a.fits", cards, BARYCORR_KMS=sign * true.berv / 1e3, BJD_TDB=stored)
    meta = catalog_of(path).sources[0].meta
    assert meta.berv == pytest.approx(true.berv[0], abs=0.01)
    assert [meta.bjd, meta.bjd_tdb] == pytest.approx([true.bjd_tdb[0]] * 2, abs=1e-7, rel=0)


def test_maroon_xs_site_is_text_and_its_correction_stays(tmp_path, catalog_of):
    cards = {"INSTRUME": "MAROONXRED", "CEPCH1": 2016.0, "CPMD1": 10.3, "CPLX1": 547.0}
    cards |= {key: str(value) for key, value in SITE.items()}
    meta = catalog_of(write(tmp_path / "a.fits", cards)).sources[0].meta
    assert (meta.latitude, meta.resolution) == (SITE["OBSLAT"], 85_000)
    assert meta.berv == pytest.approx(BERV, abs=1e-6)
    assert np.isnan(meta.parallax)


def test_kpfs_drift_is_removed(tmp_path, catalog_of):
    path = write(tmp_path / "a.fits", {"INSTRUME": "KPF"})
    fits.append(path, np.zeros(1), fits.Header({"EXTNAME": "INSTRUMENT_HEADER", "DRFTRV": 0.003}))
    catalog = catalog_of(path)
    expected = GRID * (1 + BERV / C) / (1 + 3 / C)
    np.testing.assert_allclose(catalog.sources[0].load().wavelength, expected, rtol=1e-14)
    assert told(catalog, "DRFTRV")


def test_esos_mask_and_neids_quality(tmp_path, catalog_of):
    quality = (GRID[2, 9] == GRID).astype("u2")
    path = write(tmp_path / "a.fits", {"INSTRUME": "HARPS"}, TRACE1_QUALDATA=quality)
    assert np.argwhere(~to_pixels(catalog_of(path).sources[0].load()).good).tolist() == [[2, 9]]
    cards = {"TRACE1": "Gaia DR2 1", "CID1": "Gaia DR2 1", "TRACE2": "Sky", "DQLVL1": 5}
    assert len(catalog_of(write(path, cards)).sources) == 1
    assert "DQLVL2" in catalog_of(write(path, cards | {"DQLVL2": 6})).rejected[0].reason


def test_eras_failures_and_other_levels(tmp_path, catalog_of):
    changes = [{}, {"INSTERA": "3.0"}, {"SUMMFLAG": "Fail", "TELFLAG": "Fail"}, {"DATALVL": "L3"}]
    for index, cards in enumerate(changes):
        write(tmp_path / f"{index}.fits", cards, BJD_TDB=[BJD + index])
    write(tmp_path / "4.fits", BARYCORR_KMS=[1.0, 2.0, 3.0])
    write(tmp_path / "5.fits", TRACE1_WAVE=GRID.astype("f4"))
    catalog = catalog_of(tmp_path)
    assert list(catalog.astrometry) == ["NEID_HR_2p0_L2", "NEID_HR_3p0_L2"]
    assert [kind for _, kind in catalog.passed_over] == ["L3 product"]
    for (_, reason), words in zip(
        catalog.rejected, ["TELFLAG", "BARYCORR_KMS has the shape", "float64"], strict=True
    ):
        assert words in reason
    assert catalog_of(tmp_path, keep_failed=True).sources[2].meta.faults == ("failed_check",)


@pytest.mark.parametrize("scale", ["tdb", "utc"])
def test_barnards_star_rewritten_equals_its_e2ds(barnard, tmp_path, catalog_of, scale):
    (tmp_path / "e2ds.fits").write_bytes(barnard["e2ds"][0])
    flux, header = fits.getdata(io.BytesIO(barnard["e2ds"][0]), header=True)
    terms = np.reshape([header[f"ESO DRS CAL TH COEFF LL{k}"] for k in range(288)], (72, 4))
    cards = {
        "INSTRUME": "HARPS", "OBSMODE": "HARPS", "INSTERA": "HARPS03", "OBJECT": "Gl699",
        "CRA1": "17:57:48.5", "CDEC1": "04:41:36.2", "CPMR1": -0.79784, "CPMD1": 10.32693,
        "OBSLON": -70.7345, "OBSLAT": -29.2584, "JD_UTC": header["MJD-OBS"] + 2_400_000.5,
    }  # fmt: skip
    path = write(
        tmp_path / "l2.fits", cards, BARYCORR_KMS=[header["ESO DRS BERV"]],
        BJD_TDB=[getattr(Time(header["ESO DRS BJD"], format="jd"), scale).jd],
        **trace(1, FLUX=flux, VAR=np.abs(flux), BLAZE=None,
                WAVE=air_to_vacuum(np.polynomial.polynomial.polyval(np.arange(4096), terms.T))),
    )  # fmt: skip
    catalog, native = catalog_of(path), catalog_of(tmp_path / "e2ds.fits", berv="header")
    assert catalog.astrometry["HARPS03_L2"].berv == "computed"
    assert not told(catalog, "BERV")
    ours, theirs = catalog.sources[0].load(), native.sources[0].load()
    np.testing.assert_allclose(ours.wavelength, theirs.wavelength, rtol=0.15 / C)
    assert ours.bjd_tdb == pytest.approx(theirs.bjd_tdb, abs=1e-6, rel=0)
    assert [source.meta.variant for source in catalog_of(tmp_path).sources] == ["e2ds"]
