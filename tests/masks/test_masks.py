import itertools
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import C, as_people_save, assert_same, column, simulation, told

import sbart_jax
from sbart_jax import Exposure, InputError, Settings
from sbart_jax.masks import intervals
from sbart_jax.masks.orders import negligible, select_orders
from sbart_jax.masks.pixel_mask import Masks
from sbart_jax.masks.stellar import stellar_ranges
from sbart_jax.spectra.pixels import to_pixels


@pytest.mark.parametrize("seed", range(10))
def test_intervals_equal_brute_force(seed):
    random = np.random.default_rng(seed)
    starts = random.random(30)
    ranges = np.c_[starts, starts + 0.03 * random.random(30)]
    points = np.sort(random.random((3, 200))) * [[1], [0.3], [2]]
    covered = ((points[..., None] >= ranges[:, 0]) & (points[..., None] < ranges[:, 1])).any(axis=2)
    np.testing.assert_array_equal(intervals.outside(intervals.union(ranges), points), ~covered)


def test_h_alpha_is_masked_in_vacuum_at_the_stars_velocity():
    grid = np.arange(6550, 6568, 0.001)
    pixels = to_pixels(Exposure(bjd=0, wavelength=grid, flux=grid, error=grid))
    masks = Masks(intervals.EMPTY, intervals.EMPTY, stellar_ranges(Settings()))
    masked = grid[~masks.for_velocity(pixels, -110e3)[0]]
    expected = np.array([6563.621, 6565.621]) * (1 - 110e3 / C)
    np.testing.assert_allclose(masked[[0, -1]], expected, rtol=0, atol=0.003)


@pytest.mark.parametrize(
    "text",
    [
        "5000.5 5010\n6000 6001.25\n",
        "Régions\nstart,end\n5000.5,5010\n6000,6001.25\n",
        "von;bis\n5000,5;5010\n6000;6001,25\n",
        "#####\n#NB! mine\n### 4000 4001\n5000.5 5010 ### Fe\n#6500,6501\n6000 6001.25 #WHY?\n",
        "# mine\n5000.5\t5010\tFe I\n\n6000\t6001.25\tglow\n",
    ],
)
def test_users_ranges_however_saved(tmp_path, text):
    expected = stellar_ranges(Settings(mask_ranges=["5000.5:5010", (6000, 6001.25)]))
    assert len(expected) == len(stellar_ranges(Settings())) + 2
    for saved in as_people_save(text):
        (tmp_path / "ranges.txt").write_bytes(saved)
        found = stellar_ranges(Settings(mask_ranges=tmp_path / "ranges.txt"))
        np.testing.assert_array_equal(found, expected)


def test_a_damaged_first_row_is_not_taken_for_a_title(tmp_path):
    (tmp_path / "ranges.csv").write_text("start,end\nn/a,5010.25\n6100,6101\n")
    with pytest.raises(InputError, match="line 2"):
        stellar_ranges(Settings(mask_ranges=tmp_path / "ranges.csv"))


@pytest.mark.parametrize(
    "error", ["#N/A", "#REF!", "#DIV/0!", "#NAME?", "#¡VALOR!", "#NV", "Err:502"]
)
@pytest.mark.parametrize("separator", ",;\t ")
def test_a_spreadsheets_error_is_refused_by_its_line(tmp_path, error, separator):
    rows = [f"{error},5010", f"5000,{error}", f"{error},{error}", f"{error},", "5000,####"]
    for row, place in product(rows + ["####,5010"] * (separator != " "), range(3)):
        lines = ["# a remark", "6100,6101", "6200,6201"]
        lines.insert([0, 2, 3][place], row)
        text = "\n".join(["start,end", *lines]).replace(",", separator)
        (tmp_path / "ranges.csv").write_text(text, encoding="utf-8")
        with pytest.raises(InputError, match=f"line {[2, 4, 5][place]}:"):
            stellar_ranges(Settings(mask_ranges=tmp_path / "ranges.csv"))


@pytest.mark.parametrize("entry", ["500:501", "5010:5000", "missing.txt"])
def test_wrong_ranges(entry):
    with pytest.raises(InputError, match=entry):
        stellar_ranges(Settings(mask_ranges=entry))


@pytest.mark.parametrize(("fraction", "status"), [(0.6, "used"), (0.85, "unused")])
def test_an_order_more_than_three_quarters_masked_is_dropped(exposures, fraction, status):
    row = exposures[0].wavelength[1]
    result = sbart_jax.run(exposures, mask_ranges=[(row[0] - 9, row[int(fraction * 4096)] - 1.4)])
    assert set(result.orders["status"][result.orders["order"] == 1]) == {status}


@pytest.mark.parametrize("template", ["smooth", "mean"])
def test_cosmic_rays_reach_neither_velocities_nor_template(template):
    spared = simulation(cosmic_rays=0).exposures()
    flux = spared[2].flux.copy()
    flux[:, 1000:3000:400] *= 3
    struck = [*spared[:2], replace(spared[2], flux=flux), *spared[3:]]
    results = [sbart_jax.run(series, template=template) for series in (struck, spared)]
    assert_same(*results, within=0.2 * np.median(column(results[1], "rv_err")))
    assert list(column(results[0], "n_outliers") >= 10) == [False, False, True, False, False, False]
    first, second = (result.templates["HARPS"] for result in results)
    assert np.nanmax(np.abs(first.flux - second.flux) / second.error) < 4


@pytest.mark.parametrize("seed", range(10))
def test_information_selection_finds_the_best_set(seed):
    random = np.random.default_rng(seed)
    information = random.uniform(0.5, 2, (8, 1)) * random.uniform(0.5, 2, 30)
    usable = np.ones(information.shape, bool)
    usable[0, : random.integers(20)] = usable[1, 30 - random.integers(9) :] = False
    information[:2] *= random.uniform(0.05, 1)

    def total(sharing):
        return information[sharing][:, usable[sharing].all(axis=0)].sum()

    best = max(total(np.array(s)) for s in itertools.product([False, True], repeat=8))
    assert total(~select_orders(usable, information, "information").poor) == pytest.approx(best)
    assert (select_orders(usable, information, "common").common == usable.all(axis=0)).all()


def test_one_poor_exposure_does_not_cost_the_others_their_orders(exposures):
    error = exposures[3].error.copy()
    error[:3] = 0
    series = [*exposures[:3], replace(exposures[3], error=error), *exposures[4:]]
    chosen, papers = (
        sbart_jax.run(series, order_selection=rule, tellurics="builtin")
        for rule in ("information", "common")
    )
    assert list(chosen.table["flags"]) == ["", "", "", "partial_orders", "", ""]
    assert np.isfinite(column(chosen)).all()
    assert set(papers.table["n_orders"]) == {chosen.table["n_orders"].max() - 3}
    assert column(chosen, "rv_err")[0] < 0.7 * column(papers, "rv_err")[0]
    assert told(chosen, "The other exposures still use 3 such orders")


def test_negligible_orders_together_hold_under_a_thousandth():
    assert list(negligible(np.array([0.6, 1000, 0, 0.3, 0.5]))) == [False, False, True, True, True]
