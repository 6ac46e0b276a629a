import gc
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from diagnostics.made_up import pixels, run
from helpers import C, column, simulation
from matplotlib.figure import Figure

import sbart_jax
from sbart_jax import InputError, plots
from sbart_jax.cli import main

CENTRES = np.array([np.linspace(row[300], row[-300], 60) for row in pixels()])
DEPTHS = np.random.default_rng(0).uniform(0.1, 0.8, CENTRES.shape)
ACTIVE = DEPTHS < 0.3
ACTIVITY = 60 * np.cos(2.0 * np.arange(10))


def spectrum(wavelength, index):
    """Separate lines, of which the shallow ones move."""
    away = (
        C * np.log(wavelength[:, None] / CENTRES[..., None]) - ACTIVITY[index] * ACTIVE[..., None]
    )
    return 1 - (DEPTHS[..., None] * np.exp(-0.5 * (away / 2500) ** 2)).sum(axis=1)


@pytest.fixture(scope="module")
def active():
    return run(spectrum, {"lines": True}, snr=400, ccf_rv=[0.0] * 10, ccf_rv_err=[1.0] * 10)


def by_exposure(result, name):
    return np.array(result.lines[name]).reshape(len(result.table), -1)


def assert_means_agree(result, within):
    rv, weight = by_exposure(result, "rv"), by_exposure(result, "rv_err") ** -2
    total = np.nansum(weight, axis=1)
    assert np.nansum(rv * weight, axis=1) / total == pytest.approx(column(result), abs=within)
    assert total**-0.5 == pytest.approx(column(result, "rv_err"), rel=0.25)


def test_every_exposure_has_the_injected_lines(active):
    for name in ("line", "order", "wavelength", "depth"):
        assert not np.ptp(by_exposure(active, name), axis=0).any()
    wavelength = by_exposure(active, "wavelength")[0]
    nearest = np.abs(wavelength[:, None] - CENTRES.ravel()).argmin(axis=1)
    assert len(set(nearest)) == len(nearest) > 0.95 * CENTRES.size
    np.testing.assert_allclose(wavelength, CENTRES.ravel()[nearest], rtol=100 / C)
    np.testing.assert_allclose(by_exposure(active, "depth")[0], DEPTHS.ravel()[nearest], atol=0.02)


def test_each_line_follows_its_own_motion_within_its_error(active):
    rv, rv_err = by_exposure(active, "rv"), by_exposure(active, "rv_err")
    nearest = np.abs(by_exposure(active, "wavelength")[0, :, None] - CENTRES.ravel()).argmin(axis=1)
    left = rv - ACTIVITY[:, None] * ACTIVE.ravel()[nearest]
    assert np.nanstd((left - left.mean(axis=0)) / rv_err) == pytest.approx(0.95, abs=0.12)
    assert_means_agree(active, within=0.005)


def test_moving_lines_at_even_spacings_are_no_second_spectrum(active):
    assert not any(active.table["flags"])


def test_the_plot_shows_shallow_lines_moving(active):
    shown = plots.line_depths(active, figure=Figure()).axes[1].containers[0][0].get_ydata()
    assert np.corrcoef(np.array(shown, float), ACTIVITY)[0, 1] > 0.95


def test_the_table_is_saved_loaded_and_pickled(active, tmp_path):
    active.save(tmp_path)
    loaded = sbart_jax.load(tmp_path)
    loaded.save(tmp_path, overwrite=True)
    for other in (loaded, pickle.loads(pickle.dumps(sbart_jax.load(tmp_path)))):
        np.testing.assert_equal(dict(other.lines), dict(active.lines))
    with (tmp_path / "lines.csv").open("a") as file:
        file.write("\n")
    with pytest.raises(InputError, match=r"lines\.csv has changed"):
        sbart_jax.load(tmp_path).save(tmp_path / "copy")
    assert not list((tmp_path / "copy").iterdir())


def test_a_result_without_lines_says_so_and_removes_the_old_table(active, clean, tmp_path):
    active.save(tmp_path)
    clean.save(tmp_path, overwrite=True)
    assert not list(tmp_path.glob("line*"))
    with pytest.raises(InputError, match="--lines"):
        _ = sbart_jax.load(tmp_path).lines


def test_odd_names_and_exposures_without_a_velocity(exposures):
    name = '=a,"b" #1'
    series = [replace(e, instrument=name if k < 4 else "small") for k, e in enumerate(exposures)]
    lines = sbart_jax.run(series, lines=True, method="classical").lines
    assert set(lines["instrument"]) == {name}


def test_a_survey_writes_lines_and_reports_them(clean_folder, tmp_path):
    assert main(["survey", str(clean_folder), "--out", str(tmp_path), "--lines", "--report"]) == 0
    (table,) = tmp_path.glob("*/lines.csv")
    assert "<h2>Line depth</h2><p>A planet" in (table.parent / "report.html").read_text()
    assert_means_agree(sbart_jax.load(table.parent), within=0.02)


def test_the_table_is_never_whole_in_memory(tmp_path):
    result = sbart_jax.run(simulation(epochs=24).exposures(), lines=True)
    gc.collect()
    tracemalloc.start()
    result.line_table.write(tmp_path / "lines.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "lines.csv").stat().st_size / 2
