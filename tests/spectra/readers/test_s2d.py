import shutil

import numpy as np
import pytest
from astropy.io import fits
from helpers import C, assert_recovered, assert_same, edit, reasons, simulation, spectra_in, told

import sbart_jax
from sbart_jax import InputError, Settings
from sbart_jax.masks.telluric import mask_threshold
from sbart_jax.spectra.discovery.catalog import make_catalog, take_inventory
from sbart_jax.spectra.pixels import to_pixels

ESPRESSO = simulation(instrument="ESPRESSO", drift=10)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("espresso")
    ESPRESSO.write(path)
    return path, sbart_jax.run(path)


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "spectra")


def one_s2d(path, shape, cards, extra=(), wavelength="WAVEDATA_VAC_BARY", **settings):
    header = fits.Header({"INSTRUME": "ESPRESSO"})
    for key, value in ({"ESO QC BJD": 2459000.6, "ESO QC BERV": 3.0} | cards).items():
        header[f"HIERARCH {key}" if " " in key else key] = value
    ones, quality = np.ones(shape, np.float32), np.zeros(shape, np.uint16)
    quality[3, 7] = 16384
    grid = np.linspace(5200, 5300, shape[1]) * np.ones(shape)
    images = {"SCIDATA": ones, "ERRDATA": ones, "QUALDATA": quality, wavelength: grid}
    images |= dict.fromkeys(extra, 2 * ones)
    hdus = [fits.ImageHDU(image, name=name) for name, image in images.items()]
    fits.HDUList([fits.PrimaryHDU(header=header), *hdus]).writeto(path, overwrite=True)
    chosen = Settings(**settings)
    return make_catalog(take_inventory(path, chosen), chosen).sources[0].load()


def test_files_return_the_injected_velocities(original):
    assert_recovered(original[1], ESPRESSO)


@pytest.mark.parametrize(
    ("shape", "cards", "era"),
    [
        ((170, 9111), {"ESO QC BJD": 2458500.6}, "ESPRESSO18_HR11"),
        ((170, 9211), {"ESO INS MODE": "SINGLEUHR"}, "ESPRESSO19_UHR11"),
        ((170, 4545), {"ESO DET BINX": 4, "ESO DET BINY": 2}, "ESPRESSO19_HR42"),
        ((85, 4545), {"ESO INS MODE": "MULTIMR", "ESO DET BINX": 4}, "ESPRESSO19_MR41"),
        ((71, 4096), {"INSTRUME": "HARPS"}, "HARPS15_S2D"),
        ((71, 4084), {"INSTRUME": "NIRPS", "ESO INS MODE": "HE"}, "NIRPS_HE"),
        ((71, 4096), {"INSTRUME": "HARPS", "ESO INS MODE": "EGGS+NIRPS"}, "HARPS15_EGGS_S2D"),
    ],
)
def test_every_shape_and_mode_is_read(tmp_path, shape, cards, era):
    exposure = one_s2d(tmp_path / "a.fits", shape, cards)
    good = to_pixels(exposure).good
    assert (exposure.instrument, good.shape) == (era, shape)
    assert np.flatnonzero(~good[:85]).tolist() == [3 * shape[1] + 7]
    if shape[0] == 170:
        np.testing.assert_array_equal(good[90], exposure.wavelength[90] >= 5230)


def test_earliest_wavelengths_and_corrected_flux(tmp_path):
    path, corrected = tmp_path / "a.fits", ("SCIDATA_CORR", "ERRDATA_CORR")
    early = one_s2d(path, (5, 99), {}, corrected, "WAVEDATA_A")
    assert (early.wavelength[0, 0], early.flux[0, 0]) == (5200, 1)
    assert one_s2d(path, (5, 99), {}, corrected, corrected_flux=True).flux[0, 0] == 2


def test_the_factor_that_the_pipeline_applied_is_undone(tmp_path):
    """Versions with and without the keyword must end on one wavelength scale."""
    clock, relativity = 1.550519768e-8, 0.1 / C
    site = {"RA": 10.0, "DEC": -30.0}
    factor = (1 + 3e3 / C) * (1 + clock) * (1 + relativity)
    old, new = (
        one_s2d(tmp_path / "a.fits", (5, 99), site | cards, berv="computed")
        for cards in ({}, {"ESO QC BERV FACTOR": factor})
    )
    # The two files hold the same numbers, but in the new one they include the relativistic term.
    np.testing.assert_allclose(new.wavelength * (1 + relativity), old.wavelength, rtol=1e-3 / C)
    junk = one_s2d(tmp_path / "a.fits", (5, 99), {"ESO QC BERV FACTOR": 0.0}, berv="header")
    assert junk.berv == 3e3


@pytest.mark.parametrize(
    ("cards", "options", "depth"),
    [
        ({}, {}, 0.01),
        ({"ESO PRO CATG": "S2D_TELL_CORR_A"}, {}, 0.5),
        ({}, {"corrected_flux": True}, 0.5),
        ({}, {"corrected_flux": True, "telluric_threshold": 0.1}, 0.1),
    ],
)
def test_corrected_spectra_lose_only_the_deep_telluric_cores(tmp_path, cards, options, depth):
    corrected = ("SCIDATA_CORR", "ERRDATA_CORR")
    exposure = one_s2d(tmp_path / "a.fits", (5, 99), cards, corrected, **options)
    assert mask_threshold([exposure], Settings(**options)) == depth


