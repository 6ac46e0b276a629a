"""Whether an era shows two stars: both at once, or now one and now the other."""

import numpy as np

from ..support.columns import Columns
from ..support.findings import Finding
from . import contamination
from .broadening import Transforms, shape_changes, transforms
from .inputs import DiagnosticInputs
from .residuals import FOLD
from .trends import false_alarm

_LEAST_ORBIT = 500.0  # m/s that a star with a visible companion moves
_FEWEST_EXPOSURES = 6
_LEAST_SWING = 0.25  # of the lines' σ: more than spots or a transit move them
_FALSE_ALARM = 1e-3
_SIGNIFICANT = 8.0
_LEAST_DIFFERENCE = 0.08  # of the lines' own signal; activity and focus stay far below
_ABOVE_NOISE = 2.0
_CLEAR_GAP = 0.5  # of the distance between the groups
_DISTINCT_RV = 20.0  # errors
_EXPLAINED = 0.25  # of the groups' difference, by a second spectrum


def judge(evidence: DiagnosticInputs) -> tuple[list[Finding], Columns]:
    """Each can pass for another, so the one that accounts for most of the residuals holds."""
    light = contamination.detect_contamination(evidence)
    if binary := _on_binary(evidence, light.fraction, light.offset):
        return binary, contamination.columns(light)
    others, difference = _minority(evidence)
    if others.any():
        strengths = np.nan_to_num(light.fraction)
        contrast = abs(np.median(strengths[others]) - np.median(strengths[~others]))
        if contrast < _EXPLAINED * difference:
            empty = contamination.columns(contamination.no_contamination(len(others)))
            return _on_other_star(evidence, others, difference), empty
    findings = _on_blend(evidence) or contamination.findings_on(evidence, light)
    return findings, contamination.columns(light)


def _on_binary(
    evidence: DiagnosticInputs, fraction: np.ndarray, offset: np.ndarray
) -> list[Finding]:
    """Whether a second spectrum mirrors the star's motion."""
    if np.isfinite(fraction).sum() < 3:
        return []
    # A much fainter one is the echo of a template that holds the companion.
    bright = fraction > np.nanmedian(fraction) / 3
    rv, offset = evidence.rv[bright], offset[bright]
    if len(rv) < 3 or np.ptp(rv) < _LEAST_ORBIT or not np.ptp(offset):
        return []
    slope = np.polyfit(rv - rv.mean(), offset, 1)[0]
    if not (slope < -1.3 and np.corrcoef(rv, offset)[0, 1] < -0.95):
        return []
    return evidence.flag(
        "second_spectrum",
        np.ones_like(bright),
        summary="the star is likely a double-lined binary, with a mass ratio of about "
        f"{-1 / (1 + slope):.1g}.",
        explanation=f"A second spectrum with {np.nanmedian(fraction):.1%} of the star's strength "
        f"moves against it, up to {np.abs(offset).max() / 1e3:.1f} km/s away. Its lines are in "
        "the template too.",
        advice="It needs a fit of two spectra, which this program does not make.",
    )


def _on_blend(evidence: DiagnosticInputs) -> list[Finding]:
    """Lines change shape as they move across a second spectrum that never stands clear of them.
    A lone star's orbit leaves their shape alone."""
    judged = evidence.with_residuals()
    spectra = transforms(evidence.residuals, judged)
    if spectra is None or len(judged) < _FEWEST_EXPOSURES:
        return []
    rv, root = evidence.rv[judged], np.sqrt(spectra.information)
    if np.ptp(rv) < _LEAST_SWING * spectra.width * evidence.knot:
        return []
    width, skewness = shape_changes(spectra)[:, :2].T
    away = rv - (rv.max() + rv.min()) / 2
    if not (_follows(width, away**2, root) or _follows(skewness, away, root)):
        return []
    return evidence.flag(
        "second_spectrum",
        np.isfinite(evidence.rv),
        summary=f"the lines change shape as the star moves over {np.ptp(rv) / 1e3:.1f} km/s.",
        explanation="The likely cause is a second spectrum that stays blended with them, of a "
        "companion or a neighbour, which makes the orbit seem smaller. Pulsation does the same.",
        advice="Such a star needs a model of its lines.",
    )


