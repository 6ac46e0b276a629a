import jax
import numpy as np
import pytest
from helpers import SMALL, assert_recovered, column
from scipy.interpolate import BSpline
from scipy.optimize import minimize_scalar

import sbart_jax
from sbart_jax.inference.classical import order_velocities

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def velocities(likelihood):
    return order_velocities(likelihood, rv_step=0.5, edge_steps=5, retry_window=30)


def test_an_orders_minimum_and_error_equal_scipys(likelihoods):
    likelihood = likelihoods[0]
    order = jax.tree.map(lambda values: values[1], likelihood.orders)
    spline = BSpline(np.arange(-2, len(order.template) + 2), order.template, 3)

    def chi2(offset):
        shift = np.log1p(offset / (299_792_458 + likelihood.start)) / likelihood.step
        model = order.envelope * spline(order.knot + order.phase - shift) * order.weight**0.5
        design = np.c_[model, order.abscissa * model]
        return np.linalg.lstsq(design, order.flux * order.weight**0.5)[1][0]

    best = minimize_scalar(chi2, bounds=(-50, 50), options={"xatol": 1e-4}).x
    rv, rv_err = velocities(likelihood)
    assert rv[1] - likelihood.start == pytest.approx(best, abs=2e-3)
    assert chi2(best + float(rv_err[1])) - chi2(best) == pytest.approx(1, abs=0.01)


def test_a_minimum_past_the_edge_is_retried_once_and_then_rejected(likelihoods):
    likelihood = likelihoods[0]
    expected = float(velocities(likelihood)[0][1])

    def moved_by(offset):
        """The same spectrum, as if the search had begun `offset` m/s from order 1's minimum."""
        start = np.float64(expected + offset)
        shift = np.log((299_792_458 + start) / (299_792_458 + likelihood.start)) / likelihood.step
        orders = likelihood.orders._replace(phase=likelihood.orders.phase - shift)
        return velocities(likelihood._replace(orders=orders, start=start))[0][1]

    assert moved_by(99) == pytest.approx(expected, abs=1e-3)
    assert moved_by(-110) == pytest.approx(expected, abs=1e-3)
    assert np.isnan([moved_by(114), moved_by(-140)]).all()


def test_the_velocity_is_the_weighted_mean_of_the_orders(exposures):
    result = sbart_jax.run(exposures, method="classical", leave_one_out=False)
    assert_recovered(result, SMALL)
    used = result.orders[(result.orders["status"] == "used")]
    rv, weight = np.reshape(used["rv"], (6, -1)), np.reshape(used["rv_err"], (6, -1)) ** -2
    np.testing.assert_allclose(column(result), np.average(rv, 1, weight), rtol=0, atol=1e-4)
    np.testing.assert_allclose(column(result, "rv_err"), weight.sum(axis=1) ** -0.5, rtol=1e-4)
