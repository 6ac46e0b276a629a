"""Signs of a second star in the residuals of one template: a companion, or a wrong target."""

from collections.abc import Sequence

import numpy as np

from ..support.columns import Columns
from ..support.findings import Finding, velocity_text
from . import contamination
from .broadening import Transforms, shape_changes, transforms
from .inputs import DiagnosticInputs
from .residuals import FOLD
from .trends import false_alarm

_LEAST_ORBIT = 500.0  # m/s. A star with a visible companion moves by more than this.
_MOST_LOST = 0.1  # of the exposures. One template often fails to match those of a binary.
_FEWEST_EXPOSURES = 6
_LEAST_SWING = 0.25  # of a line's σ. Spots and transits move the lines by less.
_FALSE_ALARM = 1e-3
_SIGNIFICANT = 8.0
_LEAST_DIFFERENCE = 0.08  # of the line depth. Activity and focus stay far below this.
_ABOVE_NOISE = 2.0
_CLEAR_GAP = 0.5  # of the distance between the groups
_DISTINCT_RV = 20.0  # times the RV error
_EXPLAINED = 0.25  # of the groups' difference, by a second spectrum


def could_be_binary(rvs: Sequence[float], exposures: int) -> bool:
    """Return whether one template's RVs (m/s) vary enough, or fail often enough, for a binary."""
    found = [rv for rv in rvs if np.isfinite(rv)]
    return len(found) <= (1 - _MOST_LOST) * exposures or bool(np.ptp(found) > _LEAST_ORBIT)


def judge(inputs: DiagnosticInputs) -> tuple[list[Finding], Columns]:
    """Return the findings about a second spectrum, and the columns that describe it.

    A companion, another star and moonlight can mimic one another, so only the cause that explains
    most of the residuals is reported.
    """
    light = contamination.detect_contamination(inputs)
    if binary := _on_binary(inputs, light.fraction, light.offset):
        return binary, contamination.columns(light)
    others, difference = _minority(inputs)
    if others.any():
        strengths = np.nan_to_num(light.fraction)
        contrast = abs(np.median(strengths[others]) - np.median(strengths[~others]))
        if contrast < _EXPLAINED * difference:
            empty = contamination.columns(contamination.no_contamination(len(others)))
            return _on_other_star(inputs, others, difference), empty
    findings = _on_blend(inputs) or contamination.findings_on(inputs, light)
    return findings, contamination.columns(light)


def _on_binary(inputs: DiagnosticInputs, fraction: np.ndarray, offset: np.ndarray) -> list[Finding]:
    """Warn of a second spectrum that mirrors the star's motion, and so is no moonlight."""
    if np.isfinite(fraction).sum() < 3:
        return []
    # A much fainter one is the echo of a template that holds the companion.
    bright = fraction > np.nanmedian(fraction) / 3
    rv, offset = inputs.rv[bright], offset[bright]
    if len(rv) < 3 or np.ptp(rv) < _LEAST_ORBIT or not np.ptp(offset):
        return []
    slope = np.polyfit(rv - rv.mean(), offset, 1)[0]
    if not (slope < -1.3 and np.corrcoef(rv, offset)[0, 1] < -0.95):
        return []
    return inputs.flag(
        "second_spectrum",
        np.ones_like(bright),
        summary=f"A second spectrum with {np.nanmedian(fraction):.1%} of the star's line depth "
        "moves opposite to the star, so the star is probably a double-lined binary.",
        explanation="The companion's lines are in the template too, and bias the RVs.",
        advice="Run again with --binary, which measures both stars.",
    )


def _on_blend(inputs: DiagnosticInputs) -> list[Finding]:
    """Warn if the line shape follows the RV, as it does in a blend that is never resolved."""
    judged = inputs.with_residuals()
    spectra = transforms(inputs.residuals, judged)
    if spectra is None or len(judged) < _FEWEST_EXPOSURES:
        return []
    rv, root = inputs.rv[judged], np.sqrt(spectra.information)
    if np.ptp(rv) < _LEAST_SWING * spectra.width * inputs.knot:
        return []
    width, skewness = shape_changes(spectra)[:, :2].T
    away = rv - (rv.max() + rv.min()) / 2
    if not (_follows(width, away**2, root) or _follows(skewness, away, root)):
        return []
    return inputs.flag(
        "second_spectrum",
        np.isfinite(inputs.rv),
        summary=f"The lines change shape as the star moves over {velocity_text(np.ptp(rv))}.",
        explanation="The likely cause is the blended light of a companion or a neighbour, which "
        "makes the orbit seem smaller. Pulsation has the same effect.",
        advice="Try --binary, which separates two stars if they move by more than a line width.",
    )


