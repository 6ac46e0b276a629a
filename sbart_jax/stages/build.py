"""The second pass: from aligned exposures to a template."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..compute import unstack
from ..constants import log_factor
from ..spectra.pixels import Pixels
from ..template.mean import MeanBuilder
from ..template.smooth import SmoothBuilder
from ..template.template import Member, Template, checksum, pack
from .align import Alignment
from .era import Era, NoUsableExposure
from .seed import Frame

_AIRMASS_SLACK = 1.25
_LEAST_BERV_SPAN = 8e3  # m/s, as APERO asks


def within_airmass(era: Era, indices: Sequence[int]) -> list[int]:
    """The paper's cut, raised if it leaves too few. An unknown airmass passes."""
    limit, fewest = era.settings.template_max_airmass, era.settings.template_min_exposures
    airmasses = np.nan_to_num([era.metas[index].airmass for index in indices], nan=1.0)
    passing = int((airmasses <= limit).sum())
    if passing < min(fewest, len(indices)):
        limit = _AIRMASS_SLACK * np.sort(airmasses)[:fewest][-1]
        taken = airmasses[airmasses <= limit]
        era.notices.append(
            f"{era.name}: {passing} of {len(indices)} exposures lie below airmass "
            f"{era.settings.template_max_airmass:g}, so the template takes the best "
            f"{len(taken)}, up to airmass {taken.max():.2f}."
        )
    return [index for index, airmass in zip(indices, airmasses, strict=True) if airmass <= limit]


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
        reference = era.ranked(list(velocities))[0]
        if (pixels := era.pixels(reference)) is None:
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
        starts, spectra = [velocities[index] for index in batch], era.spectra(pixels, use)
        likelihood, comparison = era.place(spectra, grid, curve, starts, [0.0] * len(batch))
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
    for _, (member, term) in era.stream(sorted(velocities), work, "template"):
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
        _pixels=era.sources[0].shape[1],
        _knots=knots,
        _coefficients=built.coefficients,
        _variance=built.variance,
        _members=tuple(members),
        _fit=fit,
        **attributes,
    )


def template_notices(template: Template, fewest: int) -> list[str]:
    notices = []
    if template.n_exposures < fewest:
        notices.append(
            f"{template.instrument}: the template has only {template.n_exposures} exposures, "
            f"fewer than the {fewest} that a reliable one needs."
        )
    if template.n_exposures > 1 and template.berv_span < _LEAST_BERV_SPAN:
        notices.append(
            f"{template.instrument}: the template spans only {template.berv_span / 1e3:.1f} km/s "
            "of BERV (8 are advised). Micro-tellurics and detector patterns stay in it, and can "
            "add a trend to the velocities."
        )
    if not template.absolute:
        notices.append(
            f"{template.instrument}: there is no CCF velocity, so the velocities are relative."
        )
    return notices
