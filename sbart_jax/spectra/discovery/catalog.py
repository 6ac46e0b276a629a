"""Turn a user's inputs into the exposures of one star, without keeping their pixels."""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...support.errors import InputError
from ...support.findings import Finding, note, subjects, warning
from ...support.options import suggestion
from ...support.settings import Settings
from ...support.wording import listing
from ..astrometry.airmass import check_airmasses
from ..astrometry.berv import correct_era
from ..astrometry.position import Astrometry, inherit, star_astrometry
from ..astrometry.stars import canonical_name, group_by_star
from ..exposure import Exposure, Metadata, Rejection, Source
from ..formats.checks import check_interleaving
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
    """An `Exposure` from Python, with the fields that it shares with a `SpectrumFile`."""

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
    findings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True)
class Catalog:
    """One star's exposures in order of time, and the reasons why other files were not used.

    Attributes:
        astrometry: For each era, the astrometry with which its BERV was computed.
        layouts: For each era whose spectra may differ in shape, its rows.
    """

    star: str
    sources: list[Source]
    rejected: list[Rejection]
    passed_over: list[PassedOver]
    findings: list[Finding]
    astrometry: dict[str, Astrometry] = field(default_factory=dict)
    layouts: dict[str, Layout] = field(default_factory=dict)


def findings_in(paths: Sequence[Path], settings: Settings) -> list[Identified]:
    """Identify each of these files."""
    return [found for path in paths for found in identify(Location(path), settings)]


def take_inventory(
    inputs: Input | Iterable[Input],
    settings: Settings,
    scan: Callable[[Sequence[Path], Settings], list[Identified]] = findings_in,
) -> Inventory:
    """Find and identify all input files. A survey replaces `scan` to read headers in parallel."""
    # A mistake in a description must stop the run, and not reject each spectrum.
    descriptions = description.given(settings.instrument)
    given = [inputs] if isinstance(inputs, str | os.PathLike | Exposure) else list(inputs)
    for item in given:
        if not isinstance(item, str | os.PathLike | Exposure):
            raise InputError(
                f"expected a path or an Exposure as input, but got {type(item).__name__}."
            )
    inventory = Inventory(arrays=[item for item in given if isinstance(item, Exposure)])
    blazes: list[BlazeFile] = []
    lists: dict[type, list[Any]] = {
        BlazeFile: blazes,
        SpectrumFile: inventory.spectra,
        CcfProduct: inventory.ccfs,
        Rejection: inventory.rejected,
        PassedOver: inventory.passed_over,
    }
    found = list(expand(item for item in given if not isinstance(item, Exposure)))
    scanned = scan([item for item in found if isinstance(item, Path)], settings)
    for each in [item for item in found if not isinstance(item, Path)] + scanned:
        lists[type(each)].append(each)
    inventory.spectra = attach_blazes(inventory.spectra, blazes)
    inventory.passed_over += [PassedOver(str(b.location), "blaze calibration") for b in blazes]
    used = {spectrum.description for spectrum in inventory.spectra}
    inventory.findings = [
        _unused(each["file"]) for each in descriptions if each["file"] not in used
    ]
    return inventory


def _unused(file: str) -> Finding:
    return warning(
        "unused_description",
        f"No spectrum was read with the description {file}, which --instrument names.",
        action="That description had no effect on the RVs.",
        advice="Compare `recognise` in the description with the headers, and see rejected.csv.",
    )


def make_catalog(
    inventory: Inventory,
    settings: Settings,
    fixed: Mapping[str, Astrometry] | None = None,
    layouts: Mapping[str, Layout] | None = None,
) -> Catalog:
    """Choose the star, keep one file for each exposure, assign eras, and apply the BERV.

    `fixed` has the astrometry, and `layouts` the rows, that eras inherit from saved templates.
    """
    arrays = [_given_arrays(exposure, index) for index, exposure in enumerate(inventory.arrays)]
    everything: list[_Member] = [*inventory.spectra, *arrays]
    star, members = _choose_star([item.meta for item in everything], settings.star)
    chosen = [item for index, item in enumerate(everything) if index in members]
    rejected = inventory.rejected + [
        Rejection(item.meta.file, f"another star ({item.meta.star or 'unnamed'}), not {star}.")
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
        findings=[
            *inventory.findings,
            *on_ccfs,
            *on_blazes,
            *_format_findings(kept, settings),
            *corrected.findings,
            *_mixed_pipelines(corrected.sources),
        ],
    )


