"""What a diagnostic is given, and what it returns."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..spectra.exposure import Metadata
from .residuals import Residuals

_MOST_NAMED = 3


class Evidence(NamedTuple):
    """One era's measured exposures. Arrays are (exposures,) unless said otherwise.

    Attributes:
        rv: m/s, with secular acceleration left in. NaN if there is none.
        rv_err: m/s, without the drift's error.
        used: (exposures, orders), those that each exposure uses.
        common: (orders,), those of the series.
        absolute: Whether the velocities are on the CCF's zero point.
        rough_rv: m/s that `rv` lacks to be absolute; NaN if that is unknown.
        secular: The secular acceleration in `rv`, m/s.
        share: Of the template's weight, which was left out with the exposure.
        night: A number for each night.
        water: mm at the zenith; NaN if unknown.
        order_rv: (exposures, orders), m/s.
        order_information: (exposures, orders), 1/σ² of `order_rv`; 0 if it does not count.
        residuals: Each field with a leading axis of exposures.
        knot: The template's knots lie this far apart, m/s.
    """

    era: str
    metas: Sequence[Metadata]
    rv: np.ndarray
    rv_err: np.ndarray
    reduced_chi2: np.ndarray
    used: np.ndarray
    common: np.ndarray
    absolute: bool
    rough_rv: float
    secular: np.ndarray
    share: np.ndarray
    night: np.ndarray
    water: np.ndarray
    order_rv: np.ndarray
    order_information: np.ndarray
    residuals: Residuals
    knot: float

    def with_residuals(self) -> np.ndarray:
        """The indices of the exposures whose residuals can be judged."""
        has_weight = np.isfinite(self.residuals.cross).all(axis=1) & (self.residuals.auto[:, 0] > 0)
        return np.flatnonzero(has_weight & np.isfinite(self.rv))

    def of_headers(self, name: str) -> np.ndarray:
        return np.array([getattr(meta, name) for meta in self.metas])

    def listed(self, details: Mapping[int, str]) -> str:
        """The first few of these exposures by their files, each with its detail."""
        named = [
            f"{self.metas[i].file.split('/')[-1] or f'BJD {self.metas[i].bjd:.4f}'} ({detail})"
            for i, detail in list(details.items())[:_MOST_NAMED]
        ]
        more = len(details) - len(named)
        return "; ".join(named) + (f"; and {more} more" if more else "")


class Verdict(NamedTuple):
    """
    Attributes:
        flags: For each flag the (exposures,) that get it.
        notices: What users are told about the era.
        columns: (exposures,) values for rvs.csv.
        doubts: Notices that belong in the summary's verdict, although they raise no flag.
    """

    flags: Mapping[str, np.ndarray]
    notices: tuple[str, ...] = ()
    columns: Mapping[str, np.ndarray] = MappingProxyType({})
    doubts: tuple[str, ...] = ()
