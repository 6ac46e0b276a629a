import numpy as np
import pytest

from sbart_jax.template.noise import ResidualPair, noise_scale


@pytest.mark.parametrize("step", [1.0, 0.97, 0.5])
def test_measured_errors_are_scaled_to_the_noise_before_resampling(step):
    """A detector pixel's noise is shared among 1/step points, so each must count for less."""
    noise = np.random.default_rng(0).normal(0, 3, 100_000)
    resampled = np.interp(np.arange(0, len(noise), step), np.arange(len(noise)), noise)[None]
    scale = noise_scale([ResidualPair(resampled, resampled)], np.nan)
    assert scale == pytest.approx(3 / np.sqrt(step), rel=0.07)
