"""Choosing between an era's own barycentric corrections and computed ones."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..support.errors import InputError
from ..support.settings import Settings
from .astrometry import Astrometry
from .barycentric import Correction, Motion, largest_berv, tdb_from_utc
from .berv_check import TOLERANCE, Check, check_headers
from .exposure import Metadata, Rejection
from .readers import eprv
from .stars import is_moving

_ELSEWHERE = 1.0  # degrees between a user's position and the headers'
_NAMED = 10


class Corrected(NamedTuple):
    """For each exposure its final metadata, or the reason why it has no correction."""

    metas: list[Metadata | Rejection]
    astrometry: Astrometry
    notices: list[str]


def correct_era(
    metas: Sequence[Metadata], star: Astrometry, settings: Settings, inherited: bool
) -> Corrected:
    """If `inherited`, `star.berv` has already settled which correction is used."""
    era, motion = metas[0].instrument, star.motion()
    choice = star.berv if inherited else settings.berv
    if choice == "auto" and settings.ra is not None:
        choice = "given"
    moving = any(is_moving(meta.star) for meta in metas) and choice in ("auto", "header")
    metas, check = _best_reading(metas, None if moving else motion, choice == "computed")
    computed, slips, reproduced = check.computed, check.slips, check.reproduced
    has_own = np.array([meta.frame == "barycentric" for meta in metas])
    known, wrong = np.isfinite(computed.berv), has_own & (np.abs(slips) > TOLERANCE)
    if choice == "computed" and not inherited and not known.any():
        raise InputError(f"--berv computed: {era} {_lack(metas[0], motion)}")
    use = known.any() and (
        choice in ("computed", "given") or not has_own.any() or (choice == "auto" and reproduced)
    )
    notices = _on_horizon(metas, computed, star, settings) if use else []
    if use:
        notices += _on_computed(metas, slips, wrong, has_own & ~known, reproduced)
    elif choice != "header" and has_own.any():
        notices += _on_header(metas, slips, motion, moving, asked=choice != "auto")
    if not use and check.secular.any():
        notices.append(
            "the headers' BERV already removes secular acceleration. That part is taken out of "
            "it, so that it counts once."
        )
    final: list[Metadata | Rejection] = []
    for meta, berv, bjd_tdb, secular in zip(metas, *computed[:2], check.secular, strict=True):
        if math.isfinite(berv) and (use or meta.frame != "barycentric"):
            final.append(_with_star(_with_correction(meta, berv, bjd_tdb), star, True))
        elif meta.frame == "barycentric":
            own = _with_correction(meta, meta.berv + secular, meta.bjd_tdb) if secular else meta
            final.append(_with_star(own, star, False))
        else:
            reason = "is of the solar system" if moving else _lack(meta, motion)
            final.append(Rejection(meta.file, f"no barycentric correction: it {reason}"))
    berv = star.berv if inherited else "computed" if use else "header"
    return Corrected(final, star._replace(berv=berv), [f"{era}: {notice}" for notice in notices])


def _best_reading(
    metas: Sequence[Metadata], motion: Motion | None, trust_bjd: bool
) -> tuple[Sequence[Metadata], Check]:
    """Some translators to level 2 pass on a BJD in UTC as one in TDB."""
    check = check_headers(metas, motion, trust_bjd)
    if metas[0].variant == eprv.VARIANT and not check.reproduced:
        in_utc = [replace(meta, bjd_tdb=float(tdb_from_utc(meta.bjd))) for meta in metas]
        if (second := check_headers(in_utc, motion, trust_bjd)).reproduced:
            return in_utc, second
    return metas, check


def _with_correction(meta: Metadata, berv: float, bjd_tdb: float) -> Metadata:
    """The CCF was measured on the header's correction, so its velocity moves too."""
    ccf_rv = meta.ccf_rv + (berv - meta.berv)
    bjd = meta.bjd if meta.frame == "barycentric" else bjd_tdb
    return replace(
        meta, frame="barycentric", berv=float(berv), bjd=float(bjd), bjd_tdb=float(bjd_tdb),
        ccf_rv=float(ccf_rv),
    )  # fmt: skip


