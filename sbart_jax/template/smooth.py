"""The smooth template: the posterior of a B-spline fitted to every exposure's native pixels."""

import math
from collections import Counter
from typing import Any

import numpy as np
from jaxtyping import Float

from ..core.arrays import (
    HostKnots,
)
from ..core.placement import Curve, Spectrum
from ..core.smoothing import Equations, Prior, equations, posterior
from ..spectra.pixels import Pixels
from ..support.compute import Compute, unstack
from ..support.constants import SPEED_OF_LIGHT
from .record import Built, Fit, Knots, LeftOut
from .stiffness import PROBE_STIFFNESS, choose_stiffness

_KNOTS_PER_FWHM = 3
_KNOTS_PER_LINE = 24  # Rotation gives a line sharp edges, which hold much of the information.
_MARGIN = 2.5e-4  # ln λ beyond each end of the reference exposure: 75 km/s, more than BERV moves
_BLOCK = 256  # knots


def knots_for(reference: Pixels, shift: float, resolution: float, line_width: float) -> Knots:
    """Knots that cover an exposure whose star is shifted by `shift` in ln λ.

    `line_width` is that of broad lines in m/s, or 0.
    """
    rows = reference.log_wavelength
    spans = rows[:, -1] - rows[:, 0]
    pixel = np.median(spans[reference.good.any(axis=1)]) / (rows.shape[1] - 1)
    # Knots finer than the pixels would leave a single night's fit undetermined.
    step = max(1 / (_KNOTS_PER_FWHM * resolution), 1.05 * pixel)
    # In powers of two, so that few shapes need compiling.
    step *= 2 ** int(math.log2(max(line_width / SPEED_OF_LIGHT / _KNOTS_PER_LINE / step, 1)))
    size = _BLOCK * math.ceil((spans.max() + 2 * _MARGIN) / step / _BLOCK)
    return Knots(rows[:, 0] - shift - _MARGIN, float(step), size)


def knot_weight(band: Float[np.ndarray, "orders 4 knots"]) -> HostKnots:
    """(orders, knots) weight of the data on each knot: the row sums of the normal matrix."""
    weight = band.sum(axis=1, dtype=float)
    for offset in range(1, band.shape[1]):
        weight[:, offset:] += band[:, offset, :-offset]
    return weight


def banded_product(band: Float[np.ndarray, "orders 4 knots"], values: HostKnots) -> HostKnots:
    """Each order's symmetric banded matrix times its values."""
    product = band[:, 0] * values
    for offset in range(1, band.shape[1]):
        product[:, :-offset] += band[:, offset, :-offset] * values[:, offset:]
        product[:, offset:] += band[:, offset, :-offset] * values[:, :-offset]
    return product


def _density(weight: HostKnots) -> HostKnots:
    """The weight of knots that have data, averaged in blocks and carried smoothly across gaps."""
    blocks = weight.reshape(len(weight), -1, _BLOCK)
    centres, knots = _BLOCK * (np.arange(blocks.shape[1]) + 0.5), np.arange(weight.shape[1])
    density = np.ones(weight.shape, np.float32)
    totals, squares = blocks.sum(axis=2), (blocks**2).sum(axis=2)
    for order, has_data in enumerate(totals > 0):
        if has_data.any():
            means = squares[order, has_data] / totals[order, has_data]
            density[order] = np.interp(knots, centres[has_data], means)
    return density


def solve(
    compute: Compute, total: Equations, stiffness: Float[np.ndarray, " orders"] | None = None
) -> tuple[Curve, Fit]:
    """The posterior from summed equations. Without a `stiffness`, the data choose it."""
    band, right = (np.asarray(part, np.float32) for part in total)
    weight = knot_weight(band)
    density = _density(weight)
    everything, baseline = Equations(np.zeros_like(band), -right), np.zeros(right.shape)

    def fit(stiffness: np.ndarray) -> Curve:
        prior = Prior(stiffness, density)
        return compute.once(posterior, band, prior, baseline, everything)[0]

    if stiffness is None:
        probe = fit(np.full(len(band), PROBE_STIFFNESS))
        stiffness = choose_stiffness(
            np.asarray(probe.coefficients), np.isfinite(probe.variance), weight
        )
    return fit(stiffness), Fit(band, stiffness, density)


class SmoothBuilder:
    """Sums the normal equations, each fold apart if `by_fold`."""

    def __init__(self, compute: Compute, knots: Knots, by_fold: bool) -> None:
        self.compute, self.knots, self.by_fold = compute, knots, by_fold
        self.shape = len(knots.origin), knots.size
        self.grid = compute.stack([knots.grid()])
        self.sums: dict[int, Equations] = {}
        self.counts: Counter[int] = Counter()

    def terms(self, spectra: Spectrum, velocity: Any, continuum: Any, count: int) -> list[Any]:
        """What each exposure of a batch adds. Safe to call from several threads."""
        batch = self.compute.call(
            equations, spectra, self.grid, velocity, continuum, knots=self.shape[1]
        )
        return unstack(batch, count)

    def add(self, terms: Equations, fold: int) -> None:
        fold = fold if self.by_fold else 0
        self.counts[fold] += 1
        if fold not in self.sums:
            dtype = np.float32 if self.by_fold else float
            self.sums[fold] = Equations(*(np.array(part, dtype) for part in terms))
            return
        for total, part in zip(self.sums[fold], terms, strict=True):
            total += part

    def finish(self) -> Built:
        total = Equations(np.zeros((self.shape[0], 4, self.shape[1])), np.zeros(self.shape))
        for sums in self.sums.values():
            for whole, part in zip(total, sums, strict=True):
                whole += part
        curve, fit = solve(self.compute, total)
        return Built(self.knots, curve, fit, self.without_folds(curve, fit))

    def without_folds(self, curve: Curve, fit: Fit) -> dict[int, LeftOut]:
        """A template that holds the folds, without each in turn. It uses the sums up."""
        prior, baseline = Prior(fit.stiffness, fit.density), np.asarray(curve.coefficients)

        def without(fold: int) -> tuple[int, LeftOut]:
            removed = self.sums.pop(fold)
            rest, share = self.compute.once(posterior, fit.band, prior, baseline, removed)
            return fold, LeftOut(rest, share / self.counts[fold])

        return dict(self.compute.map(without, list(self.sums))) if self.by_fold else {}
