"""The sums over exposures from which a template is solved, and taking exposures out of them."""

import copy
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..core.placement import Comparison, Selection, Spectrum
from ..support.compute import unstack
from ..support.constants import log_factor, velocity_of
from ..template.builder import Builder
from ..template.kinds import KINDS
from ..template.record import Member, compressed
from .batches import Loaded, corrected, stream, structure_of
from .era import Era, NoUsableExposure, ranked
from .first_pass import Frame
from .fit import DeviceTemplate, Fit, Setup, place_batch, remove_known_terms
from .measurement import Measurement

# Each fold's sum takes 7 MB for HARPS. With more folds, each is summed again when it is needed.
_MOST_FOLDS_HELD = 16
# A fold is summed in float32. Subtracting this many times the weight that remains would leave
# rounding errors of a part in 10⁵, which the best spectra could show.
_MOST_SUBTRACTED = 100.0


class TemplateSums:
    """The sums of a new template, kept apart for each fold.

    Consecutive exposures go to different folds, so that a fold's members lie far apart in time.

    Attributes:
        members: How each exposure entered, by its index.
    """

    def __init__(
        self, era: Era, frame: Frame, expected: Sequence[int], reference: np.ndarray | None = None
    ) -> None:
        settings = era.settings
        folds = min(settings.folds, len(expected))
        self.era, self.frame = era, frame
        self.builder = KINDS[settings.template[0]](
            era.compute,
            frame.knots,
            by_fold=settings.leave_one_out and folds <= _MOST_FOLDS_HELD,
            reference=reference,
            noise_length=era.recipe.noise_length_in(frame.knots.step),
        )
        self.folds = {index: k % settings.folds for k, index in enumerate(sorted(expected))}
        self.members: dict[int, Member] = {}

    def take(self, indices: list[int], fit: Fit) -> list[Any]:
        """Return what each exposure of a fitted batch would add, or None if it does not join."""
        velocities = [math.nan if each.rejection else each.rv for each in fit.measurements]
        return self.entries(indices, fit.measurements, velocities, fit.spectra, fit.comparison)

    def entries(
        self,
        indices: list[int],
        measurements: Sequence[Measurement],
        velocities: Sequence[float],
        spectra: Spectrum,
        comparison: Comparison,
    ) -> list[Any]:
        """Return a `Member` and its sums for each expected exposure that has a velocity (m/s).

        The other rows are None. This is safe to call from several threads.
        """
        era, compute, count = self.era, self.era.compute, len(indices)
        joining = [
            row
            for row in range(count)
            if indices[row] in self.folds and math.isfinite(velocities[row])
        ]
        entries: list[Any] = [None] * count
        if not joining:
            return entries
        # The other rows are computed as stand-ins, and dropped.
        rows = [row if row in joining else joining[0] for row in range(count)]
        bad_orders, velocity = compute.stack(
            [(measurements[row].bad_orders, np.float64(velocities[row])) for row in rows]
        )
        use, bits = compute.call(entering_pixels, comparison.kept, bad_orders)
        sums = self.builder.contribution(spectra._replace(use=use), velocity, comparison.continuum)
        on_host = unstack((comparison.continuum, bits), count)
        for row in joining:
            index, (continuum, own_bits) = indices[row], on_host[row]
            bjd, checksum = era.identity(index)
            member = Member(
                bjd=bjd,
                checksum=checksum,
                berv=era.metas[index].berv,
                rv=velocities[row],
                continuum=continuum.copy(),
                included=compressed(own_bits),
                fold=self.folds[index],
                air=measurements[row].air,
            )
            entries[row] = member, compute.row(sums, row)
        return entries

    def add(self, index: int, entry: Any) -> None:
        """Add one exposure, given what `take` or `entries` returned for it."""
        if entry:
            self.members[index], sums = entry
            self.builder.add(sums, self.folds[index])

    def move_to(self, frame: Frame, by: float) -> None:
        """Change to the `frame` in which every RV is larger by `by` m/s."""
        self.frame, self.builder.knots = frame, frame.knots
        for index, member in self.members.items():
            rv = velocity_of(log_factor(member.rv) + log_factor(by))
            self.members[index] = member._replace(rv=float(rv))

    def without(
        self, excluded: Collection[int], alignments: Mapping[int, Measurement]
    ) -> "TemplateSums":
        """Return the sums with the `excluded` members subtracted. Only those are read again."""
        staying = {i: member for i, member in self.members.items() if i not in excluded}
        leaving = {i: member for i, member in self.members.items() if i in excluded}
        if not self._can_subtract(leaving, staying, alignments):
            velocities = {index: member.rv for index, member in staying.items()}
            return sum_exposures(self.era, self.frame, alignments, velocities)
        rest = copy.copy(self)
        rest.members = staying
        rest.builder = self.builder.with_folds({member.fold for member in staying.values()})
        # A fold that has lost all its members is gone already.
        leaving = {i: member for i, member in leaving.items() if rest.builder.holds(member.fold)}
        for index, sums in contributions(self.era, self.frame, self.builder, leaving, alignments):
            rest.builder.subtract(sums, leaving[index].fold)
        return rest

    def _can_subtract(
        self,
        leaving: Mapping[int, Member],
        staying: Mapping[int, Member],
        alignments: Mapping[int, Measurement],
    ) -> bool:
        if not self.builder.IS_ADDITIVE:
            return False
        for index, member in leaving.items():
            same_sum = [
                alignments[other].orders.information.sum()
                for other in staying
                if staying[other].fold == member.fold or not self.builder.by_fold
            ]
            weight = alignments[index].orders.information.sum()
            if same_sum and weight > _MOST_SUBTRACTED * sum(same_sum):
                return False
        return True


