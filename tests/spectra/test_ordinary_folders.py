"""Folders as astronomers have them give the velocities of the clean one."""

import gzip
import shutil
import tarfile

import ncompress
import numpy as np
import pytest
from astropy.io import fits
from helpers import (
    as_people_save,
    assert_same,
    ccfs_in,
    centred,
    column,
    edit,
    reasons,
    simulation,
    spectra_in,
    told,
)

import sbart_jax
from sbart_jax import InputError


def nested_and_renamed(folder):
    for index, path in enumerate(sorted(folder.glob("*.fits"))):
        home = folder / f"nuit d'été [{index % 3}]" / "a b"
        home.mkdir(parents=True, exist_ok=True)
        path.rename(home / [path.name.upper(), f"{index}.dat", f"x{index}"][index % 3])


def linked(folder):
    store = folder.rename(folder.with_name("store"))
    folder.mkdir()
    (folder / "all").symlink_to(store)
    (folder / "again.fits").symlink_to(spectra_in(store)[0])
    (folder / "loop").symlink_to(folder)


def compressed(folder):
    for index, path in enumerate(sorted(folder.glob("*.fits"))):
        if index % 3 == 0:
            path.with_suffix(".fits.gz").write_bytes(gzip.compress(path.read_bytes()))
        elif index % 3 == 1:
            path.with_suffix(".fits.Z").write_bytes(ncompress.compress(path.read_bytes()))
        else:
            data, header = fits.getdata(path, header=True)
            image = fits.CompImageHDU(data, header, compression_type="GZIP_2", quantize_level=0)
            image.writeto(path.with_suffix(".fits.fz"))
        path.unlink()


def tarred(folder):
    for index, pair in enumerate(zip(spectra_in(folder), ccfs_in(folder), strict=True)):
        kind = ["", "gz", "xz"][index % 3]
        with tarfile.open(folder / f"ADP.{index}.tar.{kind}".rstrip("."), f"w:{kind}") as tar:
            for path in pair:
                tar.add(path, f"data/reduced/{path.name}")
                path.unlink()


def names_that_disagree(folder):
    for index, path in enumerate(ccfs_in(folder)):
        path.rename(folder / f"HARPS.2020-01-0{6 - index}T01:02:03.001_ccf_K5_A.fits")


def with_other_products(folder):
    spectrum, ccf = spectra_in(folder)[0], ccfs_in(folder)[0]
    header = fits.getheader(spectrum)
    fits.writeto(folder / "x_s1d_A.fits", np.ones(3000, np.float32), header)
    edit(spectrum, {"ESO DPR CATG": "CALIB", "ESO DPR TYPE": "LAMP,LAMP"}, folder / "blaze_A.fits")
    edit(spectrum, {"ESO DPR TYPE": "WAVE,WAVE,THAR2"}, folder / "wave_A.fits")
    edit(spectrum, {"ESO DRS BLAZE FILE": "x_blaze_B.fits"}, folder / "x_e2ds_B.fits")
    edit(ccf, {"ESO DRS BIS SPAN": 0.01}, folder / "x_bis_K5_A.fits")
    (folder / f"._{spectrum.name}").write_bytes(b"\x00\x05\x16\x07" + bytes(4092))
    (folder / "README.txt").write_text("Reduced in 2009.\n")


def with_sentinels(folder):
    cards = [
        {"ESO TEL AMBI RHUM": 255},
        {"ESO TEL AMBI RHUM": -99999.9, "OBJECT": None},
        {"ESO TEL AIRM START": None, "OBJECT": "GJ 699"},
        {"ESO TEL AIRM START": -1, "ESO TEL AMBI RHUM": "N/A"},
    ]
    # Not on the wettest or lowest exposure, which set the telluric mask.
    headers = {path: fits.getheader(path) for path in spectra_in(folder)}
    worst = {
        max(headers, key=lambda path: headers[path][f"ESO TEL {key}"])
        for key in ("AMBI RHUM", "AIRM START")
    }
    for path, own in zip(sorted(headers.keys() - worst), cards, strict=False):
        edit(path, own)


@pytest.mark.parametrize(
    "change",
    [
        nested_and_renamed,
        linked,
        compressed,
        tarred,
        names_that_disagree,
        with_other_products,
    ],
)
def test_same_velocities(folder, clean, change):
    change(folder)
    result = sbart_jax.run(str(folder))
    assert_same(result, clean)
    assert reasons(result) == {}
    np.testing.assert_array_equal(column(result, "ccf_rv"), column(clean, "ccf_rv"))


def test_sentinels_are_unknown_values(folder, clean_folder, clean):
    with_sentinels(folder)
    masked = (sbart_jax.run(each, tellurics="builtin") for each in (folder, clean_folder))
    assert_same(*masked)
    # A fitted atmosphere starts from the airmass, so it may end a little elsewhere without one.
    result = sbart_jax.run(folder)
    assert_same(result, clean, within=0.05 * column(clean, "rv_err").min())
    assert reasons(result) == {}


def test_globs_and_lists_of_files(folder, clean):
    assert_same(sbart_jax.run(folder.parent / "**/SIM*.fits"), clean)
    assert_same(sbart_jax.run(iter(sorted(folder.glob("*.fits"), reverse=True))), clean)


