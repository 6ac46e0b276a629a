"""Convert wavelengths between air and vacuum."""

import numpy as np
from numpy.typing import ArrayLike


def _refractive_index(vacuum: np.ndarray) -> np.ndarray:
    """Return the index of standard air from Edlén (1953), which ESO is reported to use."""
    wavenumber2 = 1e8 / (vacuum * vacuum)
    return 1 + 6.4328e-5 + 2.94981e-2 / (146 - wavenumber2) + 2.554e-4 / (41 - wavenumber2)


def vacuum_to_air(vacuum: ArrayLike) -> np.ndarray:
    """Convert wavelengths in Å from vacuum to air."""
    vacuum = np.asarray(vacuum, float)
    return vacuum / _refractive_index(vacuum)


def air_to_vacuum(air: ArrayLike) -> np.ndarray:
    """Convert wavelengths in Å from air to vacuum. This inverts `vacuum_to_air` to 0.1 mm/s."""
    air = np.asarray(air, float)
    return air * _refractive_index(air * _refractive_index(air))
