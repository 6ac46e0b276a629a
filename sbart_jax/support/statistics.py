"""Weighted means, and the scatter about them."""

import math

import numpy as np


def weighted_mean(values: np.ndarray, information: np.ndarray) -> tuple[float, float]:
    """Return the inverse-variance mean of the finite values and its error, or NaN without any."""
    used = np.isfinite(values) & (information > 0)
    if not used.any():
        return np.nan, np.nan
    total = information[used].sum()
    return float(values[used] @ information[used] / total), float(total**-0.5)


def excess_scatter(residual: np.ndarray, weight: np.ndarray, parameters: int) -> float:
    """Return the square root of the reduced χ² of a fit with `parameters`, but at least 1."""
    return math.sqrt(max(weight @ residual**2 / max(len(weight) - parameters, 1), 1))