def sum_exposures(
    era: Era, frame: Frame, alignments: Mapping[int, Measurement], velocities: Mapping[int, float]
) -> TemplateSums:
    """Sum exposures at the given `velocities` (m/s), in a pass of its own.

    This is needed where the velocities or the members are known only after the first pass.
    """
    best = ranked(era.metas, list(velocities))[0]
    if (reference := era.calibrated_pixels(best)) is None:
        raise NoUsableExposure
    at_rest = reference.log_wavelength - log_factor(velocities[best])
    sums, template = TemplateSums(era, frame, list(velocities), at_rest), frame.on_devices(era)

    def work(loaded: Loaded) -> list[Any]:
        found = [alignments[index] for index in loaded.indices]
        spectra, setups = as_entered(era, frame, template, loaded, found), []
        for index, pixels, each in zip(loaded.indices, loaded.pixels, found, strict=True):
            use = era.masks.for_template(pixels, era.metas[index].berv) & ~each.bad_orders[:, None]
            setups.append(Setup(velocities[index], 0.0, Selection(use, use)))
        comparison = place_batch(era, spectra, template, setups)[1]
        rvs = [setup.rv for setup in setups]
        return sums.entries(loaded.indices, found, rvs, spectra, comparison)

    indices = sorted(velocities)
    for index, entry in stream(
        era, indices, work, "template", lambda i: structure_of(alignments[i].terms)
    ):
        sums.add(index, entry)
    if not sums.members:
        raise NoUsableExposure
    return sums


def entered_with_terms(frame: Frame) -> bool:
    """Return whether a template's members had their terms removed, as those of a new one have."""
    return frame.saved is None or bool(frame.saved.recipe.settings.get("terms"))


def as_entered(
    era: Era,
    frame: Frame,
    template: DeviceTemplate,
    loaded: Loaded,
    alignments: Sequence[Measurement],
) -> Spectrum:
    """Return a batch as it enters a template, with the first pass's tellurics and terms removed."""
    spectra = corrected(era, loaded, [each.air for each in alignments])
    if not (alignments[0].terms and entered_with_terms(frame)):
        return spectra
    setups = []
    for index, pixels, each in zip(loaded.indices, loaded.pixels, alignments, strict=True):
        rv = each.best_fit["rv"]
        selection = frame.selection(era, index, pixels, rv)
        setups.append(Setup(rv, 0.0, selection, each.terms, each.best_fit))
    return remove_known_terms(era, spectra, template, setups)


def contributions(
    era: Era,
    frame: Frame,
    builder: Builder,
    members: Mapping[int, Member],
    alignments: Mapping[int, Measurement],
) -> Iterator[tuple[int, Any]]:
    """Read members of a template again, and yield each one's index and what it added."""
    compute, template = era.compute, frame.on_devices(era)

    def work(loaded: Loaded) -> list[Any]:
        spectra = as_entered(era, frame, template, loaded, [alignments[i] for i in loaded.indices])
        own = [members[index] for index in loaded.indices]
        included, velocity, continuum = compute.stack(
            [(m.included_pixels(era.shape), np.float64(m.rv), m.continuum) for m in own]
        )
        sums = builder.contribution(spectra._replace(use=included), velocity, continuum)
        return [compute.row(sums, row) for row in range(len(own))]

    return stream(era, list(members), work, None, lambda i: structure_of(alignments[i].terms))


def entering_pixels(kept: Any, bad_orders: Any) -> tuple[Any, Any]:
    """Return the mask of the pixels that enter a template, and the same packed into bits."""
    use = kept & ~bad_orders[:, None]
    return use, jnp.packbits(use)
