"""Wavelengths in air and in vacuum."""

import numpy as np
from numpy.typing import ArrayLike


def _refractive_index(vacuum: np.ndarray) -> np.ndarray:
    """Standard air by Edlén (1953), which ESO's pipelines are reported to use."""
    wavenumber2 = 1e8 / (vacuum * vacuum)
    return 1 + 6.4328e-5 + 2.94981e-2 / (146 - wavenumber2) + 2.554e-4 / (41 - wavenumber2)


def vacuum_to_air(vacuum: ArrayLike) -> np.ndarray:
    """Å in vacuum to Å in air."""
    vacuum = np.asarray(vacuum, float)
    return vacuum / _refractive_index(vacuum)


def air_to_vacuum(air: ArrayLike) -> np.ndarray:
    """Å in air to Å in vacuum, good to 0.1 mm/s in the optical."""
    air = np.asarray(air, float)
    return air * _refractive_index(air * _refractive_index(air))
