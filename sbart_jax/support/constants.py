"""Physical constants and the Doppler factor, importable without jax."""

from typing import Any

import numpy as np

SPEED_OF_LIGHT = 299_792_458.0  # m/s
DAYS_PER_YEAR = 365.25
FWHM_PER_SIGMA = 2.354820045030949


def log_factor(velocity: Any) -> Any:
    """Return ln(1 + v/c) for v in m/s. Doppler factors multiply, so these values add."""
    return np.log1p(velocity / SPEED_OF_LIGHT)


def velocity_of(log_shift: Any) -> Any:
    """Return the velocity in m/s for a shift in ln λ. This is the inverse of `log_factor`."""
    return SPEED_OF_LIGHT * np.expm1(log_shift)
