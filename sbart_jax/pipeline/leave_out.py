"""Taking exposures out of a smooth template again."""

import numpy as np

from ..core.placement import Curve, Spectrum
from ..core.smoothing import Prior, equations, posterior
from ..support.compute import Compute, unstack
from ..template.record import Member, TemplateRecord


class LeaveOut:
    """A template on the devices. Unless `active`, it stays whole."""

    def __init__(self, compute: Compute, template: TemplateRecord, active: bool) -> None:
        self.compute, self.template, fit = compute, template, template.fit
        self.grid, self.whole = compute.stack([(template.knots.grid(), template.curve)])
        self.fit = None
        if fit and active:
            self.fit = compute.stack([(fit.band, Prior(fit.stiffness, fit.density))])

    def curves(
        self, members: list[Member | None], spectra: Spectrum
    ) -> tuple[Curve, list[np.ndarray]]:
        """For each exposure of a batch the template without it, and its share of each order."""
        compute, shape, baseline = self.compute, spectra.flux.shape[1:], self.whole.coefficients
        if self.fit is None or not any(members):
            return self.whole, [np.zeros(shape[0])] * len(members)
        no_continuum = np.zeros_like(self.template.members[0].continuum)
        included, velocity, continuum = compute.stack(
            [
                (m.included_pixels(shape), np.float64(m.rv), m.continuum)
                if m
                else (np.zeros(shape, bool), np.float64(0), no_continuum)
                for m in members
            ]
        )
        spectra = spectra._replace(use=included)
        own = compute.call(equations, spectra, self.grid, velocity, continuum, baseline)
        curve, shares = compute.call(posterior, *self.fit, baseline, own)
        return curve, unstack(shares, len(members))
