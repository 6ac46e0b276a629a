"""Fitting the contaminated exposures again, each with a term for its second spectrum."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..core.contamination import FRACTION, OFFSET, USUAL_WIDTH_SCATTER, Contamination
from ..diagnostics.broadening import SIGNIFICANT
from ..diagnostics.contamination import detect_contamination, likely_sources
from ..diagnostics.contamination_terms import (
    contamination_terms,
    flagged_contaminated,
    template_sharpening,
)
from ..support.findings import ANY_ERROR_REMAINS, Finding, note
from ..support.statistics import weighted_mean
from ..support.wording import inflect, plural, these
from .diagnose import Diagnosis, diagnose
from .measurement import Measurement
from .screening import could_move_others
from .second_pass import Keep, Measured, second_pass

_FEWEST_FOR_SCATTER = 3  # clean exposures, below which a typical scatter of widths is assumed
_FEWEST_TO_COMPARE = 6  # exposures, of which the median is then unlikely to be contaminated


def fit_contamination(
    measured: Measured, diagnosis: Diagnosis, keep: Keep, rate: float
) -> tuple[Measured, Diagnosis]:
    """Fit any contamination that the diagnostics found. Clean exposures are not read again.

    Args:
        measured: The era after the second pass.
        diagnosis: What the diagnostics found in it.
        keep: The estimator's access to the likelihoods.
        rate: The secular acceleration in m/s per year.
    """
    plan, measurements = measured
    settings, inputs = plan.era.settings, diagnosis.inputs
    is_fitted_by_user = any(FRACTION in each.parameters for each in measurements.values())
    if not settings.second_light or is_fitted_by_user:
        return measured, diagnosis
    detected, unseen = contamination_terms(inputs, diagnosis.findings, diagnosis.columns)
    if detected and settings.method != "classical":
        indices = list(measurements)
        clean = [row for row in inputs.with_residuals().tolist() if row not in detected]
        width_scatter = _width_scatter([measurements[indices[row]] for row in clean])
        sharpening = template_sharpening(inputs, clean)
        terms = {
            # A template that lacks the exposure is smoothed more.
            indices[row]: Contamination(
                **vars(term),
                width_scatter=width_scatter,
                sharpening=sharpening / (1 - inputs.share[row]),
            )
            for row, term in detected.items()
        }
        again = second_pass(plan, keep, terms).measurements
        for index, each in again.items():
            # The fit of a copy that overlaps the lines has used up what their shape had to say.
            if each.contamination and abs(each.contamination[0][1]) < terms[index].reach:
                unknown = each.shapes._replace(projection=np.nan * each.shapes.projection)
                again[index] = each._replace(shapes=unknown)
        measured = Measured(plan, measurements | again)
        diagnosis = _with_fits(measured, diagnose(measured, rate), diagnosis)
    notes = _on_unseen(diagnosis, unseen) + _on_wide_lines(measured, diagnosis)
    return measured, diagnosis._replace(
        findings=diagnosis.findings + notes, columns=diagnosis.columns | {"moon_err": unseen}
    )


def _widths(measurements: Iterable[Measurement]) -> np.ndarray:
    """Return the lines' σΔσ in m²/s² and its error, as a (2, exposures) array."""
    return np.transpose(
        [weighted_mean(m.orders.width, m.orders.width_information) for m in measurements]
    )


def _width_scatter(measurements: Sequence[Measurement]) -> float:
    """Return the scatter of σΔσ beyond its noise, in m²/s². A copy explains only any excess."""
    if len(measurements) < _FEWEST_FOR_SCATTER:
        return USUAL_WIDTH_SCATTER
    widths, errors = _widths(measurements)
    spread, noise = 1.4826 * np.nanmedian(abs(widths - np.nanmedian(widths))), np.nanmedian(errors)
    return float(np.sqrt(max(spread**2 - noise**2, (noise / 10) ** 2)))


