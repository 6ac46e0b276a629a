import jax
import numpy as np
import pytest
from scipy import sparse

from sbart_jax.core.banded import solve_banded, solve_in_sequence
from sbart_jax.core.cyclic import solve_by_reduction

pytestmark = pytest.mark.usefixtures("x64")


def band_of(matrix, width):
    return np.transpose([np.pad(matrix.diagonal(d), (0, d)) for d in range(width + 1)])


@pytest.mark.parametrize(("n", "width"), [(4, 3), (5, 1), (23, 4)])
def test_reduction_equals_the_dense_solution_and_inverse(n, width):
    random = np.random.default_rng(n)
    factors = np.triu(np.tril(random.normal(size=(3, n, n))), -width)
    matrices, right = factors @ factors.mT + np.eye(n), random.normal(size=(n, 3))
    band = np.stack([band_of(matrix, width) for matrix in matrices], axis=-1)
    x, inverse = jax.jit(solve_by_reduction)(band, right)
    for k, matrix in enumerate(matrices):
        np.testing.assert_allclose(x[:, k], np.linalg.solve(matrix, right[:, k]), atol=1e-12)
        expected = band_of(np.linalg.inv(matrix), width)
        np.testing.assert_allclose(inverse[..., k], expected, atol=1e-12)


def test_reduction_equals_the_sequential_solver_on_a_smoother_with_gaps():
    random, n = np.random.default_rng(0), 500
    weight = random.uniform(0.5, 2, n)
    weight[:40] = weight[200:330] = 0
    difference = sparse.diags_array([1.0, -4, 6, -4, 1], offsets=range(5), shape=(n - 4, n))
    prior, data = difference.T @ difference, sparse.diags_array(weight + 1e-6)
    band = np.stack([band_of(stiff * prior + data, 4) for stiff in (1e-4, 0.1, 100)], axis=-1)
    right = (weight * random.normal(1, 0.01, n))[:, None].repeat(3, axis=1)
    x, inverse = jax.jit(solve_by_reduction)(band, right)
    expected_x, expected = jax.jit(solve_in_sequence)(band, right)
    np.testing.assert_allclose(x[weight > 0], expected_x[weight > 0], rtol=1e-9)
    np.testing.assert_allclose(x, expected_x, atol=1e-5)
    assert np.all(np.abs(inverse - expected) < 1e-5 * expected[:, :1])


def test_an_accelerator_gets_no_loop_and_work_of_logarithmic_depth():
    def steps(n):
        with jax.default_device("gpu"):
            program = jax.make_jaxpr(solve_banded)(np.ones((n, 5, 2)), np.ones((n, 2)))
        assert "scan" not in str(program) and "while" not in str(program)
        return len(program.eqns)

    assert steps(6656) < 4 * steps(64)
