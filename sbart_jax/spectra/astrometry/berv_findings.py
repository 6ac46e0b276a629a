"""The notes and warnings about an era's barycentric corrections."""

from collections.abc import Sequence

import numpy as np

from ...support.errors import InputError
from ...support.findings import Finding, Subject, note, subjects, velocity_text, warning
from ...support.flags import flag
from ...support.settings import Settings
from ...support.wording import plural, these
from ..exposure import Metadata
from .barycentric import SUN, Motion
from .berv_check import TOLERANCE, BervCheck

_ELSEWHERE = 1.0  # degrees between a user's position and that in the headers
_KEPT = "The input's BERV is kept. If that BERV is the wrong one, the RVs are affected."
_NEW_TEMPLATE = "and run all the spectra again without --template or --append"
# By what a given BERV must be multiplied after each common mistake.
_MISTAKES = {
    -1: "The two have opposite signs. Give as berv the correction that was applied, as in "
    "λ(1 + berv/c), and run again before you use these RVs.",
    1000: "Your berv values seem to be in km/s, but must be in m/s. Multiply them by 1000, and run "
    "again before you use these RVs.",
}


def on_horizon(
    metas: Sequence[Metadata], check: BervCheck, star: Motion | None, settings: Settings
) -> list[Finding]:
    """Warn if the star was below the horizon, which means a wrong position, site or time."""
    below = int((check.computed.altitude < 0).sum())
    if star is None or 2 * below <= len(metas):
        return []
    target = "The Sun" if star is SUN else f"A star at RA {star.ra:.4f}°, Dec {star.dec:.4f}°"
    problem = (
        f"{target} is below the horizon in {below} of {plural(len(metas), 'exposure')}, so the "
        "position, the site or the time is wrong. The RVs can be wrong by many km/s."
    )
    advice = "Give ra in degrees or as 17:57:48.5, the longitude in degrees east, and times in UTC."
    ra, dec = np.array([(meta.ra, meta.dec) for meta in metas]).T
    apart = np.hypot(((ra - star.ra + 180) % 360 - 180) * np.cos(np.radians(dec)), dec - star.dec)
    if settings.ra is not None and (apart > _ELSEWHERE).all():
        raise InputError(f"--ra and --dec: {problem} {advice}")
    action = "The BERV was computed from the values as given, so do not use these RVs."
    return [warning("below_horizon", problem, action=action, advice=advice)]


def on_computed(metas: Sequence[Metadata], check: BervCheck) -> list[Finding]:
    """Return the findings for an era in which the computed BERV replaces the given one."""
    findings = _on_moments(metas, check) + _on_heliocentric(check, corrected=True)
    wrong = check.wrong & (check.verdict != "open")
    count = int(wrong.sum())
    if count and check.reproduced:
        findings.append(
            warning(
                "berv_mended",
                f"The input's BERV is off in {count} of {plural(len(metas), 'exposure')}, by up to "
                f"{velocity_text(np.abs(check.residuals[wrong]).max())}.",
                **_wrong_exposures(metas, check.residuals, wrong),
                action="This error was removed: the computed BERV was used, also for ccf_rv.",
                explanation="The usual cause is a position that was mistyped at the telescope.",
                advice=f"No action is needed if the time of {these(count)} is right.",
            )
        )
    elif count:
        findings.append(
            warning(
                "berv_disputed",
                f"The computed BERV differs from the input's in {count} of "
                f"{plural(len(metas), 'exposure')}.",
                size=np.abs(check.residuals[wrong]).max(),
                action="The computed BERV was used, as always when you give a position or --berv "
                "computed. If that BERV is the wrong one, this error is in the RVs.",
                advice="Check --ra, --dec, --epoch, --pm-ra and --pm-dec. To keep the input's "
                "BERV, give --berv header.",
            )
        )
    has_own = np.array([meta.frame == "barycentric" for meta in metas])
    lacking = np.flatnonzero(has_own & np.isnan(check.computed.berv)).tolist()
    if lacking:
        findings.append(
            note(
                "berv_unchecked",
                f"{plural(len(lacking), 'exposure has', 'exposures have')} no site or no time "
                "from which to compute the BERV.",
                exposures=subjects(metas[index] for index in lacking),
                action=f"The input's BERV is kept for {these(len(lacking))}.",
            )
        )
    return findings


def on_kept(
    metas: Sequence[Metadata], check: BervCheck, star: Motion | None, asked: bool, is_timed: bool
) -> list[Finding]:
    """Return the findings for an era that keeps its given BERV, although one can be computed.

    Args:
        asked: Whether the given BERV would be kept whatever the comparison shows.
        is_timed: Whether the time scale of the exposures is known.
    """
    findings = _on_heliocentric(check, corrected=False)
    if check.secular.any():
        findings.append(
            note(
                "secular_in_berv",
                "The input's BERV already removes the secular acceleration.",
                action="That term was taken out of the BERV, so that it is removed only once.",
            )
        )
    if check.reproduced and check.wrong.any():
        advice = f"To use the computed BERV, give --berv auto, {_NEW_TEMPLATE}."
        if not is_timed:
            advice = "Check bjd and berv. To use the computed BERV, give --berv computed."
        findings.append(
            warning(
                "berv_kept",
                f"The input's BERV differs from the computed one in "
                f"{plural(int(check.wrong.sum()), 'exposure')}, although it agrees in the others.",
                **_wrong_exposures(metas, check.residuals, check.wrong),
                action=_KEPT,
                advice=advice,
            )
        )
    elif not check.reproduced and not asked:
        findings.append(_on_unreproduced(metas, check, star))
    return findings


