"""The chromatic index of Zechmeister et al. (2018)."""

import math

import numpy as np

from ..support.statistics import excess_scatter
from .observed import OrderValues


def chromatic_index(orders: OrderValues) -> tuple[float, float]:
    """Slope of the orders' velocities in ln λ and its error, m/s per neper."""
    log_wavelength, rv, information = orders.log_wavelength, orders.rv, orders.information
    used = np.isfinite(rv) & (information > 0)
    if used.sum() < 3:
        return math.nan, math.nan
    weight = information[used]
    x, y = (
        values[used] - np.average(values[used], weights=weight) for values in (log_wavelength, rv)
    )
    leverage = weight @ x**2
    if leverage == 0:
        return math.nan, math.nan
    slope = weight @ (x * y) / leverage
    return slope, excess_scatter(y - slope * x, weight, 2) / math.sqrt(leverage)
