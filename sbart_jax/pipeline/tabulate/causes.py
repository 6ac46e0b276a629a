"""Findings that have one cause, told as one."""

from collections import defaultdict
from collections.abc import Sequence

from ...spectra.exposure import Metadata
from ...support.findings import Finding, rejections, subjects, warning
from ...support.flags import flag
from ..acceptance import TOO_FAINT

_MISMATCH = "does not match the template"
_MANY = 0.1  # of the other exposures
_MISFITS = ("other_star", "poor_fit")
# What any era shows whose template does not describe it.
_SYMPTOMS = (*_MISFITS, "second_spectrum", "orders_disagree", "orders_scatter", "partial_orders")
_OF_THE_ERA = ("double_lined", "era_mismatch")


def by_cause(findings: list[Finding], metas: Sequence[Metadata]) -> list[Finding]:
    """With what the files that were left out have in common, and without mere symptoms."""
    eras, reasons = defaultdict(list), dict(rejections(findings))
    for meta in metas:
        eras[meta.instrument].append(meta)
    for era, own in eras.items():
        found = [finding for finding in findings if finding.era == era]
        if not any(finding.kind in _OF_THE_ERA for finding in found):
            findings = findings + _on_misfits(era, own, reasons, found)
    lost = {finding.era for finding in findings if finding.kind in _OF_THE_ERA}
    kept = [f for f in findings if not (f.era in lost and _is_symptom(f))]
    # The flag says why a velocity is missing, but a wider window would not make it right.
    return [f._replace(advice="") if f.era in lost and f.kind == "at_bound" else f for f in kept]


def _is_symptom(finding: Finding) -> bool:
    return finding.kind in _SYMPTOMS or finding.kind.startswith("follows_")


def _on_misfits(
    era: str, metas: list[Metadata], reasons: dict[str, str], findings: list[Finding]
) -> list[Finding]:
    """One frame that shows another star is a slip at the telescope. Several are a pattern."""
    faint, strangers = (
        [meta for meta in metas if reasons.get(meta.file, "").startswith(words)]
        for words in (TOO_FAINT, _MISMATCH)
    )
    kept = [meta for meta in metas if meta.file not in reasons]
    if len(faint) >= max(2, _MANY * len(kept)):
        summary = f"{len(faint)} files have {TOO_FAINT}, and were left out (see rejected.csv)."
        return [warning("many_faint", summary, era=era)]
    named = {(e.file, e.bjd) for f in findings if f.kind in _MISFITS for e in f.exposures}
    misfits = len(strangers) + len(named)
    if misfits >= 2 and 2 * misfits > (count := len(kept) + len(strangers)):
        summary = f"{misfits} of the era's {count} spectra do not match its template."
        return [flag("era_mismatch", era, subjects(kept), summary=summary)]
    if len(strangers) < max(2, _MANY * len(kept)):
        return []
    summary = (
        f"{len(strangers)} files do not resemble the other {len(kept)}, and were left out (see "
        "rejected.csv)."
    )
    advice = "The likely cause is two stars under one name, or sky. Run each star on its own."
    return [warning("many_strangers", summary, era=era, advice=advice)]