def test_text_lists_however_saved(folder, clean):
    folder = folder.rename(folder.with_name("été 1"))
    listing = folder.parent / "list.txt"
    names = [f"{folder.name}\\{path.name}" for path in folder.glob("*.fits")]
    for saved in as_people_save("My spectra\n# of one star\n" + "\n".join(names) + "\n\n"):
        listing.write_bytes(saved)
        assert_same(sbart_jax.run(listing), clean)


def test_a_read_only_folder_is_left_untouched(folder, clean):
    tarred(folder)
    before = {path: path.stat().st_mtime_ns for path in [folder, *folder.iterdir()]}
    folder.chmod(0o555)
    try:
        assert_same(sbart_jax.run(folder), clean)
    finally:
        folder.chmod(0o755)
    assert {path: path.stat().st_mtime_ns for path in [folder, *folder.iterdir()]} == before


def test_an_exposure_that_is_there_twice_counts_once(folder, clean):
    shutil.copytree(folder, folder.parent / "backup of it")
    result = sbart_jax.run(folder.parent)
    assert_same(result, clean)
    assert [reason[:9] for reason in result.rejected["reason"]] == ["duplicate"] * 6


def test_one_ccf_mask_serves_the_series(folder, clean):
    for index, path in enumerate(ccfs_in(folder)[:4]):
        shifted = fits.getval(path, "ESO DRS CCF RV") + 0.05
        edit(path, {"ESO DRS CCF MASK": "G2", "ESO DRS CCF RV": shifted}, folder / f"{index}.fits")
    result = sbart_jax.run(folder)
    assert_same(result, clean)
    assert told(result, "K5 is used")
    other = sbart_jax.run(folder, ccf_mask="g2")
    np.testing.assert_allclose(column(other) - column(clean), 50, atol=2)
    with pytest.raises(InputError, match="--ccf-mask M2: the files have K5 and G2"):
        sbart_jax.run(folder, ccf_mask="M2")


# The mean template keeps a few percent of its CCFs' errors, and six orders have 2 m/s of those.
@pytest.mark.parametrize(("template", "orders"), [("smooth", 6), ("mean", 72)])
def test_missing_and_wrong_ccfs(tmp_path, template, orders):
    simulation(orders=orders).write(tmp_path)
    expected = sbart_jax.run(tmp_path, template=template)
    ccfs = ccfs_in(tmp_path)
    best = column(expected, "ccf_rv_err").argmin()
    edit(ccfs.pop(best), {"ESO DRS CCF RV": 22.0})
    ccfs[0].unlink()
    result = sbart_jax.run(tmp_path, template=template)
    np.testing.assert_allclose(centred(column(result)), centred(column(expected)), atol=0.1)
    assert abs(np.mean(column(result) - column(expected))) < 2
    assert result.table["flags"][best] == "ccf_mismatch"


def test_without_any_ccf_velocities_are_relative(folder, clean):
    for path in ccfs_in(folder):
        path.unlink()
    result = sbart_jax.run(folder)
    np.testing.assert_allclose(centred(column(result)), centred(column(clean)), atol=0.1)
    assert abs(column(result).mean()) < 10
    assert set(result.table["flags"]) == {"relative"}
    assert told(result, "RVs are relative")


def test_an_e2ds_without_its_drift_keywords_takes_those_of_its_ccf(folder, catalog_of):
    expected = catalog_of(folder).sources[2].load()
    edit(spectra_in(folder)[2], {"ESO DRS DRIFT RV USED": None, "ESO DRS DRIFT QC": None})
    found = catalog_of(folder).sources[2].load()
    assert (found.drift, found.ccf_rv) == (expected.drift, expected.ccf_rv)
    np.testing.assert_allclose(found.wavelength, expected.wavelength, rtol=1e-14)


@pytest.mark.parametrize(
    "cards",
    [
        {"ESO DRS DRIFT QC": "NONE", "ESO DRS DRIFT RV USED": 0},
        {"ESO DRS DRIFT RV USED": -99999.9},
    ],
)
def test_unmeasured_drift_among_measured_is_flagged_and_allowed_for(folder, clean, cards):
    edit(spectra_in(folder)[2], cards)
    result = sbart_jax.run(folder)
    change = column(result) - column(clean)
    assert change[2] - change[0] == pytest.approx(clean.table["drift"][2], abs=0.02)
    assert list(result.table["flags"]) == ["", "", "no_drift", "", "", ""]
    allowed = result.table["drift_err"][2]
    assert allowed > 0.5 * np.std(column(clean, "drift"))
    assert result.table["rv_err"][2] == pytest.approx(
        np.hypot(clean.table["rv_err"][2], allowed), rel=1e-3
    )
    assert told(result, "drift was measured for 5 exposures but not for 1")


def test_nan_zero_and_saturated_pixels_and_a_dead_order(folder, clean):
    for path in spectra_in(folder):
        with fits.open(path, "update") as hdus:
            hdus[0].data[1, 100], hdus[0].data[2, 90], hdus[0].data[3, 70] = np.nan, 0, 4e5
    assert_same(sbart_jax.run(folder), clean, within=0.1)
    for path in spectra_in(folder):
        with fits.open(path, "update") as hdus:
            hdus[0].data[4] = 0
    result = sbart_jax.run(folder)
    assert set(result.orders["status"][result.orders["order"] == 4]) == {"unused"}
    assert np.all(np.abs(column(result) - column(clean)) < 2 * column(result, "rv_err"))
