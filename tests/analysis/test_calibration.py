"""`check_calibration` on a Gaussian model, whose posterior is known."""

import numpy as np
import pytest
from scipy import stats

from sbart_jax import InputError
from sbart_jax.analysis import check_calibration


def simulate(random, trials, draws, bias=0.0, width=1.0):
    """The prior and the noise are both 0 ± 1."""
    truth = random.normal(size=(trials, 2))
    mean = (truth + random.normal(size=truth.shape)) / 2
    noise = bias + width * random.normal(size=(trials, draws, 2))
    return {"x": truth}, {"x": mean[:, None] + noise / np.sqrt(2)}


@pytest.mark.parametrize(("bias", "width"), [(0, 1), (0.5, 1), (0, 0.7), (0, 1.5)])
def test_the_coverage_and_the_flag_are_what_theory_gives(bias, width):
    found = check_calibration(*simulate(np.random.default_rng(0), 2000, 400, bias, width))
    assert list(found.table["parameter"]) == ["x[0]", "x[1]"]
    reach = stats.norm.ppf(0.95) * width
    expected = stats.norm.cdf(bias + reach) - stats.norm.cdf(bias - reach)
    np.testing.assert_allclose(found.table["coverage_90"], expected, atol=0.03)
    np.testing.assert_allclose(found.table["mean_z"], bias / width, atol=0.1)
    np.testing.assert_allclose(found.table["rms_z"], np.hypot(1, bias) / width, rtol=0.06)
    assert set(found.table["flags"]) == {"" if (bias, width) == (0, 1) else "not_calibrated"}


def test_ranks_are_uniform_even_with_few_draws():
    found = check_calibration(*simulate(np.random.default_rng(1), 5000, 3))
    assert stats.kstest(found.ranks["x[1]"], "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("truth", "draws", "words"),
    [
        (np.zeros(20), np.zeros((100, 20)), r"shape \(20, draws\)"),
        (np.zeros(3), np.zeros((3, 100)), "too few trials"),
        (np.zeros(20), np.full((20, 100), np.nan), "not all finite"),
    ],
)
def test_unusable_trials_are_refused(truth, draws, words):
    with pytest.raises(InputError, match=words):
        check_calibration({"x": truth}, {"x": draws})
