import math
import pickle

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from matplotlib.figure import Figure
from numpyro.infer.autoguide import AutoLaplaceApproximation, AutoNormal
from scipy import stats
from toy_series import ToySeries

from sbart_jax import InputError, plots
from sbart_jax.analysis import compare_guides, compare_posteriors
from sbart_jax.model import numpyro_model


@pytest.mark.slow
def test_own_methods_get_the_rows_that_theory_gives(likelihoods):
    exact = compare_posteriors(likelihoods[:1], []).table[0]

    def gaussian(shift, width):
        def sampler(likelihood, key):
            assert abs(likelihood.start - exact["mean"]) < likelihood.half_window
            z = shift + width * jax.random.normal(key, (4, 10_000))
            return exact["mean"] + exact["width"] * z

        return sampler

    def _broken(likelihood, key):
        return [np.nan, 1.0]

    own = [gaussian(0, 1), gaussian(1, 0.5), gaussian(9, 1), _broken]
    found = compare_posteriors(likelihoods[:1], [*own, AutoNormal, AutoLaplaceApproximation])
    rows = {row["method"]: row for row in found.table}
    for name in ("sampler", "AutoNormal", "AutoLaplaceApproximation"):
        assert abs(rows[name]["mean"] - exact["mean"]) < 0.04 * exact["width"]
        assert rows[name]["width"] == pytest.approx(exact["width"], rel=0.03)
        assert abs(rows[name]["skew"]) < 0.06 and rows[name]["kl"] < 0.003
        assert rows[name]["seconds"] > 0 and not rows[name]["flags"]
    assert rows["sampler 2"]["kl"] == pytest.approx(math.log(2) + 1.25 / 2 - 0.5, abs=0.02)
    assert rows["sampler 3"]["flags"] == "beyond_grid"
    assert rows["_broken"]["flags"] == "draws_not_finite"
    table, grid, density = pickle.loads(pickle.dumps(found))
    assert len(table) == 7 and grid.shape == density["sampler"].shape
    assert found.draws["quadrature"][0]["rv"].std() == pytest.approx(exact["width"], rel=0.02)
    assert list(found.guides) == ["AutoNormal", "AutoLaplaceApproximation"]
    again = found.guides["AutoNormal"][0].sample(4000)["rv"]
    assert again.mean() == pytest.approx(exact["mean"], abs=0.08 * exact["width"])
    legend = plots.posterior_comparison(found, figure=Figure()).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == list(rows)


def test_a_prior_on_the_velocity_gives_the_product_of_two_gaussians(likelihoods):
    flat = compare_posteriors(likelihoods[:1], []).table[0]
    prior = dist.Normal(flat["mean"] + 2 * flat["width"], flat["width"])
    found = compare_posteriors(likelihoods[:1], ["laplace"], priors=lambda _: {"rv": prior})
    np.testing.assert_allclose((found.table["mean"] - flat["mean"]) / flat["width"], 1, atol=0.01)
    np.testing.assert_allclose(found.table["width"], flat["width"] / math.sqrt(2), rtol=0.01)
    with pytest.raises(InputError, match="outside that parameter's limits"):
        compare_posteriors(likelihoods[:1], priors={"rv": dist.Uniform(-5, 5)})


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        (["nutz"], "no method 'nutz'"),
        ([3], "no method 3"),
        ({"mine": lambda likelihood, key: {"v": [1, 2]}}, "'mine' returned"),
        ([lambda likelihood, key: 1.0], "must return an array"),
        ([lambda: None], "takes the wrong arguments"),
        ([AutoNormal(numpyro_model)], "Give its class"),
        ([lambda likelihood: numpyro.sample("v", dist.Normal())], "samples v, but .* site rv"),
        ([lambda likelihood: numpyro.sample("rv", dist.Normal(np.zeros(2)))], r"shape \(2,\)"),
    ],
)
def test_what_is_no_method_is_refused(likelihoods, methods, words):
    with pytest.raises(InputError, match=words):
        compare_posteriors(likelihoods[:1], methods)


def correlated():
    """Its evidence is 1. The unbounded coordinates are Gaussian, and far from 0 ± 1."""
    x = numpyro.sample("x", dist.Normal(15e3, 0.01))
    numpyro.sample("y", dist.LogNormal(0.9 * (x - 15e3) / 0.1, 0.1 * math.sqrt(1 - 0.9**2)))


