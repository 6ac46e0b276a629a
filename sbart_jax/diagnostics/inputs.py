"""What a diagnostic is given, and how it names exposures."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..spectra.exposure import Metadata
from ..support.findings import Finding, Subject
from ..support.flags import flag
from .residuals import Residuals


class DiagnosticInputs(NamedTuple):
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
    in_template: np.ndarray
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

    def subjects(self, chosen: np.ndarray | Mapping[int, str]) -> tuple[Subject, ...]:
        """`chosen` is an (exposures,) mask, or a detail for each index."""
        if not isinstance(chosen, Mapping):
            chosen = dict.fromkeys(np.flatnonzero(chosen).tolist(), "")
        return tuple(Subject(self.metas[i].file, self.metas[i].bjd, chosen[i]) for i in chosen)

    def named_by(self, finding: Finding) -> np.ndarray:
        named = {(each.file, each.bjd) for each in finding.exposures}
        return np.array([(meta.file, meta.bjd) in named for meta in self.metas])

    def flag(
        self, kind: str, chosen: np.ndarray | Mapping[int, str], **fields: Any
    ) -> list[Finding]:
        """The finding that flags these exposures, if there are any. `fields` replace the words
        of `FLAGS`."""
        exposures = self.subjects(chosen)
        return [flag(kind, self.era, exposures, **fields)] if exposures else []