def _with_fits(measured: Measured, after: Diagnosis, before: Diagnosis) -> Diagnosis:
    """Report the fits. `after` saw the decontaminated spectra, so it flags any light left over."""
    inputs, found = after.inputs, measured.measurements.values()
    fits = np.array([each.contamination or np.full((2, 2), np.nan) for each in found])
    (fraction, offset), (fraction_err, offset_err) = fits.transpose(1, 2, 0)
    fitted = np.isfinite(fraction)
    if not fitted.any():
        return before
    moved = inputs.rv - before.inputs.rv
    sources = likely_sources(inputs, detect_contamination(before.inputs)._replace(offset=offset))
    details = {
        row: f"{100 * fraction[row]:.2f} ± {fraction_err[row]:.2%} at {offset[row] / 1e3:+.1f} ± "
        f"{offset_err[row] / 1e3:.1f} km/s, which had added {-moved[row]:+.1f} m/s: {sources[row]}"
        for row in np.flatnonzero(fitted).tolist()
    }
    method, explanation = measured.plan.era.settings.method, ""
    if method != "laplace":
        explanation = (
            f"The posterior of a contaminated exposure is integrated on a grid, so {method} was "
            "not run on it."
        )
    size = float(np.nanmax(abs(moved[fitted]), initial=0))
    findings = inputs.flag("second_light", details, size=size, explanation=explanation)
    findings += _on_template(measured, before, after)
    findings += [each for each in before.findings if each.kind == "not_in_template"]
    rounded = {FRACTION: fraction.round(5), OFFSET: offset.round(-1)}
    columns = {name: np.where(fitted, rounded[name], after.columns[name]) for name in rounded}
    return after._replace(findings=after.findings + findings, columns=after.columns | columns)


def _on_template(measured: Measured, before: Diagnosis, after: Diagnosis) -> list[Finding]:
    """Warn if contamination in the template biases the other exposures' RVs."""
    inputs = after.inputs
    members = flagged_contaminated(inputs, before.findings) & (inputs.share > 0)
    members &= ~flagged_contaminated(inputs, after.findings)
    if not could_move_others(measured, np.compress(members, list(measured.measurements)).tolist()):
        return []
    count = int(members.sum())
    return inputs.flag(
        "second_spectrum",
        members,
        summary=f"The contamination of {plural(count, 'exposure')} was fitted, but it is also "
        "part of the template, which biases the other RVs.",
        advice=f"Run the clean exposures alone, and use their template for {these(count)} with "
        "--template RESULT_FOLDER.",
    )


def _on_unseen(diagnosis: Diagnosis, unseen: np.ndarray) -> list[Finding]:
    details = {int(i): f"{unseen[i]:.2f} m/s" for i in np.argsort(-unseen) if unseen[i]}
    if not details:
        return []
    finding = note(
        "moon_near",
        f"{plural(len(details), 'exposure')} may contain undetected moonlight or twilight, whose "
        "lines would overlap the star's.",
        era=diagnosis.inputs.era,
        exposures=diagnosis.inputs.subjects(details),
        size=float(unseen.max()),
        action="Any such error is still in the RVs, but its possible size (column moon_err) was "
        "added in quadrature to rv_err.",
    )
    return [finding]


def _on_wide_lines(measured: Measured, diagnosis: Diagnosis) -> list[Finding]:
    """Note unusually broad lines. A close copy cannot be told from a change of focus."""
    found, inputs = list(measured.measurements.values()), diagnosis.inputs
    judged = [row for row in inputs.with_residuals().tolist() if not found[row].contamination]
    if len(judged) < _FEWEST_TO_COMPARE:
        return []
    widths, errors = _widths(found[row] for row in judged)
    excess = widths - np.nanmedian(widths)
    scatter = max(_width_scatter([found[row] for row in judged]), USUAL_WIDTH_SCATTER)
    unreliable = np.isin(list(measured.measurements), diagnosis.unreliable)[judged]
    wide = (excess > SIGNIFICANT * np.hypot(errors, scatter)) & ~unreliable
    dlw = excess * (1 - inputs.share[judged]) / 1e3
    details = {judged[k]: f"dLW {dlw[k]:.0f} above the median" for k in np.argsort(-dlw) if wide[k]}
    if not details:
        return []
    count = len(details)
    finding = note(
        "wide_lines",
        f"{plural(count, 'exposure')} {inflect(count, 'has', 'have')} unusually broad lines.",
        era=inputs.era,
        exposures=inputs.subjects(details),
        action=ANY_ERROR_REMAINS,
        explanation="Focus or stellar activity can broaden the lines. So can a second spectrum "
        "within 2 km/s of the star's, which would also shift the RV.",
        advice=f"Plot rv against dlw, and leave out {these(count)} if the RV is an outlier too.",
    )
    return [finding]
