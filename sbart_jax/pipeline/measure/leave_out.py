"""The template without the exposure that is measured against it."""

from typing import Any

import numpy as np

from ...core.placement import Curve, Spectrum
from ...core.smoothing import SmoothnessPrior, equations, posterior
from ...template.record import LeftOut, Member
from ..build.gather import as_they_entered
from ..build.plan import Plan


class LeaveOut:
    """A template on the devices. If its plan has no folds, a member is taken out as it comes."""

    def __init__(self, plan: Plan) -> None:
        compute, template, fit = plan.era.compute, plan.template, plan.template.fit
        self.compute, self.folds = compute, plan.folds
        self.grid, self.curves = compute.stack([(template.knots.grid(), template.curve)])
        self.whole = LeftOut(compute.row(self.curves, 0), np.zeros(len(plan.common)))
        self.fit = None
        if fit and plan.era.settings.leave_one_out and not plan.folds:
            self.fit = compute.stack([(fit.band, SmoothnessPrior(fit.regularisation, fit.density))])

    def without(self, members: list[Member | None], spectra: Spectrum) -> tuple[Curve, Any]:
        """Batches of each exposure's template, and of its (orders,) share in the whole."""
        compute, baseline = self.compute, self.curves.coefficients
        if self.fit and any(members):
            spectra, velocity, continuum = as_they_entered(compute, members, spectra)
            own = compute.call(
                equations, spectra, self.grid, velocity, continuum, knots=baseline.shape[-1]
            )
            return compute.call(posterior, *self.fit, baseline, own)
        left_out = [self.folds[m.fold] if m and self.folds else self.whole for m in members]
        shares = np.array([each.share for each in left_out])
        return compute.joined([each.curve for each in left_out]), shares