@pytest.mark.slow
def test_guides_of_a_correlated_gaussian_are_judged_as_theory_says():
    found = compare_guides(correlated, ["laplace", "mean-field"])
    nuts, laplace, mean_field = found.table
    assert not nuts["flags"] and not laplace["flags"]
    assert laplace["elbo"] == pytest.approx(0, abs=1e-3)
    assert laplace["mean_error"] < 0.1
    assert mean_field["width_ratio"] == pytest.approx(math.sqrt(1 - 0.9**2), rel=0.1)
    assert mean_field["elbo"] == pytest.approx(math.log(1 - 0.9**2) / 2, abs=0.06)
    assert mean_field["pareto_k"] > 0.6
    y = found.moments[found.moments["parameter"] == "y"][0]
    mean, variance, skew = stats.lognorm(0.1).stats("mvs")
    assert (y["mean"], y["width"]) == pytest.approx((mean, variance**0.5), abs=0.007)
    assert y["skew"] == pytest.approx(skew, abs=0.2)
    assert found.draws["mean-field"]["x"].shape == (4000,)


def normal_data():
    x = numpyro.sample("x", dist.Normal(0, 100).expand([2]).to_event(1))
    numpyro.deterministic("total", x.sum())
    numpyro.sample("data", dist.Normal(x, 1), obs=np.array([2.0, 4.0]))


def test_a_hand_written_guide_reaches_the_conjugate_posterior_under_a_new_prior():
    def mine(*args):
        scale = numpyro.param("scale", np.ones(2), constraint=dist.constraints.positive)
        numpyro.sample("x", dist.Normal(numpyro.param("mean", np.zeros(2)), scale).to_event(1))

    def exact(model, key):
        assert model is normal_data
        return np.array([1.0, 2.0]) + jax.random.normal(key, (4000, 2)) / math.sqrt(2)

    found = compare_guides(
        normal_data,
        [mine, exact],
        priors={"x": dist.Normal(0, 1)},
        optimiser=optax.adam(optax.cosine_decay_schedule(0.1, 400)),
        steps=400,
        particles=32,
    )
    np.testing.assert_allclose(found.moments["mean"], [1, 2] * 3, atol=0.06)
    np.testing.assert_allclose(found.moments["width"], 0.5**0.5, rtol=0.06)
    fitted = found.guides["mine"]
    np.testing.assert_allclose(fitted.parameters["mean"], [1, 2], atol=0.04)
    log_evidence = stats.norm(0, math.sqrt(2)).logpdf([2, 4]).sum()
    assert fitted.elbo.shape == (400,) and fitted.elbo[0] < log_evidence - 2
    assert fitted.elbo[-50:].mean() == pytest.approx(log_evidence, abs=0.02)
    assert found.table["gradients"][1] == 400 * 32 and fitted.guide is mine
    assert found.draws["mine"]["total"].mean() == pytest.approx(3, abs=0.1)
    assert arviz.summary(found.to_arviz("nuts"))["r_hat"].max() < 1.02


@pytest.mark.slow
def test_a_hand_written_guide_is_fitted_to_an_exposure(likelihoods):
    def mine(likelihood, priors=None):
        mean = likelihood.start + numpyro.param("shift", 0.0)
        numpyro.sample("rv", dist.Normal(mean, jax.numpy.exp(numpyro.param("log_scale", 0.0))))

    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, 150))
    found = compare_posteriors(likelihoods[:1], [mine], optimiser=optimiser, steps=150)
    exact, row = found.table
    assert row["mean"] == pytest.approx(exact["mean"], abs=0.2 * exact["width"])
    assert row["width"] == pytest.approx(exact["width"], rel=0.15)
    assert found.guides["mine"][0].elbo.shape == (150,)


@pytest.mark.slow
def test_methods_agree_with_the_joint_models_own_laplace_fit():
    joint = ToySeries().model()
    fit = joint.laplace()
    found = compare_posteriors(joint, ["laplace", "nuts", "vi"], draws=1000, steps=200)
    assert list(found.table["method"]) == ["nuts", "laplace", "vi"]
    assert set(found.table["flags"]) == {""}
    for draws in found.draws.values():
        assert np.abs((draws["rv"].mean(axis=0) - fit.rv) / fit.rv_err).max() < 0.2
        np.testing.assert_allclose(draws["rv"].std(axis=0), fit.rv_err, rtol=0.12)
    assert list(found.moments["parameter"][:2]) == ["rv[0]", "rv[1]"]


def test_unknown_guides_and_sites_are_refused_at_once():
    with pytest.raises(InputError, match="no method 'meanfield'"):
        compare_guides(correlated, ["meanfield"])
    with pytest.raises(InputError, match="no site 'z'"):
        compare_guides(correlated, sites=["z"])
    with pytest.raises(InputError, match="no parameter 'z'"):
        compare_guides(correlated, priors={"z": dist.Normal()})
    with pytest.raises(InputError, match="optax or numpyro optimiser"):
        compare_guides(correlated, optimiser="adam")
