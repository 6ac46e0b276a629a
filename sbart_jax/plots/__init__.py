"""Plots of results and analyses.

Each function returns a matplotlib figure. It draws into `figure` if one is given, and otherwise
makes a new one with pyplot.
"""

from .activity import correlations, line_depths, line_shapes
from .atmosphere import atmosphere
from .binary import binary_spectra, binary_velocities
from .posteriors import posterior_comparison, posterior_diagnostics
from .series import periodogram, velocities, zero_points
from .spectra import order_map, spectrum

__all__ = [
    "atmosphere",
    "binary_spectra",
    "binary_velocities",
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
