"""`joint_model` as users call it."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import SMALL, centred, column

import sbart_jax
from sbart_jax import InputError


def test_it_agrees_with_run_and_with_the_truth(clean_folder, clean):
    model = sbart_jax.joint_model(clean_folder)
    np.testing.assert_array_equal(model.bjd, column(clean, "bjd"))
    np.testing.assert_allclose(model.start["rv"], column(clean), rtol=0, atol=1e-5)
    whole_error = np.hypot(model.start_err["rv"], model.extra_err)
    np.testing.assert_allclose(whole_error, column(clean, "rv_err"), rtol=1e-4)
    fit = model.laplace()
    assert fit.converged
    assert np.all(abs(fit.rv - column(clean)) < 0.2 * fit.rv_err)
    assert np.all(abs(centred(fit.rv - SMALL.truth()["rv"])) < 4 * fit.rv_err)
    # The photon limit is the error against a perfect template, of which the mean takes a share.
    photon = column(clean, "photon_limit")
    expected = np.sqrt(photon**2 - 1 / np.sum(photon**-2.0))
    np.testing.assert_allclose(fit.rv_err, expected, rtol=0.05)

    (template,) = clean.templates.values()
    np.testing.assert_allclose(fit.template.wavelength, template.wavelength, rtol=1e-12)
    known = fit.template.variance < 0.01**2
    assert known.mean() > 0.5
    assert np.nanmedian(abs(fit.template.mean - template.flux)[known]) < 0.003


def test_secular_acceleration_is_removed(exposures):
    near = {"parallax": 547.0, "pm_ra": -800.0, "pm_dec": 10360.0}
    plain, moving = sbart_jax.joint_model(exposures), sbart_jax.joint_model(exposures, **near)
    trend = 4.53 * (moving.bjd - moving.bjd[0]) / 365.25 - plain.rv_correction
    assert np.ptp(trend) > 1
    change = plain.laplace().rv - moving.laplace().rv
    np.testing.assert_allclose(centred(change), centred(trend), atol=0.05)


def test_it_does_not_matter_where_the_pixels_were_placed(exposures, monkeypatch):
    usual = sbart_jax.joint_model(exposures)
    monkeypatch.setattr("sbart_jax.pipeline.window._is_near_edge", lambda *arguments: True)
    moved = sbart_jax.joint_model(exposures)
    assert np.ptp(moved.frames.start - usual.frames.start) > 0.1
    np.testing.assert_allclose(centred(moved.laplace().rv), centred(usual.laplace().rv), atol=0.005)


def test_a_faulty_exposure_is_left_out_with_a_warning(exposures, caplog):
    noise = np.random.default_rng(0).normal(1, 0.05, exposures[2].flux.shape)
    given = [*exposures[:2], replace(exposures[2], flux=noise * exposures[2].flux), *exposures[3:]]
    model = sbart_jax.joint_model(given, orders=[4, 1])
    assert model.orders == (1, 4)
    np.testing.assert_array_equal(model.bjd, [each.bjd for each in exposures[:2] + exposures[3:]])
    assert "The joint model leaves out 1 exposure" in caplog.text


def test_one_era_is_chosen(exposures):
    mixed = [replace(each, instrument="AB"[k % 2]) for k, each in enumerate(exposures)]
    with pytest.raises(InputError, match="come from A and B"):
        sbart_jax.joint_model(mixed)
    model = sbart_jax.joint_model(mixed, era="B")
    np.testing.assert_array_equal(model.bjd, [each.bjd for each in exposures[1::2]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"orders": [2, 40]}, "order 40 cannot be used with these spectra. Choose from 0 to 5"),
        ({"orders": 3}, "no list of orders"),
        ({"orders": []}, "no list of orders"),
        ({"shared": "jitter"}, "no term has a parameter 'jitter'"),
        ({"template": "mean"}, "its own smooth template"),
        ({"era": "ESPRESSO19"}, "Choose one"),
    ],
)
def test_bad_arguments_are_refused(exposures, options, words):
    with pytest.raises(InputError, match=words):
        sbart_jax.joint_model(exposures, **options)


def test_too_few_exposures_are_refused(exposures):
    with pytest.raises(InputError, match="too few"):
        sbart_jax.joint_model(exposures[:2])


@pytest.mark.slow
def test_a_shared_jitter_recovers_the_added_noise(exposures):
    random = np.random.default_rng(1)
    noisy = [replace(e, flux=e.flux * random.normal(1, 0.005, e.flux.shape)) for e in exposures]
    model = sbart_jax.joint_model(noisy, jitter=True, shared="jitter", orders=[2, 3])
    fit = model.laplace(priors={"jitter": dist.HalfNormal(0.01)})
    assert fit.converged
    assert fit.parameters["jitter"] == pytest.approx(0.005, rel=0.1)


@pytest.mark.slow
def test_barnards_star(shared):
    model = sbart_jax.joint_model(shared / "data/gj699", parallax=546.976, orders=range(48, 56))
    fit = model.laplace()
    assert fit.converged
    # `start` comes from all orders, and is several times as precise.
    assert np.sqrt(np.mean(((fit.rv - model.start["rv"]) / fit.rv_err) ** 2)) < 2
    np.testing.assert_allclose(fit.rv_err, 0.92 * model.start_err["rv"], rtol=0.06)
