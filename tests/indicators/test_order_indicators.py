import numpy as np
import pytest
from helpers import column

from sbart_jax.indicators.order_indicators import OrderValues, error_from_scatter


def orders_with(rv, information):
    unused = np.zeros(len(rv))
    return OrderValues(unused, np.array(rv), np.array(information), unused, unused)


def test_the_error_from_the_scatter_is_that_of_a_weighted_fit():
    random = np.random.default_rng(0)
    rv, error = random.normal(0, 9, 30), random.uniform(1, 5, 30)
    variance = np.polyfit(np.arange(30), rv, 0, w=1 / error, cov=True)[1].item()
    found = error_from_scatter(orders_with([*rv, np.nan, 1e4], [*error**-2, 1, 0]))
    assert found == pytest.approx(np.sqrt(variance))
    assert np.isnan(error_from_scatter(orders_with([3.0, 4.0], [1, 0])))


def test_the_column_follows_from_the_table_of_orders(clean):
    rv, rv_err = (np.reshape(clean.orders[name], (6, -1)) for name in ("rv", "rv_err"))
    expected = [error_from_scatter(orders_with(*each)) for each in zip(rv, rv_err**-2, strict=True)]
    np.testing.assert_allclose(column(clean, "rv_err_orders"), expected, rtol=1e-4)
    assert clean.table["rv_err_orders"].unit == "m / s"
