"""Keep one spectrum for each exposure, and give it the values from its CCF file."""

import math
import re
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import IO, NamedTuple

from ...support.errors import InputError
from ...support.findings import Finding, note
from ...support.settings import Settings
from ...support.wording import listing
from ..exposure import Rejection
from ..formats.products import Arrays, CcfProduct, PassedOver, SpectrumFile, doppler_ratio
from ..instruments.readers import e2ds, merged
from ..instruments.readers.registry import VARIANTS

_SECOND = 1 / 86400
_REDUCTIONS = 600 * _SECOND  # the largest difference between two pipelines' midpoints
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
    """Return the BJD in TDB if that is known, because pipelines' time scales differ by a minute."""
    return spectrum.meta.bjd if math.isnan(spectrum.meta.bjd_tdb) else spectrum.meta.bjd_tdb


def _rank(value: str, preferred: tuple[str, ...]) -> tuple[int, str]:
    return preferred.index(value) if value in preferred else len(preferred), value


def _named_fibre_b(product: SpectrumFile | CcfProduct) -> bool:
    return bool(re.search(r"_b\.fits[.\w]*$", str(product.location), re.IGNORECASE))


class _DriftRecord(NamedTuple):
    """A drift and its error in m/s, with the file whose header has them."""

    bjd: float
    drift: float
    error: float
    source: SpectrumFile | CcfProduct


def lend_drifts(spectra: list[SpectrumFile], ccfs: list[CcfProduct]) -> list[SpectrumFile]:
    """Give a spectrum whose header has no drift, such as an s1d, that of its CCF or e2ds file."""
    records = [_DriftRecord(ccf.bjd, *ccf.drift, ccf) for ccf in ccfs]
    for each in spectra:
        if each.meta.variant == e2ds.VARIANT:
            records.append(_DriftRecord(each.meta.bjd, each.meta.drift, each.meta.drift_err, each))
    known = [record for record in records if math.isfinite(record.bjd + record.drift)]
    known.sort(key=lambda record: record.bjd)
    dates = [record.bjd for record in known]

    def with_drift(spectrum: SpectrumFile) -> SpectrumFile:
        meta = spectrum.meta
        # An e2ds whose drift failed quality control has no drift_err, and gets no other drift.
        lacks = meta.variant == merged.VARIANTS[0] or (
            meta.variant == e2ds.VARIANT and meta.drift_err > 0
        )
        if lacks and math.isnan(meta.drift):
            for _, drift, error, lender in known[_near(dates, meta.bjd)]:
                if _same_exposure(spectrum, lender):
                    return spectrum._replace(
                        meta=replace(meta, drift=drift, drift_err=error),
                        read=partial(_read_without_drift, spectrum.read, drift),
                    )
        return spectrum

    return [with_drift(spectrum) for spectrum in spectra]


def _near(dates: list[float], bjd: float) -> slice:
    return slice(bisect_left(dates, bjd - 1e-3), bisect_right(dates, bjd + 1e-3))


def _read_without_drift(
    read: Callable[[IO[bytes], float], Arrays], drift: float, stream: IO[bytes], berv: float
) -> Arrays:
    arrays = read(stream, berv)
    return arrays._replace(wavelength=arrays.wavelength * doppler_ratio(0, drift))


def by_exposure(spectra: list[SpectrumFile]) -> list[list[SpectrumFile]]:
    """Group the files that are products or copies of the same exposure."""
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
            kind = "merged spectrum, not needed because the same exposure has a better product"
            superseded += [PassedOver(s.meta.file, kind) for s in spare]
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
            reason = f"duplicate: the same exposure as {best.meta.file}, which was used."
        else:
            others.insert(0, best)
            reason = (
                f"this exposure has no {variant} file, which is the product used for the series. "
                "Choose another product with --variant."
            )
        rejected += [Rejection(other.meta.file, reason) for other in others]
    return sorted(kept, key=lambda s: s.meta.bjd), rejected, superseded


def _is_asked(spectrum: SpectrumFile, settings: Settings) -> bool:
    return spectrum.meta.variant.upper() == (settings.variant or "").upper()


def _choose_variants(counts: Counter[tuple[str, str]], wanted: str | None) -> dict[str, str]:
    present = {variant.upper(): variant for _, variant in counts}
    if wanted and counts and wanted.upper() not in present:
        raise InputError(
            f"--variant {wanted}: the files are {listing(sorted(present.values()))}. Choose from "
            "those."
        )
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
        raise InputError(
            f"--ccf-mask {settings.ccf_mask}: the files have {listing(masks)}. Choose from those."
        )
    paired = list(spectra)
    for index, ccf in by_mask[mask].items():
        meta = spectra[index].meta
        drift = 0.0 if math.isnan(meta.drift) else meta.drift
        values: dict = ccf.values | {"ccf_rv": ccf.values["ccf_rv"] - drift}
        paired[index] = spectra[index]._replace(meta=replace(meta, **values))
    if len(masks) == 1 or settings.ccf_mask:
        return paired, []
    return paired, [
        note(
            "ccf_masks",
            f"The CCF files were made with the masks {listing(masks)}.",
            action=f"{mask} is used for the first guess and the zero point of the RVs.",
            advice="No action is needed. To use another mask, give --ccf-mask.",
        )
    ]
