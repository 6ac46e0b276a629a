"""Second light: the exposures that hold some are measured again with it, and users are told."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...core.light import FRACTION, OFFSET, SHARPENINGS, Blur, sharpness_products
from ...core.prediction import Term
from ...diagnostics.broadening import SIGNIFICANT
from ...diagnostics.contamination import detect_contamination, likely_sources
from ...diagnostics.contamination_terms import contamination_terms, flagged_contaminated
from ...inference.estimate import Batch
from ...support.compute import unstack
from ...support.findings import Finding, note
from ...support.statistics import weighted_mean
from ..build.plan import Plan
from ..measure import Keep, Measured, Measurement, measure
from ..measure.light import Light
from .diagnose import Diagnosis, diagnose

_CONTROLS = 16  # clean exposures, whose noise then adds 3% to the error of a fraction
_FEWEST_CONTROLS = 3
_USUAL_BLUR = 4e3  # m²/s²: the σΔσ by which HARPS spectra of quiet stars differ from a template
_FEWEST_TO_COMPARE = 6  # exposures, of which the median is then unlikely to hold light
_NEAR = 2e3  # m/s: about the largest offset at which a copy passes for a change of width


def with_light(
    measured: Measured, diagnosis: Diagnosis, terms: Sequence[Term], keep: Keep, rate: float
) -> tuple[Measured, Diagnosis]:
    """The same, if no light is seen or expected. `rate` is the secular acceleration."""
    (plan, measurements), indices = measured, list(measured.measurements)
    settings = plan.era.settings
    if not settings.second_light:
        return measured, diagnosis
    lights, unseen = contamination_terms(diagnosis.evidence, diagnosis.findings, diagnosis.columns)
    if lights and settings.method != "classical":
        rows = [row for row in diagnosis.evidence.with_residuals() if row not in lights]
        clean = {indices[row]: measurements[indices[row]] for row in rows}
        blur, sharpness = Blur(_width_scatter([*clean.values()])), _sharpness(plan, clean)
        chosen = {
            indices[row]: Light((light, blur), sharpness / (1 - diagnosis.evidence.share[row]))
            for row, light in lights.items()
        }
        again = measure(_only(plan, chosen), terms, keep, chosen).measurements
        for index, each in again.items():
            # The fit of a copy that overlaps the lines has used up what their shape had to say.
            if each.light and abs(each.light[0][1]) < chosen[index].terms[0].reach:
                unknown = each.shapes._replace(projection=np.nan * each.shapes.projection)
                again[index] = each._replace(shapes=unknown)
        measured = Measured(plan, measurements | again)
        diagnosis = _with_fits(measured, diagnose(measured, rate), diagnosis)
    notes = _on_unseen(diagnosis, unseen) + _on_wide_lines(measured, diagnosis)
    return measured, diagnosis._replace(
        findings=diagnosis.findings + notes,
        columns=diagnosis.columns | {"moon_err": unseen},
    )


def _only(plan: Plan, indices: Iterable[int]) -> Plan:
    return replace(plan, orders={index: plan.orders[index] for index in indices})


def _sharpness(plan: Plan, clean: dict[int, Measurement]) -> np.ndarray:
    """How the clean exposures differ from the whole template, for `sharpened`."""

    def products(_: Plan, batch: Batch) -> list[np.ndarray]:
        rvs = batch.compute.stack([each.mean[0] for each in batch.gaussians])
        found = batch.compute.call(sharpness_products, batch.posterior.likelihood, rvs)
        return unstack(found, len(batch.metas))

    # Evenly through the series, since the lines' width can drift.
    chosen = [*clean][:: -(-len(clean) // _CONTROLS) or 1]
    normal, right = np.zeros((SHARPENINGS, SHARPENINGS)), np.zeros(SHARPENINGS)
    for each in measure(_only(plan, chosen), keep=products).measurements.values():
        if np.isfinite(each.kept).all():
            normal += each.kept[:-1, :-1]
            right += each.kept[:-1, -1] * (1 - each.share)  # The whole is smoothed less.
    return np.linalg.lstsq(normal, right)[0]


def _widths(measurements: Iterable[Measurement]) -> np.ndarray:
    """(2, exposures): the lines' σΔσ in m²/s², and its error."""
    return np.transpose(
        [weighted_mean(m.orders.width, m.orders.width_information) for m in measurements]
    )


