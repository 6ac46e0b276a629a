"""Combine findings that have a common cause into one finding."""

from collections import defaultdict
from collections.abc import Sequence

from ...spectra.exposure import Metadata
from ...support.findings import Finding, rejections, subjects, warning
from ...support.flags import flag
from ...support.wording import plural
from ..acceptance import TOO_FAINT

_MISMATCH = "does not match the template"
_MANY = 0.1  # Rejected files are a pattern if they number this fraction of the kept ones.
_MISFITS = ("other_star", "poor_fit")
# These are to be expected in any era whose template does not describe the spectra.
_SYMPTOMS = (
    *_MISFITS,
    "second_spectrum",
    "orders_disagree",
    "order_group_offset",
    "orders_scatter",
    "partial_orders",
)
_OF_THE_ERA = ("double_lined", "era_mismatch")


def by_cause(findings: list[Finding], metas: Sequence[Metadata]) -> list[Finding]:
    """Add warnings about patterns among the rejected files, and drop findings that they explain."""
    eras, reasons = defaultdict(list), dict(rejections(findings))
    for meta in metas:
        eras[meta.instrument].append(meta)
    for era, own in eras.items():
        found = [finding for finding in findings if finding.era == era]
        if not any(finding.kind in _OF_THE_ERA for finding in found):
            findings = findings + _on_misfits(era, own, reasons, found)
    causes = {finding.era: finding.kind for finding in findings if finding.kind in _OF_THE_ERA}
    # A wrong time, site or position gives a wrong BERV, which follows the airmass and the season.
    mistimed = {finding.era for finding in findings if finding.kind == "airmass_mismatch"}
    kept = []
    for finding in findings:
        if finding.era in mistimed and finding.kind.startswith("follows_"):
            continue
        if causes.get(finding.era) == "double_lined" and finding.kind == "second_light":
            continue  # The note says that the RV was corrected, which is not true of a binary.
        if finding.era in causes and finding.kind == "at_bound":
            # The flag explains a missing RV, but a wider window would not give a correct one.
            advice = f"See the warning {causes[finding.era]}, which is the likely cause."
            kept.append(finding._replace(advice=advice))
        elif finding.era not in causes or not _is_symptom(finding):
            kept.append(finding)
    return kept


def _is_symptom(finding: Finding) -> bool:
    return finding.kind in _SYMPTOMS or finding.kind.startswith("follows_")


def _on_misfits(
    era: str, metas: list[Metadata], reasons: dict[str, str], findings: list[Finding]
) -> list[Finding]:
    """Warn if many of an era's spectra are too faint, or do not match its template.

    One spectrum of another star is a slip at the telescope, and needs only its row in rejected.csv.
    """
    kept = [meta for meta in metas if meta.file not in reasons]
    faint = sum(reasons.get(meta.file, "").startswith(TOO_FAINT) for meta in metas)
    unmatched = sum(reasons.get(meta.file, "").startswith(_MISMATCH) for meta in metas)
    many = max(2, _MANY * len(kept))
    if faint >= many:
        finding = warning(
            "many_faint",
            f"{faint} spectra are too faint to be matched with the template.",
            era=era,
            action="These spectra were left out, and are listed in rejected.csv.",
            advice="If you have better spectra of this star, run those first, and then use their "
            "template with --template RESULT_FOLDER.",
        )
        return [finding]
    flagged = {(e.file, e.bjd) for f in findings if f.kind in _MISFITS for e in f.exposures}
    misfits, count = unmatched + len(flagged), len(kept) + unmatched
    if misfits >= 2 and 2 * misfits > count:
        summary = (
            f"{misfits} of the {count} spectra of this instrument era do not match the template, "
            "so the RVs are unreliable."
        )
        return [flag("era_mismatch", era, subjects(kept), summary=summary)]
    if unmatched < many:
        return []
    finding = warning(
        "many_strangers",
        f"{unmatched} spectra do not resemble the {plural(len(kept), 'other')}. They probably show "
        "the sky, or two stars under one name.",
        era=era,
        action="These spectra were left out, and are listed in rejected.csv.",
        advice="If they show another star, put them in a folder of their own, and run that folder.",
    )
    return [finding]
