import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sbart_jax.core.elimination import least_squares

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("terms", [1, 2, 6])
def test_it_equals_numpys_least_squares(terms):
    columns = np.random.default_rng(terms).normal(size=(3, 40, terms + 1))
    found = jax.jit(least_squares)(jnp.asarray(columns.mT @ columns))
    for own, coefficients, chi2, log_determinant in zip(columns, *found, strict=True):
        design = own[:, :-1]
        expected, (residual,), *_ = np.linalg.lstsq(design, own[:, -1])
        np.testing.assert_allclose(coefficients, expected, rtol=1e-10)
        assert chi2 == pytest.approx(residual, rel=1e-12)
        assert log_determinant == pytest.approx(np.linalg.slogdet(design.T @ design)[1], rel=1e-12)


def test_a_repeated_column_is_dropped_and_an_empty_problem_gives_zeros():
    columns = np.random.default_rng(0).normal(size=(40, 2))[:, [0, 0, 1]]
    products = jnp.stack([columns.T @ columns, np.zeros((3, 3))])
    coefficients, chi2, log_determinant = jax.jit(least_squares)(products)
    (slope,), (residual,), *_ = np.linalg.lstsq(columns[:, :1], columns[:, 2])
    np.testing.assert_allclose(coefficients, [[slope, 0], [0, 0]], atol=1e-12)
    np.testing.assert_allclose(chi2, [residual, 0])
    assert log_determinant[1] == 0
