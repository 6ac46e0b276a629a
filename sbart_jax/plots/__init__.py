"""Plots of results and analyses.

Each function returns a matplotlib figure. It draws into `figure` if one is given, and otherwise
makes a new one with pyplot.
"""

from .atmosphere import atmosphere
from .lines import line_depths
from .posteriors import posterior_comparison, posterior_diagnostics
from .series import correlations, periodogram, velocities, zero_points
from .shapes import line_shapes
from .spectra import order_map, spectrum

__all__ = [
    "atmosphere",
    "correlations",
    "line_depths",
    "line_shapes",
    "order_map",
    "periodogram",
    "posterior_comparison",
    "posterior_diagnostics",
    "spectrum",
    "velocities",
    "zero_points",
]
