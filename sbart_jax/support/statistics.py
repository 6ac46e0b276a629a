"""Weighted means."""

import math

import numpy as np


def weighted_mean(values: np.ndarray, information: np.ndarray) -> tuple[float, float]:
    """The inverse-variance mean and its error, over the finite values; NaN if there are none."""
    used = np.isfinite(values) & (information > 0)
    if not used.any():
        return np.nan, np.nan
    total = information[used].sum()
    return float(values[used] @ information[used] / total), float(total**-0.5)


def excess_scatter(residual: np.ndarray, weight: np.ndarray, parameters: int) -> float:
    """By how much values scatter more than their errors say; never below 1."""
    return math.sqrt(max(weight @ residual**2 / max(len(weight) - parameters, 1), 1))
