"""The base class of the kinds of template, which sums the exposures' contributions."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, ClassVar

import jax
import numpy as np

from ..core.placement import Curve, Spectrum
from ..support.compute import Compute
from ..support.findings import Finding
from .record import Knots, SplineFit


class Builder(ABC):
    """Sums the contributions of exposures to a template, on a device.

    Attributes:
        TELLURICS: What `--tellurics auto` means for this kind.
        IS_ADDITIVE: Whether an exposure's contribution depends on no other exposure. If so, it can
            be added during the first pass, and subtracted again.
        LOG_RATIO: Whether S-BART's outlier test is applied too.
        by_fold: Whether each fold has a sum of its own.
        reference: The (orders, pixels) ln λ of the best exposure, in the star's frame.
        noise_length: The number of knots over which the noise is correlated.
        sums: The sum of each fold, or the whole sum under the key 0.
    """

    TELLURICS: ClassVar[str]
    IS_ADDITIVE: ClassVar = False
    LOG_RATIO: ClassVar = False

    def __init__(
        self,
        compute: Compute,
        knots: Knots,
        by_fold: bool,
        reference: np.ndarray | None = None,
        noise_length: float = 0.0,
    ) -> None:
        self.compute, self.knots, self.reference = compute, knots, reference
        self.noise_length = noise_length
        self.by_fold = by_fold and self.IS_ADDITIVE
        self.sums: dict[int, Any] = {}

    @staticmethod
    def entry_rv(measured: float, ccf: float) -> float:
        """Return the RV in m/s at which an exposure enters. `ccf` is NaN unless it agrees."""
        return measured

    @staticmethod
    def trusted(information: np.ndarray) -> np.ndarray:
        """Return which orders may be used, given the 1/σ² that each holds in the whole series."""
        return np.ones(len(information), bool)

    @staticmethod
    def on_errors(ratio: float) -> list[Finding]:
        """Return any warning, given the ratio of the final RV errors to those of the first pass."""
        return []

    @abstractmethod
    def contribution(self, spectra: Spectrum, velocity: Any, continuum: Any) -> Any:
        """Return what each exposure of a batch adds. This is safe to call from several threads."""

    @abstractmethod
    def solve(self) -> tuple[Knots, Curve, SplineFit | None]:
        """Return the template of the exposures that have been added."""

    def add(self, contribution: Any, fold: int) -> None:
        """Add one exposure's row of a batch. A fold's sum stays in float32, to save memory."""
        key = fold if self.by_fold else 0
        if key in self.sums or not self.by_fold:
            before = self.sums.get(key) or _zeros(contribution)
            contribution = self.compute.single().call(_added, before, contribution)
        self.sums[key] = contribution

    def subtract(self, contribution: Any, fold: int) -> None:
        """Take back what `add` has added."""
        key = fold if self.by_fold else 0
        self.sums[key] = self.compute.single().call(_subtracted, self.sums[key], contribution)

    def holds(self, fold: int) -> bool:
        """Return whether the sums include this fold."""
        return fold in self.sums or not self.by_fold

    def with_folds(self, folds: Collection[int]) -> "Builder":
        """Return an independent copy. If the folds are kept apart, it has only the given ones."""
        other = copy.copy(self)
        other.sums = {k: own for k, own in self.sums.items() if k in folds or not self.by_fold}
        return other

    def total(self) -> Any:
        """Return the sum over all folds, in float64."""
        parts = list(self.sums.values())
        if not self.by_fold:
            return parts[0]
        total = _zeros(parts[0])
        for part in parts:
            total = self.compute.single().call(_added, total, part)
        return total


def _added(total: Any, contribution: Any) -> Any:
    return jax.tree.map(lambda whole, part: whole + part, total, contribution)


def _subtracted(total: Any, contribution: Any) -> Any:
    return jax.tree.map(lambda whole, part: whole - part, total, contribution)


def _zeros(like: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape), like)
