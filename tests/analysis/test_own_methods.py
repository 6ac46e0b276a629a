import math

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from numpyro.infer.autoguide import AutoLaplaceApproximation, AutoNormal
from scipy import stats

from sbart_jax import InputError, plots
from sbart_jax.analysis import compare_guides, compare_posteriors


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
    legend = plots.posterior_comparison(found, figure=Figure()).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == list(rows)


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        (["nutz"], "unknown method 'nutz'"),
        ([3], "unknown method 3"),
        ({"mine": lambda likelihood, key: {"rv": [1, 2]}}, "mine must return an array"),
        ([lambda likelihood, key: 1.0], "must return an array"),
    ],
)
def test_what_is_no_method_is_refused(likelihoods, methods, words):
    with pytest.raises(InputError, match=words):
        compare_posteriors(likelihoods[:1], methods)


def correlated():
    """Its evidence is 1. The unbounded coordinates are Gaussian, and far from 0 ± 1."""
    x = numpyro.sample("x", dist.Normal(15e3, 0.01))
    numpyro.sample("y", dist.LogNormal(0.9 * (x - 15e3) / 0.1, 0.1 * math.sqrt(1 - 0.9**2)))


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


def test_unknown_guides_and_sites_are_refused_at_once():
    with pytest.raises(InputError, match="unknown guide 'meanfield'"):
        compare_guides(correlated, ["meanfield"])
    with pytest.raises(InputError, match="no site 'z'"):
        compare_guides(correlated, sites=["z"])
