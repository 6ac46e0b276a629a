"""What the joint model promises its users, on a series that is small enough to repeat often."""

import os
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import Veiling, python
from scipy.stats import kstest
from toy_series import KNOTS, ToySeries

from sbart_jax.core import blocks
from sbart_jax.core.terms import Jitter
from sbart_jax.joint import curvature
from sbart_jax.model import Parameter, Term
from sbart_jax.support.errors import InputError

pytestmark = pytest.mark.usefixtures("x64")
TOY = ToySeries()
VEILED = ToySeries(veiling=(0.07, 0.03, 0.05, 0.09))
STARTS = {"veiling": (0.0, 0.004), "jitter": (0.003, 0.003)}


@pytest.fixture(scope="module")
def model():
    with jax.enable_x64(True):
        return TOY.model()


@pytest.fixture(scope="module")
def fit(model):
    return model.laplace()


def differences(values):
    return values[1:] - values[0]


def test_the_velocities_are_calibrated_with_few_noisy_exposures():
    scores = []
    for seed in range(150):
        toy = ToySeries(snr=10, seed=seed)
        fit = toy.model().laplace()
        assert fit.converged
        contrasts = differences(differences(fit.covariance).T)
        scores.extend(
            np.linalg.solve(np.linalg.cholesky(contrasts), differences(fit.rv - toy.truth))
        )
    assert np.std(scores) == pytest.approx(1, abs=0.1)
    assert kstest(scores, "norm").pvalue > 0.01


def test_the_result_hardly_depends_on_the_reference_template(fit):
    noise = np.random.default_rng(0).normal(0, 0.01, KNOTS)
    other = TOY.model(
        reference=np.roll(TOY.reference, 1, axis=1) / 20 + 0.95 * TOY.reference + noise
    )
    assert np.all(abs(other.laplace().rv - fit.rv) < 0.05 * fit.rv_err)


def test_the_weighted_mean_is_fixed(model, fit):
    weights = TOY.rough_error**-2
    assert model.relative == ("rv",)
    assert np.average(fit.rv - TOY.start, weights=weights) == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(fit.covariance @ weights, 0, atol=1e-9)


def test_a_prior_on_the_velocities_may_have_any_zero_point(model, fit):
    width = 20.0
    found = model.laplace({"rv": dist.Normal(TOY.truth + 1e5, width)})
    # Both Gaussians, written for the differences from the first exposure.
    own = np.linalg.inv(differences(differences(fit.covariance).T))
    prior = np.linalg.inv(width**2 * (1 + np.eye(3)))
    mean = np.linalg.solve(own + prior, own @ differences(fit.rv) + prior @ differences(TOY.truth))
    np.testing.assert_allclose(differences(found.rv), mean, atol=0.02)


def test_only_a_mean_that_the_template_absorbs_is_fixed(fit, caplog):
    model = VEILED.model((Veiling(), Jitter()), STARTS)
    assert model.relative == ("rv", "veiling")
    veiled = model.laplace()
    assert veiled.converged
    expected = differences(np.array(VEILED.veiling)) / 1.06
    np.testing.assert_allclose(differences(veiled.parameters["veiling"]), expected, atol=0.008)
    assert np.all(veiled.parameters["jitter"] < 3 * veiled.errors["jitter"])
    # The noise is the same as without veiling, and so the velocities should be too.
    assert np.all(abs(veiled.rv - fit.rv) < 0.3 * fit.rv_err)
    assert not caplog.text


@pytest.mark.slow
def test_a_shared_parameter_that_the_template_absorbs_is_reported(caplog):
    model = VEILED.model((Veiling(),), STARTS, shared=["veiling"])
    assert model.start["veiling"].shape == ()
    assert "hardly constrain the shared parameter veiling" in caplog.text


class Partial(Term):
    """A veiling, which the template can absorb, and a ripple, which is fixed on the detector."""

    parameters: ClassVar = {"amounts": Parameter(np.full(2, -0.5), 0.5)}

    def __call__(self, prediction, order, parameters):
        veiling, ripple = parameters["amounts"]
        return prediction.plus(veiling + ripple * jax.numpy.sin(150 * order.abscissa))


@pytest.mark.slow
def test_each_element_of_a_vector_has_its_own_mean():
    # With this seed the ripple has unrelated phases in the star's frame, so it is not absorbed.
    model = replace(VEILED, seed=1).model((Partial(),), {"amounts": ([0, 0], [0.004, 0.001])})
    np.testing.assert_allclose(model.mean_weights["amounts"].sum(axis=0), [1, 0])
    fit = model.laplace()
    assert fit.converged
    veiling, ripple = fit.parameters["amounts"].T
    np.testing.assert_allclose(differences(veiling), [-0.04, -0.02, 0.02], atol=0.008)
    assert np.all(abs(ripple) < 4 * fit.errors["amounts"][:, 1])