def test_one_variant_serves_the_series(folder, original):
    for index, path in enumerate(spectra_in(folder)[:4]):
        edit(path, {"ESO PRO CATG": "S2D_A"}, to=folder / f"other{index}.fits")
        edit(path, {"ESO PRO CATG": "S2D_B"}, to=folder / f"fibre{index}.fits")
        edit(path, {"ESO PRO CATG": "S2D_TELL_SPECTRUM_A"}, to=folder / f"sky{index}.fits")
    result = sbart_jax.run(folder)
    assert_same(result, original[1])
    assert sorted(reasons(result)) == [f"other{index}.fits" for index in range(4)]
    chosen = sbart_jax.run(folder, variant="s2d_a")
    assert len(chosen.table) == 4
    assert sum("has no S2D_A file" in reason for reason in reasons(chosen).values()) == 2
    with pytest.raises(InputError, match="the files are S2D_A and S2D_BLAZE_A"):
        sbart_jax.run(folder, variant="S2D_SKYSUB_A")


def test_a_template_of_another_variant_is_refused(folder, original, tmp_path):
    original[1].save(tmp_path / "first")
    for path in spectra_in(folder):
        edit(path, {"ESO PRO CATG": "S2D_A"})
    with pytest.raises(InputError, match=r"\(S2D_A, .* is for .*S2D_BLAZE_A"):
        sbart_jax.run(folder, template=tmp_path / "first")


def test_failed_quality_control_and_mixed_pipelines(folder):
    first, second, *_ = spectra_in(folder)
    edit(first, {"ESO QC SCIRED CHECK": 0, "ESO QC SCIRED GUIDING CHECK": 0})
    edit(second, {"ESO PRO REC1 PIPE ID": "espdr/2.3.1"})
    result = sbart_jax.run(folder)
    assert "SCIRED GUIDING CHECK is 0" in reasons(result)[first.name]
    assert len(result.table) == 5
    assert told(result, "mixes pipeline versions (espdr/2.3.1 and espdr/3.2.0)")


def test_modes_and_binnings_never_share_a_template(folder):
    for path in spectra_in(folder)[::2]:
        edit(path, {"ESO DET BINX": 2})
    assert sorted(sbart_jax.run(folder).templates) == ["ESPRESSO19_HR11", "ESPRESSO19_HR21"]


def test_what_headers_know_becomes_faults(folder, catalog_of):
    paths = spectra_in(folder)
    assert {source.meta.faults for source in catalog_of(folder).sources} == {()}
    changes = [
        {"ESO QC BJD": 2458650.6},
        {"ESO INS1 ADC2 SENS1": 0.0},
        {"ESO INS3 ADC1 RA": 0.0, "ESO INS1 ADC1 RA": 60055.0},  # Of another telescope.
        {"ESO QC DRIFT DET0 MEAN": None},
        {"ESO QC SCIRED CHECK": 0},
        {},
    ]
    for path, cards in zip(paths, changes, strict=True):
        edit(path, {"ESO QC DRIFT DET0 MEAN": 1e-3} | cards)
    faults = [source.meta.faults for source in catalog_of(folder, keep_failed=True).sources]
    assert faults == [
        ("intervention",), ("adc_failure",), (), ("drift_uncorrected",), ("failed_check",), (),
    ]  # fmt: skip


def test_only_a_blazed_variant_takes_the_blaze_that_it_names(folder, catalog_of):
    path, name = spectra_in(folder)[0], "r.ESPRE.2021-08-11T09:07:32.332_BLAZE_A.fits"
    edit(path, {"ESO PRO REC1 CAL7 CATG": "BLAZE_A", "ESO PRO REC1 CAL7 NAME": name})
    header = fits.Header(
        {"INSTRUME": "ESPRESSO", "HIERARCH ESO PRO CATG": "BLAZE_A", "PIPEFILE": name}
    )
    blaze = np.full(fits.getdata(path).shape, 0.5, "f4")
    fits.HDUList([fits.PrimaryHDU(header=header), fits.ImageHDU(blaze)]).writeto(folder / "M.fits")
    np.testing.assert_array_equal(
        catalog_of([path, folder / "M.fits"]).sources[0].load().blaze, blaze
    )
    edit(path, {"ESO PRO CATG": "S2D_A"})
    assert catalog_of([path, folder / "M.fits"]).sources[0].load().blaze is None


def test_an_e2ds_and_its_s2d_are_one_exposure_across_time_scales(clean_folder, folder, catalog_of):
    e2ds, s2d = spectra_in(clean_folder)[0], spectra_in(folder)[0]
    cards = {"INSTRUME": "HARPS", "ESO INS MODE": "HARPS", "MJD-OBS": None}
    edit(s2d, cards | {"ESO QC BJD": fits.getval(e2ds, "ESO DRS BJD") + 69.184 / 86400})
    catalog = catalog_of([e2ds, s2d])
    assert len(catalog.sources) == 1
    assert "duplicate" in catalog.rejected[0].reason


@pytest.mark.parametrize(("name", "masked"), [("NIRPS", 9), ("ESPRESSO", 0)])
def test_airglow_is_masked_in_the_infrared(folder, catalog_of, name, masked):
    path = spectra_in(folder)[0]
    with fits.open(path, mode="update") as hdus:
        hdus[0].header["INSTRUME"] = name
        hdus["SCIDATA"].data[0, 4000] = 3 * hdus["SCIDATA"].data[0].max()
    assert (~to_pixels(catalog_of(path).sources[0].load()).good[0, 3000:6000]).sum() == masked
