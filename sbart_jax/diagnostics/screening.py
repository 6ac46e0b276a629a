"""Run every diagnostic on an era, and decide which exposures to exclude from its template."""

import numpy as np

from ..support.columns import Columns
from ..support.findings import ANY_ERROR_REMAINS, Finding
from ..support.wording import inflect, these
from . import ccf, corrections, drift, moon, orders, trends, two_stars
from .inputs import DiagnosticInputs

DIAGNOSTICS = (drift.judge, ccf.judge, orders.judge, trends.judge)
# These flags mean that the spectrum itself is faulty, and would harm the template.
_BAD_SPECTRUM_FLAGS = (
    "poor_fit",
    "orders_disagree",
    "second_spectrum",
    "other_star",
    "wrong_frame",
)
_FEWEST_LEFT = 3  # A smaller template gives its members no RV.


def run_diagnostics(inputs: DiagnosticInputs) -> tuple[list[Finding], Columns]:
    """Return the findings of all diagnostics, and their (exposures,) columns for rvs.csv."""
    on_frames = corrections.judge_exposures(inputs)
    for finding in on_frames:
        # The other diagnostics would only report the symptoms of that mistake.
        inputs = inputs._replace(rv=np.where(inputs.named_by(finding), np.nan, inputs.rv))
    on_other_light, columns = two_stars.judge(inputs)
    for finding in on_other_light:
        if finding.kind == "other_star":
            # Another star is bound to fit poorly, which needs no second warning.
            chi2 = np.where(inputs.named_by(finding), 1, inputs.reduced_chi2)
            inputs = inputs._replace(reduced_chi2=chi2)
    on_series = corrections.judge_series(inputs)
    diagnostics = [each for each in DIAGNOSTICS if not (on_series and each is trends.judge)]
    findings = [finding for diagnostic in diagnostics for finding in diagnostic(inputs)]
    findings = on_frames + on_series + findings + on_other_light
    findings = [_with_action(inputs, finding) for finding in findings]
    return findings, columns | moon.columns(inputs)


def spectrum_diagnostics(inputs: DiagnosticInputs) -> list[Finding]:
    """Return the findings of those diagnostics that can exclude an exposure from the template."""
    return orders.judge(inputs) + two_stars.judge(inputs)[0]


def excluded_exposures(inputs: DiagnosticInputs, findings: list[Finding]) -> np.ndarray:
    """Return whether each exposure should be removed from the template.

    A fault that half of the members share belongs to the era, and removing them would not correct
    it. Contamination is the exception. Light can only be added, so the uncontaminated exposures
    are the good ones, however few they are.
    """
    members, excluded = inputs.in_template, np.zeros(len(inputs.rv), bool)
    for finding in filter(_flags_bad_spectra, findings):
        proposed = excluded | (members & inputs.named_by(finding))
        is_minority = 2 * proposed.sum() < members.sum()
        enough_remain = (members & ~proposed).sum() >= _FEWEST_LEFT
        if enough_remain and (is_minority or finding.kind == "second_spectrum"):
            excluded = proposed
    return excluded


def unreliable_exposures(inputs: DiagnosticInputs, findings: list[Finding]) -> np.ndarray:
    """Return whether each exposure has a faulty spectrum, whether or not it is in the template."""
    unreliable = np.zeros(len(inputs.rv), bool)
    for finding in filter(_flags_bad_spectra, findings):
        unreliable |= inputs.named_by(finding)
    return unreliable


def _flags_bad_spectra(finding: Finding) -> bool:
    return finding.flagged and finding.kind in _BAD_SPECTRUM_FLAGS


def _with_action(inputs: DiagnosticInputs, finding: Finding) -> Finding:
    """Say whether the template contains the exposures that a finding flags as faulty."""
    if not _flags_bad_spectra(finding):
        return finding
    named = inputs.named_by(finding)
    if named.all():
        return finding._replace(action=ANY_ERROR_REMAINS)
    flagged = these(int(named.sum()))
    if inputs.in_template[named].any():
        action = f"The template still contains {flagged}, so the other RVs may be affected too."
    else:
        action = f"The template was built without {flagged}."
    kept = inflect(int(named.sum()), "The flagged RV is", "The flagged RVs are")
    return finding._replace(action=f"{kept} still in rvs.csv, uncorrected. {action}")