@pytest.mark.slow
def test_a_new_model_sees_a_change_in_the_code_of_a_term(monkeypatch):
    def log_likelihood():
        model = TOY.model((Veiling(),), STARTS, relative=())
        return model.log_likelihood(TOY.start, veiling=np.array([0.05, 0, 0, 0]))

    before = log_likelihood()
    monkeypatch.setattr(Veiling, "__call__", lambda self, prediction, order, values: prediction)
    assert log_likelihood() > before + 50


class Undefined(Term):
    parameters: ClassVar = {"depth": Parameter(-1.0, 1.0)}

    def __call__(self, prediction, order, parameters):
        return prediction.plus(jax.numpy.sqrt(parameters["depth"]))


@pytest.mark.slow
def test_a_fit_that_fails_says_so(caplog):
    fit = TOY.model((Undefined(),), {"depth": (-0.5, 0.01)}, relative=()).laplace()
    assert not fit.converged
    assert np.isnan(fit.rv_err).all()
    assert "did not converge" in caplog.text


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.log_likelihood(np.zeros(3)), "has 4 exposures"),
        (lambda model: model.log_likelihood(TOY.start, jitter=0.1), "was given rv and jitter"),
        (lambda model: model.laplace({"vr": dist.Normal()}), "no parameter 'vr'"),
        (lambda model: model.laplace({"rv": 3.0}), "needs a numpyro distribution"),
        (lambda model: model.laplace({"rv": dist.Normal(np.zeros(3))}), r"shape \(3,\)"),
        (lambda model: TOY.model(shared=["rv"]), "no term has a parameter 'rv'"),
    ],
)
def test_bad_arguments_are_refused(model, call, words):
    with pytest.raises(InputError, match=words):
        call(model)


def test_32_bit_mode_is_refused_only_where_users_compute(model, fit):
    with jax.enable_x64(False):
        np.testing.assert_array_equal(model.laplace().rv, fit.rv)
        with pytest.raises(TypeError, match="32-bit mode"):
            model.log_likelihood(fit.rv)


@pytest.mark.slow
def test_the_three_hessians_agree(model, fit):
    automatic = jax.jit(jax.hessian(curvature.flat_log_likelihood, argnums=1))(model, fit.rv)
    np.testing.assert_allclose(fit.covariance @ -automatic @ fit.covariance, fit.covariance, 1e-3)
    for_many_exposures = jax.jit(curvature.approximate_hessian)(model, fit.rv)
    np.testing.assert_allclose(for_many_exposures, automatic, rtol=0.01)


@pytest.mark.slow
def test_nuts_needs_no_tuning(model, fit):
    result = model.numpyro_model().sample()
    assert result.flags == ()
    assert result.gradients < 8 * 2 * 600
    draws = result.draws["rv"].reshape(-1, TOY.exposures)
    assert np.all(abs(draws.mean(axis=0) - fit.rv) < 0.15 * fit.rv_err)
    np.testing.assert_allclose(draws.std(axis=0), fit.rv_err, rtol=0.12)


@pytest.mark.slow
def test_a_gradient_lowers_for_cuda_without_a_call_to_the_host(model, monkeypatch):
    monkeypatch.setattr(blocks, "on_cpu", lambda: False)
    # A new identity keeps JAX from reusing the trace for a CPU.
    fresh = replace(model, code_identity=object())
    gradient = jax.jit(jax.grad(lambda rv, model: model.log_likelihood(rv)))
    text = gradient.trace(TOY.start, fresh).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "lapack" not in text


@pytest.mark.slow
def test_orders_are_shared_among_devices():
    script = """
import jax, numpy as np, toy_series
toy_series.ORDERS, toy_series.ORIGINS = 3, np.zeros(3)
jax.config.update("jax_enable_x64", True)
toy = toy_series.ToySeries()
one, two = toy.model(), toy.model(devices=jax.devices())
assert [shard.data.shape[0] for shard in two.spectra.pixels.flux.addressable_shards] == [2, 2]
assert abs(float(one.log_likelihood(toy.start)) - float(two.log_likelihood(toy.start))) < 1e-6
fit = two.laplace()
for step in np.diag(fit.rv_err):
    assert abs(one.log_likelihood(fit.rv + step) - one.log_likelihood(fit.rv - step)) < 0.01
assert fit.template.mean.shape == (3, toy_series.KNOTS)
"""
    folders = [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
    environment = {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": os.pathsep.join(folders)}
    finished = python("-c", script, env=os.environ | environment)
    assert finished.returncode == 0, finished.stderr
