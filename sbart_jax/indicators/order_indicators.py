"""The indicators that come from fits to single orders, as in Zechmeister et al. (2018)."""

import math
from typing import NamedTuple

import numpy as np

from ..support.statistics import excess_scatter, weighted_mean


class OrderValues(NamedTuple):
    """The fits to the orders of one exposure. An order that is not used has no information.

    Attributes:
        log_wavelength: (orders,), ln λ at the middle of each order.
        rv: (orders,), the RV of each order in m/s.
        information: (orders,), 1/σ² of `rv`.
        width: (orders,), the change of line width σΔσ in m²/s².
        width_information: (orders,), 1/σ² of `width`.
    """

    log_wavelength: np.ndarray
    rv: np.ndarray
    information: np.ndarray
    width: np.ndarray
    width_information: np.ndarray


def error_from_scatter(orders: OrderValues) -> float:
    """Return the error of the orders' weighted mean RV in m/s, estimated from their scatter.

    This is SERVAL's RV error, √(Σ w (v − v̄)² / ((n − 1) Σ w)) for n orders with weights w. It
    is NaN for fewer than two orders.
    """
    used = np.isfinite(orders.rv) & (orders.information > 0)
    if used.sum() < 2:
        return math.nan
    rv, weight = orders.rv[used], orders.information[used]
    variance = np.average((rv - np.average(rv, weights=weight)) ** 2, weights=weight)
    return math.sqrt(variance / (len(rv) - 1))


def chromatic_index(orders: OrderValues) -> tuple[float, float]:
    """Return the slope of the orders' RVs against ln λ (CRX) and its error, in m/s per neper."""
    used = np.isfinite(orders.rv) & (orders.information > 0)
    if used.sum() < 3:
        return math.nan, math.nan
    weight, log_wavelength = orders.information[used], orders.log_wavelength[used]
    x = log_wavelength - np.average(log_wavelength, weights=weight)
    y = orders.rv[used] - np.average(orders.rv[used], weights=weight)
    leverage = weight @ x**2
    if leverage == 0:
        return math.nan, math.nan
    slope = weight @ (x * y) / leverage
    return slope, excess_scatter(y - slope * x, weight, 2) / math.sqrt(leverage)


def differential_line_width(orders: OrderValues) -> tuple[float, float]:
    """Return the orders' mean σΔσ (dLW) and its error, in 1000 m²/s²."""
    width, information = orders.width, orders.width_information
    mean, error = weighted_mean(width, information)
    used = np.isfinite(width) & (information > 0)
    return mean / 1e3, error * excess_scatter(width[used] - mean, information[used], 1) / 1e3
