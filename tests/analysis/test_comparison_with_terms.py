"""`compare_posteriors` with terms."""

import math

import jax
import numpy as np
import pytest
from helpers import Veiling
from matplotlib.figure import Figure

from sbart_jax import plots
from sbart_jax.analysis import compare_posteriors


@pytest.mark.slow
def test_the_joint_test_sees_what_the_marginals_miss(likelihoods):
    options = {"terms": Veiling(), "target_ess": 2000}
    first = compare_posteriors(likelihoods[:1], ["laplace"], **options)
    assert list(first.table["method"]) == ["long nuts", "laplace"]
    assert first.marginals["kl"].max() < 0.01 and first.table["joint"][1] < 0.06
    (exact,) = first.draws["long nuts"]
    assert abs(np.corrcoef(exact["rv"], exact["veiling"])[0, 1]) < 0.1

    def gaussian(shift, correlation):
        def sampler(likelihood, key):
            z = jax.random.multivariate_normal(
                key, np.array([0, shift]), np.array([[1, correlation], [correlation, 1]]), (40_000,)
            )
            return {n: x.mean() + x.std() * z[:, k] for k, (n, x) in enumerate(exact.items())}

        return sampler

    methods = {"shifted": gaussian(1.0, 0.0), "ridge": gaussian(0.0, 0.99)}
    found = compare_posteriors(likelihoods[:1], methods, **options)
    kl = {(row["method"], row["parameter"]): row["kl"] for row in found.marginals}
    assert kl["shifted", "veiling"] == pytest.approx(0.5, abs=0.06)
    assert max(kl["shifted", "rv"], kl["ridge", "rv"], kl["ridge", "veiling"]) < 0.01
    _, shifted, ridge = found.table["joint"]
    # The total variation between unit Gaussians that lie 1 apart, of which this is a lower limit.
    assert 0.7 < shifted / math.erf(0.5 / math.sqrt(2)) < 1.15
    assert ridge > 0.55
    assert len(plots.posterior_comparison(found, figure=Figure()).axes) == 4
