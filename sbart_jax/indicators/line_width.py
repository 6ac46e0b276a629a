"""The differential line width of Zechmeister et al. (2018)."""

import numpy as np

from ..support.statistics import excess_scatter, weighted_mean
from .observed import OrderValues


def differential_line_width(orders: OrderValues) -> tuple[float, float]:
    """The orders' mean σΔσ and its error, in 1000 m²/s²."""
    width, information = orders.width, orders.width_information
    mean, error = weighted_mean(width, information)
    used = np.isfinite(width) & (information > 0)
    return mean / 1e3, error * excess_scatter(width[used] - mean, information[used], 1) / 1e3
