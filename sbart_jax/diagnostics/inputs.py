"""The measurements that every diagnostic is given."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..spectra.exposure import Metadata
from ..support.findings import Finding, Subject
from ..support.flags import flag
from .residuals import Residuals


class DiagnosticInputs(NamedTuple):
    """The measured exposures of one era. Arrays have the shape (exposures,) unless stated.

    Attributes:
        rv: The RV in m/s, with the secular acceleration left in. It is NaN if the fit failed.
        rv_err: The error of `rv` in m/s, without the error of the instrumental drift.
        used: (exposures, orders), whether each order counts in each exposure's RV.
        common: (orders,), whether each order was selected for the series.
        absolute: Whether the RVs are on the zero point of the pipeline's CCF.
        rough_rv: The velocity in m/s that makes `rv` roughly absolute, or NaN if it is unknown.
        secular: The part of `rv` that is secular acceleration, in m/s.
        share: The exposure's fraction of the template's weight, which was left out to measure it.
        night: The number of the exposure's night.
        water: The precipitable water vapour (PWV) at the zenith in mm, or NaN if it is unknown.
        order_rv: (exposures, orders), the RV of each order in m/s.
        order_information: (exposures, orders), 1/σ² of `order_rv`, or 0 for an unused order.
        residuals: The summaries of the residuals, each with a leading axis of exposures.
        knot: The spacing of the template's knots in m/s.
        order_limits: (orders, 2), each order's range as `--mask-ranges` takes it: in Å in air, in
            the star's rest frame. It is None if unknown.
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
    order_limits: np.ndarray | None = None

    def with_residuals(self) -> np.ndarray:
        """Return the indices of the exposures that have an RV and usable residuals."""
        has_weight = np.isfinite(self.residuals.cross).all(axis=1) & (self.residuals.auto[:, 0] > 0)
        return np.flatnonzero(has_weight & np.isfinite(self.rv))

    def of_headers(self, name: str) -> np.ndarray:
        """Return one field of `Metadata` for every exposure."""
        return np.array([getattr(meta, name) for meta in self.metas])

    def subjects(self, chosen: np.ndarray | Mapping[int, str]) -> tuple[Subject, ...]:
        """Return the subjects of a finding, given a boolean mask or a detail for each index."""
        if not isinstance(chosen, Mapping):
            chosen = dict.fromkeys(np.flatnonzero(chosen).tolist(), "")
        return tuple(Subject(self.metas[i].file, self.metas[i].bjd, chosen[i]) for i in chosen)

    def named_by(self, finding: Finding) -> np.ndarray:
        """Return whether a finding names each exposure."""
        named = {(each.file, each.bjd) for each in finding.exposures}
        return np.array([(meta.file, meta.bjd) in named for meta in self.metas])

    def flag(
        self, kind: str, chosen: np.ndarray | Mapping[int, str], **fields: Any
    ) -> list[Finding]:
        """Return the finding that flags the chosen exposures, or no finding if there are none.

        `chosen` is as in `subjects`, and `fields` replace the flag's standard texts.
        """
        exposures = self.subjects(chosen)
        return [flag(kind, self.era, exposures, **fields)] if exposures else []
