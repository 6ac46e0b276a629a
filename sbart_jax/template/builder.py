"""What the kinds of template have in common, and all in which they differ."""

from abc import ABC, abstractmethod
from collections import Counter
from functools import partial, reduce
from typing import Any, ClassVar

import jax
import numpy as np

from ..core.placement import Curve, Spectrum
from ..support.compute import Compute
from ..support.findings import Finding
from .record import Built, Knots, LeftOut, SplineFit


def added(total: Any, terms: Any) -> Any:
    return jax.tree.map(lambda whole, part: whole + part, total, terms)


class Builder(ABC):
    """Sums what exposures add to a template, on a device, and each fold apart if `by_fold`.

    Attributes:
        TELLURICS: What `--tellurics auto` means for this kind.
        SUMS_WHILE_ALIGNING: Whether an exposure can enter before the zero point is known, and
            without a `reference`.
        KEEPS_FOLDS: Whether exposures can be taken out again.
        LOG_RATIO: Whether the paper's test for outliers applies too.
        reference: (orders, pixels) ln λ of the best exposure, in the star's frame.
        noise_length: The number of knots over which the noise is correlated.
    """

    TELLURICS: ClassVar[str]
    SUMS_WHILE_ALIGNING: ClassVar = False
    KEEPS_FOLDS: ClassVar = True
    LOG_RATIO: ClassVar = False

    def __init__(
        self,
        compute: Compute,
        knots: Knots,
        by_fold: bool,
        reference: np.ndarray | None = None,
        noise_length: float = 0.0,
    ) -> None:
        self.noise_length = noise_length
        self.compute, self.knots, self.reference = compute, knots, reference
        self.by_fold = by_fold and self.KEEPS_FOLDS
        self.sums: dict[int, Any] = {}
        self.counts: Counter[int] = Counter()

    @staticmethod
    def placing(aligned: float, ccf: float) -> float:
        """The velocity at which an exposure enters, m/s. `ccf` is NaN unless it agrees."""
        return aligned

    @staticmethod
    def trusted(information: np.ndarray) -> np.ndarray:
        """The (orders,) that may be used, from the 1/σ² that each holds in the whole series."""
        return np.ones(len(information), bool)

    @staticmethod
    def on_errors(ratio: float) -> list[Finding]:
        """`ratio` is that of the velocities' errors to those of their alignment."""
        return []

    @abstractmethod
    def terms(self, spectra: Spectrum, velocity: Any, continuum: Any) -> Any:
        """What each exposure of a batch adds. Safe to call from several threads."""

    @abstractmethod
    def finish(self) -> Built:
        """The template."""

    def without_folds(self, curve: Curve, fit: SplineFit | None) -> dict[int, LeftOut]:
        """A template that holds the folds, without each in turn. It uses the sums up."""
        return {}

    def add(self, terms: Any, fold: int) -> None:
        """`terms` is one exposure's row of a batch. A fold's sum keeps its type, to save memory."""
        fold, single = fold * self.by_fold, self.compute.single()
        self.counts[fold] += 1
        if fold in self.sums or not self.by_fold:
            terms = single.call(added, self.sums.get(fold) or _zeros(terms), terms)
        self.sums[fold] = terms

    def total(self) -> Any:
        """Of all folds, in float64."""
        parts = list(self.sums.values())
        if not self.by_fold:
            return parts[0]
        return reduce(partial(self.compute.single().call, added), parts, _zeros(parts[0]))


def _zeros(like: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape), like)
