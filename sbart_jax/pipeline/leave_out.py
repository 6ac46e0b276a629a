"""The leave-one-out templates of the second pass.

An exposure that is part of its template would match its own noise. So each exposure is fitted
with a template from which the sum of its whole fold has been subtracted.
"""

import threading
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.placement import Curve
from ..core.smoothing import SmoothnessPrior, posterior
from ..template.kinds import KINDS
from ..template.record import Member
from .plan import Plan
from .template_sums import contributions


class LeaveOut:
    """A template on the devices, which is solved again without each fold when that is needed.

    Only the last few solutions are kept, so the exposures should come fold by fold.
    """

    def __init__(self, plan: Plan) -> None:
        template, fit, single = plan.template, plan.template.fit, plan.era.compute.single()
        self._plan = plan
        self._whole = single.stack([(template.curve, np.zeros(len(plan.common)))])
        self._folds: dict[int, dict[int, Member]] = defaultdict(dict)
        self._fold_of: dict[int, int] = {}
        if fit and plan.era.settings.leave_one_out:
            prior = SmoothnessPrior(fit.regularisation, fit.density)
            self._system = single.stack([(fit.band, prior)])
            for index, member in plan.members().items():
                self._folds[member.fold][index] = member
                self._fold_of[index] = member.fold
        self._locks = {fold: threading.Lock() for fold in self._folds}
        self._solved: dict[int, Any] = {}

    def in_order(self, indices: Sequence[int]) -> list[int]:
        """Return the indices of exposures, sorted by their fold."""
        return sorted(indices, key=lambda index: (self._fold_of.get(index, -1), index))

    def fold_size(self, index: int) -> int:
        """Return how many exposures are left out together with this one, itself included."""
        return len(self._folds[self._fold_of[index]]) if index in self._fold_of else 1

    def templates(self, indices: Sequence[int]) -> tuple[Curve, Any]:
        """Return a batch of templates, and the (orders,) share of the weight that each lacks."""
        folds = [self._fold_of.get(index) for index in indices]
        solved = {fold: self._without(fold) for fold in dict.fromkeys(folds)}
        return self._plan.era.compute.joined([solved[fold] for fold in folds])

    def _without(self, fold: int | None) -> tuple[Curve, Any]:
        if fold is None:
            return self._whole
        compute = self._plan.era.compute
        with self._locks[fold]:
            if (solution := self._solved.get(fold)) is None:
                baseline = self._whole[0].coefficients
                solution = compute.single().call(
                    posterior, *self._system, baseline, self._sum_of(fold)
                )
                self._solved[fold] = solution
                # No thread can still be at work on an older fold.
                for older in list(self._solved)[: -compute.threads - 1]:
                    self._solved.pop(older, None)
        return solution

    def _sum_of(self, fold: int) -> Any:
        """Return a fold's normal equations, which are summed again if they were not kept."""
        plan = self._plan
        if plan.sums and plan.sums.builder.by_fold:
            return plan.sums.builder.sums[fold]
        builder = KINDS[plan.template.kind](plan.era.compute, plan.template.knots, by_fold=True)
        members = self._folds[fold]
        for _, sums in contributions(plan.era, plan.frame, builder, members, plan.alignments):
            builder.add(sums, fold)
        return builder.sums[fold]
