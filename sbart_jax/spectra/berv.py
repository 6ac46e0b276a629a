"""Checking an era's barycentric corrections against computed ones, and choosing between them."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..support.constants import SPEED_OF_LIGHT, log_factor, velocity_of
from ..support.errors import InputError
from ..support.settings import Settings
from .astrometry import Astrometry
from .barycentric import CLOCK_RATE, Correction, Motion, correction, utc_from_bjd
from .exposure import Metadata, Rejection
from .stars import is_moving

_TOLERANCE = 1.0  # m/s: pipelines' own corrections are good to a few tenths
_ELSEWHERE = 1.0  # degrees between a user's position and the headers'
_FARTHEST_MIDPOINT = 1800 / 86400  # days between the weighted and the plain one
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
    computed, implied = _compute(metas, None if moving else motion, trust_bjd=choice == "computed")
    has_own = np.array([meta.frame == "barycentric" for meta in metas])
    slips = _slips(metas, computed.berv)
    known, wrong = np.isfinite(computed.berv), has_own & (np.abs(slips) > _TOLERANCE)
    if choice == "computed" and not inherited and not known.any():
        raise InputError(f"--berv computed: {era} {_lack(metas[0], motion)}")
    explained = np.fmin(np.abs(slips), np.abs(_slips(metas, implied))) <= _TOLERANCE
    reproduced = 2 * (has_own & explained).sum() > has_own.sum()
    use = known.any() and (
        choice in ("computed", "given") or not has_own.any() or (choice == "auto" and reproduced)
    )
    notices = _on_horizon(metas, computed, star, settings) if use else []
    if use:
        notices += _on_computed(metas, slips, wrong, has_own & ~known, reproduced)
    elif choice != "header" and has_own.any():
        notices += _on_header(metas, slips, motion, moving, asked=choice != "auto")
    final: list[Metadata | Rejection] = []
    for meta, berv, bjd_tdb in zip(metas, computed.berv, computed.bjd_tdb, strict=True):
        if math.isfinite(berv) and (use or meta.frame != "barycentric"):
            final.append(
                _with_star(_with_correction(meta, float(berv), float(bjd_tdb)), star, True)
            )
        elif meta.frame == "barycentric":
            final.append(_with_star(meta, star, False))
        else:
            reason = "is of the solar system" if moving else _lack(meta, motion)
            final.append(Rejection(meta.file, f"no barycentric correction: it {reason}"))
    berv = star.berv if inherited else "computed" if use else "header"
    return Corrected(final, star._replace(berv=berv), [f"{era}: {notice}" for notice in notices])


def _compute(
    metas: Sequence[Metadata], motion: Motion | None, trust_bjd: bool
) -> tuple[Correction, np.ndarray]:
    """The correction, and the BERV at the moment that the header's BJD implies.

    Some pipelines take the plain middle of the exposure, so only the second tests the astrometry.
    NaN where the position, the site or the time is unknown.
    """
    sites = np.array([(m.longitude, m.latitude, np.nan_to_num(m.elevation)) for m in metas])
    jd_utc, bjd_tdb, bjd, own = np.array([(m.jd_utc, m.bjd_tdb, m.bjd, m.berv) for m in metas]).T
    if trust_bjd:
        bjd_tdb = np.where(np.isnan(bjd_tdb), bjd, bjd_tdb)
    found, implied = np.full((2, 3, len(metas)), np.nan)
    if motion is not None:
        placed = np.isfinite(sites).all(axis=1)
        timed, dated = placed & np.isfinite(jd_utc), placed & np.isfinite(bjd_tdb)
        found[:, timed] = correction(jd_utc[timed], sites[timed], motion)
        dates = utc_from_bjd(bjd_tdb[dated], sites[dated], motion)
        implied[:, dated] = correction(dates, sites[dated], motion)
        # The BJD serves where the shutter's time is missing, or is refuted by both BJD and BERV.
        refuted = (np.abs(found[1] - bjd_tdb) > _FARTHEST_MIDPOINT) & (
            np.abs(implied[0] - own) < np.abs(found[0] - own)
        )
        found = np.where(refuted | ~timed, implied, found)
    return Correction(*found), implied[0]


def _slips(metas: Sequence[Metadata], computed: np.ndarray) -> np.ndarray:
    """Header less computed, m/s, but for the constant that some pipelines include."""
    slips = np.array([meta.berv for meta in metas]) - computed
    pipelines, constant = np.array([meta.pipeline for meta in metas]), CLOCK_RATE * SPEED_OF_LIGHT
    for pipeline in set(pipelines):
        own = pipelines == pipeline
        if 2 * (np.abs(slips[own] - constant) < _TOLERANCE).sum() > own.sum():
            slips[own] -= constant
    return slips


def _with_correction(meta: Metadata, berv: float, bjd_tdb: float) -> Metadata:
    """The CCF was measured on the header's correction, so its velocity moves too."""
    ccf_rv = velocity_of(log_factor(meta.ccf_rv) + log_factor(berv) - log_factor(meta.berv))
    bjd = meta.bjd if meta.frame == "barycentric" else bjd_tdb
    return replace(
        meta, frame="barycentric", berv=berv, bjd=bjd, bjd_tdb=bjd_tdb, ccf_rv=float(ccf_rv)
    )


def _with_star(meta: Metadata, star: Astrometry, with_position: bool) -> Metadata:
    names = ("pm_ra", "pm_dec", "parallax", *("ra", "dec", "epoch") * with_position)
    values: dict[str, Any] = {n: math.nan if (v := getattr(star, n)) is None else v for n in names}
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
        ]
    given = "given" if metas[0].variant == "arrays" else "headers'"
    advice = f": the era {_lack(metas[0], motion)}" * (asked or given != "given")
    return [f"the {given} BERV is kept unchecked{advice}."]


def _short(file: str) -> str:
    return re.split(r"[/\\]", file)[-1]
