import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from helpers import column, simulation
from matplotlib.figure import Figure

import sbart_jax
from sbart_jax import InputError, plots

QUIET = simulation(noise=False, cosmic_rays=0)


@pytest.fixture(scope="module")
def fitted():
    exposures = QUIET.exposures()
    return exposures, sbart_jax.run(exposures)


def test_the_transmittance_and_corrected_spectrum_are_the_simulated_ones(fitted):
    exposures, result = fitted
    bare = replace(QUIET, tellurics=False).exposures()[2].flux
    true = exposures[2].flux / bare
    lines = (true < 0.97) & (true > 0.7)
    assert lines.sum() > 50
    assert np.std((result.transmittance(2) - true)[lines]) < 0.1 * np.mean(1 - true[lines])
    after = result.corrected(2)
    assert np.std((after.flux / bare)[lines]) < 0.1 * np.mean(1 - true[lines])
    assert np.isnan(after.flux[true < 0.5]).all()
    assert (after.error[lines] > exposures[2].error[lines]).all()


def test_wavelengths_may_have_any_shape_or_unit(fitted):
    exposures, result = fitted
    own, wavelength = result.transmittance(-1), exposures[-1].wavelength
    deepest = np.unravel_index(own.argmin(), own.shape)
    in_nm = wavelength[deepest[0]] / 10
    np.testing.assert_allclose(
        result.transmittance(5, in_nm * units.nm), own[deepest[0]], atol=1e-5
    )
    with pytest.raises(InputError, match="Give them in Å"):
        result.transmittance(5, in_nm)
    with pytest.raises(InputError, match="no row 6"):
        result.transmittance(6)


def test_a_loaded_result_of_arrays_asks_for_the_right_exposure(fitted, tmp_path):
    exposures, result = fitted
    result.save(tmp_path)
    loaded = sbart_jax.load(tmp_path)
    np.testing.assert_allclose(loaded.corrected(1, exposures[1]).flux, result.corrected(1).flux)
    with pytest.raises(InputError, match="not on disk"):
        loaded.corrected(1)
    with pytest.raises(InputError, match="not the exposure of row 1"):
        loaded.corrected(1, exposures[2])


def test_a_loaded_result_finds_its_files_or_is_told_where_they_went(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = sbart_jax.run("spectra", out="out").corrected(3)
    monkeypatch.chdir("out")
    loaded = sbart_jax.load(".")
    np.testing.assert_allclose(loaded.corrected(3).flux, expected.flux)
    moved = shutil.move(folder, tmp_path / "moved")
    with pytest.raises(InputError, match="not on disk"):
        loaded.corrected(3)
    again = loaded.corrected(3, moved)
    np.testing.assert_allclose(again.flux, expected.flux)
    np.testing.assert_allclose(again.wavelength, expected.wavelength, rtol=1e-13)


def test_without_a_fit_the_error_says_so(exposures):
    old = sbart_jax.load(Path(__file__).resolve().parents[1] / "stored/v1/smooth")
    for result in (old, sbart_jax.run(exposures, tellurics="builtin")):
        for method in (result.transmittance, result.corrected):
            with pytest.raises(InputError, match="No atmosphere was fitted"):
                method(0)


def test_the_plot_shows_the_correction_and_the_water(fitted):
    stretch, in_time, *_ = plots.atmosphere(fitted[1], figure=Figure()).axes
    observed, corrected = (line.get_ydata() for line in stretch.lines)
    assert np.nanmin(observed / corrected) < 0.9
    shown = np.array(in_time.containers[0][0].get_ydata(), float)
    np.testing.assert_array_equal(shown, column(fitted[1], "water"))
