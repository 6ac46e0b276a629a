"""Choose between the barycentric corrections that an era's files give and computed ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...support.errors import InputError
from ...support.findings import Finding
from ...support.settings import Settings
from ..exposure import EPRV_LEVEL_2, Metadata, Rejection
from . import berv_findings
from .barycentric import SUN, Motion, largest_berv, tdb_from_utc
from .berv_check import BervCheck, check_headers, misfit
from .position import Astrometry
from .stars import is_moving, is_sun


class CorrectedEra(NamedTuple):
    """An era with its final BERVs. An exposure that cannot be corrected has a `Rejection`."""

    metas: list[Metadata | Rejection]
    astrometry: Astrometry
    findings: list[Finding]


def correct_era(
    metas: Sequence[Metadata], star: Astrometry, settings: Settings, inherited: bool
) -> CorrectedEra:
    """Give each exposure its final BERV and BJD.

    If the astrometry is `inherited` from a saved template, `star.berv` decides which BERV is used.
    """
    era, motion = metas[0].instrument, star.motion()
    choice = star.berv if inherited else settings.berv
    if choice == "auto" and settings.ra is not None:
        choice = "given"
    moving = any(is_moving(meta.star) for meta in metas) and choice in ("auto", "header")
    if any(is_sun(meta.star) for meta in metas):
        star, motion, moving = Astrometry(berv=star.berv), SUN, False
    is_exact = choice in ("auto", "header") and all(_is_exact(meta) for meta in metas)
    target = None if moving or is_exact else motion
    metas, check, is_timed = _best_reading(metas, target, choice == "computed")
    has_own = np.array([meta.frame == "barycentric" for meta in metas])
    is_known = np.isfinite(check.computed.berv).any()
    if choice == "computed" and not inherited and not is_known:
        problem, advice = _missing_input(metas[0], motion, moving)
        raise InputError(f"--berv computed: for {era}, {problem}. {advice}")
    # Without a proper motion and a parallax, a computed BERV would put the secular term back.
    own_is_better = metas[0].berv_removes_secular and not (
        star.parallax and (star.pm_ra or star.pm_dec)
    )
    if not is_known or choice == "header":
        use = is_known and not has_own.any()
    elif not is_timed:
        # A minute's uncertainty in the time is worth 2 m/s, so only a known mistake is corrected.
        use = check.reproduced and check.heliocentric.any()
    else:
        use = choice != "auto" or not has_own.any() or (check.reproduced and not own_is_better)

    findings = []
    if use:
        findings += berv_findings.on_horizon(metas, check, motion, settings)
        findings += berv_findings.on_computed(metas, check)
    elif is_known:
        asked = choice == "header" or own_is_better
        findings += berv_findings.on_kept(metas, check, motion, asked, is_timed)
    elif choice != "header" and has_own.any() and not is_exact:
        findings += berv_findings.on_unchecked(metas, *_missing_input(metas[0], motion, moving))
    if motion is SUN:
        findings += berv_findings.on_sun(check, use)

    final: list[Metadata | Rejection] = []
    for index, meta in enumerate(metas):
        berv, bjd_tdb = check.computed.berv[index], check.computed.bjd_tdb[index]
        if math.isfinite(berv) and (use or meta.frame != "barycentric"):
            final.append(_with_star(_with_correction(meta, berv, bjd_tdb), star, motion is not SUN))
        elif meta.frame == "barycentric":
            secular = check.secular[index]
            own = _with_correction(meta, meta.berv + secular, meta.bjd_tdb) if secular else meta
            final.append(_with_star(own, star, with_position=False))
        else:
            problem, advice = _missing_input(meta, motion, moving)
            reason = f"no barycentric correction can be computed, because {problem}. {advice}"
            final.append(Rejection(meta.file, reason))
    if not inherited:
        star = star._replace(berv="computed" if use else "header")
    return CorrectedEra(final, star, [finding._replace(era=era) for finding in findings])


def _is_exact(meta: Metadata) -> bool:
    """The simulator's BERV is that of no real position. A user who adds a site wants a check."""
    has_users_site = meta.variant == "arrays" and math.isfinite(meta.longitude)
    return meta.simulated and meta.frame == "barycentric" and not has_users_site


def _best_reading(
    metas: Sequence[Metadata], motion: Motion | None, trust_bjd: bool
) -> tuple[Sequence[Metadata], BervCheck, bool]:
    """Check the BERVs under the time scale that reproduces them best, where that is uncertain.

    Returns:
        The exposures, the check, and whether their files say which time scale they use.
    """
    check = check_headers(metas, motion, trust_bjd)
    if motion is None:
        return metas, check, True

    def in_utc() -> list[Metadata]:
        return [replace(meta, bjd_tdb=float(tdb_from_utc(meta.bjd))) for meta in metas]

    # Some translators to level 2 pass on a BJD in UTC as one in TDB.
    if metas[0].variant == EPRV_LEVEL_2 and not check.reproduced:
        second = check_headers(in_utc(), motion, trust_bjd)
        if second.reproduced:
            return in_utc(), second, True
    is_timed = any(math.isfinite(meta.jd_utc) or math.isfinite(meta.bjd_tdb) for meta in metas)
    has_site = any(math.isfinite(meta.longitude + meta.latitude) for meta in metas)
    if is_timed or not has_site or not any(meta.berv for meta in metas):
        return metas, check, True
    at_observatory = [replace(meta, jd_utc=meta.bjd) for meta in metas]
    checks = [
        check_headers(each, motion, trust_bjd=True) for each in (metas, in_utc(), at_observatory)
    ]
    best = min(checks, key=lambda each: misfit(each.residuals))
    if trust_bjd:
        # A saved template may have corrected a heliocentric BERV, under the best reading.
        return metas, best if best.heliocentric.any() else check, True
    return metas, best, False


def _with_correction(meta: Metadata, berv: float, bjd_tdb: float) -> Metadata:
    """Replace the BERV. The CCF was measured with the old one, so its RV changes too."""
    return replace(
        meta,
        frame="barycentric",
        berv=float(berv),
        bjd=float(meta.bjd if meta.frame == "barycentric" else bjd_tdb),
        bjd_tdb=float(bjd_tdb),
        ccf_rv=float(meta.ccf_rv + (berv - meta.berv)),
    )


def _with_star(meta: Metadata, star: Astrometry, with_position: bool) -> Metadata:
    names = ["pm_ra", "pm_dec", "parallax"]
    if with_position:
        names += ["ra", "dec", "epoch"]
    values: dict[str, Any] = {}
    for name in names:
        value = getattr(star, name)
        values[name] = math.nan if value is None else value
    if with_position and math.isnan(meta.berv_max):
        values["berv_max"] = largest_berv(values["ra"], values["dec"])
    return replace(meta, **values)


def _missing_input(meta: Metadata, motion: Motion | None, moving: bool) -> tuple[str, str]:
    """Say why no BERV can be computed for an exposure, and what would supply it."""
    if moving:
        return "the target is in the solar system", "Give berv from an ephemeris."
    if motion is None:
        return "the star's position is unknown", "Give --ra and --dec."
    if math.isnan(meta.longitude + meta.latitude):
        return "the site is unknown", "Give longitude, latitude and elevation for each exposure."
    return "the time scale is unknown", "Give jd_utc or bjd_tdb for each exposure."
