"""Nights, which run from local noon to noon."""

from typing import Any

import numpy as np


def night_of(bjd: Any, longitude: float) -> Any:
    """Return the Julian day on whose noon the night began, at a longitude in degrees east."""
    return np.floor(bjd + ((longitude + 180) % 360 - 180) / 360).astype(int)


def guess_longitude(bjd: np.ndarray) -> float:
    """Return the longitude in degrees east at which these times are centred on midnight."""
    return float(-np.degrees(np.angle(-np.exp(2j * np.pi * (bjd % 1)).sum())))