def on_unchecked(metas: Sequence[Metadata], problem: str, advice: str) -> list[Finding]:
    """Return the note for an era whose BERV cannot be computed, because of `problem`."""
    if not any(meta.berv for meta in metas):
        return [
            note(
                "berv_unchecked",
                "No BERV was given, so the wavelengths are assumed to be barycentric. If they are "
                "not, the RVs are wrong by up to 30 km/s.",
                advice="If the wavelengths are as observed, set frame to observatory. Otherwise "
                "give the applied correction as berv, which locates the telluric lines. Make the "
                "change in your table of exposures, instrument description or Exposure.",
            )
        ]
    return [
        note(
            "berv_unchecked",
            f"The input's BERV is kept without a check, because {problem}.",
            advice=f"{advice} This is needed only if you want that BERV checked.",
        )
    ]


def on_sun(check: BervCheck, computed: bool) -> list[Finding]:
    """Say whether the RVs of the Sun include its reflex motion."""
    if computed:
        summary = "The RVs of the Sun are heliocentric, so the planets' signals are removed."
        return [note("heliocentric", summary)]
    if not np.isfinite(check.residuals).any():
        return []
    return [
        warning(
            "planets_pull",
            "The input's BERV is kept for the Sun. If that BERV is barycentric, the RVs include "
            "the Sun's reflex motion from the planets, of up to 16 m/s.",
            advice=f"To remove that motion, give --berv computed, {_NEW_TEMPLATE}.",
        )
    ]


def _on_unreproduced(metas: Sequence[Metadata], check: BervCheck, star: Motion | None) -> Finding:
    known = np.isfinite(check.residuals)
    given, computed = np.array([meta.berv for meta in metas])[known], check.computed.berv[known]
    apart, spread = np.median(np.abs(check.residuals[known])), np.std(check.residuals[known])
    advice = (
        "Check --ra, --dec, --epoch, --pm-ra and --pm-dec, and the site and the times. If they are "
        "right, give --berv computed."
    )
    if star is SUN:
        advice = "Check the site and the times. If they are right, give --berv computed."
    size = float(spread)
    for factor, words in _MISTAKES.items():
        if np.median(np.abs(factor * given - computed)) < 0.01 * apart:
            advice, size = words, np.nan  # The wavelengths themselves may be right.
    explanation = ""
    if star and star.parallax and not check.secular.any():
        explanation = "If the input's BERV removes the secular acceleration, that is removed twice."
    # With only a BJD, a constant difference may come from the time scale, and is harmless.
    matters = spread > TOLERANCE or any(np.isfinite(meta.jd_utc) for meta in metas)
    report = warning if matters else note
    return report(
        "berv_disputed",
        f"The input's BERV differs from the computed one by typically {velocity_text(apart)}, so "
        "one of the two is wrong.",
        size=size,
        action=_KEPT,
        explanation=explanation,
        advice=advice,
    )


def _on_heliocentric(check: BervCheck, corrected: bool) -> list[Finding]:
    if not (check.reproduced and check.heliocentric.any()):
        return []
    action = "The input's BERV is kept, so this error is still in the RVs, as a slow drift."
    advice = f"To correct it, give --berv computed, {_NEW_TEMPLATE}."
    if corrected:
        action = "This error was removed: the computed barycentric correction was used instead."
        advice = "No action is needed for these RVs. To keep the given values, use --berv header."
    return [
        warning(
            "heliocentric_berv",
            "The input's BERV is a heliocentric correction, and not a barycentric one.",
            size=float(np.ptp(check.heliocentric[check.heliocentric != 0])),
            action=action,
            advice=advice,
        )
    ]


def _on_moments(metas: Sequence[Metadata], check: BervCheck) -> list[Finding]:
    """Report the exposures whose midpoint and BJD disagree."""
    findings = []
    for verdict in ("midpoint", "bjd", "open"):
        chosen = np.flatnonzero(check.verdict == verdict).tolist()
        if not chosen:
            continue
        exposures = tuple(
            Subject(
                metas[i].file,
                metas[i].bjd,
                f"midpoint {check.delay[i]:+.0f} s from the BJD, {check.gap[i]:+.1f} m/s",
            )
            for i in chosen
        )
        size, count = np.abs(check.gap[chosen]).max(), plural(len(chosen), "exposure")
        if verdict == "midpoint":
            finding = note(
                "midpoint_refuted",
                f"In {count}, the recorded midpoint disagrees with both the BJD and the BERV.",
                action="This error was removed: the time was taken from the BJD.",
            )
        elif verdict == "bjd":
            finding = warning(
                "bjd_refuted",
                f"In {count}, the given BJD disagrees with both the midpoint and the BERV.",
                action="This error was removed from the RVs: the BERV was computed at the "
                "midpoint. The column bjd still has the wrong time.",
                advice="Take the times from the column bjd_tdb.",
            )
        else:
            finding = flag("midpoint_in_doubt", "", exposures)
        findings.append(finding._replace(exposures=exposures, size=size))
    return findings


def _wrong_exposures(metas: Sequence[Metadata], residuals: np.ndarray, wrong: np.ndarray) -> dict:
    """Return the fields of a finding that name the wrong BERVs, the worst first."""
    worst = sorted(np.flatnonzero(wrong).tolist(), key=lambda index: -abs(residuals[index]))
    named = tuple(Subject(metas[i].file, metas[i].bjd, f"{residuals[i]:+.1f} m/s") for i in worst)
    return {"exposures": named, "size": abs(residuals[worst[0]])}
