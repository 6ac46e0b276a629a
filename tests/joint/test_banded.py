import jax
import numpy as np
import pytest

from sbart_jax.joint import banded

pytestmark = pytest.mark.usefixtures("x64")
SIZE = 27


def dense(band):
    upper = sum(np.diag(row[: SIZE - offset], offset) for offset, row in enumerate(band))
    return upper + np.triu(upper, 1).T


def random_system(seed):
    random = np.random.default_rng(seed)
    band = random.normal(size=(5, SIZE)) * (np.arange(SIZE) + np.arange(5)[:, None] < SIZE)
    band[0] += 0.01 - np.linalg.eigvalsh(dense(band)).min()
    return band, random.normal(size=(SIZE, 3))


@pytest.mark.parametrize("solver", [banded.solve_by_factors, banded.solve_by_halving])
def test_solvers_agree_with_numpy(solver):
    solver = jax.jit(solver)
    for seed in range(5):
        band, right = random_system(seed)
        solution, log_determinant = solver(band, right)
        np.testing.assert_allclose(solution, np.linalg.solve(dense(band), right), atol=1e-9)
        assert log_determinant == pytest.approx(np.linalg.slogdet(dense(band))[1])


def test_the_custom_derivative_is_that_of_the_dense_expressions():
    (band, right), (d_band, d_right) = random_system(0), random_system(1)
    along = jax.jit(lambda: jax.jvp(banded.inverse_products, (band, right), (d_band, d_right))[1])
    inverse = np.linalg.inv(dense(band))
    solution = inverse @ right
    products = d_right.T @ solution + solution.T @ d_right - solution.T @ dense(d_band) @ solution
    np.testing.assert_allclose(along()[0], products)
    assert along()[1] == pytest.approx(np.trace(inverse @ dense(d_band)))


def test_correlated_noise_has_the_inverse_as_its_covariance():
    band, _ = random_system(2)
    root = jax.jit(banded.correlated_noise)(band, np.eye(SIZE))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(dense(band)), atol=1e-9)