def _corrected(
    name: str, members: list[_Member], settings: Settings, fixed: Mapping[str, Astrometry]
) -> Catalog:
    """Return the members as sources, each with its final barycentric correction."""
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
        # The built-in readers of fixed formats know their sites and clocks.
        if own[0].any_shape:
            findings += check_airmasses(metas, corrected.astrometry.motion())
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


def _format_findings(members: list[_Member], settings: Settings) -> list[Finding]:
    """Report each finding of the readers once for an era, naming the files if only some have it."""
    affected = defaultdict(list)
    for member in members:
        for finding in (*member.findings, *_metadata_findings(member.meta, settings)):
            affected[finding._replace(era=member.meta.instrument, size=0)].append(member.meta)
    counts = Counter(member.meta.instrument for member in members)
    return [
        finding._replace(
            size=math.nan, exposures=subjects(metas) if len(metas) < counts[finding.era] else ()
        )
        for finding, metas in affected.items()
    ]


def _metadata_findings(meta: Metadata, settings: Settings) -> Iterator[Finding]:
    if math.isnan(meta.error_inflation):
        yield note(
            "errors_measured",
            "The spectra have no flux errors.",
            action="The noise was measured from the spectra.",
        )
    if meta.tellurics_removed and settings.tellurics != "none":
        yield note(
            "tellurics_removed",
            "The telluric lines have already been divided out of the spectra.",
            action="By default, only the cores of the deepest telluric lines are masked.",
            advice="No action is needed. To mask more, give a depth such as "
            "--telluric-threshold 0.1.",
        )


def _given_arrays(exposure: Exposure, index: int) -> _GivenArrays:
    meta = Metadata(**{spec.name: getattr(exposure, spec.name) for spec in fields(Metadata)})
    date = meta.bjd if meta.frame == "barycentric" else meta.jd_utc
    meta = replace(meta, file=meta.file or f"exposure {index}", bjd=date)
    findings = tuple(check_interleaving(exposure.wavelength))
    return _GivenArrays(exposure, meta, exposure.flux.shape, findings=findings)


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
    """Return None, because arrays have no header."""


def _choose_star(metas: list[Metadata], wanted: str | None) -> tuple[str, set[int]]:
    stars = group_by_star(metas)
    if not stars:
        return "", set()
    if wanted == "all":
        return stars[0].name, set(range(len(metas)))
    names = ", ".join(f"{star.name} ({len(star.members)})" for star in stars[:20])
    if wanted:
        name = canonical_name(wanted)
        matches = [s for s in stars if name in s.aliases or name == canonical_name(s.name)]
        if not matches:
            hint = suggestion(wanted, [star.name for star in stars])
            raise InputError(f"--star {wanted}: the inputs hold {names}{hint or '.'}")
        stars = matches
    if len(stars) > 1:
        raise InputError(
            f"the inputs hold {len(stars)} stars: {names}. Choose one with --star NAME, run "
            "them all with `sbart-jax survey`, or give --star all if they are one star."
        )
    return stars[0].name, set(stars[0].members)


def _split_eras(
    members: list[_Member], settings: Settings, saved: Collection[str]
) -> list[_Member]:
    """Sort by time, and split the eras at --era-dates and between detector formats."""
    starts = era_starts(settings.era_dates)

    def format_of(member: _Member) -> str:
        shape = "{}x{}".format(*member.shape)
        # Older saved templates have the shape in their names.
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
    return [
        warning(
            "mixed_pipelines",
            f"The series mixes pipeline versions ({listing(sorted(found))}), whose RVs can differ "
            "by an offset.",
            era=era,
            action="All versions share one template and one zero point.",
            advice="Reduce all exposures with one version, or keep one version with "
            "--select pipeline=VERSION.",
        )
        for (era, _), found in versions.items()
        if len(found) > 1
    ]
