"""What users are told when an era's corrections and their witnesses disagree."""

from collections.abc import Sequence

import numpy as np

from ...support.errors import InputError
from ...support.findings import Finding, Subject, note, subjects, warning
from ...support.flags import flag
from ...support.settings import Settings
from ..exposure import Metadata
from .barycentric import SUN, Motion
from .berv_check import Check

_ELSEWHERE = 1.0  # degrees between a user's position and the headers'


def on_horizon(
    metas: Sequence[Metadata], check: Check, star: Motion | None, settings: Settings
) -> list[Finding]:
    """A star that was not up is a slip of the position, the site or the time."""
    below = int((check.computed.altitude < 0).sum())
    if star is None or 2 * below <= len(metas):
        return []
    who = "the Sun" if star is SUN else f"at RA {star.ra:.4f}°, Dec {star.dec:.4f}° the star"
    problem = f"{who} is below the horizon in {below} of {len(metas)} exposures."
    advice = (
        "A plain number is in degrees, hours are written 17:57:48.5, and longitudes count east."
    )
    ra, dec = np.array([(meta.ra, meta.dec) for meta in metas]).T
    apart = np.hypot(((ra - star.ra + 180) % 360 - 180) * np.cos(np.radians(dec)), dec - star.dec)
    if settings.ra is not None and (apart > _ELSEWHERE).all():
        raise InputError(f"--ra and --dec: {problem} {advice}")
    return [warning("below_horizon", problem, advice=advice)]


def on_computed(metas: Sequence[Metadata], check: Check) -> list[Finding]:
    """When the computed correction takes the place of the headers'."""
    findings = _on_moments(metas, check)
    wrong = check.wrong & (check.verdict != "open")
    if wrong.any() and check.reproduced:
        findings.append(
            warning(
                "berv_mended",
                f"the header's BERV is off in {wrong.sum()} of {len(metas)} exposures, "
                f"by up to {np.abs(check.slips[wrong]).max():.1f} m/s.",
                **_off(metas, check.slips, wrong),
                action="They are mended with the computed one, and so is their CCF velocity.",
                explanation="A mistyped position does that. They are sound if their time is right.",
            )
        )
    elif wrong.any():
        size = np.abs(check.slips[wrong]).max()
        findings.append(
            warning(
                "berv_disputed",
                f"the computed BERV is used, but {wrong.sum()} of {len(metas)} headers speak "
                f"against it, by up to {size:.1f} m/s.",
                size=size,
                advice="Unless they are known to be wrong, check the position, its epoch and the "
                "proper motion.",
            )
        )
    has_own = np.array([meta.frame == "barycentric" for meta in metas])
    if lacking := np.flatnonzero(has_own & np.isnan(check.computed.berv)).tolist():
        summary = f"{len(lacking)} exposures lack a site or a time, and keep their own BERV."
        named = subjects(metas[index] for index in lacking)
        findings.append(note("berv_unchecked", summary, exposures=named))
    return findings


def on_kept(
    metas: Sequence[Metadata], check: Check, star: Motion | None, asked: bool
) -> list[Finding]:
    """When the headers' correction stands, although one could be computed."""
    findings = []
    if check.secular.any():
        summary = "the headers' BERV already removes secular acceleration."
        action = "That part is taken out of it, so that it counts once."
        findings.append(note("secular_in_berv", summary, action=action))
    if check.reproduced and check.wrong.any():
        findings.append(
            warning(
                "berv_kept",
                f"the header's BERV is kept, although it is off in {check.wrong.sum()} exposures.",
                **_off(metas, check.slips, check.wrong),
                advice="--berv auto mends them, with a new template.",
            )
        )
    elif not check.reproduced and not asked:
        size = float(np.nanmedian(np.abs(check.slips)))
        # Files without the observatory's time, such as simulated ones, hold no real observation.
        kind = warning if any(np.isfinite(meta.jd_utc) for meta in metas) else note
        findings.append(
            kind(
                "berv_disputed",
                "the headers' BERV is kept, since their astrometry does not reproduce it "
                f"(typically {size:.1f} m/s apart).",
                size=size,
                explanation="Should that BERV remove secular acceleration already, it counts twice."
                * bool(star and star.parallax and not check.secular.any()),
                advice="Check the site and the times, and use --berv computed."
                if star is SUN
                else "For a real star, give --ra, --dec, --pm-ra and --pm-dec.",
            )
        )
    return findings


def on_sun(check: Check, computed: bool) -> list[Finding]:
    if computed:
        summary = "the Sun's velocities are heliocentric: the planets' pull is removed."
        return [note("heliocentric", summary)]
    return [
        warning(
            "planets_pull",
            "the headers' BERV is kept for the Sun. If it is barycentric, the planets' pull of up "
            "to 16 m/s stays in the velocities.",
            advice="--berv computed removes it, with a new template.",
        )
    ] * bool(np.isfinite(check.slips).any())


def _on_moments(metas: Sequence[Metadata], check: Check) -> list[Finding]:
    def fields(verdict: str) -> dict:
        chosen = np.flatnonzero(check.verdict == verdict).tolist()
        details = [f"{check.delay[i]:+.0f} s from the BJD, {check.gap[i]:+.1f} m/s" for i in chosen]
        return {
            "exposures": tuple(
                Subject(metas[i].file, metas[i].bjd, detail)
                for i, detail in zip(chosen, details, strict=True)
            ),
            "size": np.abs(check.gap[chosen]).max(initial=0),
        }

    findings = [
        note(
            "midpoint_refuted",
            "the midpoint of some exposures is refuted by both their BJD and their BERV.",
            action="The BJD's is used.",
            **fields("midpoint"),
        ),
        warning(
            "bjd_refuted",
            "the BJD of some exposures is refuted by both their midpoint and their BERV.",
            advice="Take their times from the column bjd_tdb.",
            **fields("bjd"),
        ),
        flag("midpoint_in_doubt", "", **fields("open")),
    ]
    return [finding for finding in findings if finding.exposures]


def _off(metas: Sequence[Metadata], slips: np.ndarray, wrong: np.ndarray) -> dict:
    """The fields of a finding that name the wrong headers, the worst first."""
    worst = sorted(np.flatnonzero(wrong).tolist(), key=lambda index: -abs(slips[index]))
    named = tuple(Subject(metas[i].file, metas[i].bjd, f"{slips[i]:+.1f} m/s") for i in worst)
    return {"exposures": named, "size": abs(slips[worst[0]])}
