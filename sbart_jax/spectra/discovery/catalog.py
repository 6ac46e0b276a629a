"""From users' inputs to the exposures of one star, reading headers only."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...support.errors import InputError
from ...support.findings import Finding, note, warning
from ...support.options import suggestion
from ...support.settings import Settings
from ..astrometry.berv import correct_era
from ..astrometry.position import Astrometry, inherit, star_astrometry
from ..astrometry.stars import canonical_name, group_by_star
from ..exposure import Exposure, Metadata, Rejection, Source
from ..formats.containers import Location
from ..formats.products import BlazeFile, CcfProduct, PassedOver, SpectrumFile, doppler_ratio
from ..instruments import description
from ..instruments.blaze import attach_blazes, lend_blazes
from ..instruments.faults import crossed_breaks, without_common_faults
from ..layout import Layout, common_layout, laid_out
from ..times import era_starts
from .identify import Identified, as_source, identify
from .pairing import attach_ccfs, drop_doubles, lend_drifts
from .paths import expand

Input = str | os.PathLike[str] | Exposure


class _GivenArrays(NamedTuple):
    exposure: Exposure
    meta: Metadata
    shape: tuple[int, ...]
    any_shape: bool = True
    findings: tuple[Finding, ...] = ()


_Member = SpectrumFile | _GivenArrays


@dataclass
class Inventory:
    """Everything that the inputs hold, of any star."""

    spectra: list[SpectrumFile] = field(default_factory=list)
    ccfs: list[CcfProduct] = field(default_factory=list)
    arrays: list[Exposure] = field(default_factory=list)
    rejected: list[Rejection] = field(default_factory=list)
    passed_over: list[PassedOver] = field(default_factory=list)


@dataclass(frozen=True)
class Catalog:
    """One star's exposures in order of time, and what users must be told about the rest.

    `astrometry` has what each era's corrections were made with, and `layouts` its rows.
    """

    star: str
    sources: list[Source]
    rejected: list[Rejection]
    passed_over: list[PassedOver]
    findings: list[Finding]
    astrometry: dict[str, Astrometry] = field(default_factory=dict)
    layouts: dict[str, Layout] = field(default_factory=dict)


def findings_in(paths: Sequence[Path], settings: Settings) -> list[Identified]:
    return [finding for path in paths for finding in identify(Location(path), settings)]


def take_inventory(
    inputs: Input | Iterable[Input],
    settings: Settings,
    scan: Callable[[Sequence[Path], Settings], list[Identified]] = findings_in,
) -> Inventory:
    """`scan` reads the headers, and may be replaced by one that shares the work out."""
    description.given(settings.instrument)  # A mistake in one is no fault of any spectrum.
    given = [inputs] if isinstance(inputs, str | os.PathLike | Exposure) else list(inputs)
    for item in given:
        if not isinstance(item, str | os.PathLike | Exposure):
            raise InputError(f"expected a path or an Exposure, got {type(item).__name__}")
    inventory = Inventory(arrays=[item for item in given if isinstance(item, Exposure)])
    blazes: list[BlazeFile] = []
    shelves: dict[type, list[Any]] = {
        BlazeFile: blazes,
        SpectrumFile: inventory.spectra,
        CcfProduct: inventory.ccfs,
        Rejection: inventory.rejected,
        PassedOver: inventory.passed_over,
    }
    found = list(expand(item for item in given if not isinstance(item, Exposure)))
    scanned = scan([item for item in found if isinstance(item, Path)], settings)
    for finding in [item for item in found if not isinstance(item, Path)] + scanned:
        shelves[type(finding)].append(finding)
    inventory.spectra = attach_blazes(inventory.spectra, blazes)
    inventory.passed_over += [PassedOver(str(b.location), "blaze calibration") for b in blazes]
    return inventory


def make_catalog(
    inventory: Inventory,
    settings: Settings,
    fixed: Mapping[str, Astrometry] | None = None,
    layouts: Mapping[str, Layout] | None = None,
) -> Catalog:
    """Choose the star, pair and thin its files, name the eras, and settle their corrections.

    `fixed` has the astrometry, and `layouts` the rows, that eras inherit from saved templates.
    """
    arrays = [_given_arrays(exposure, index) for index, exposure in enumerate(inventory.arrays)]
    everything: list[_Member] = [*inventory.spectra, *arrays]
    star, members = _choose_star([item.meta for item in everything], settings.star)
    chosen = [item for index, item in enumerate(everything) if index in members]
    rejected = inventory.rejected + [
        Rejection(item.meta.file, f"another star ({item.meta.star or 'unnamed'}), not {star}")
        for index, item in enumerate(everything)
        if index not in members
    ]
    spectra = lend_drifts([s for s in chosen if isinstance(s, SpectrumFile)], inventory.ccfs)
    spectra, doubles, superseded = drop_doubles(spectra, settings)
    spectra, on_ccfs = attach_ccfs(spectra, inventory.ccfs, settings)
    spectra, on_blazes = lend_blazes(spectra)
    kept: list[_Member] = [*spectra, *(a for a in chosen if isinstance(a, _GivenArrays))]
    kept = _split_eras(kept, settings, layouts or {})
    corrected = _in_one_shape(_corrected(star, kept, settings, fixed or {}), kept, layouts or {})
    return replace(
        corrected,
        rejected=rejected + doubles + corrected.rejected,
        passed_over=inventory.passed_over + superseded,
        findings=on_ccfs
        + on_blazes
        + _on_formats(kept)
        + corrected.findings
        + _mixed_pipelines(corrected.sources),
    )


def _corrected(
    name: str, members: list[_Member], settings: Settings, fixed: Mapping[str, Astrometry]
) -> Catalog:
    """The members as sources, each with its final barycentric correction."""
    star, findings = star_astrometry([member.meta for member in members], settings)
    eras = defaultdict(list)
    for member in members:
        eras[member.meta.instrument].append(member)
    sources, rejected, astrometry = [], [], {}
    for era, own in eras.items():
        chosen, overruled = inherit(star, fixed[era], settings, era) if era in fixed else (star, [])
        metas = without_common_faults([member.meta for member in own])
        corrected = correct_era(metas, chosen, settings, inherited=era in fixed)
        astrometry[era] = corrected.astrometry
        findings += overruled + corrected.findings + crossed_breaks(era, [m.bjd for m in metas])
        for member, meta in zip(own, corrected.metas, strict=True):
            if isinstance(meta, Rejection):
                rejected.append(meta)
            else:
                sources.append(_source(member._replace(meta=meta)))
    sources.sort(key=lambda source: source.meta.bjd)
    return Catalog(name, sources, rejected, [], findings, astrometry)


def _in_one_shape(catalog: Catalog, members: list[_Member], saved: Mapping[str, Layout]) -> Catalog:
    layouts = {}
    for era in {member.meta.instrument for member in members if member.any_shape}:
        if own := [source for source in catalog.sources if source.meta.instrument == era]:
            layouts[era] = saved.get(era) or common_layout(own)
    sources = [
        laid_out(source, layouts.get(source.meta.instrument, Layout(source.shape)))
        for source in catalog.sources
    ]
    return replace(catalog, sources=sources, layouts=layouts)


def _on_formats(members: list[_Member]) -> list[Finding]:
    measured = note(
        "errors_measured",
        "The spectra have no errors.",
        action="They are measured from the spectra, allowing for resampling.",
    )
    once = {
        (member.meta.instrument, each.summary): each._replace(era=member.meta.instrument)
        for member in members
        for each in (*member.findings, *[measured] * math.isnan(member.meta.error_inflation))
    }
    return list(once.values())


def _given_arrays(exposure: Exposure, index: int) -> _GivenArrays:
    meta = Metadata(**{spec.name: getattr(exposure, spec.name) for spec in fields(Metadata)})
    date = meta.bjd if meta.frame == "barycentric" else meta.jd_utc
    meta = replace(meta, file=meta.file or f"exposure {index}", bjd=date)
    return _GivenArrays(exposure, meta, exposure.flux.shape)


def _source(member: _Member) -> Source:
    if isinstance(member, SpectrumFile):
        return as_source(member)
    orders, pixels = member.shape
    return Source(member.meta, (orders, pixels), partial(_load_arrays, member), _no_keyword)


def _load_arrays(given: _GivenArrays) -> Exposure:
    exposure, meta = given[:2]
    wavelength = exposure.wavelength
    if meta.berv != exposure.berv:
        wavelength = wavelength * doppler_ratio(meta.berv, exposure.berv)
    return replace(exposure, **vars(meta), wavelength=wavelength)


def _no_keyword(key: str) -> None:
    """Arrays have no header."""


def _choose_star(metas: list[Metadata], wanted: str | None) -> tuple[str, set[int]]:
    stars = group_by_star(metas)
    if not stars:
        return "", set()
    if wanted == "all":
        return stars[0].name, set(range(len(metas)))
    listing = ", ".join(f"{star.name} ({len(star.members)})" for star in stars[:20])
    if wanted:
        name = canonical_name(wanted)
        matches = [s for s in stars if name in s.aliases or name == canonical_name(s.name)]
        if not matches:
            hint = suggestion(wanted, [star.name for star in stars])
            raise InputError(f"--star {wanted}: the inputs hold {listing}{hint}")
        stars = matches
    if len(stars) > 1:
        raise InputError(
            f"the inputs hold {len(stars)} stars: {listing}. Choose one with --star NAME, run "
            "them all with `sbart-jax survey`, or give --star all if they are one star"
        )
    return stars[0].name, set(stars[0].members)


def _split_eras(
    members: list[_Member], settings: Settings, saved: Collection[str]
) -> list[_Member]:
    """In order of time. Further eras begin at users' dates, and detector formats stay apart."""
    starts = era_starts(settings.era_dates)

    def format_of(member: _Member) -> str:
        shape = "{}x{}".format(*member.shape)
        # Templates from before shapes could differ have them in their names.
        if not member.any_shape or any(shape in era.split("_") for era in saved):
            return shape
        return "1D" if member.shape[0] == 1 else "2D"

    shapes = defaultdict(set)
    for member in members:
        shapes[member.meta.instrument].add(format_of(member))
    renamed = []
    for member in sorted(members, key=lambda member: member.meta.bjd):
        parts = [member.meta.instrument]
        if len(shapes[member.meta.instrument]) > 1:
            parts.append(format_of(member))
        parts += [label for start, label in starts if member.meta.bjd >= start][-1:]
        renamed.append(member._replace(meta=replace(member.meta, instrument="_".join(parts))))
    return renamed


def _mixed_pipelines(sources: list[Source]) -> list[Finding]:
    versions: dict[tuple[str, str], set[str]] = defaultdict(set)
    for meta in (source.meta for source in sources):
        if meta.pipeline:
            versions[meta.instrument, meta.variant].add(meta.pipeline)
    known = ": 4.65 m/s between S2D or S1D files from before and after about version 3.2"
    return [
        warning(
            "mixed_pipelines",
            f"It mixes pipeline versions ({', '.join(sorted(found))}), whose velocities can differ "
            f"by an offset{known * variant.startswith(('S2D', 'S1D'))}.",
            era=era,
            advice="Reduce them alike, or keep one with --select pipeline=VERSION.",
        )
        for (era, variant), found in versions.items()
        if len(found) > 1
    ]
