import numpy as np
import pytest
from astropy.io import fits
from helpers import C, assert_same, simulation, spectra_in

import sbart_jax
from sbart_jax import InputError
from sbart_jax.simulate.observe import observe

QUIET = {"noise": False, "cosmic_rays": 0, "tellurics": False}


def test_files_and_arrays_are_the_same_series(clean, exposures):
    assert_same(sbart_jax.run(exposures), clean, within=1e-3)


@pytest.mark.parametrize(
    ("instrument", "shape"), [("HARPS", (72, 4096)), ("ESPRESSO", (170, 9111))]
)
def test_files_have_the_instruments_shape(tmp_path, instrument, shape):
    simulated = simulation(instrument=instrument, orders=None, epochs=1)
    simulated.write(tmp_path)
    assert fits.getdata(spectra_in(tmp_path)[0]).shape == shape
    with pytest.raises(InputError, match="--overwrite"):
        simulated.write(tmp_path)


def test_a_receding_star_is_redshifted():
    first, second = simulation(epochs=2, amplitude=0, velocities=(0, 5e3), **QUIET).exposures()
    at = first.wavelength[2, 1500:2500]
    shifts = np.arange(-8e3, 8e3, 100)
    match = [
        np.corrcoef(
            np.diff(first.flux[2, 1500:2500]),
            np.diff(np.interp(at * (1 + shift / C), second.wavelength[2], second.flux[2])),
        )[0, 1]
        for shift in shifts
    ]
    assert shifts[np.argmax(match)] == pytest.approx(5e3, abs=100)


def test_noise_and_each_effect_have_their_stated_size():
    def flux(**options):
        return simulation(epochs=1, **QUIET | options).exposures()[0].flux

    exact = simulation(epochs=1, **QUIET).exposures()[0]
    assert np.std((flux(noise=True) - exact.flux) / exact.error) == pytest.approx(1, abs=0.02)
    assert np.std(flux(pattern=0.003) / exact.flux) == pytest.approx(0.003, rel=0.03)
    assert np.sum(flux(cosmic_rays=2) != exact.flux) == 12
    assert 2e-5 < np.mean(1 - flux(micro_tellurics=0.001) / exact.flux) < 2e-4
    assert np.min(flux(tellurics=True) / exact.flux) < 0.95


def test_spots_move_the_lines_centroids_and_contrast_scales_their_depth():
    options = {"epochs": 1, "vsini": 1e3, "drift": 0, "seed": 1, **QUIET}
    plain = simulation(**options).exposures()[0]
    spotted = simulation(spots=0.1, **options)
    (expected,), slope = spotted.truth()["spot_rv"], np.gradient(np.log(plain.flux[3]))
    shift = -slope / np.gradient(np.log(plain.wavelength[3])) / C
    change = np.log(spotted.exposures()[0].flux[3] / plain.flux[3])
    assert abs(expected) > 3
    # So slow a rotator's lines only shift, but for what the pixels' differences miss of the slope.
    assert change @ shift / (shift @ shift) == pytest.approx(expected, rel=0.1)
    deeper = simulation(contrast_change=0.05, **options)
    ratio = deeper.exposures()[0].flux / plain.flux
    (contrast,) = deeper.truth()["contrast"]
    assert np.abs(ratio - 1).min() < 1e-6 < abs(contrast) < np.abs(ratio - 1).max()
    assert np.sign(np.mean(1 - ratio)) == np.sign(contrast)


def test_a_fast_rotator_under_a_given_blaze():
    blaze = np.outer(1 + np.arange(72), 2 + np.sin(np.arange(4096) / 300))
    spectra = {}
    for vsini in (2e3, 200e3):
        ((exposure, *_),) = observe(simulation(vsini=vsini, epochs=1, **QUIET), blaze)
        np.testing.assert_allclose(exposure.blaze, blaze[:6] / blaze[:6].max(axis=1)[:, None])
        spectra[vsini] = exposure.flux[2] / exposure.blaze[2]
    # Rotation is a convolution with the disc's profile, here with a limb darkening of 0.6.
    velocity = C * np.log(exposure.wavelength[2])
    for pixel in (1000, 2000, 3000):
        disc = np.maximum(1 - ((velocity - velocity[pixel]) / 200e3) ** 2, 0)
        weight = (0.8 * np.sqrt(disc) + 0.3 * np.pi * disc) * np.gradient(velocity)
        expected = np.average(spectra[2e3], weights=weight)
        assert spectra[200e3][pixel] == pytest.approx(expected, rel=1e-3)


def test_a_users_own_truth_table_is_never_replaced(tmp_path):
    (tmp_path / "truth.csv").write_text("mine")
    with pytest.raises(InputError, match="may be yours"):
        simulation().write(tmp_path, overwrite=True)
    assert (tmp_path / "truth.csv").read_text() == "mine"
