"""Comparing an era's own barycentric corrections with computed ones."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...support.constants import DAYS_PER_YEAR, SPEED_OF_LIGHT
from ..exposure import JULIAN_DATES, Metadata
from .barycentric import (
    CLOCK_RATE,
    SUN,
    Correction,
    Motion,
    correction,
    secular_acceleration,
    solar_reflex,
    utc_from_bjd,
)

TOLERANCE = 1.0  # m/s: pipelines' own corrections are good to a few tenths
_SOLAR_TOLERANCE = 3.0  # m/s: a header's Sun stands still, though it moves by 0.35 m/s a minute
_FARTHEST_MIDPOINT = 1800.0  # s between the weighted and the plain one
_PLAIN_MIDDLE = 2.0  # s: HARPS's pipeline drops the fraction of a second of the start
_CLOUDS = 0.25  # of an exposure: how far its midpoint moves if half of it is dark
_CATALOGUE_EPOCHS = (1991.25, 2000.0, 2015.5, 2016.0)  # Hipparcos, J2000, Gaia DR2 and DR3
_WITHOUT_SECULAR = ("E2DS", "S1D", "S2D", "CARACAL")  # variants whose BERV never removes it


class Check(NamedTuple):
    """The arrays are (exposures,), and NaN where the position, the site or the time is unknown.

    Attributes:
        slips: Header less computed, m/s, but for the pipeline's convention.
        secular: The secular acceleration that the header's correction removes, m/s, or 0.
        wrong: Whether a header is off at the moment chosen.
        reproduced: Whether the astrometry explains most of the headers.
        gap: The correction at `jd_utc` less that at the moment which the BJD implies, m/s.
        delay: The first of those moments less the second, s.
        verdict: Where the two matter and differ: `bjd` or `midpoint` for the one that is wrong,
            or `open`. Elsewhere empty.
    """

    computed: Correction
    slips: np.ndarray
    secular: np.ndarray
    wrong: np.ndarray
    reproduced: bool
    gap: np.ndarray
    delay: np.ndarray
    verdict: np.ndarray


def check_headers(metas: Sequence[Metadata], motion: Motion | None, trust_bjd: bool) -> Check:
    """If `trust_bjd`, a `bjd` of unknown time scale is taken as TDB."""
    found = _at_both_moments(metas, motion, trust_bjd)
    own = np.array([meta.berv if meta.frame == "barycentric" else np.nan for meta in metas])
    slips, secular = own - found[:, 0], np.zeros(len(metas))
    if motion:  # What a format is known to remove counts, unless its BERVs show a convention.
        secular = _secular(metas, motion, 2000.0) * [meta.berv_removes_secular for meta in metas]
    pipelines = np.array([meta.pipeline for meta in metas])
    for pipeline in set(pipelines):
        group = np.flatnonzero((pipelines == pipeline) & np.isfinite(slips[0]))
        if motion and len(group):
            members = [metas[index] for index in group.tolist()]
            if convention := _convention(members, slips[:, group], motion):
                slips[:, group] -= convention[0]
                secular[group] = convention[1]
    explained = np.abs(slips) <= _tolerance(motion)
    gap, days, _ = found[0] - found[1]
    verdict, at_bjd = _judge_moments(metas, gap, 86400 * days, explained)
    slip = np.where(at_bjd, slips[1], slips[0])
    return Check(
        Correction(*np.where(at_bjd, found[1], found[0])), slip, secular,
        np.abs(slip) > _tolerance(motion),
        bool(2 * explained.any(axis=0).sum() > np.isfinite(own).sum()),
        gap, 86400 * days, verdict,
    )  # fmt: skip


def _tolerance(motion: Motion | None) -> float:
    return _SOLAR_TOLERANCE if motion is SUN else TOLERANCE


def _at_both_moments(
    metas: Sequence[Metadata], motion: Motion | None, trust_bjd: bool
) -> np.ndarray:
    """(2, 3, exposures): the `Correction` at `jd_utc`, and at the moment that the BJD implies.

    Where only one is known, it stands for both.
    """
    sites = np.array([(m.longitude, m.latitude, np.nan_to_num(m.elevation)) for m in metas])
    jd_utc, bjd_tdb, bjd = np.array([(m.jd_utc, m.bjd_tdb, m.bjd) for m in metas]).T
    if trust_bjd:
        bjd_tdb = np.where(np.isnan(bjd_tdb) & ~_is_date(jd_utc), bjd, bjd_tdb)
    found = np.full((2, 3, len(metas)), np.nan)
    if motion is not None:
        placed = np.isfinite(sites).all(axis=1)
        timed, dated = placed & _is_date(jd_utc), placed & _is_date(bjd_tdb)
        found[0][:, timed] = correction(jd_utc[timed], sites[timed], motion)
        dates = utc_from_bjd(bjd_tdb[dated], sites[dated], motion)
        found[1][:, dated] = correction(dates, sites[dated], motion)
    return np.where(np.isnan(found), found[::-1], found)


def _judge_moments(
    metas: Sequence[Metadata], gap: np.ndarray, delay: np.ndarray, explained: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Check.verdict`, and where the BJD's moment is taken. The header's BERV is the third witness.

    A BJD at the plain middle may just ignore the exposure meter, and then it refutes nothing.
    """
    fraction, length = np.array([(m.meter_fraction, m.exposure_time) for m in metas]).T
    metered, far = np.isfinite(fraction), np.abs(delay) > _FARTHEST_MIDPOINT
    plain = np.abs((fraction - 0.5) * length - delay) < _PLAIN_MIDDLE
    disputed = far | (np.abs(gap) > TOLERANCE)
    verdict = np.select(
        [~disputed, explained[0] & ~explained[1], explained[1] & (far | metered & ~plain)],
        ["", "bjd", "midpoint"],
        "open",
    )
    unlikely = np.abs(fraction - 0.5) > _CLOUDS
    return verdict, (verdict == "midpoint") | (verdict == "open") & unlikely