def _width_scatter(measurements: list[Measurement]) -> float:
    """Of the lines' σΔσ in m²/s², beyond its noise. A copy explains only what exceeds that."""
    if len(measurements) < _FEWEST_CONTROLS:
        return _USUAL_BLUR
    widths, errors = _widths(measurements)
    spread, noise = 1.4826 * np.nanmedian(abs(widths - np.nanmedian(widths))), np.nanmedian(errors)
    return float(np.sqrt(max(spread**2 - noise**2, (noise / 10) ** 2)))


def _with_fits(measured: Measured, after: Diagnosis, before: Diagnosis) -> Diagnosis:
    """`after` is of the cleaned exposures, so it flags any light that the fit has left."""
    evidence, found = after.evidence, list(measured.measurements.values())
    fits = np.array([each.light or np.full((2, 2), np.nan) for each in found])
    (fraction, offset), (fraction_err, offset_err) = fits.transpose(1, 2, 0)
    fitted = np.isfinite(fraction)
    if not fitted.any():
        return before
    moved = evidence.rv - before.evidence.rv
    cause = likely_sources(evidence, detect_contamination(before.evidence)._replace(offset=offset))
    details = {
        i: f"{100 * fraction[i]:.2f} ± {fraction_err[i]:.2%} at {offset[i] / 1e3:+.1f} ± "
        f"{offset_err[i] / 1e3:.1f} km/s, which had added {-moved[i]:+.1f} m/s: {cause[i]}"
        for i in np.flatnonzero(fitted).tolist()
    }
    method = measured.plan.era.settings.method
    findings = evidence.flag(
        "second_light",
        details,
        size=float(np.nanmax(abs(moved[fitted]), initial=0)),
        explanation=f"Their posterior is a quadrature's, and {method} was not run on them."
        * (method != "laplace"),
    )
    # A template that holds the light pulls the other way on all the rest.
    spoilt = flagged_contaminated(evidence, before.findings) & (evidence.share > 0)
    findings += evidence.flag(
        "second_spectrum",
        spoilt & ~flagged_contaminated(evidence, after.findings),
        summary="their second spectrum was fitted, but the template holds it too.",
        advice="Give a --template made without them.",
    )
    rounded = {FRACTION: fraction.round(5), OFFSET: offset.round(-1)}
    columns = {name: np.where(fitted, rounded[name], after.columns[name]) for name in rounded}
    return after._replace(findings=after.findings + findings, columns=after.columns | columns)


def _on_unseen(diagnosis: Diagnosis, unseen: np.ndarray) -> list[Finding]:
    details = {int(i): f"{unseen[i]:.2f} m/s" for i in np.argsort(-unseen) if unseen[i]}
    finding = note(
        "moon_near",
        f"{len(details)} exposures may hold moonlight or twilight within their lines, though none "
        "is seen.",
        era=diagnosis.evidence.era,
        exposures=diagnosis.evidence.subjects(details),
        size=float(unseen.max()),
        action="Their velocities are unchanged, and their errors include moon_err.",
    )
    return [finding] if details else []


def _on_wide_lines(measured: Measured, diagnosis: Diagnosis) -> list[Finding]:
    """A near copy cannot be told from a change of focus, so it is neither fitted nor flagged."""
    found, evidence = list(measured.measurements.values()), diagnosis.evidence
    judged = [i for i in evidence.with_residuals().tolist() if not found[i].light]
    if len(judged) < _FEWEST_TO_COMPARE:
        return []
    widths, errors = _widths(found[i] for i in judged)
    excess = widths - np.nanmedian(widths)
    scatter = max(_width_scatter([found[i] for i in judged]), _USUAL_BLUR)
    # A fraction f at Δ adds f Δ² = 2σΔσ to the lines' variance, and f Δ to the velocity.
    shifts, unreliable = 2 * excess / _NEAR, np.isin([*measured.measurements], diagnosis.unreliable)
    wide = (excess > SIGNIFICANT * np.hypot(errors, scatter)) & ~unreliable[judged]
    details = {judged[k]: f"{shifts[k]:.0f} m/s" for k in np.argsort(-shifts) if wide[k]}
    finding = note(
        "wide_lines",
        f"{len(details)} exposures have far wider lines than the rest.",
        era=evidence.era,
        exposures=evidence.subjects(details),
        size=float(shifts.max(where=wide, initial=0)),
        explanation="Focus or activity can do that. So can a second spectrum within "
        f"{_NEAR / 1e3:.0f} km/s, which would have moved each by at least as much as is given.",
        advice="Check whether they stand out in dlw and rv together.",
    )
    return [finding] if details else []
