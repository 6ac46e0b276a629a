import numpy as np
import pytest

from sbart_jax.joint.smoothness import calibrating_factor
from sbart_jax.template.regularisation import gain

FREQUENCY = np.linspace(0, np.pi, 65)
STRENGTH, ONE_SEGMENT = np.array([300.0]), np.ones(1)


def test_a_star_that_follows_the_prior_leaves_it_alone():
    passed = gain(STRENGTH)
    power = 1 / np.maximum(1 - passed, 1e-9)  # The Wiener filter is signal / (signal + noise).
    assert calibrating_factor(power, ONE_SEGMENT, STRENGTH) == 1


def test_the_strengthened_prior_gives_calibrated_errors():
    """Measure the shift between two noisy spectra of a faint star, in Fourier space."""
    random = np.random.default_rng(0)
    signal = 4 * np.exp(-((FREQUENCY / 0.45) ** 2))  # of their sum, in units of its noise

    def complex_noise():
        return random.normal(0, 0.5**0.5, (40_000, len(FREQUENCY), 2)) @ [1, 1j]

    star = np.sqrt(signal / 2) * complex_noise()
    cross = (star + complex_noise()) * np.conj(star + complex_noise())

    def scatter_over_error(factor):
        weight = gain(factor * STRENGTH)[0] * FREQUENCY
        return np.std(cross.imag @ weight) / np.sqrt(np.mean(cross.real @ (weight * FREQUENCY)))

    factor = calibrating_factor(1 + signal[None], ONE_SEGMENT, STRENGTH)
    assert scatter_over_error(1) > 1.05
    assert scatter_over_error(factor) == pytest.approx(1, abs=0.02)
