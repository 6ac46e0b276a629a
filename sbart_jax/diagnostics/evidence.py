"""What a diagnostic is given, and what it returns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..spectra.exposure import Metadata


class Evidence(NamedTuple):
    """One era's measured exposures. Arrays are (exposures,) unless said otherwise.

    Attributes:
        rv: m/s, with secular acceleration left in.
        rv_err: m/s, without the drift's error.
        used: (exposures, orders), those that each exposure uses.
        common: (orders,), those of the series.
        absolute: Whether the velocities are on the CCF's zero point.
    """

    era: str
    metas: Sequence[Metadata]
    rv: np.ndarray
    rv_err: np.ndarray
    reduced_chi2: np.ndarray
    used: np.ndarray
    common: np.ndarray
    absolute: bool


class Verdict(NamedTuple):
    """For each flag the (exposures,) that get it, and what users are told about the era."""

    flags: Mapping[str, np.ndarray]
    notices: tuple[str, ...] = ()
