"""Summing aligned exposures for a template."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...core.placement import Selection, Spectrum
from ...support.compute import Compute, unstack
from ...support.constants import log_factor
from ...support.findings import Finding, note
from ...template import KINDS
from ...template.record import LeftOut, Member, compressed
from ...template.template import Template
from ..acceptance import Alignment
from ..align import Frame, Placed
from ..batches import Loaded, corrected, place_batch, stream
from ..era import Era, NoUsableExposure, ranked

_AIRMASS_SLACK = 1.25
_MOST_HELD = 12  # More exposures than this are left out as they come, if each is a fold of its own.


def within_airmass(era: Era, indices: Sequence[int]) -> tuple[list[int], list[Finding]]:
    """The paper's cut, raised if it leaves too few. An unknown airmass passes."""
    limit, fewest = era.settings.template_max_airmass, era.settings.template_min_exposures
    airmasses = np.nan_to_num([era.metas[index].airmass for index in indices], nan=1.0)
    passing = int((airmasses <= limit).sum())
    findings = []
    if passing < min(fewest, len(indices)):
        limit = _AIRMASS_SLACK * np.sort(airmasses)[:fewest][-1]
        taken = airmasses[airmasses <= limit]
        summary = (
            f"{passing} of {len(indices)} exposures lie below airmass "
            f"{era.settings.template_max_airmass:g}."
        )
        action = f"The template takes the best {len(taken)}, up to airmass {taken.max():.2f}."
        findings.append(note("high_airmass", summary, era=era.name, action=action))
    return np.compress(airmasses <= limit, indices).tolist(), findings


def _included(kept: Any, bad_orders: Any) -> tuple[Any, Any]:
    """The pixels that enter a template, and the same as bits."""
    use = kept & ~bad_orders[:, None]
    return use, jnp.packbits(use)


class Gatherer:
    """Collects the `expected` exposures for a new template. Consecutive ones go to different
    folds, so that a fold's members lie far apart in time."""

    def __init__(
        self, era: Era, frame: Frame, expected: Sequence[int], reference: np.ndarray | None = None
    ) -> None:
        settings, count = era.settings, len(expected)
        by_fold = settings.leave_one_out and (settings.folds < count or count <= _MOST_HELD)
        self.era = era
        self.builder = KINDS[settings.template[0]](
            era.compute,
            frame.knots,
            by_fold,
            reference,
            era.recipe.noise_length_in(frame.knots.step),
        )
        self.folds = {index: k % settings.folds for k, index in enumerate(sorted(expected))}
        self.members: dict[int, Member] = {}

    def take(self, placed: Placed) -> list[Any]:
        """A member and its terms for each exposure, or None. Safe to call from several threads."""
        era, compute, count = self.era, self.era.compute, len(placed.indices)
        joining = {
            row: found
            for row, (index, found) in enumerate(zip(placed.indices, placed.outcomes, strict=True))
            if index in self.folds and not isinstance(found, str) and math.isfinite(found.rv_err)
        }
        taken: list[Any] = [None] * count
        if not joining:
            return taken
        # The terms of the other rows are computed, and dropped.
        filled = [joining.get(row) or next(iter(joining.values())) for row in range(count)]
        bad_orders, velocity = compute.stack(
            [(each.bad_orders, np.float64(each.rv)) for each in filled]
        )
        continuum = placed.comparison.continuum
        use, bits = compute.call(_included, placed.comparison.kept, bad_orders)
        terms = self.builder.terms(placed.spectra._replace(use=use), velocity, continuum)
        small = unstack((continuum, bits), count)
        for row, found in joining.items():
            index, (own_continuum, own_bits) = placed.indices[row], small[row]
            member = Member(
                *era.identity(index), era.metas[index].berv, found.rv, own_continuum.copy(),
                compressed(own_bits), self.folds[index], found.air,
            )  # fmt: skip
            taken[row] = member, compute.row(terms, row)
        return taken

    def add(self, index: int, taken: Any) -> None:
        if taken:
            self.members[index], terms = taken
            self.builder.add(terms, self.folds[index])


def gather(era: Era, frame: Frame, alignments: dict[int, Alignment]) -> Gatherer:
    """A pass of its own, for exposures whose velocities are settled only after the first.

    `frame` sets their continua and outliers.
    """
    best = ranked(era.metas, list(alignments))[0]
    if (reference := era.store.pixels(best)) is None:
        raise NoUsableExposure
    at_rest = reference.log_wavelength - log_factor(alignments[best].rv)
    gatherer = Gatherer(era, frame, list(alignments), at_rest)
    grid, curve = era.compute.stack([(frame.knots.grid(), frame.curve)])

    def work(loaded: Loaded) -> list[Any]:
        found = [alignments[index] for index in loaded.indices]
        spectra = corrected(era, loaded, [each.air for each in found])
        use = [
            era.masks.for_template(pixels, era.metas[index].berv) & ~each.bad_orders[:, None]
            for index, pixels, each in zip(loaded.indices, loaded.pixels, found, strict=True)
        ]
        _, comparison = place_batch(
            era, spectra, list(map(Selection, use, use)), grid, curve,
            [each.rv for each in found], [0.0] * len(found),
        )  # fmt: skip
        return gatherer.take(Placed(loaded.indices, [*found], spectra, comparison))

    for index, taken in stream(era, sorted(alignments), work, "template"):
        gatherer.add(index, taken)
    if not gatherer.members:
        raise NoUsableExposure
    return gatherer


def as_they_entered(
    compute: Compute, members: list[Member | None], spectra: Spectrum
) -> tuple[Spectrum, Any, Any]:
    """A batch's pixels, velocities and continua in a template. Others have no pixel."""
    shape, example = spectra.flux.shape[1:], next(filter(None, members))
    absent = np.zeros(shape, bool), np.float64(0), np.zeros_like(example.continuum)
    included, velocity, continuum = compute.stack(
        [
            (m.included_pixels(shape), np.float64(m.rv), m.continuum) if m else absent
            for m in members
        ]
    )
    return spectra._replace(use=included), velocity, continuum


class FoldFinder:
    """Sums the folds of a saved template again, from those of its members that are at hand."""

    def __init__(self, era: Era, template: Template) -> None:
        self.era, self.template, self.members = era, template, template.by_identity()
        folds = len({member.fold for member in template.members})
        by_fold = era.settings.leave_one_out and folds < len(self.members)
        self.builder = KINDS[template.kind](era.compute, template.knots, by_fold)

    def take(self, placed: Placed) -> list[Any]:
        compute = self.era.compute
        members = [self.members.get(self.era.identity(index)) for index in placed.indices]
        if not (self.builder.by_fold and any(members)):
            return [None] * len(members)
        terms = self.builder.terms(*as_they_entered(compute, members, placed.spectra))
        return [m and (compute.row(terms, row), m.fold) for row, m in enumerate(members)]

    def add(self, index: int, taken: Any) -> None:
        if taken:
            self.builder.add(*taken)

    def finish(self) -> dict[int, LeftOut]:
        return self.builder.without_folds(self.template.curve, self.template.fit)
