import csv
import shutil
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import column, simulation

import sbart_jax
from sbart_jax import InputError
from sbart_jax.cli import main
from sbart_jax.support.settings import EXPORT_FORMATS
from sbart_jax.tables.exports import warn_of_mixed_time_scales, write_exports


def test_each_format_holds_the_velocities(clean, tmp_path):
    written = clean.export(tmp_path, *EXPORT_FORMATS)
    assert set(written) == set(tmp_path.iterdir())
    expected = np.array([column(clean, name) for name in ("bjd_tdb", "rv", "rv_err")])
    for name in ("rvs.ecsv", "rvs.fits"):
        table = Table.read(tmp_path / name)
        np.testing.assert_array_equal([table["bjd_tdb"], table["rv"], table["rv_err"]], expected)
        np.testing.assert_array_equal(table["bjd"], column(clean, "bjd"))
        assert (table["bjd"].unit, table["rv_err"].unit) == ("d", "m / s")
    radvel = Table.read(tmp_path / "rvs_radvel.csv")
    assert radvel.colnames == ["time", "mnvel", "errvel", "tel"]
    np.testing.assert_array_equal([radvel[name] for name in radvel.colnames[:3]], expected)
    juliet = np.loadtxt(tmp_path / "rvs_juliet.dat", str)
    np.testing.assert_array_equal(juliet[:, :3].astype(float).T, expected)
    assert set(juliet[:, 3]) == {"HARPS15"}
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "rvs_HARPS15.vels").T, expected)
    names, dashes, *rows = (tmp_path / "rvs_HARPS15.rdb").read_text().splitlines()
    assert names.startswith("rjd\tvrad\tsvrad\t")
    assert set(dashes) == {"-", "\t"}
    rdb = np.loadtxt(rows, delimiter="\t")[:, :3] + [2_400_000, 0, 0]
    np.testing.assert_allclose(rdb.T, expected, rtol=0, atol=1e-8)
    with pytest.raises(InputError, match="--overwrite"):
        clean.export(tmp_path, "rdb")
    with pytest.raises(InputError, match="did you mean radvel"):
        clean.export(tmp_path, "radval")


def test_either_velocity_is_written_with_the_scores_as_indicators(tmp_path):
    rvs = {"bjd": 2459000 + np.array([0.6, 0.7]), "night": np.full(2, 2459000)}
    rvs |= {"instrument": np.full(2, "A"), "rv": np.array([1.0, 3]), "rv_err": np.full(2, 3.0)}
    tables = {"rvs": rvs, "shapes": {"shape_depth": rvs["rv"], "shape_depth_err": rvs["rv_err"]}}
    with pytest.raises(InputError, match="older than rv_corrected"):
        write_exports(tables, "", ["rdb"], tmp_path, nightly=False, corrected=True)
    rvs |= {"rv_corrected": np.array([5.0, 6]), "rv_corrected_err": np.full(2, 5.0)}
    for nightly in (False, True):
        write_exports(tables, "", ["rdb", "ecsv"], tmp_path, nightly=nightly, corrected=True)
    names, _, first, _ = (tmp_path / "rvs_corrected_A.rdb").read_text().splitlines()
    assert names.split()[1:] == ["vrad", "svrad", "shape_depth", "sig_shape_depth"]
    assert first.split()[1:] == ["5.0", "5.0", "1.0", "3.0"]
    assert list(Table.read(tmp_path / "rvs.ecsv")["rv"]) == [1, 3]
    # The photon noise averages out, and the correction's 4 m/s do not.
    night = np.loadtxt(tmp_path / "rvs_nightly_corrected_A.rdb", skiprows=2)
    assert night[1:] == pytest.approx([5.5, np.sqrt(9 / 2 + 16)])


def test_nights_run_across_the_change_of_julian_day(tmp_path):
    # At this longitude the Julian day changes at local midnight.
    dates = 2459000 + np.array([0.9, 1.0, 1.1, 1.9, 2.1, 7.0])
    series = [
        replace(e, bjd=bjd, longitude=180.0)
        for e, bjd in zip(simulation().exposures(), dates, strict=True)
    ]
    result = sbart_jax.run(series, out=tmp_path, bin_nightly=True, export=["juliet"])
    nightly, weight = Table.read(tmp_path / "rvs_nightly.csv"), column(result, "rv_err")[:3] ** -2
    assert list(nightly["n_exposures"]) == [3, 2, 1]
    assert nightly["rv"][0] == pytest.approx(np.average(column(result)[:3], 0, weight), abs=1e-5)
    assert nightly["rv_err"][0] == pytest.approx(weight.sum() ** -0.5, abs=1e-5)
    assert list(result.nightly()["rv"]) == list(nightly["rv"])
    assert len((tmp_path / "rvs_nightly_juliet.dat").read_text().splitlines()) == 3