def _is_date(dates: np.ndarray) -> np.ndarray:
    return (dates > JULIAN_DATES[0]) & (dates < JULIAN_DATES[1])


def _convention(
    metas: Sequence[Metadata], differences: np.ndarray, motion: Motion
) -> tuple[np.ndarray, np.ndarray] | None:
    """What one pipeline adds to our correction, and how much secular acceleration that removes.

    Some include the clock's constant rate. Those built on barycorrpy also remove the secular
    acceleration since their catalogue's epoch. For the Sun, HARPS-N's is towards the barycentre.
    `differences` is (2, exposures), for both moments. None if no convention fits.
    """
    nothing, constant = np.zeros(len(metas)), CLOCK_RATE * SPEED_OF_LIGHT
    candidates = [(nothing, nothing), (nothing + constant, nothing)]
    if motion.parallax and not metas[0].variant.upper().startswith(_WITHOUT_SECULAR):
        removed = [_secular(metas, motion, epoch) for epoch in (metas[0].epoch, *_CATALOGUE_EPOCHS)]
        candidates += [(constant - secular, secular) for secular in removed]
    if motion is SUN:
        reflex = solar_reflex(np.array([meta.bjd for meta in metas]))
        candidates += [(added + reflex, nothing) for added, _ in candidates]
    misfits = np.array([np.median(np.abs(differences - c[0]).min(axis=0)) for c in candidates])
    misfits[2:] *= 1 if motion is SUN else 2  # The further freedom has to earn its place.
    return candidates[int(misfits.argmin())] if misfits.min() < _tolerance(motion) else None


def _secular(metas: Sequence[Metadata], star: Motion, epoch: float) -> np.ndarray:
    """m/s gained since a Julian year; 0 without a parallax."""
    motion = math.hypot(star.pm_ra, star.pm_dec)
    years = np.array([2000 + (meta.bjd - 2451545) / DAYS_PER_YEAR for meta in metas])
    return (secular_acceleration(motion, star.parallax) if star.parallax else 0.0) * (years - epoch)
