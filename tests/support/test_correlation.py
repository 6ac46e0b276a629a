import numpy as np
import pytest
from scipy import signal

from sbart_jax.support.correlation import (
    cross_correlation,
    polynomial_continuum,
    running_mean,
    vertex_offset,
)

RANDOM = np.random.default_rng(0)
FLUX, OTHER = RANDOM.normal(size=(2, 3, 200))
USABLE = RANDOM.random(FLUX.shape) < 0.7


def test_the_continuum_is_numpys_fit_to_the_usable_pixels():
    found, x = polynomial_continuum(np.where(USABLE, FLUX, np.nan), USABLE, 4), np.arange(200)
    for continuum, flux, usable in zip(found, FLUX, USABLE, strict=True):
        expected = np.polynomial.Polynomial.fit(x[usable], flux[usable], 4)(x)
        np.testing.assert_allclose(continuum, expected, atol=1e-8)
    assert not polynomial_continuum(FLUX, np.zeros_like(USABLE), 4).any()


@pytest.mark.parametrize("pixel", [0, 3, 100, 199])
def test_the_running_mean_skips_unusable_pixels(pixel):
    window = np.s_[:, max(pixel - 5, 0) : pixel + 6]
    expected = FLUX[window].mean(axis=1, where=USABLE[window])
    np.testing.assert_allclose(running_mean(FLUX, 5, USABLE)[:, pixel], expected)
    assert running_mean(FLUX[0], 5)[pixel] == pytest.approx(FLUX[window][0].mean())


@pytest.mark.parametrize("max_lag", [1, 56, 57, 199])
def test_the_cross_correlation_is_scipys(max_lag):
    expected = signal.correlate(FLUX[1], OTHER[1])[199 - max_lag : 200 + max_lag]
    np.testing.assert_allclose(cross_correlation(FLUX, OTHER, max_lag)[1], expected, atol=1e-10)


def test_the_vertex_of_a_parabola_is_exact():
    samples = (np.arange(-1, 2) - 0.3) ** 2
    assert vertex_offset(*samples) == vertex_offset(*-samples) == pytest.approx(0.3)
    assert vertex_offset(1.0, 1.0, 1.0) == 0