def test_names_stay_text_and_steer_no_path(exposures, tmp_path):
    star, file, era = "<b>α Cen</b> $x^$", '=SUM(A1),"é"\n.fits', "../up <i>"
    series = [replace(e, star=star, file=file, instrument=era) for e in exposures]
    out = tmp_path / "a" / "out"
    result = sbart_jax.run(series, out=out, export=EXPORT_FORMATS)
    result.write_report(out / "report.html")
    assert {path.parent for path in tmp_path.rglob("*") if path.is_file()} == {out}
    with (out / "rvs.csv").open(newline="") as stream:
        assert next(csv.DictReader(stream))["file"] == "'" + file
    loaded = sbart_jax.load(out)
    assert (loaded.star, loaded.table["file"][0], loaded.templates[era].star) == (star, file, star)
    assert unquote(fits.getval(out / "rvs.fits", "OBJECT")) == star
    assert unquote(fits.getdata(out / "rvs.fits")["file"][0]) == file
    assert Table.read(out / "rvs.ecsv")["file"][0] == file
    assert np.loadtxt(out / "rvs_juliet.dat", str).shape == (6, 4)
    for page in ((out / "report.html").read_text(), result._repr_html_()):
        assert "&lt;b&gt;α Cen" in page
        assert "<b>" not in page
        assert "<i>" not in page


def test_eras_keep_their_own_labels_and_share_their_rdb_columns(tmp_path):
    eras = ["ESPRESSO19", "ESPRESSO19_HR21", "ESPRESSO19_HR21_S1D", "ESPRESSO19_HR21-S1D"]
    rvs = {
        "bjd": 2459000.0 + np.arange(4),
        "rv": np.zeros(4),
        "rv_err": np.ones(4),
        "instrument": np.array(eras),
        "ccf_bisector": np.array([np.nan, 5, 6, 7]),
        "ccf_bisector_err": np.array([np.nan, 1, 2, 3]),
    }
    write_exports({"rvs": rvs}, "", ["rdb", "radvel", "juliet"], tmp_path, nightly=False)
    radvel = list(Table.read(tmp_path / "rvs_radvel.csv")["tel"])
    juliet = np.loadtxt(tmp_path / "rvs_juliet.dat", str)[:, 3]
    assert radvel[:2] == eras[:2]
    assert len(set(radvel)) == len(set(juliet)) == 4
    assert max(label.count("_") for label in radvel) == 1
    assert "_" not in "".join(juliet)
    for era, span, error in zip(eras, rvs["ccf_bisector"], rvs["ccf_bisector_err"], strict=True):
        names, _, row = (tmp_path / f"rvs_{era}.rdb").read_text().splitlines()
        assert names.split()[3:] == ["bis_span", "sig_bis_span", "bispan", "sig_bispan"]
        np.testing.assert_array_equal(np.array(row.split()[3:], float), [span, error] * 2)


def test_fitting_programs_get_tdb_from_eras_in_either_time_scale(tmp_path, caplog):
    tdb = 2459000 + np.array([0.6, 1.6, 2.6])
    rvs = {"bjd": tdb - [66 / 86400, 0, 0], "bjd_tdb": tdb * [1, 1, np.nan]}
    rvs |= {"instrument": np.array(["UTC", "TDB", "other"]), "night": tdb.astype(int)}
    rvs |= {"rv": np.zeros(3), "rv_err": np.ones(3)}
    for nightly, name in enumerate(["rvs_radvel.csv", "rvs_nightly_radvel.csv"]):
        write_exports({"rvs": rvs}, "", ["radvel"], tmp_path, nightly=bool(nightly))
        np.testing.assert_array_equal(Table.read(tmp_path / name)["time"], tdb)
    warn_of_mixed_time_scales(rvs, ["radvel"])
    assert "TDB, except in other" in caplog.text


def test_flagged_exposures_can_be_left_out_of_a_stored_result(tmp_path, capsys):
    stored = Path(__file__).resolve().parents[1] / "stored/v3/flagged"
    out = shutil.copytree(stored, tmp_path / "out")
    assert main(["export", str(out), "--format", "csv,radvel", "--drop-flagged"]) == 0
    assert "1 flagged exposure of 5" in capsys.readouterr().out
    table = sbart_jax.load(out).table
    kept = table[table["file"] != "2.fits"]
    np.testing.assert_array_equal(Table.read(out / "rvs_unflagged.csv")["rv"], kept["rv"])
    np.testing.assert_array_equal(Table.read(out / "rvs_unflagged_radvel.csv")["mnvel"], kept["rv"])
    assert (out / "rvs.csv").read_bytes() == (stored / "rvs.csv").read_bytes()


def test_every_format_survives_dropping_every_exposure(clean, tmp_path):
    for nightly in (False, True):
        formats = ["csv", *EXPORT_FORMATS]
        write_exports(clean.tables, "", formats, tmp_path, nightly=nightly, flagged=range(6))
    assert (tmp_path / "rvs_nightly_unflagged_radvel.csv").read_text() == "time,mnvel,errvel,tel\n"


def test_a_file_that_exostriker_cannot_read_is_named(clean, tmp_path, caplog):
    write_exports(clean.tables, "", ["exostriker"], tmp_path, nightly=False, flagged=range(5))
    assert "rvs_unflagged_HARPS15.vels has only one RV" in caplog.text
