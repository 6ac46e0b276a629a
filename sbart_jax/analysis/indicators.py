"""The chromatic index and differential line width of Zechmeister et al. (2018)."""

import math

import numpy as np

from ..inference.order_fits import weighted_mean


def chromatic_index(
    log_wavelength: np.ndarray, rv: np.ndarray, information: np.ndarray
) -> tuple[float, float]:
    """Slope of the orders' velocities in ln λ and its error, m/s per neper."""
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
    return slope, _excess(y - slope * x, weight, 2) / math.sqrt(leverage)


def differential_line_width(width: np.ndarray, information: np.ndarray) -> tuple[float, float]:
    """The orders' mean σΔσ and its error, in 1000 m²/s²."""
    mean, error = weighted_mean(width, information)
    used = np.isfinite(width) & (information > 0)
    return mean / 1e3, error * _excess(width[used] - mean, information[used], 1) / 1e3


def _excess(residual: np.ndarray, weight: np.ndarray, parameters: int) -> float:
    """By how much the orders scatter more than their errors say; never below 1."""
    return math.sqrt(max(weight @ residual**2 / max(len(weight) - parameters, 1), 1))