def _follows(change: np.ndarray, x: np.ndarray, root: np.ndarray) -> bool:
    """Return whether `change`, in units of its error 1 / `root`, correlates with `x`."""
    level = root / np.linalg.norm(root)
    change, x = (values - level * (level @ values) for values in (change, x * root))
    explained = abs(change @ x) / (np.linalg.norm(x) or 1)
    if not explained > _SIGNIFICANT:
        return False
    return false_alarm(float(explained / np.linalg.norm(change)), len(x) - 2) < _FALSE_ALARM


def _minority(inputs: DiagnosticInputs) -> tuple[np.ndarray, float]:
    """Look for two groups of exposures with different spectra.

    Returns:
        Whether each exposure is in the smaller of two clear groups, and the difference between the
        groups' spectra as a fraction of the line depth.
    """
    found, judged = np.zeros(len(inputs.rv), bool), inputs.with_residuals()
    spectra = transforms(inputs.residuals, judged)
    if spectra is None or len(judged) < 3:
        return found, 0.0
    changes = _changes(inputs.residuals.folded[judged], spectra)
    weight = spectra.information
    group, gap = _split(changes, weight)
    means = [np.average(changes[g], axis=0, weights=weight[g]) for g in (group, ~group)]
    difference = float(np.linalg.norm(means[0] - means[1]))
    within = ((changes - np.where(group[:, None], *means)) ** 2).sum(axis=1) * weight
    variance = within.sum() / (len(judged) - 2)
    noise = np.sqrt(variance * (1 / weight[group].sum() + 1 / weight[~group].sum()))
    is_clear = difference > max(_LEAST_DIFFERENCE, _ABOVE_NOISE * noise)
    if is_clear and gap > _CLEAR_GAP * difference and not _is_seasonal(inputs, judged, group):
        found[judged[group]] = True
    return found, difference * (1 - float(np.mean(inputs.share[judged])))


def _on_other_star(
    inputs: DiagnosticInputs, others: np.ndarray, difference: float
) -> list[Finding]:
    away = inputs.rv - np.nanmedian(inputs.rv[~others])
    return inputs.flag(
        "other_star",
        {int(i): f"{away[i]:+.0f} m/s" for i in np.flatnonzero(others)},
        explanation=f"The line depths of the two groups differ by {difference:.0%}. A flare or "
        "stray light can have the same effect.",
    )


def _changes(folded: np.ndarray, spectra: Transforms) -> np.ndarray:
    """Return the residuals on the scale of a line, with a norm of 1 if as strong as the lines."""
    frequency = 2 * np.pi * np.fft.rfftfreq(FOLD)
    band = (frequency >= spectra.frequency[0]) & (frequency < 2 / spectra.width)
    parts = np.fft.rfft(folded)[:, band] * np.sqrt(2 / FOLD / spectra.information[:, None])
    return np.concatenate([parts.real, parts.imag], axis=1)


def _split(changes: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float]:
    """Split along the first principal component. Return the smaller group, and the gap."""
    centred = changes - np.average(changes, axis=0, weights=weight)
    weighted = centred * np.sqrt(weight)[:, None]
    position = centred @ np.linalg.svd(weighted, full_matrices=False)[2][0]
    order = np.argsort(position)
    below = np.cumsum(weight[order])[:-1]
    between = np.cumsum((weight * position)[order])[:-1] ** 2 / (below * (weight.sum() - below))
    lower, upper = position[order][between.argmax() :][:2]
    group = position > lower
    return (group if 2 * group.sum() <= len(group) else ~group), float(upper - lower)


def _is_seasonal(inputs: DiagnosticInputs, judged: np.ndarray, group: np.ndarray) -> bool:
    """Return whether the groups differ in BERV but not in RV, as tellurics make them do."""
    if group.sum() == 1:
        return False
    berv, rv = inputs.of_headers("berv")[judged], inputs.rv[judged]
    moved = _gap(rv, group) > _DISTINCT_RV * np.median(inputs.rv_err[judged])
    return _gap(berv, group) > 0 and not moved


def _gap(values: np.ndarray, group: np.ndarray) -> float:
    """Return the distance between two groups' values, which is negative if they overlap."""
    one, other = values[group], values[~group]
    return float(max(one.min() - other.max(), other.min() - one.max()))
