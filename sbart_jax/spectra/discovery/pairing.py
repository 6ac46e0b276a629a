"""One spectrum for each exposure, with the values of its CCF."""

import math
import re
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import IO

from ...support.errors import InputError
from ...support.findings import Finding, note
from ...support.settings import Settings
from ..exposure import Rejection
from ..formats.products import Arrays, CcfProduct, PassedOver, SpectrumFile, doppler_ratio
from ..instruments.readers import VARIANTS, e2ds, merged

_SECOND = 1 / 86400
_REDUCTIONS = 600 * _SECOND  # between the midpoints that two pipelines may find
_MASKS = ("K5", "M2", "G2")


def _same_exposure(first: SpectrumFile, other: SpectrumFile | CcfProduct) -> bool:
    """Two reductions of one exposure start together, though their midpoints may differ."""
    if isinstance(other, CcfProduct):
        apart = abs(first.meta.bjd - other.bjd)
    else:
        apart = min(abs(first.meta.bjd - other.meta.bjd), abs(_date(first) - _date(other)))
    return first.spectrograph == other.spectrograph and (
        apart < _SECOND or (apart < _REDUCTIONS and abs(first.started - other.started) < _SECOND)
    )


def _date(spectrum: SpectrumFile) -> float:
    """In TDB where that is known, since pipelines' time scales are a minute apart."""
    return spectrum.meta.bjd if math.isnan(spectrum.meta.bjd_tdb) else spectrum.meta.bjd_tdb


def _rank(value: str, preferred: tuple[str, ...]) -> tuple[int, str]:
    return preferred.index(value) if value in preferred else len(preferred), value


def _named_fibre_b(product: SpectrumFile | CcfProduct) -> bool:
    return bool(re.search(r"_b\.fits[.\w]*$", str(product.location), re.IGNORECASE))


def lend_drifts(spectra: list[SpectrumFile], ccfs: list[CcfProduct]) -> list[SpectrumFile]:
    """Give a spectrum whose header has no drift, as an s1d's never has, that of its CCF or e2ds."""
    known = [(ccf.bjd, ccf.drift, ccf) for ccf in ccfs] + [
        (s.meta.bjd, (s.meta.drift, s.meta.drift_err), s)
        for s in spectra
        if s.meta.variant == e2ds.VARIANT
    ]
    known = sorted((k for k in known if math.isfinite(k[0] + k[1][0])), key=lambda k: k[0])
    dates = [each[0] for each in known]

    def with_drift(spectrum: SpectrumFile) -> SpectrumFile:
        meta = spectrum.meta
        # An e2ds that failed its drift's check has no error either, and keeps that verdict.
        lacks = meta.variant == merged.VARIANTS[0] or (
            meta.variant == e2ds.VARIANT and meta.drift_err > 0
        )
        if lacks and math.isnan(meta.drift):
            for _, (drift, error), lender in known[_near(dates, meta.bjd)]:
                if _same_exposure(spectrum, lender):
                    return spectrum._replace(
                        meta=replace(meta, drift=drift, drift_err=error),
                        read=partial(_read_without_drift, spectrum.read, drift),
                    )
        return spectrum

    return list(map(with_drift, spectra))


def _near(dates: list[float], bjd: float) -> slice:
    return slice(bisect_left(dates, bjd - 1e-3), bisect_right(dates, bjd + 1e-3))


def _read_without_drift(
    read: Callable[[IO[bytes], float], Arrays], drift: float, stream: IO[bytes], berv: float
) -> Arrays:
    arrays = read(stream, berv)
    return arrays._replace(wavelength=arrays.wavelength * doppler_ratio(0, drift))


def by_exposure(spectra: list[SpectrumFile]) -> list[list[SpectrumFile]]:
    """The products and copies of each exposure."""
    groups: list[list[SpectrumFile]] = []
    for spectrum in sorted(spectra, key=lambda s: (s.spectrograph, _date(s))):
        if groups and _same_exposure(groups[-1][0], spectrum):
            groups[-1].append(spectrum)
        else:
            groups.append([spectrum])
    return groups