def _with_star(meta: Metadata, star: Astrometry, with_position: bool) -> Metadata:
    names = ("pm_ra", "pm_dec", "parallax", *("ra", "dec", "epoch") * with_position)
    values: dict[str, Any] = {n: math.nan if (v := getattr(star, n)) is None else v for n in names}
    if with_position and math.isnan(meta.berv_max):
        values["berv_max"] = largest_berv(values["ra"], values["dec"])
    return replace(meta, **values)


def _lack(meta: Metadata, motion: Motion | None) -> str:
    if motion is None:
        return "has no position for the star. Give --ra and --dec"
    if math.isnan(meta.longitude + meta.latitude):
        return "has no site. Give each Exposure its longitude, latitude and elevation"
    return "has no time at the observatory. Give each Exposure its jd_utc or bjd_tdb"


def _on_horizon(
    metas: Sequence[Metadata], computed: Correction, star: Astrometry, settings: Settings
) -> list[str]:
    """A star that was not up is a slip of the position, the site or the time."""
    below = int((computed.altitude < 0).sum())
    if 2 * below <= len(metas):
        return []
    problem = (
        f"at RA {star.ra:.4f}°, Dec {star.dec:.4f}° the star is below the horizon in {below} of "
        f"{len(metas)} exposures. A plain number is in degrees, hours are written 17:57:48.5, and "
        "longitudes count east."
    )
    ra, dec = np.array([(meta.ra, meta.dec) for meta in metas]).T
    apart = np.hypot(((ra - star.ra + 180) % 360 - 180) * np.cos(np.radians(dec)), dec - star.dec)
    if settings.ra is not None and (apart > _ELSEWHERE).all():
        raise InputError(f"--ra and --dec: {problem}")
    return [problem]


def _on_computed(
    metas: Sequence[Metadata],
    slips: np.ndarray,
    wrong: np.ndarray,
    unchecked: np.ndarray,
    reproduced: bool,
) -> list[str]:
    notices = []
    if wrong.any():
        worst = sorted(np.flatnonzero(wrong).tolist(), key=lambda index: -abs(slips[index]))
        names = [f"{_short(metas[i].file)} ({slips[i]:+.1f} m/s)" for i in worst[:_NAMED]]
        notices.append(
            f"the header's BERV is off in {len(worst)} of {len(metas)} exposures, which are mended "
            f"with the computed one: {', '.join(names)}{', …' * (len(worst) > _NAMED)}."
            + " So many speak against the astrometry: check the position, its epoch and the proper "
            "motion." * (not reproduced)
        )
    if unchecked.any():
        notices.append(
            f"{unchecked.sum()} exposures lack a site or a time, and keep their own BERV."
        )
    return notices


def _on_header(
    metas: Sequence[Metadata], slips: np.ndarray, motion: Motion | None, moving: bool, asked: bool
) -> list[str]:
    if moving:
        return ["the headers' BERV is kept, since the target is of the solar system."]
    if np.isfinite(slips).any():
        return [
            "the headers' BERV is kept, since their astrometry does not reproduce it (typically "
            f"{np.nanmedian(np.abs(slips)):.1f} m/s apart). For a real star, give --ra, --dec, "
            "--pm-ra and --pm-dec."
            + " Should that BERV remove secular acceleration already, it counts twice."
            * bool(motion and motion.parallax and metas[0].variant == eprv.VARIANT)
        ]
    given = "given" if metas[0].variant == "arrays" else "headers'"
    advice = f": the era {_lack(metas[0], motion)}" * (asked or given != "given")
    return [f"the {given} BERV is kept unchecked{advice}."]


def _short(file: str) -> str:
    return re.split(r"[/\\]", file)[-1]
