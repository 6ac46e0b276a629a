"""The last pass: each exposure against the template of the others."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..analysis.line_indices import line_indices
from ..compute import unstack
from ..core.likelihood import Likelihood
from ..core.placement import Curve, Spectrum, Tally
from ..core.smoothing import Prior, equations, posterior
from ..inference.laplace import Mode, find_mode
from ..inference.order_fits import OrderFits, fit_orders, weighted_mean
from ..spectra.pixels import Pixels
from ..template.template import Member, checksum
from .align import half_window
from .era import Era
from .prepare import Plan

# From a batch's likelihoods and modes, and their BJDs, to whatever an estimator keeps of each.
Collector = Callable[[Likelihood, Mode, list[float]], list[Any]]


class Measurement(NamedTuple):
    """
    Attributes:
        share: The fraction of the template's weight that was left out with this exposure.
        collected: What the estimator kept.
    """

    rv: float
    rv_err: float
    status: int
    orders: OrderFits
    tally: Tally
    in_template: bool
    share: float
    indices: dict[str, float]
    collected: Any


def measure(
    era: Era, plan: Plan, collect: Collector | None = None
) -> Iterator[tuple[int, Measurement]]:
    template, compute, settings = plan.template, era.compute, era.settings
    grid, whole = compute.stack(
        [(template._knots.grid(), Curve(template._coefficients, template._variance))]
    )
    fit = template._fit if settings.leave_one_out else None
    band, prior = (
        compute.stack([(fit.band, Prior(fit.stiffness, fit.density))]) if fit else (None, None)
    )
    lines_are_placed = template.absolute or settings.systemic_rv is not None
    rough_rv = template._rough_rv

    def without(members: list[Member | None], spectra: Spectrum) -> tuple[Curve, list[np.ndarray]]:
        """For each exposure the template without it, and its share of each order."""
        orders = len(plan.common)
        if fit is None or not any(members):
            return whole, [np.zeros(orders)] * len(members)
        shape = orders, template._pixels
        absent = np.zeros(shape, bool), np.float64(0), np.zeros_like(template._members[0].continuum)
        included, velocity, continuum = compute.stack(
            [
                (m.included_pixels(shape), np.float64(m.rv), m.continuum) if m else absent
                for m in members
            ]
        )
        spectra = spectra._replace(use=included)
        own = compute.call(equations, spectra, grid, velocity, continuum, whole.coefficients)
        curve, shares = compute.call(posterior, band, prior, whole.coefficients, own)
        return curve, unstack(shares, len(members))

    def work(batch: list[int], pixels: list[Pixels]) -> list[Measurement]:
        count = len(batch)
        aligned = [plan.alignments[index] for index in batch]
        members, use = [], []
        for index, own, alignment in zip(batch, pixels, aligned, strict=True):
            members.append(template._member_by_key.get((era.metas[index].bjd, checksum(own))))
            use.append(
                era.masks.for_velocity(own, alignment.rv + rough_rv) & plan.orders[index][:, None]
            )
        spectra = era.spectra(pixels, use)
        curve, order_shares = without(members, spectra)
        likelihood, comparison = era.place(
            spectra, grid, curve,
            [alignment.rv for alignment in aligned],
            [half_window(alignment.rv_err, settings) for alignment in aligned],
            log_pivot=plan.log_pivot, log_ratio=template.kind == "mean",
        )  # fmt: skip
        modes, starts, measurements = [], [], []
        found = unstack((compute.call(find_mode, likelihood), comparison.tally), count)
        for (mode, counts), member, shares, own, alignment in zip(
            found, members, order_shares, pixels, aligned, strict=True
        ):
            fits = fit_orders(mode, template._knots.step)
            share = float(np.nan_to_num(weighted_mean(shares, fits.information)[0]))
            # Without the exposure the template has moved by its share of how far it was
            # misplaced. Undoing that gives all exposures one zero point.
            offset = np.nan_to_num(-share * (mode.rv - member.rv)) if member else 0.0
            fits = fits._replace(rv=fits.rv + offset)
            modes.append(mode._replace(rv=mode.rv + offset, expanded_at=mode.expanded_at + offset))
            starts.append(np.float64(alignment.rv + offset))
            indices = line_indices(own, alignment.rv + rough_rv if lines_are_placed else math.nan)
            measurements.append(
                Measurement(
                    float(modes[-1].rv), float(mode.rv_err), int(mode.status), fits, counts,
                    member is not None, share, indices, None,
                )
            )  # fmt: skip
        if collect is None:
            return measurements
        likelihood = likelihood._replace(start=compute.stack(starts))
        kept = collect(likelihood, compute.stack(modes), [era.metas[index].bjd for index in batch])
        return [m._replace(collected=item) for m, item in zip(measurements, kept, strict=True)]

    return era.stream(sorted(plan.orders), work, "measuring")