def drop_doubles(
    spectra: list[SpectrumFile], settings: Settings
) -> tuple[list[SpectrumFile], list[Rejection], list[PassedOver]]:
    """Keep each exposure once, and one variant in each era.

    A merged spectrum of an exposure that has a better product is passed over.
    """
    groups = by_exposure(spectra)
    superseded = []
    for group in groups:
        spare = [s for s in group if merged.is_merged(s.meta) and not _is_asked(s, settings)]
        if len(spare) < len(group):
            superseded += [PassedOver(s.meta.file, "merged spectrum") for s in spare]
            group[:] = [s for s in group if all(s is not other for other in spare)]
    counts = Counter(
        key for g in groups for key in {(s.meta.instrument, s.meta.variant) for s in g}
    )
    variant_of = _choose_variants(counts, settings.variant)
    pipelines = Counter(spectrum.meta.pipeline for spectrum in spectra)

    def preference(spectrum: SpectrumFile) -> tuple:
        meta = spectrum.meta
        return (
            meta.variant != variant_of[meta.instrument],
            _named_fibre_b(spectrum),
            -counts[meta.instrument, meta.variant],
            _rank(meta.variant, VARIANTS),
            -pipelines[meta.pipeline],
            meta.file.lower().endswith(".fz"),  # fpack is lossy by default.
            len(meta.file),
        )

    kept, rejected = [], []
    for group in groups:
        best, *others = sorted(group, key=preference)
        variant = variant_of[best.meta.instrument]
        if best.meta.variant == variant:
            kept.append(best)
            reason = f"duplicate: the same exposure as {best.meta.file}"
        else:
            others.insert(0, best)
            reason = f"this exposure has no {variant} file, the series' variant (see --variant)"
        rejected += [Rejection(other.meta.file, reason) for other in others]
    return sorted(kept, key=lambda s: s.meta.bjd), rejected, superseded


def _is_asked(spectrum: SpectrumFile, settings: Settings) -> bool:
    return spectrum.meta.variant.upper() == (settings.variant or "").upper()


def _choose_variants(counts: Counter[tuple[str, str]], wanted: str | None) -> dict[str, str]:
    present = {variant.upper(): variant for _, variant in counts}
    if wanted and counts and wanted.upper() not in present:
        raise InputError(f"--variant {wanted}: the files are {', '.join(sorted(present.values()))}")
    chosen: dict[str, str] = {}
    for era, variant in sorted(counts, key=lambda key: (-counts[key], _rank(key[1], VARIANTS))):
        chosen.setdefault(era, present[wanted.upper()] if wanted else variant)
    return chosen


def attach_ccfs(
    spectra: list[SpectrumFile], ccfs: list[CcfProduct], settings: Settings
) -> tuple[list[SpectrumFile], list[Finding]]:
    """Give each e2ds or s1d the values of its CCF, with one mask for the whole series."""
    ccfs = sorted((c for c in ccfs if c.values and math.isfinite(c.bjd)), key=lambda c: c.bjd)
    dates = [ccf.bjd for ccf in ccfs]
    by_mask: dict[str, dict[int, CcfProduct]] = defaultdict(dict)
    for index, spectrum in enumerate(spectra):
        if spectrum.meta.variant not in (e2ds.VARIANT, merged.VARIANTS[0]):
            continue
        near = ccfs[_near(dates, spectrum.meta.bjd)]
        for ccf in sorted(near, key=lambda c: (_named_fibre_b(c), not c.has_pipeline_bisector)):
            if _same_exposure(spectrum, ccf):
                by_mask[ccf.mask.upper()].setdefault(index, ccf)
    if not by_mask:
        return spectra, []
    masks = sorted(by_mask, key=lambda mask: (-len(by_mask[mask]), _rank(mask, _MASKS)))
    mask = (settings.ccf_mask or masks[0]).upper()
    if mask not in by_mask:
        raise InputError(f"--ccf-mask {settings.ccf_mask}: the files have {', '.join(masks)}")
    paired = list(spectra)
    for index, ccf in by_mask[mask].items():
        meta = spectra[index].meta
        drift = 0.0 if math.isnan(meta.drift) else meta.drift
        values: dict = ccf.values | {"ccf_rv": ccf.values["ccf_rv"] - drift}
        paired[index] = spectra[index]._replace(meta=replace(meta, **values))
    if len(masks) == 1 or settings.ccf_mask:
        return paired, []
    summary = f"The CCF files have masks {', '.join(masks)}: {mask} is used (--ccf-mask)."
    return paired, [note("ccf_masks", summary)]
