"""The reduction of one instrument era of a binary: its templates first, and then all its RVs."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...atmosphere.fit import TelluricFit
from ...binary.disentangle import (
    FEWEST_EXPOSURES,
    NotSeparated,
    Obstacle,
    converge,
    find_binary,
    fit_to_templates,
    twin_orbit,
)
from ...binary.findings import on_components
from ...binary.fit import OBSERVATORY, PRIMARY, SECONDARY, THIRD, Disentangling
from ...binary.search import wilson_line
from ...binary.segments import SegmentGrid, make_grid
from ...binary.templates import are_exchanged, lines_at, splines
from ...binary.velocities import BinaryVelocities, measure_velocities
from ...binary.wilson import robust_line
from ...indicators.star_velocity import star_velocity
from ...support.constants import SPEED_OF_LIGHT, log_factor, velocity_of
from ...support.errors import InputError
from ...support.findings import Finding
from ...template.record import Member, compressed
from ...template.template import Template
from ..era import Era, ranked
from .spectra import StellarModel, best_exposures, read_spectra, review_tellurics

# The templates are made from at most this many exposures and points, which take about 2 GB. Any
# further exposures are measured against them.
_MOST_MEMBERS, _MOST_POINTS, _FEWEST_MEMBERS = 48, 12e6, 10
FEWEST_MODES = 24  # in a segment, from which a power spectrum can be fitted
_CCF_AGREES = 0.05  # of the line width. A CCF that follows the primary so well sets the zero point.
_SAVED_SCATTER = 300.0  # m/s about the Wilson line, the least that new exposures are allowed


class Measurements(NamedTuple):
    """The velocities of the exposures with these `indices`, and their telluric fits."""

    indices: list[int]
    velocities: BinaryVelocities
    tellurics: dict[int, TelluricFit]


class Disentangled(NamedTuple):
    """An era with its final recipe, its templates by role, and the exposures that made them."""

    era: Era
    templates: dict[str, Template]
    members: Measurements
    findings: list[Finding]


def grid_for(era: Era, indices: Sequence[int]) -> SegmentGrid:
    """Return the grid of an era, from a few of these readable exposures."""
    grid = make_grid(list(best_exposures(era, indices).values()), era.resolution)
    if not len(grid.order) or len(grid.frequency) < FEWEST_MODES:
        raise InputError(
            f"--binary: The orders of {era.name} are too short, or their resolution is too low, to "
            "separate two stars. Run without --binary."
        )
    return grid


def _capacity(grid: SegmentGrid) -> int:
    return int(
        np.clip(_MOST_POINTS / (len(grid.order) * grid.size), _FEWEST_MEMBERS, _MOST_MEMBERS)
    )


def spread_over_time(era: Era, indices: Sequence[int], count: int) -> list[int]:
    """Return the best exposure from each of at most `count` consecutive groups."""
    groups = np.array_split(indices, min(count, len(indices)))
    return [ranked(era.metas, group.tolist())[0] for group in groups]


def disentangle_era(
    era: Era, eligible: Sequence[int], star: str, epoch: float, reference: dict[str, Template]
) -> Disentangled | NotSeparated:
    """Find both stars, and make their templates.

    Args:
        era: The exposures, as `prepare_era` returns them.
        eligible: The readable exposures that may enter the templates.
        star: The star's name.
        epoch: The BJD from which secular acceleration is counted.
        reference: The templates of an earlier era, or none. The same star is then the primary.
    """
    if len(eligible) < FEWEST_EXPOSURES:
        return NotSeparated(Obstacle.TOO_FEW_EXPOSURES, exposures=len(eligible))
    grid, threshold = grid_for(era, eligible), era.settings.outlier_sigma
    members = spread_over_time(era, eligible, _capacity(grid))
    fit = find_binary(read_spectra(era, grid, members)[0], threshold)
    if isinstance(fit, NotSeparated):
        return fit
    measured = measure_velocities(fit, wilson_line(fit))
    if measured.matches.sum() < FEWEST_EXPOSURES:
        return NotSeparated(Obstacle.TOO_FEW_EXPOSURES, exposures=int(measured.matches.sum()))
    stars = _stellar_model(era, fit, members, star, epoch)
    kept = [index for index, matches in zip(members, measured.matches, strict=True) if matches]

    velocities = fit.model.velocities.copy()
    if orbit := twin_orbit(measured, np.array([era.metas[index].bjd for index in members])):
        velocities[:2] = measured.exchanged(orbit.exchanged).rv.T
    if reference:
        pairs = ([each[PRIMARY], each[SECONDARY]] for each in (stars.templates, reference))
        is_reversed = are_exchanged(*pairs)
    else:
        is_reversed = fit.line_strengths()[1] > 1
    if is_reversed:
        velocities[:2] = velocities[1::-1].copy()
    del fit

    # Now that the stars are known, the tellurics are fitted better and the stellar mask is placed.
    era, findings = review_tellurics(
        era, stars._replace(velocities={i: stars.velocities[i] for i in kept})
    )
    spectra, tellurics = read_spectra(era, grid, kept, stars)
    fit = converge(spectra, velocities[:, measured.matches], threshold)
    stars = _stellar_model(era, fit, kept, star, epoch, tellurics)
    measured = measure_velocities(fit, wilson_line(fit))
    measured = _shifted(measured, stars.velocities[kept[0]][0] - measured.rv[0, 0])
    findings += on_components(era.name, fit)
    return Disentangled(era, stars.templates, Measurements(kept, measured, tellurics), findings)


def _shifted(measured: BinaryVelocities, offset: float) -> BinaryVelocities:
    return measured._replace(rv=measured.rv + offset, order_rv=measured.order_rv + offset)


def _stellar_model(
    era: Era,
    fit: Disentangling,
    indices: Sequence[int],
    star: str,
    epoch: float,
    tellurics: dict[int, TelluricFit] | None = None,
) -> StellarModel:
    """Return a fit's templates and velocities, moved to the stars' rest frame if that is known."""
    curves = splines(fit)
    offset, source = _zero_point(era, fit, indices, curves[:2])
    catalogue = np.array([era.metas[index].catalogue_rv for index in indices])
    catalogue = catalogue[np.isfinite(catalogue)]
    settings = era.recipe.settings | {
        "components": fit.roles(),
        "zero_point": source,
        # The templates of one fit share this number, so that they are never mixed with others.
        "fit": zlib.crc32(fit.velocities.tobytes()),
    }
    templates = {}
    for role, (knots, curve), velocities in zip(
        fit.roles(), curves, fit.model.velocities, strict=True
    ):
        shift = offset if role in (PRIMARY, SECONDARY) else 0.0
        members = []
        for index, velocity in zip(indices, velocities + shift, strict=True):
            bjd, checksum = era.identity(index)
            member = Member(
                bjd=bjd,
                checksum=checksum,
                berv=era.metas[index].berv,
                rv=float(velocity_of(velocity / SPEED_OF_LIGHT)),
                continuum=np.ones((1, 1)),
                included=compressed(np.zeros(1, np.uint8)),
                fold=0,
                air=(tellurics or {}).get(index),
            )
            members.append(member)
        templates[role] = Template(
            kind=role,
            instrument=era.name,
            variant=era.metas[0].variant,
            star=star,
            absolute=source == "ccf",
            pixels=era.shape[1],
            rough_rv=0.0 if source or not catalogue.size else float(np.median(catalogue)),
            epoch=epoch,
            knots=knots._replace(origin=knots.origin - shift / SPEED_OF_LIGHT),
            curve=curve,
            members=tuple(members),
            fit=None,
            recipe=replace(era.recipe, settings=settings, located=bool(source)),
        )
    return StellarModel(templates, dict(zip(indices, fit.velocities.T + offset, strict=True)))


def _zero_point(
    era: Era, fit: Disentangling, indices: Sequence[int], curves: Sequence[tuple]
) -> tuple[float, str]:
    """Return the m/s that make a fit's velocities absolute, and where that figure comes from.

    If nothing gives it, the source is "" and the offset puts the centre of mass at 0.
    """
    ccf = SPEED_OF_LIGHT * log_factor(np.array([era.metas[index].ccf_rv for index in indices]))
    has_ccf = np.isfinite(ccf)
    for velocities, width in zip(fit.velocities, fit.line_widths(), strict=True):
        if has_ccf.sum() >= FEWEST_EXPOSURES:
            difference = (ccf - velocities)[has_ccf]
            if np.median(np.abs(difference - np.median(difference))) < _CCF_AGREES * width:
                return float(np.median(difference)), "ccf"
    for knots, curve in curves:
        known = np.isfinite(curve.variance)
        if (found := star_velocity(knots.log_wavelength(), curve.coefficients, known)) is not None:
            return SPEED_OF_LIGHT * log_factor(found), "lines"
    centre = wilson_line(fit).systemic
    if era.settings.systemic_rv is not None:
        return SPEED_OF_LIGHT * log_factor(era.settings.systemic_rv) - centre, "given"
    return -centre, ""


def measure_with(
    era: Era, templates: dict[str, Template], indices: Sequence[int]
) -> list[Measurements]:
    """Measure readable exposures against finished templates, some at a time."""
    if not indices:
        return []
    grid = grid_for(era, indices)
    pair = [[member.rv for member in templates[role].members] for role in (PRIMARY, SECONDARY)]
    known = SPEED_OF_LIGHT * log_factor(np.array(pair))
    # The stars' templates are moved to the middle of the orbit, where the padding has most room.
    centre = float(known.mean())
    line = robust_line(known - centre, _SAVED_SCATTER)
    roles = [role for role in (PRIMARY, SECONDARY, OBSERVATORY, THIRD) if role in templates]

    def measure(chosen: list[int], stars: StellarModel | None) -> Measurements:
        spectra, tellurics = read_spectra(era, grid, chosen, stars)
        position, sampled = spectra.grid.log_wavelength(), []
        for role in roles:
            shift = centre / SPEED_OF_LIGHT if role in (PRIMARY, SECONDARY) else 0.0
            sampled.append(lines_at(templates[role], spectra.grid.order, position - shift))
        fixed = np.outer([role == OBSERVATORY for role in roles[2:]], spectra.berv)
        found = fit_to_templates(
            spectra, np.array(sampled), fixed, line, era.settings.outlier_sigma
        )
        return Measurements(chosen, _shifted(found, centre), tellurics)

    measurements = []
    for part in np.array_split(indices, math.ceil(len(indices) / _capacity(grid))):
        first = measure(part.tolist(), None)
        velocities = dict(zip(first.indices, first.velocities.rv, strict=True))
        measurements.append(measure(first.indices, StellarModel(templates, velocities)))
    return measurements
