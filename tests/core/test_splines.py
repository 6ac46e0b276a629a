import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline

from sbart_jax.core import bspline, spline
from sbart_jax.core.banded import solve_banded
from sbart_jax.core.smoothing import Equations, SmoothnessPrior, posterior

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.parametrize("seed", range(3))]


def uneven(random):
    x = np.cumsum(random.uniform(0.6, 1.4, 80))
    return x, random.uniform(x[0], x[-1], 200)


def design(position, knots):
    return BSpline.design_matrix(position, np.arange(-2, knots + 2), 3).toarray()


def band_of(matrix, width):
    return np.array([np.pad(np.diag(matrix, d), (0, d)) for d in range(width + 1)])


def test_natural_spline_equals_scipys(seed):
    random = np.random.default_rng(seed)
    (x, at), y = uneven(random), random.normal(size=(80, 2))
    expected = CubicSpline(x, y, bc_type="natural")(at)
    np.testing.assert_allclose(jax.jit(spline.interpolate)(x, y, at), expected, atol=1e-12)


def test_the_remainder_brings_a_spline_to_the_sine_that_it_samples(seed):
    random = np.random.default_rng(seed)
    x, at, phase = np.arange(80.0), random.uniform(20, 60, 200), random.uniform(0, 6)
    y = np.sin(0.1 * x + phase)
    missed = np.sin(0.1 * at + phase) - CubicSpline(x, y)(at)
    assert np.std(missed - jax.jit(spline.remainder)(x, y, at)) < 0.01 * np.std(missed)


def test_spline_variance_equals_the_dense_jacobians(seed):
    random = np.random.default_rng(seed)
    (x, at), error = uneven(random), random.uniform(0.5, 3, 80)
    jacobian = CubicSpline(x, np.eye(80), bc_type="natural")(at)
    found = jax.jit(spline.interpolated_variance)(x, error, at)
    np.testing.assert_allclose(found, jacobian**2 @ error**2, rtol=1e-7)


def test_b_spline_and_its_derivatives_equal_scipys(seed):
    random = np.random.default_rng(seed)
    coefficients, knot = random.normal(size=40), random.integers(5, 33, 100)
    phase = random.uniform(-2.5, 3.5, 100)
    expected = BSpline(np.arange(-2, 42), coefficients, 3)
    for order, found in enumerate(jax.jit(bspline.derivatives)(coefficients, knot, phase)):
        np.testing.assert_allclose(found, expected(knot + phase, order), atol=1e-12)


def test_normal_equations_equal_the_dense_ones(seed):
    random = np.random.default_rng(seed)
    position, values, weight = random.uniform(1, 37, 300), *random.uniform(0, 2, (2, 300))
    band, right = jax.jit(bspline.normal_equations, static_argnums=4)(
        *bspline.split(position), values, weight, 40
    )
    basis = design(position, 40)
    np.testing.assert_allclose(band, band_of(basis.T * weight @ basis, 3), atol=1e-12)
    np.testing.assert_allclose(right, basis.T @ (weight * values), atol=1e-12)


def test_banded_solver_equals_the_dense_solution_and_inverse(seed):
    random = np.random.default_rng(seed)
    factor = np.triu(np.tril(random.normal(size=(30, 30))), -4)
    matrix, right = factor @ factor.T + np.eye(30), random.normal(size=30)
    x, inverse = jax.jit(solve_banded)(band_of(matrix, 4).T[..., None], right[:, None])
    np.testing.assert_allclose(x[:, 0], np.linalg.solve(matrix, right), atol=1e-11)
    np.testing.assert_allclose(inverse[..., 0].T, band_of(np.linalg.inv(matrix), 4), atol=1e-11)


def test_taking_data_out_of_a_smooth_fit_equals_a_dense_fit_without_them(seed):
    random, knots, orders = np.random.default_rng(seed), 50, 11
    regularisation, density = random.uniform(0.01, 0.1, orders), np.full((orders, knots), 12.0)
    difference = np.diff(np.eye(knots), 4, axis=0)
    at_knots = design(np.arange(1.0, knots - 1), knots)
    rows = []
    for order in range(orders):
        basis, y = design(random.uniform(1, knots - 2, 600), knots), random.normal(size=600)
        prior = 12 * (regularisation[order] * difference.T @ difference + 1e-6 * np.eye(knots))
        whole = np.linalg.solve(basis.T @ basis + prior, basis.T @ y)
        gone, kept = basis[:100], basis[100:]
        covariance = np.linalg.inv(kept.T @ kept + prior)
        rows.append(
            (
                band_of(basis.T @ basis, 3),
                whole,
                band_of(gone.T @ gone, 3),
                gone.T @ y[:100],
                covariance @ kept.T @ y[100:],
                np.diag(at_knots @ covariance @ at_knots.T),
            )
        )
    band, whole, gone_band, gone_right, expected, variance = map(np.array, zip(*rows, strict=True))
    curve, share = jax.jit(posterior)(
        band, SmoothnessPrior(regularisation, density), whole, Equations(gone_band, gone_right)
    )
    np.testing.assert_allclose(curve.coefficients, expected, atol=1e-9)
    np.testing.assert_allclose(curve.variance[:, 5:-5], variance[:, 4:-4], rtol=1e-9)
    np.testing.assert_allclose(share, 1 / 6, rtol=0.03)
