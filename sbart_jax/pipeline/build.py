"""The second pass: from aligned exposures to a template."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..spectra.pixels import Pixels
from ..support.compute import unstack
from ..support.constants import log_factor
from ..template.mean import MeanBuilder
from ..template.record import Member, checksum, pack
from ..template.smooth import SmoothBuilder
from ..template.template import Template
from .align import Alignment
from .era import Era, place_batch, ranked, stack_spectra, stream
from .remarks import NoUsableExposure, Remarks
from .seed import Frame

_AIRMASS_SLACK = 1.25


def within_airmass(era: Era, indices: Sequence[int]) -> tuple[list[int], Remarks]:
    """The paper's cut, raised if it leaves too few. An unknown airmass passes."""
    limit, fewest = era.settings.template_max_airmass, era.settings.template_min_exposures
    airmasses = np.nan_to_num([era.metas[index].airmass for index in indices], nan=1.0)
    passing = int((airmasses <= limit).sum())
    notices = []
    if passing < min(fewest, len(indices)):
        limit = _AIRMASS_SLACK * np.sort(airmasses)[:fewest][-1]
        taken = airmasses[airmasses <= limit]
        notices.append(
            f"{era.name}: {passing} of {len(indices)} exposures lie below airmass "
            f"{era.settings.template_max_airmass:g}, so the template takes the best "
            f"{len(taken)}, up to airmass {taken.max():.2f}."
        )
    return np.compress(airmasses <= limit, indices).tolist(), Remarks(tuple(notices))


def build_template(
    era: Era,
    seed: Frame,
    alignments: dict[int, Alignment],
    velocities: dict[int, float],
    **attributes: Any,
) -> Template:
    """Combine exposures at the given velocities. `seed` sets their continua and outliers."""
    kind, compute = era.settings.template[0], era.compute
    builder: SmoothBuilder | MeanBuilder
    if kind == "mean":
        reference = ranked(era.metas, list(velocities))[0]
        if (pixels := era.store.pixels(reference)) is None:
            raise NoUsableExposure
        target = pixels.log_wavelength - log_factor(velocities[reference])
        builder = MeanBuilder(compute, seed.knots, target)
    else:
        builder = SmoothBuilder(compute, seed.knots)
    grid, curve = compute.stack([(seed.knots.grid(), seed.curve)])

    def work(batch: list[int], pixels: list[Pixels]) -> list[tuple[Member, Any]]:
        use = [
            era.masks.for_template(own, era.metas[index].berv) & ~alignments[index].spoilt[:, None]
            for index, own in zip(batch, pixels, strict=True)
        ]
        starts, spectra = [velocities[index] for index in batch], stack_spectra(era, pixels, use)
        likelihood, comparison = place_batch(era, spectra, grid, curve, starts, [0.0] * len(batch))
        found = unstack(comparison, len(batch))
        continua = [each.continuum.copy() for each in found]
        included = [mask & ~each.outliers for mask, each in zip(use, found, strict=True)]
        spectra = spectra._replace(use=compute.stack(included))
        terms = builder.terms(spectra, likelihood.start, comparison.continuum, len(batch))
        members = [
            Member(
                era.metas[i].bjd,
                checksum(own),
                era.metas[i].berv,
                velocities[i],
                continuum,
                pack(mask),
            )
            for i, own, continuum, mask in zip(batch, pixels, continua, included, strict=True)
        ]
        return list(zip(members, terms, strict=True))

    members = []
    for _, (member, term) in stream(era, sorted(velocities), work, "template"):
        members.append(member)
        for total, part in zip(builder.total, term, strict=True):
            total += part
    if not members:
        raise NoUsableExposure
    knots, built, fit = builder.finish()
    return Template(
        kind=kind,
        instrument=era.name,
        variant=era.metas[0].variant,
        pixels=era.shape[1],
        knots=knots,
        curve=built,
        members=tuple(members),
        fit=fit,
        **attributes,
    )
