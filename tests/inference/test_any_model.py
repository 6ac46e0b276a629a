"""`run_nuts` against posteriors that are known in closed form."""

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from sbart_jax import InputError
from sbart_jax.analysis import run_nuts

TIMES = np.linspace(1000, 1001, 20)
DESIGN = np.c_[TIMES, np.ones(20)]
DATA = 15e3 + 0.3 * TIMES + 1e-3 * np.random.default_rng(0).standard_normal(20)
COVARIANCE = 1e-6 * np.linalg.inv(DESIGN.T @ DESIGN)  # The correlation is −0.99999995.
MEAN = np.linalg.lstsq(DESIGN, DATA)[0]


def line(data):
    assert isinstance(data, jax.core.Tracer), "the data must not be compiled in"
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    offset, slope = numpyro.sample("offset", flat), numpyro.sample("slope", flat)
    numpyro.deterministic("middle", offset + 1000.5 * slope)
    numpyro.sample("data", dist.Normal(offset + slope * TIMES, 1e-3), obs=data)


def test_a_start_and_a_dense_mass_matrix_need_no_tuning():
    start = {"slope": MEAN[0], "offset": MEAN[1]}  # Not in the model's order, nor the alphabet's.
    found = run_nuts(line, DATA, start=start, inverse_mass_matrix=COVARIANCE, warmup=50)
    assert not found.flags
    assert found.gradients < 10 * 4 * 1050
    for name, mean, sigma in zip(start, MEAN, np.sqrt(np.diag(COVARIANCE)), strict=True):
        assert found.draws[name].mean() == pytest.approx(mean, abs=0.08 * sigma)
        assert found.draws[name].std() == pytest.approx(sigma, rel=0.06)
    assert found.draws["middle"].std() == pytest.approx(1e-3 / np.sqrt(20), rel=0.06)
    summary = arviz.summary(found.to_arviz(), round_to=9)
    assert summary["mean"]["slope"] == pytest.approx(found.draws["slope"].mean(), abs=1e-8)


@pytest.mark.slow
def test_a_hierarchical_model_without_a_peak_is_sampled_from_its_start():
    data = np.array([-2.5, -1.0, 0.0, 1.0, 2.5])

    def hierarchical():
        scatter = numpyro.sample("scatter", dist.HalfNormal(5.0))
        values = numpyro.sample("values", dist.Normal(0, scatter).expand([5]))
        numpyro.sample("data", dist.Normal(values, 1.0), obs=data)

    found = run_nuts(hierarchical, start={"scatter": 1.0, "values": data / 2})
    grid = np.linspace(0.01, 20, 2000)
    likelihood = stats.norm(0, np.hypot(grid, 1)).pdf(data[:, None]).prod(axis=0)
    mean = np.average(grid, weights=likelihood * stats.norm(0, 5).pdf(grid))
    assert found.draws["scatter"].mean() == pytest.approx(mean, rel=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": {"slop": 1.0}}, "did you mean slope"),
        ({"start": {"slope": [1.0, 2.0]}}, r"shape \(2,\)"),
        ({"start": {"slope": 1.0}, "inverse_mass_matrix": np.eye(2)}, "Add offset"),
        ({"start": {"slope": 1, "offset": 1}, "inverse_mass_matrix": np.eye(3)}, "has 2 uncon"),
        ({"start": {"slope": 1, "offset": 1}, "inverse_mass_matrix": -np.eye(2)}, "positive"),
        ({"start": {"slope": np.nan, "offset": 1}}, "not inside the support"),
    ],
)
def test_a_start_or_matrix_that_does_not_fit_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        run_nuts(line, DATA, **options)
