"""From users' inputs to the exposures of one star, reading headers only."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..support.errors import InputError
from ..support.options import suggestion
from ..support.settings import Settings
from .containers import Location
from .exposure import Exposure, Metadata, Rejection, Source
from .identify import Finding, as_source, identify
from .pairing import attach_ccfs, drop_doubles
from .paths import expand
from .products import CcfProduct, PassedOver, SpectrumFile
from .selection import era_starts
from .stars import canonical_name, group_by_star

Input = str | os.PathLike[str] | Exposure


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
    """One star's exposures in order of time, and what users must be told about the rest."""

    star: str
    sources: list[Source]
    rejected: list[Rejection]
    passed_over: list[PassedOver]
    notices: list[str]


def findings_in(paths: Sequence[Path], settings: Settings) -> list[Finding]:
    return [finding for path in paths for finding in identify(Location(path), settings)]


def take_inventory(
    inputs: Input | Iterable[Input],
    settings: Settings,
    scan: Callable[[Sequence[Path], Settings], list[Finding]] = findings_in,
) -> Inventory:
    """`scan` reads the headers, and may be replaced by one that shares the work out."""
    given = [inputs] if isinstance(inputs, str | os.PathLike | Exposure) else list(inputs)
    for item in given:
        if not isinstance(item, str | os.PathLike | Exposure):
            raise InputError(f"expected a path or an Exposure, got {type(item).__name__}")
    inventory = Inventory(arrays=[item for item in given if isinstance(item, Exposure)])
    shelves: dict[type, list[Any]] = {
        SpectrumFile: inventory.spectra,
        CcfProduct: inventory.ccfs,
        Rejection: inventory.rejected,
        PassedOver: inventory.passed_over,
    }
    found = list(expand(item for item in given if not isinstance(item, Exposure)))
    inventory.rejected += [item for item in found if isinstance(item, Rejection)]
    for finding in scan([item for item in found if isinstance(item, Path)], settings):
        shelves[type(finding)].append(finding)
    return inventory


def make_catalog(inventory: Inventory, settings: Settings) -> Catalog:
    """Choose the star, pair and thin its files, and name the eras."""
    arrays = [_array_source(exposure, index) for index, exposure in enumerate(inventory.arrays)]
    everything: list[Any] = [*inventory.spectra, *arrays]
    star, members = _choose_star([item.meta for item in everything], settings.star)
    chosen = [item for index, item in enumerate(everything) if index in members]
    rejected = inventory.rejected + [
        Rejection(item.meta.file, f"another star ({item.meta.star or 'unnamed'}), not {star}")
        for index, item in enumerate(everything)
        if index not in members
    ]
    spectra, doubles = drop_doubles([s for s in chosen if isinstance(s, SpectrumFile)], settings)
    spectra, notices = attach_ccfs(spectra, inventory.ccfs, settings)
    sources = [as_source(spectrum, settings) for spectrum in spectra]
    sources += [item for item in chosen if isinstance(item, Source)]
    sources = _split_eras(sorted(sources, key=lambda source: source.meta.bjd), settings)
    notices += _pipeline_notices(sources)
    return Catalog(star, sources, rejected + doubles, inventory.passed_over, notices)


def _array_source(exposure: Exposure, index: int) -> Source:
    values = {spec.name: getattr(exposure, spec.name) for spec in fields(Metadata)}
    meta = replace(Metadata(**values), file=exposure.file or f"exposure {index}")
    orders, pixels = exposure.flux.shape
    return Source(meta, (orders, pixels), partial(replace, exposure), _no_keyword)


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


def _split_eras(sources: list[Source], settings: Settings) -> list[Source]:
    """Begin further eras at users' dates, and keep detector formats apart."""
    starts = era_starts(settings.era_dates)
    shapes = defaultdict(set)
    for source in sources:
        shapes[source.meta.instrument].add(source.shape)
    renamed = []
    for source in sources:
        parts = [source.meta.instrument]
        if len(shapes[source.meta.instrument]) > 1:
            parts.append("{}x{}".format(*source.shape))
        parts += [label for start, label in starts if source.meta.bjd >= start][-1:]
        renamed.append(replace(source, meta=replace(source.meta, instrument="_".join(parts))))
    return renamed


def _pipeline_notices(sources: list[Source]) -> list[str]:
    versions: dict[str, Counter[str]] = defaultdict(Counter)
    for source in sources:
        if source.meta.pipeline:
            versions[source.meta.instrument][source.meta.pipeline] += 1
    return [
        f"{era} mixes pipeline versions ({', '.join(sorted(found))}), whose velocities can differ "
        "by an offset: 4.65 m/s between S2D files from before and after about version 3.2. "
        "Reduce them alike, or keep one with --select pipeline=VERSION."
        for era, found in versions.items()
        if len(found) > 1
    ]
