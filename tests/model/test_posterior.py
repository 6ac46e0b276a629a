import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import column
from numpyro.infer import MCMC, BarkerMH
from numpyro.infer.util import log_density

import sbart_jax
from sbart_jax import InputError
from sbart_jax.model import log_likelihood, log_posterior, numpyro_model

pytestmark = pytest.mark.usefixtures("x64")


def test_the_public_posterior_peaks_at_the_runs_velocities(exposures, likelihoods):
    result = sbart_jax.run(exposures)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *likelihoods)
    slope = jax.jit(jax.vmap(jax.grad(log_posterior)))
    error = column(result, "rv_err")
    np.testing.assert_allclose(slope({"rv": column(result)}, stacked)["rv"] * error, 0, atol=1e-3)
    np.testing.assert_allclose(
        slope({"rv": column(result) - error}, stacked)["rv"] * error, 1, 0.01
    )


def test_the_prior_is_uniform_over_the_window_and_replaceable(likelihoods):
    likelihood = likelihoods[0]
    rv, posterior = likelihood.start + 3, jax.jit(log_posterior)
    plain = jax.jit(log_likelihood)(likelihood, rv)
    assert posterior({"rv": rv}, likelihood) - plain == pytest.approx(-np.log(200))
    assert posterior({"rv": rv + 98}, likelihood) == -np.inf
    priors = {"rv": dist.Normal(rv, 2.0)}
    own = posterior({"rv": rv}, likelihood, priors)
    assert own - plain == pytest.approx(-np.log(8 * np.pi) / 2)
    through_numpyro = log_density(numpyro_model, (likelihood, priors), {}, {"rv": rv})[0]
    assert through_numpyro == pytest.approx(float(own), abs=1e-6)
    with pytest.raises(InputError, match="no parameter 'vsini'"):
        log_posterior({"rv": rv, "vsini": 1.0}, likelihood)


@pytest.mark.slow
def test_another_numpyro_kernel_samples_the_model(exposures, likelihoods):
    expected = sbart_jax.run(exposures).table[0]
    sampler = MCMC(BarkerMH(numpyro_model), num_warmup=500, num_samples=2000, progress_bar=False)
    sampler.run(jax.random.key(0), likelihoods[0])
    draws = sampler.get_samples()["rv"]
    assert abs(draws.mean() - expected["rv"]) < 0.2 * expected["rv_err"]
    assert draws.std() == pytest.approx(expected["rv_err"], rel=0.15)
