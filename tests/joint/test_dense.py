"""The joint model against the same Gaussian written out over all pixels, with SciPy's splines."""

from itertools import product
from typing import ClassVar

import jax
import numpy as np
import pytest
from helpers import C
from scipy.linalg import block_diag
from toy_series import KNOTS, ORDERS, ORIGINS, STEP, ToySeries, basis

from sbart_jax.core.terms import Jitter, Slope
from sbart_jax.model import Parameter, Term

pytestmark = pytest.mark.usefixtures("x64")
TOY = ToySeries()
SIGMA = 2.0  # about the error of the column's coefficient


class Mixed(Term):
    """It dims each order by its own amount, adds light, and has a column with a Gaussian prior."""

    parameters: ClassVar = {
        "dimming": Parameter(np.full(ORDERS, -1.0), 1.0),
        "glow": Parameter(-1.0, 1.0),
    }

    def __call__(self, prediction, order, parameters):
        ripple = jax.numpy.sin(20 * order.abscissa)
        prediction = prediction.times(1 - parameters["dimming"][prediction.index] * ripple)
        return prediction.plus(parameters["glow"]).with_columns(ripple**2, sigma=SIGMA)


@pytest.fixture(scope="module")
def model():
    with jax.enable_x64(True):
        return TOY.model()


def linear_model(order, index, values):
    """Return one exposure's residual and noise, and the design matrices of δ and of c."""
    own = {name: value[index] for name, value in values.items()}
    pixels = TOY.likelihood(index).orders
    used, level = pixels.weight[order] > 0, pixels.continuum[order, 0]
    flux, weight, z, knot, phase = (
        array[order, used].astype(float)
        for array in (pixels.flux, pixels.weight, pixels.abscissa, pixels.knot, pixels.phase)
    )
    velocity = own["rv"] + own.get("slope", 0) * (ORIGINS[order] + STEP * (knot + phase))
    shift = (np.log1p(velocity / C) - np.log1p(TOY.start[index] / C)) / STEP
    reference, ripple = TOY.reference[order], np.sin(20 * z)
    design = (1 - own.get("dimming", np.zeros(ORDERS))[order] * ripple)[:, None] * basis(
        knot + phase - shift
    )
    spectrum = design @ reference + own.get("glow", 0)
    variance = 1 / weight + (own.get("jitter", 0) * level * basis(knot + phase) @ reference) ** 2
    columns, continuum = np.c_[spectrum, z * spectrum], np.full(len(z), level)
    noise = np.diag(variance)
    if "glow" in own:
        columns = np.c_[columns, ripple**2]
        normal = columns.T / variance @ columns + np.diag([0, 0, SIGMA**-2])
        amounts = np.linalg.solve(normal, columns.T @ (flux / variance))
        continuum = amounts[0] + amounts[1] * z
        # A column with a Gaussian prior is the same as correlated noise.
        noise += SIGMA**2 * np.outer(columns[:, 2], columns[:, 2])
    return flux - continuum * spectrum, noise, continuum[:, None] * design, columns[:, :2]


def dense_order(model, order, values):
    """Return ln p of one order, and the mean and covariance of its template's coefficients."""
    parts = [linear_model(order, index, values) for index in range(TOY.exposures)]
    residuals, noises, designs, columns = zip(*parts, strict=True)
    design, columns = np.vstack(designs), block_diag(*columns)
    difference = np.diff(np.eye(KNOTS), 4, axis=0)
    prior = np.linalg.inv(TOY.penalty[order, 0] * difference.T @ difference + np.eye(KNOTS))
    data = np.concatenate(residuals) - design @ (1 - TOY.reference[order])
    covariance = block_diag(*noises) + design @ prior @ design.T
    inverse = np.linalg.inv(covariance)

    constraints = np.kron(np.asarray(model.spectra.constraint[order]), np.eye(2))
    precision = columns.T @ inverse @ columns + constraints.T @ constraints
    score = columns.T @ inverse @ data
    amounts = np.linalg.solve(precision, score)
    gained = score @ amounts - np.linalg.slogdet(precision / (2 * np.pi))[1]
    log_p = -(data @ inverse @ data + np.linalg.slogdet(2 * np.pi * covariance)[1] - gained) / 2

    gain = prior @ design.T @ inverse
    spread = gain @ columns @ np.linalg.inv(precision) @ columns.T @ gain.T
    return log_p, 1 + gain @ (data - columns @ amounts), prior - gain @ design @ prior + spread


def dense_log_likelihood(model, rv, **parameters):
    rv = rv - np.average(rv - TOY.start, weights=TOY.rough_error**-2)
    return sum(dense_order(model, order, {"rv": rv, **parameters})[0] for order in range(ORDERS))


def test_the_likelihood(model):
    random = np.random.default_rng(0)
    for scatter in (0, 10, 100):
        rv = TOY.start + random.normal(50, scatter, TOY.exposures)
        expected = dense_log_likelihood(model, rv)
        assert model.log_likelihood(rv) == pytest.approx(expected, abs=2e-3)


def test_the_likelihood_under_terms():
    starts = dict.fromkeys(["glow", "jitter", "slope"], (0, 1)) | {"dimming": ([0, 0], [1, 1])}
    model = TOY.model((Mixed(), Jitter(), Slope()), starts, relative=())
    random = np.random.default_rng(1)
    values = {name: random.normal(0, 0.01, TOY.exposures) for name in ("glow", "jitter")}
    values |= {"rv": TOY.truth, "slope": random.normal(0, 500, TOY.exposures)}
    dimming = np.array([0.003, -0.002])
    # One value may stand for all exposures.
    expected = dense_log_likelihood(model, dimming=[dimming] * TOY.exposures, **values)
    assert model.log_likelihood(dimming=dimming, **values) == pytest.approx(expected, abs=2e-3)


def test_laplace_has_the_peak_and_the_curvature(model):
    fit = model.laplace()
    # The dense likelihood along each principal axis and their diagonals is a unit Gaussian.
    variances, axes = np.linalg.eigh(fit.covariance)
    assert fit.converged
    assert variances[0] == pytest.approx(0, abs=1e-9)
    first, second, third = (axes * np.sqrt(abs(variances))).T[1:]
    peak = dense_log_likelihood(model, fit.rv)
    for axis, sign in product([first, second, third, (first + third) / 2**0.5], [-1, 1]):
        drop = peak - dense_log_likelihood(model, fit.rv + sign * axis)
        assert drop == pytest.approx(0.5, abs=2e-3)


def test_the_posterior_of_the_template(model):
    template = model.template(TOY.start)
    _, mean, covariance = dense_order(model, 1, {"rv": TOY.start})
    at_knots = basis(np.arange(1.0, KNOTS - 2))
    mean, covariance = at_knots @ mean, at_knots @ covariance @ at_knots.T
    np.testing.assert_allclose(template.mean[1, 1:-2], mean, atol=1e-5)
    np.testing.assert_allclose(template.variance[1, 1:-2], np.diag(covariance), rtol=1e-4)
    np.testing.assert_allclose(np.log(template.wavelength[1, 10] / 5500), ORIGINS[1] + 10 * STEP)
    draws = template.draws(500, seed=3)[:, 1, 1:-2]
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert abs(np.cov(white) - np.eye(len(mean))).max() < 0.3
    assert np.mean(white**2) == pytest.approx(1, abs=0.02)
