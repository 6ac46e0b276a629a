"""Choosing between an era's own barycentric corrections and computed ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...support.errors import InputError
from ...support.findings import Finding, note
from ...support.settings import Settings
from ..exposure import EPRV_LEVEL_2, Metadata, Rejection
from . import berv_findings as told
from .barycentric import SUN, Motion, largest_berv, tdb_from_utc
from .berv_check import Check, check_headers
from .position import Astrometry
from .stars import is_moving, is_sun


class Corrected(NamedTuple):
    """For each exposure its final metadata, or the reason why it has no correction."""

    metas: list[Metadata | Rejection]
    astrometry: Astrometry
    findings: list[Finding]


def correct_era(
    metas: Sequence[Metadata], star: Astrometry, settings: Settings, inherited: bool
) -> Corrected:
    """If `inherited`, `star.berv` has already settled which correction is used."""
    era, motion = metas[0].instrument, star.motion()
    choice = star.berv if inherited else settings.berv
    if choice == "auto" and settings.ra is not None:
        choice = "given"
    moving = any(is_moving(meta.star) for meta in metas) and choice in ("auto", "header")
    if any(is_sun(meta.star) for meta in metas):
        star, motion, moving = Astrometry(berv=star.berv), SUN, False
    metas, check = _best_reading(metas, None if moving else motion, choice == "computed")
    has_own = np.array([meta.frame == "barycentric" for meta in metas])
    known = np.isfinite(check.computed.berv)
    if choice == "computed" and not inherited and not known.any():
        raise InputError(f"--berv computed: {era} {_lack(metas[0], motion)}")
    # Without a proper motion and a parallax, ours would put back what theirs has removed.
    theirs_is_better = metas[0].berv_removes_secular and not (
        star.parallax and (star.pm_ra or star.pm_dec)
    )
    use = known.any() and (
        choice in ("computed", "given")
        or not has_own.any()
        or (choice == "auto" and check.reproduced and not theirs_is_better)
    )
    if use:
        findings = told.on_horizon(metas, check, motion, settings) + told.on_computed(metas, check)
    elif known.any():
        findings = told.on_kept(metas, check, motion, asked=choice == "header" or theirs_is_better)
    elif choice != "header" and has_own.any():
        whose = "given" if metas[0].variant == "arrays" else "headers'"
        why = "is of the solar system" if moving else _lack(metas[0], motion)
        why = f": the era {why}" * (choice != "auto" or whose != "given")
        findings = [note("berv_unchecked", f"the {whose} BERV is kept unchecked{why}.")]
    else:
        findings = []
    if motion is SUN:
        findings += told.on_sun(check, use)
    final: list[Metadata | Rejection] = []
    for meta, berv, bjd_tdb, secular in zip(metas, *check.computed[:2], check.secular, strict=True):
        if math.isfinite(berv) and (use or meta.frame != "barycentric"):
            final.append(_with_star(_with_correction(meta, berv, bjd_tdb), star, motion is not SUN))
        elif meta.frame == "barycentric":
            own = _with_correction(meta, meta.berv + secular, meta.bjd_tdb) if secular else meta
            final.append(_with_star(own, star, False))
        else:
            reason = "is of the solar system" if moving else _lack(meta, motion)
            final.append(Rejection(meta.file, f"no barycentric correction: it {reason}"))
    berv = star.berv if inherited else "computed" if use else "header"
    return Corrected(final, star._replace(berv=berv), [f._replace(era=era) for f in findings])


def _best_reading(
    metas: Sequence[Metadata], motion: Motion | None, trust_bjd: bool
) -> tuple[Sequence[Metadata], Check]:
    """Some translators to level 2 pass on a BJD in UTC as one in TDB."""
    check = check_headers(metas, motion, trust_bjd)
    if metas[0].variant == EPRV_LEVEL_2 and not check.reproduced:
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