def _follows(change: np.ndarray, x: np.ndarray, root: np.ndarray) -> bool:
    """`change` is in units of its error, which is 1 / `root`."""
    level = root / np.linalg.norm(root)
    change, x = (values - level * (level @ values) for values in (change, x * root))
    explained = abs(change @ x) / (np.linalg.norm(x) or 1)
    if not explained > _SIGNIFICANT:
        return False
    return false_alarm(float(explained / np.linalg.norm(change)), len(x) - 2) < _FALSE_ALARM


def _minority(evidence: DiagnosticInputs) -> tuple[np.ndarray, float]:
    """The exposures of the smaller group, if there are two, and by what fraction of the lines'
    signal the two spectra differ."""
    found, judged = np.zeros(len(evidence.rv), bool), evidence.with_residuals()
    spectra = transforms(evidence.residuals, judged)
    if spectra is None or len(judged) < 3:
        return found, 0.0
    changes = _changes(evidence.residuals.folded[judged], spectra)
    weight = spectra.information
    group, gap = _split(changes, weight)
    means = [np.average(changes[g], axis=0, weights=weight[g]) for g in (group, ~group)]
    difference = float(np.linalg.norm(means[0] - means[1]))
    within = ((changes - np.where(group[:, None], *means)) ** 2).sum(axis=1) * weight
    variance = within.sum() / (len(judged) - 2)
    noise = np.sqrt(variance * (1 / weight[group].sum() + 1 / weight[~group].sum()))
    is_clear = difference > max(_LEAST_DIFFERENCE, _ABOVE_NOISE * noise)
    if is_clear and gap > _CLEAR_GAP * difference and not _is_seasonal(evidence, judged, group):
        found[judged[group]] = True
    return found, difference * (1 - float(np.mean(evidence.share[judged])))


def _on_other_star(
    evidence: DiagnosticInputs, others: np.ndarray, difference: float
) -> list[Finding]:
    away = evidence.rv - np.nanmedian(evidence.rv[~others])
    return evidence.flag(
        "other_star",
        {int(i): f"{away[i]:+.0f} m/s" for i in np.flatnonzero(others)},
        explanation=f"They show a second spectrum, whose lines differ by {difference:.0%}, and the "
        "template is a blend. A flare or stray light can do it too.",
    )


def _changes(folded: np.ndarray, spectra: Transforms) -> np.ndarray:
    """The residuals at the scales of lines, with a length of 1 if they are as strong."""
    frequency = 2 * np.pi * np.fft.rfftfreq(FOLD)
    band = (frequency >= spectra.frequency[0]) & (frequency < 2 / spectra.width)
    parts = np.fft.rfft(folded)[:, band] * np.sqrt(2 / FOLD / spectra.information[:, None])
    return np.concatenate([parts.real, parts.imag], axis=1)


def _split(changes: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float]:
    """The smaller side of the best cut across the first principal component, and the gap there."""
    centred = changes - np.average(changes, axis=0, weights=weight)
    weighted = centred * np.sqrt(weight)[:, None]
    position = centred @ np.linalg.svd(weighted, full_matrices=False)[2][0]
    order = np.argsort(position)
    below = np.cumsum(weight[order])[:-1]
    between = np.cumsum((weight * position)[order])[:-1] ** 2 / (below * (weight.sum() - below))
    lower, upper = position[order][between.argmax() :][:2]
    group = position > lower
    return (group if 2 * group.sum() <= len(group) else ~group), float(upper - lower)


def _is_seasonal(evidence: DiagnosticInputs, judged: np.ndarray, group: np.ndarray) -> bool:
    """Telluric lines part two seasons as well, but leave their velocities about the same."""
    if group.sum() == 1:
        return False
    berv, rv = evidence.of_headers("berv")[judged], evidence.rv[judged]
    moved = _gap(rv, group) > _DISTINCT_RV * np.median(evidence.rv_err[judged])
    return _gap(berv, group) > 0 and not moved


def _gap(values: np.ndarray, group: np.ndarray) -> float:
    one, other = values[group], values[~group]
    return float(max(one.min() - other.max(), other.min() - one.max()))
