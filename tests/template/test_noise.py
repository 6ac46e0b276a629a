"""Noise that neighbouring pixels share, as in merged or resampled spectra."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import column, errors, simulation
from scipy.ndimage import convolve1d, gaussian_filter1d

import sbart_jax
from sbart_jax.spectra.pixels import to_pixels
from sbart_jax.template.line_width import line_width
from sbart_jax.template.noise import ResidualPair, measure_noise

KERNEL = np.array([0.2, 0.6, 0.2])


def noise_of(residuals, inflation):
    return measure_noise([ResidualPair(residuals[None], residuals[None])], inflation)


def resampled(simulated, *, with_errors=False):
    """Return a noiseless simulation's exposures with smoothed noise. Errors are each pixel's σ."""
    random, series = np.random.default_rng(0), []
    for exposure in simulated.exposures():
        noise = convolve1d(random.normal(size=exposure.flux.shape), KERNEL) * exposure.error
        error = np.linalg.norm(KERNEL).astype("f4") * exposure.error if with_errors else None
        series.append(replace(exposure, flux=(exposure.flux + noise).astype("f4"), error=error))
    return series


@pytest.mark.parametrize("step", [1.0, 0.97, 0.5])
def test_measured_errors_are_scaled_to_the_noise_before_resampling(step):
    """A detector pixel's noise is shared among 1/step points, so each must count for less."""
    noise = np.random.default_rng(0).normal(0, 3, 100_000)
    interpolated = np.interp(np.arange(0, len(noise), step), np.arange(len(noise)), noise)
    assert noise_of(interpolated, np.nan).scale == pytest.approx(3 / np.sqrt(step), rel=0.07)


@pytest.mark.parametrize("length", [0.7, 1.0, 1.4])
def test_the_correlation_length_is_recovered_and_given_errors_are_enlarged(length):
    noise = gaussian_filter1d(np.random.default_rng(1).normal(size=100_000), length)
    found = noise_of(noise / noise.std(), 1.0)
    assert found.length == pytest.approx(length, rel=0.05)
    assert found.scale == pytest.approx(1 / noise.std(), rel=0.1)


def test_a_poor_template_is_not_taken_for_correlated_noise():
    white, other = np.random.default_rng(2).normal(size=(2, 100_000))
    assert noise_of(white, 1.0) == (1.0, 0.0)
    assert noise_of(white + 5 * gaussian_filter1d(other, 2.0), 1.0) == (1.0, 0.0)


@pytest.mark.parametrize("vsini", [2e3, 60e3])
def test_correlated_noise_is_not_taken_for_narrow_lines(vsini):
    simulated = simulation(vsini=vsini, snr=15, epochs=3, tellurics=False, noise=False)
    width = line_width([to_pixels(exposure) for exposure in resampled(simulated)])
    assert width < 12e3 if vsini < 5e3 else 0.6 * vsini < width < 2 * vsini


@pytest.mark.slow
@pytest.mark.parametrize("with_errors", [False, True])
def test_a_resampled_rotator_is_constant_within_its_errors(with_errors):
    simulated = simulation(vsini=60e3, snr=20, epochs=24, tellurics=False, noise=False)
    result = sbart_jax.run(resampled(simulated, with_errors=with_errors))
    assert np.isfinite(column(result)).sum() == 24
    pulls = errors(result, simulated) / column(result, "rv_err")
    assert pulls.std() == pytest.approx(1, abs=0.4)  # 2.7σ of the scatter of 24 values


@pytest.mark.slow
def test_every_uves_spectrum_of_mn_lup_gets_an_rv(shared):
    result = sbart_jax.run(shared / "data/mn_lup")
    assert np.isfinite(column(result)).sum() == 13
    # Spots move the RV by km/s, so the errors are checked against the scatter between orders.
    orders = result.tables["orders"]
    rv, error = (orders[name].reshape(13, -1) for name in ("rv", "rv_err"))
    assert np.nanstd((rv - column(result)[:, None]) / error) < 1.6
