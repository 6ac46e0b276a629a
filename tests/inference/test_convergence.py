import sys

import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

import sbart_jax
from sbart_jax.inference.convergence import pareto_k, worst_convergence


@pytest.mark.parametrize("memory", [-0.6, 0, 0.5, 0.95])
@pytest.mark.parametrize("shape", [(4, 1000, 2), (2, 101, 1), (3, 400, 3)])
def test_r_hat_and_ess_equal_those_of_arviz(memory, shape):
    draws = lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(3, shape), axis=1)
    draws[0] *= 1.3
    each = np.moveaxis(draws, 2, 0)
    expected = float(max(map(arviz.rhat, each))), float(min(map(arviz.ess, each)))
    assert worst_convergence(draws) == pytest.approx(expected, rel=1e-6)


def arviz_pareto_k(log_weights):
    if arviz.__version__.startswith("0."):
        return arviz.psislw(log_weights)[1]
    from arviz_stats.base import array_stats

    # ArviZ 1 negates its input, and rounds the tail's 189.7 draws down. This r_eff gives it 190.
    return array_stats.psislw(-log_weights, r_eff=0.99)[1]


@pytest.mark.parametrize("spread", [0.1, 1, 4])
def test_pareto_k_equals_that_of_arviz(spread):
    log_weights = np.random.default_rng(0).normal(-50, spread, 4000)
    assert pareto_k(log_weights) == pytest.approx(float(arviz_pareto_k(log_weights)), abs=1e-6)


def test_chains_that_are_stuck_or_too_short_do_not_pass():
    for draws in (np.ones((4, 100, 1)), np.arange(12.0).reshape(4, 3, 1)):
        assert np.isnan(worst_convergence(draws)).all()


def test_the_installed_arviz_accepts_a_results_draws(exposures):
    result = sbart_jax.run(exposures, method="nuts", max_samples=200)
    summary = arviz.summary(result.to_arviz(), round_to=6)
    np.testing.assert_allclose(summary["mean"], result.table["rv"], rtol=0, atol=1e-4)


def test_nuts_does_without_arviz_which_needs_a_writable_cache(exposures, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    result = sbart_jax.run(exposures, method="nuts", max_samples=200, out=tmp_path)
    assert np.all(result.table["r_hat"] < 1.1)
    assert sbart_jax.load(tmp_path).samples.equals(result.samples)
