"""Judging an era's exposures beside one another."""

import numpy as np

from ..support.columns import Columns
from ..support.findings import Finding
from . import ccf, drift, moon, orders, trends, two_stars
from .inputs import DiagnosticInputs

DIAGNOSTICS = (drift.judge, ccf.judge, orders.judge, trends.judge)
_OF_THE_SPECTRUM = ("poor_fit", "orders_disagree", "second_spectrum", "other_star")
_FEWEST_LEFT = 3  # A smaller template gives its members no velocity.


def run_diagnostics(evidence: DiagnosticInputs) -> tuple[list[Finding], Columns]:
    """All that is found, and (exposures,) columns for rvs.csv."""
    on_light, columns = two_stars.judge(evidence)
    for finding in (each for each in on_light if each.kind == "other_star"):
        # Another star's poor fit is no news.
        chi2 = np.where(evidence.named_by(finding), 1, evidence.reduced_chi2)
        evidence = evidence._replace(reduced_chi2=chi2)
    findings = [finding for diagnostic in DIAGNOSTICS for finding in diagnostic(evidence)]
    findings = [_with_action(evidence, finding) for finding in findings + on_light]
    return findings, columns | moon.columns(evidence)


def excluded_exposures(evidence: DiagnosticInputs, findings: list[Finding]) -> np.ndarray:
    """(exposures,), the members that the template had better do without, by what `judge` found.

    A fault that half of them share is the era's, and leaving those out would not mend it. But
    light can only be added, so those without it are the sound ones however few they are.
    """
    members, chosen = evidence.in_template, np.zeros(len(evidence.rv), bool)
    for finding in filter(_is_of_the_spectrum, findings):
        more = chosen | members & evidence.named_by(finding)
        is_theirs = 2 * more.sum() < members.sum() or finding.kind == "second_spectrum"
        if is_theirs and (members & ~more).sum() >= _FEWEST_LEFT:
            chosen = more
    return chosen


def unreliable_exposures(evidence: DiagnosticInputs, findings: list[Finding]) -> np.ndarray:
    """(exposures,), those whose spectrum has a fault, whether the template holds them or not."""
    named = map(evidence.named_by, filter(_is_of_the_spectrum, findings))
    return np.any([np.zeros(len(evidence.rv), bool), *named], axis=0)


def _is_of_the_spectrum(finding: Finding) -> bool:
    return finding.flagged and finding.kind in _OF_THE_SPECTRUM


def _with_action(evidence: DiagnosticInputs, finding: Finding) -> Finding:
    if not _is_of_the_spectrum(finding):
        return finding
    if evidence.in_template[evidence.named_by(finding)].any():
        return finding._replace(action="The template holds them, so the others can be off too.")
    return finding._replace(action="The template is made without them.")
