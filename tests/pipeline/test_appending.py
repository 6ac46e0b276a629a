import csv
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import SMALL, assert_recovered, assert_same, column, simulation, spectra_in
from released.test_stored_formats import V2, stored_exposures

import sbart_jax
from sbart_jax import InputError
from sbart_jax.cli import main
from sbart_jax.results.merging import merged
from sbart_jax.support.columns import SHAPES
from sbart_jax.tables.findings import finding_columns


def lines_of(path):
    return path.read_text().splitlines()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def stored(exposures, tmp_path):
    """A result that lacks the third and the last of six exposures."""
    sbart_jax.run([exposures[row] for row in (0, 1, 3, 4)], out=tmp_path / "out")
    return tmp_path / "out"


def test_a_week_is_added_without_the_old_spectra(folder, tmp_path, capsys):
    out, week = tmp_path / "out", tmp_path / "week"
    week.mkdir()
    for row, path in enumerate(spectra_in(folder)):
        if row in (2, 5):
            for product in folder.glob(path.name.replace("e2ds_A.fits", "*")):
                shutil.move(product, week)
    options = ["--parallax", "547", "--pm-ra", "10000", "--lines", "--export", "rdb,spectra"]
    assert main(["run", str(folder), "--out", str(out), *options]) == 0
    assert main(["export", str(out), "--format", "radvel"]) == 0
    old, old_spectra = lines_of(out / "rvs.csv"), contents(out / "spectra")
    alone = sbart_jax.run(week, template=out, lines=True)
    old_lines = len(sbart_jax.load(out).lines)
    shutil.rmtree(folder)
    (out / "planets.csv").touch()

    assert main(["run", str(week), "--out", str(out), "--append"]) == 0
    assert re.search("2 exposures were added.*fit again", capsys.readouterr().err)
    result, new = sbart_jax.load(out), lines_of(out / "rvs.csv")
    assert [line for row, line in enumerate(new, -1) if row not in (2, 5)] == old
    np.testing.assert_array_equal(column(result)[[2, 5]], column(alone))
    assert np.all(np.diff(column(result, "secular")) > 0)
    result.table["rv"] += result.table["secular"]  # The simulated star has no acceleration.
    assert_recovered(result, SMALL)
    for name in ("shapes", "air"):
        if name in result.tables:
            np.testing.assert_array_equal(result.tables[name]["bjd"], column(result, "bjd"))
    assert len(result.orders) == 6 * SMALL.orders
    assert len(result.lines) == old_lines + len(alone.lines)
    assert len(lines_of(out / "rvs_HARPS15.rdb")) == 2 + 6
    assert len(lines_of(out / "rvs_radvel.csv")) == 1 + 6
    assert old_spectra.items() < contents(out / "spectra").items()
    assert len(contents(out / "spectra")) == 6 + 1

    before = contents(out)
    copy = shutil.copytree(week, tmp_path / "under another name")
    assert main(["run", str(copy), "--out", str(out), "--append", *options]) == 0
    assert "2 exposures were already there" in capsys.readouterr().err
    assert contents(out) == before


def test_the_order_of_appending_does_not_matter(stored, exposures, tmp_path):
    other = shutil.copytree(stored, tmp_path / "other")
    at_once = sbart_jax.run(exposures, out=stored, append=True)
    for row in (5, 2):
        in_turn = sbart_jax.run(exposures[row], out=other, append=True)
    assert_same(in_turn, at_once, within=0.02)
    assert set(in_turn.findings["summary"]) == set(at_once.findings["summary"])
    assert list(in_turn.table["flags"]) == list(at_once.table["flags"])


def test_what_cannot_share_the_zero_point_is_refused(stored, exposures, tmp_path):
    before = contents(stored)
    for spectra, options, message in [
        (exposures, {"method": "classical"}, "--method.*another value"),
        (exposures, {"template": "mean"}, "--template.*another value"),
        (exposures, {"overwrite": True}, "only one"),
        (simulation(star="Gl581").exposures(), {}, "new spectra are of Gl581"),
        (replace(exposures[2], instrument="other"), {}, "no template for the era other"),
    ]:
        with pytest.raises(InputError, match=message):
            sbart_jax.run(spectra, out=stored, append=True, **options)
    with pytest.raises(InputError, match="holds no result"):
        sbart_jax.run(exposures, out=tmp_path / "typo", append=True)
    assert contents(stored) == before


def test_a_named_setting_counts_even_at_its_default(exposures, tmp_path):
    sbart_jax.run(exposures[:4], out=tmp_path, outlier_sigma=8, drop_flagged=True)
    default = sbart_jax.Settings().outlier_sigma
    with pytest.raises(InputError, match=r"--outlier-sigma.*another value"):
        sbart_jax.run(exposures, out=tmp_path, append=True, outlier_sigma=default)
    for count in (5, 6):
        result = sbart_jax.run(
            exposures[:count], out=tmp_path, append=True, drop_flagged=False, template="smooth"
        )
        assert len(result.table) == count
        assert result.record["settings"]["drop_flagged"] is False
        assert result.record["settings"]["outlier_sigma"] == 8


