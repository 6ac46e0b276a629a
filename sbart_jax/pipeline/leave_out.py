"""Taking exposures out of a smooth template again."""

from typing import Any

import numpy as np

from ..core.placement import Curve, Spectrum
from ..core.smoothing import Prior, equations, posterior
from ..support.compute import Compute, unstack
from ..template.record import LeftOut, Member, TemplateRecord
from ..template.smooth import SmoothBuilder
from .align import Placed
from .era import Era


def _as_they_entered(
    compute: Compute, template: TemplateRecord, members: list[Member | None], spectra: Spectrum
) -> tuple[Spectrum, Any, Any]:
    """A batch's pixels, velocities and continua in the template. Others have no pixel."""
    shape, no_continuum = spectra.flux.shape[1:], np.zeros_like(template.members[0].continuum)
    included, velocity, continuum = compute.stack(
        [
            (m.included_pixels(shape), np.float64(m.rv), m.continuum)
            if m
            else (np.zeros(shape, bool), np.float64(0), no_continuum)
            for m in members
        ]
    )
    return spectra._replace(use=included), velocity, continuum


class LeaveOut:
    """A template on the devices. Unless `active`, it stays whole.

    Without `folds`, each member is taken out as it comes.
    """

    def __init__(
        self, compute: Compute, template: TemplateRecord, folds: dict[int, LeftOut], active: bool
    ) -> None:
        self.compute, self.template, self.folds, fit = compute, template, folds, template.fit
        self.grid, self.whole = compute.stack([(template.knots.grid(), template.curve)])
        self.fit = None
        if fit and active and not folds:
            self.fit = compute.stack([(fit.band, Prior(fit.stiffness, fit.density))])

    def curves(
        self, members: list[Member | None], spectra: Spectrum
    ) -> tuple[Curve, list[np.ndarray]]:
        """For each exposure of a batch the template without it, and its share of each order."""
        compute, baseline = self.compute, self.whole.coefficients
        whole = LeftOut(self.template.curve, np.zeros(spectra.flux.shape[1]))
        if self.folds and any(members):
            left_out = [self.folds[member.fold] if member else whole for member in members]
            return compute.stack([each.curve for each in left_out]), [e.share for e in left_out]
        if self.fit is None or not any(members):
            return self.whole, [whole.share] * len(members)
        spectra, velocity, continuum = _as_they_entered(compute, self.template, members, spectra)
        own = compute.call(
            equations, spectra, self.grid, velocity, continuum, knots=baseline.shape[-1]
        )
        curve, shares = compute.call(posterior, *self.fit, baseline, own)
        return curve, unstack(shares, len(members))


class FoldFinder:
    """Sums the folds of a saved template again, from those of its members that are at hand."""

    def __init__(self, era: Era, template: TemplateRecord, by_fold: bool) -> None:
        self.era, self.template = era, template
        self.builder = SmoothBuilder(era.compute, template.knots, True) if by_fold else None

    def take(self, placed: Placed) -> list[Any]:
        era, count = self.era, len(placed.indices)
        members = [
            self.template.member(era.metas[i].bjd, era.store.checksum(i)) for i in placed.indices
        ]
        if self.builder is None or not any(members):
            return [None] * count
        entered = _as_they_entered(era.compute, self.template, members, placed.spectra)
        terms = self.builder.terms(*entered, count)
        return [member and (term, member.fold) for member, term in zip(members, terms, strict=True)]

    def add(self, index: int, taken: Any) -> None:
        if self.builder and taken:
            self.builder.add(*taken)

    def finish(self) -> dict[int, LeftOut]:
        if self.builder is None or self.template.fit is None:
            return {}
        return self.builder.without_folds(self.template.curve, self.template.fit)
