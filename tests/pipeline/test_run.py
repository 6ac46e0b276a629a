"""Simulated series come back with their injected velocities."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import (
    SMALL,
    assert_recovered,
    assert_same,
    centred,
    column,
    errors,
    reasons,
    simulation,
    told,
)

import sbart_jax
from sbart_jax import Exposure


@pytest.mark.parametrize("template", ["smooth", "mean"])
@pytest.mark.parametrize("instrument", ["HARPS", "ESPRESSO"])
def test_noiseless_files_are_right_to_centimetres_a_second(tmp_path, instrument, template):
    simulated = simulation(
        instrument=instrument, noise=False, cosmic_rays=0, tellurics=False, amplitude=0, drift=10,
        velocities=(0, 100, -100, 37, -0.1, 1), orders=72 if instrument == "HARPS" else 24,
    )  # fmt: skip
    simulated.write(tmp_path)
    result = sbart_jax.run(tmp_path, template=template)
    np.testing.assert_allclose(column(result), simulated.truth()["rv"], rtol=0, atol=0.02)


def test_drift_is_removed_and_reported(clean):
    assert_recovered(clean, SMALL)
    np.testing.assert_allclose(column(clean, "drift"), SMALL.truth()["drift"], atol=1e-6)
    assert clean.table.colnames[:4] == ["bjd", "rv", "rv_err", "instrument"]
    assert clean.table["rv"].unit == "m / s"
    assert not jax.config.read("jax_enable_x64")


def test_the_drifts_error_is_added(exposures):
    plain = sbart_jax.run(exposures)
    unsure = sbart_jax.run([replace(e, drift_err=2.0) for e in exposures])
    np.testing.assert_allclose(column(unsure, "rv_err"), np.hypot(column(plain, "rv_err"), 2), 1e-5)


def test_bare_arrays_of_another_spectrograph(exposures):
    bare = [
        Exposure(bjd=e.bjd, berv=e.berv, wavelength=e.wavelength, flux=e.flux, error=e.error)
        for e in exposures
    ]
    result = sbart_jax.run(bare)
    assert_recovered(result, SMALL)
    assert set(result.table["instrument"]) == {"custom"}


@pytest.mark.parametrize("scale", [1e-14, 1e9])
def test_the_unit_of_flux_does_not_matter(exposures, scale):
    factor = np.float32(scale)
    scaled = [replace(e, flux=factor * e.flux, error=factor * e.error) for e in exposures]
    assert_same(sbart_jax.run(scaled), sbart_jax.run(exposures), within=1e-3)


@pytest.mark.parametrize("has_ccf", [True, False])
def test_a_binary_that_moves_by_tens_of_km_per_s(has_ccf):
    simulated = simulation(amplitude=40e3, epochs=10)
    series = [e if has_ccf else replace(e, ccf_rv=np.nan) for e in simulated.exposures()]
    result = sbart_jax.run(series)
    assert len(result.table) == 10
    if has_ccf:
        assert_recovered(result, simulated)
    else:
        # Relative velocities are in the star's mean frame, where differences shrink by v/c.
        injected = centred(simulated.truth()["rv"])
        np.testing.assert_allclose(centred(column(result)), injected, rtol=1e-4, atol=5)


@pytest.mark.parametrize("stranger", ["another star", "noise"])
def test_a_spectrum_of_something_else_gets_no_velocity(exposures, stranger):
    flux = simulation(star="Other").exposures()[2].flux
    if stranger == "noise":
        flux = 1e4 + 100 * np.random.default_rng(0).standard_normal(flux.shape, np.float32)
    result = sbart_jax.run([*exposures[:2], replace(exposures[2], flux=flux), *exposures[3:]])
    assert "does not match the template" in reasons(result)["exposure 2"]
    assert_recovered(result, SMALL)


@pytest.mark.parametrize("window", [0.002, 1.0])
def test_a_window_that_misses_the_best_rv_is_moved(exposures, window):
    result = sbart_jax.run(exposures, window=window, window_sigmas=0)
    assert set(result.table["flags"]) == {""}
    assert_same(result, sbart_jax.run(exposures), within=0.01)


def test_secular_acceleration(exposures):
    barnard = [replace(e, pm_ra=-802.803, pm_dec=10362.542) for e in exposures]
    left_in = sbart_jax.run(barnard)
    assert told(left_in, "--parallax")
    assert not column(left_in, "secular").any()
    years = (column(left_in, "bjd") - exposures[0].bjd) / 365.25
    for removed in (
        sbart_jax.run(barnard, parallax=546.976),
        sbart_jax.run([replace(e, parallax=546.976) for e in barnard]),
        sbart_jax.run(exposures, parallax=546.976, pm_ra=-802.803, pm_dec=10362.542),
    ):
        # Kürster et al. (2003) give 4.50 m/s a year from Hipparcos; Gaia's values give 4.54.
        np.testing.assert_allclose(column(left_in) - column(removed), 4.54 * years, atol=0.01)
        assert not told(removed, "Secular")


def test_injected_widths_and_slopes_come_back_at_their_size():
    simulated = simulation(epochs=20, snr=300, width_change=40, chromatic_slope=60)
    result, truth = sbart_jax.run(simulated.exposures()), simulated.truth()
    for name in ("dlw", "crx"):
        assert np.polyfit(truth[name], column(result, name), 1)[0] == pytest.approx(1, abs=0.05)
        residual = centred(column(result, name) - truth[name]) / column(result, f"{name}_err")
        assert 0.5 < residual.std() < 1.5
    np.testing.assert_allclose(column(result, "reduced_chi2"), 1, atol=0.15)


def test_order_velocities_scatter_as_their_errors_say():
    simulated = simulation(epochs=40)
    result = sbart_jax.run(simulated.exposures())
    rv, rv_err = (np.reshape(result.orders[name], (40, -1)) for name in ("rv", "rv_err"))
    injected = column(result) - errors(result, simulated)
    assert 0.85 < np.nanstd((rv - injected[:, None]) / rv_err) < 1.15