def test_a_rejected_file_is_listed_until_it_gets_an_rv(stored, exposures):
    named = [replace(each, file=f"{row}.fits") for row, each in enumerate(exposures)]
    for _ in range(2):
        result = sbart_jax.run(named, out=stored, append=True, select="file!=5.fits")
        assert (len(result.table), list(result.rejected["file"])) == (5, ["5.fits"])
    result = sbart_jax.run(named, out=stored, append=True)
    assert (len(result.table), len(result.rejected)) == (6, 0)
    with (stored / "findings.csv").open() as file:
        assert "left_out" not in {row["kind"] for row in csv.DictReader(file)}


def test_the_results_selection_still_applies_and_is_named(exposures, tmp_path, caplog):
    sbart_jax.run(exposures, out=tmp_path, select=f"bjd<{exposures[-1].bjd - 0.01}")
    assert len(sbart_jax.run(exposures, out=tmp_path, append=True).table) == 5
    assert "1 exposure was left out by the condition" in caplog.text
    assert len(sbart_jax.run(exposures, out=tmp_path, append=True, select="bjd>0").table) == 6


def test_one_bad_exposure_is_flagged_against_the_stored_series(stored, exposures):
    bad = exposures[2]
    noise = np.random.default_rng(0).normal(0, 4.5, bad.flux.shape) * bad.error
    result = sbart_jax.run(replace(bad, flux=bad.flux + noise), out=stored, append=True)
    assert ["poor_fit" in flags for flags in result.table["flags"]] == [0, 0, 1, 0, 0]
    assert "1 of 5 exposures has a warning" in result.verdict[0]


def test_a_result_of_an_earlier_format_can_be_extended(tmp_path):
    out = shutil.copytree(V2 / "fitted", tmp_path / "out")
    before, first = sbart_jax.load(out), stored_exposures(V2)[0]
    result = sbart_jax.run(replace(first, bjd=first.bjd + 0.01), out=out, append=True)
    np.testing.assert_array_equal(np.delete(column(result), 1), column(before))
    assert column(result)[1] == pytest.approx(column(before)[0], abs=column(before, "rv_err")[0])
    assert len(sbart_jax.load(out).shapes) == len(result.table)


def made_up(rows, rvs, scores, clean):
    tables = {
        "rvs": {name: values[rows] for name, values in rvs.items()},
        "shapes": {name: values[rows] for name, values in scores.items()},
        "rejected": clean.tables["rejected"],
        "findings": finding_columns([]),
    }
    return sbart_jax.Result(tables, clean.templates, clean.record, None)


@pytest.mark.parametrize("was_corrected", [True, False])
def test_new_rows_are_corrected_for_line_shape_if_the_old_ones_were(clean, was_corrected):
    rng, count = np.random.default_rng(0), 50
    bjd, activity = 2459000.0 + np.arange(count), rng.normal(0, 5, count)
    scores = {name: rng.normal(0, 0.1, count) for name in SHAPES}
    scores |= {f"{name}_err": np.full(count, 0.1) for name in SHAPES} | {"bjd": bjd}
    scores["shape_depth"] += activity
    rv, rv_err = activity + rng.normal(0, 0.3, count), np.full(count, 0.3)
    rvs = {"bjd": bjd, "night": bjd.astype(int), "rv": rv, "rv_err": rv_err}
    rvs |= {"instrument": np.full(count, "HARPS15"), "file": bjd.astype(str)}
    rvs |= {"rv_corrected": rv.copy(), "rv_corrected_err": rv_err}
    rvs |= {"reduced_chi2": np.ones(count), "flags": np.full(count, "")}
    if was_corrected:
        rvs["rv_corrected"][:40] += 3 - activity[:40]
    old, new = (made_up(rows, rvs, scores, clean) for rows in (slice(40), slice(40, None)))
    found = merged(old, new).tables["rvs"]["rv_corrected"]
    np.testing.assert_array_equal(found[:40], rvs["rv_corrected"][:40])
    expected = rv + 3 - activity if was_corrected else rv
    np.testing.assert_allclose(found[40:], expected[40:], atol=0.5 if was_corrected else 0)


def test_draws_of_different_lengths_are_all_kept(clean, tmp_path):
    import xarray

    def with_draws(rows, count):
        result = made_up(rows, clean.tables["rvs"], clean.tables["shapes"], clean)
        bjd, axes = result.tables["rvs"]["bjd"], ("chain", "draw", "exposure")
        where = {"chain": [0, 1], "draw": np.arange(count), "exposure": bjd}
        ones = np.ones((2, count, len(bjd)))
        groups = {"posterior": {"rv": ones}, "sample_stats": {"diverging": ones > 0}}
        result.samples = xarray.DataTree.from_dict(
            {
                group: xarray.Dataset({name: (axes, own[name]) for name in own}, where)
                for group, own in groups.items()
            }
        )
        return result

    merged(with_draws([0, 2], 5), with_draws([1], 3)).save(tmp_path)
    samples = sbart_jax.load(tmp_path).samples
    for values in (samples["posterior"]["rv"], samples["sample_stats"]["diverging"]):
        assert values.sum(("chain", "draw")).values.tolist() == [10, 6, 10]
