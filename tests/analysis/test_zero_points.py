import numpy as np
import pytest
from astropy.table import Table
from helpers import as_people_save, centred

from sbart_jax import InputError
from sbart_jax.analysis import nightly_zero_points
from sbart_jax.cli import main
from sbart_jax.results.rv_tables import read_rv_tables


def survey(stars=8, nights=60, noise=0.3):
    random = np.random.default_rng(0)
    injected, tables = random.normal(0, 2, nights), []
    for star in range(stars):
        bjd = 2455000.7 + np.arange(nights) + random.uniform(-0.2, 0.2, nights)
        rv = 1e4 * star + injected + random.normal(0, noise, nights)
        columns = {"bjd": bjd, "rv": rv, "rv_err": np.full(nights, noise)}
        tables.append(Table(columns, meta={"star": f"S{star}"}))
    return injected, tables


def test_real_zero_points_correlate_with_rvbanks(shared, tmp_path):
    assert (
        main(["nzp", str(shared / "data/nzp/terra"), "--site", "lasilla", "--out", str(tmp_path)])
        == 0
    )
    ours = Table.read(tmp_path / "nzp.csv")
    assert ours.colnames[:4] == ["bjd", "nzp", "nzp_err", "n_stars"]
    theirs = Table.read(shared / "reference/harps_rvbank_nzp.csv")
    _, i, j = np.intersect1d(ours["night"], theirs["night"], return_indices=True)
    assert len(i) > 280
    assert np.corrcoef(ours["nzp"][i], theirs["nzp"][j])[0, 1] > 0.45


def test_injected_zero_points_are_recovered_without_a_variable_star():
    injected, tables = survey()
    tables[0]["rv"] += 50 * np.sin(np.arange(60))
    found = nightly_zero_points(tables, site=-70.7, max_scatter=10)
    assert np.std(found.table["nzp"] - centred(injected)) < 1.3 * 0.3 / np.sqrt(7)
    assert found.eras["scatter"][0] == pytest.approx(injected.std(), rel=0.25)
    assert list(found.rejected["file"]) == ["S0"]


def test_a_worked_example():
    # Each star is centred already. The second night's three points have the median 1.
    bjd = 2455000.7 + np.array([0, 1, 1.1, 1.2, 2])
    tables = [
        {"bjd": bjd, "rv": [-4, 0, 1, 5, -2], "rv_err": [1] * 5},
        {"bjd": bjd[:2], "rv": [-2, 2], "rv_err": [1, 1]},
        {"bjd": bjd[:2], "rv": [-3, 3], "rv_err": [2, 2]},
    ]
    table = nightly_zero_points(tables, site="lasilla").table
    np.testing.assert_allclose(table["nzp"], [-6.75 / 2.25, 3.75 / 2.25], atol=1e-6)
    np.testing.assert_allclose(table["nzp_err"], 1)
    assert list(table["n_stars"]) == [3, 3]


def test_nights_run_from_local_noon():
    _, tables = survey()
    assert len(nightly_zero_points(tables, site="La Silla", min_stars=8).table) == 60
    with pytest.raises(InputError, match="no night has 8"):
        nightly_zero_points([table[5:9] for table in tables], site=108, min_stars=8)
    with pytest.raises(InputError, match="did you mean paranal"):
        nightly_zero_points(tables, site="parnal")


def test_a_star_does_not_correct_itself(tmp_path):
    _, tables = survey(stars=4)
    before = nightly_zero_points(tables, site="lasilla").corrected["S0"]
    tables[0]["rv"][10] += 7
    found = nightly_zero_points(tables, site="lasilla")
    assert found.corrected["S0"]["rv"][10] - before["rv"][10] == pytest.approx(7, abs=1e-5)
    assert before["rv"].std() < 0.5
    found.save(tmp_path, corrected=True)
    assert list(Table.read(tmp_path / "corrected_S0.csv")["rv"]) == list(
        found.corrected["S0"]["rv"]
    )


@pytest.mark.parametrize(
    "text",
    [
        "2455000.75 -1.5 0.5\n2455001.75 2.25 0.75\n",
        "Étoile 51\nTime RV eRV\n55000.75 -1.5 0.5\n55001.75 2.25 0.75\n",
        "rjd\tvrad\tsvrad\n---\t----\t-----\n55000.75\t-1.5\t0.5\n55001.75\t2.25\t0.75\n",
        "rjd\tvrad\tsvrad\n---\t----\t-----\n55000.75\t-.0015\t.0005\n55001.75\t.00225\t.00075\n",
        "BJD;RV;error\n2455000,75;-1,5;0,5\n2455001,75;2,25;0,75\n",
        'snr,"rv_err",BJD-2450000,rv\n90,0.5,5000.75,-1.5\n80,0.75,5001.75,2.25\n',
        "mjd rv err\n55000.25 -1.5 0.5\n55000.5 nan nan\n55001.25 2.25 0.75\n",
    ],
)
def test_tables_however_saved(tmp_path, text):
    for saved in as_people_save(text):
        (tmp_path / "star.dat").write_bytes(saved)
        (series,) = read_rv_tables(tmp_path / "star.dat", None, [])
        expected = [[2455000.75, 2455001.75], [-1.5, 2.25], [0.5, 0.75]]
        np.testing.assert_allclose(series[1:4], expected, rtol=0, atol=1e-9)


def test_own_results_are_read_and_bad_tables_listed(clean, tmp_path):
    clean.save(tmp_path / "result")
    (rdb,) = clean.export(tmp_path, "rdb")
    for source in (clean, tmp_path / "result", tmp_path / "result/rvs.csv", rdb):
        (series,) = read_rv_tables(source, None, [])
        np.testing.assert_array_equal(series.rv, clean.table["rv"])
    (tmp_path / "bad.dat").write_text("2455000.7 1 1\n2455001.7 x 1\n")
    found = nightly_zero_points([*survey()[1], tmp_path / "bad.dat"], site="lasilla")
    assert list(found.rejected["reason"]) == ["line 2: 'x' is not a number"]
