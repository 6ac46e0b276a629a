"""Grouping exposures into nights, which run from local noon to noon."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .astrometry.stars import is_sun
from .exposure import Metadata


def nights(metas: Sequence[Metadata]) -> np.ndarray:
    """Return the night of each exposure. An unknown longitude is guessed from the times."""
    bjd, longitude = np.array([meta.bjd for meta in metas]), metas[0].longitude
    bjd += 0.5 * is_sun(metas[0].star)  # The Sun's "night" runs from midnight to midnight.
    return np.asarray(night_of(bjd, guess_longitude(bjd) if math.isnan(longitude) else longitude))


def night_of(bjd: Any, longitude: float) -> Any:
    """Return the Julian day on whose noon the night began, at a longitude in degrees east."""
    return np.floor(bjd + ((longitude + 180) % 360 - 180) / 360).astype(int)


def guess_longitude(bjd: np.ndarray) -> float:
    """Return the longitude in degrees east at which these times are centred on midnight."""
    return float(-np.degrees(np.angle(-np.exp(2j * np.pi * (bjd % 1)).sum())))
