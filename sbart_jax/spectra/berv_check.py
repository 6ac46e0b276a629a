"""Comparing an era's own barycentric corrections with computed ones."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.constants import DAYS_PER_YEAR, SPEED_OF_LIGHT
from .barycentric import (
    CLOCK_RATE,
    Correction,
    Motion,
    correction,
    secular_acceleration,
    utc_from_bjd,
)
from .exposure import JULIAN_DATES, Metadata
from .readers import eprv

TOLERANCE = 1.0  # m/s: pipelines' own corrections are good to a few tenths
_FARTHEST_MIDPOINT = 1800 / 86400  # days between the weighted and the plain one
_CATALOGUE_EPOCHS = (1991.25, 2000.0, 2015.5, 2016.0)  # Hipparcos, J2000, Gaia DR2 and DR3


class Check(NamedTuple):
    """The arrays are (exposures,), and NaN where the position, the site or the time is unknown.

    Attributes:
        slips: Header less computed, m/s, but for the pipeline's convention.
        secular: The secular acceleration that the header's correction removes, m/s, or 0.
        reproduced: Whether the astrometry explains most of the headers.
    """

    computed: Correction
    slips: np.ndarray
    secular: np.ndarray
    reproduced: bool


def check_headers(metas: Sequence[Metadata], motion: Motion | None, trust_bjd: bool) -> Check:
    """If `trust_bjd`, a `bjd` of unknown time scale is taken as TDB."""
    computed, implied = _compute(metas, motion, trust_bjd)
    own = np.array([meta.berv if meta.frame == "barycentric" else np.nan for meta in metas])
    differences = own - np.array([computed.berv, implied])
    convention, secular = np.zeros((2, len(metas)))
    pipelines = np.array([meta.pipeline for meta in metas])
    for pipeline in set(pipelines):
        group = np.flatnonzero((pipelines == pipeline) & np.isfinite(differences[0]))
        if motion and len(group):
            members = [metas[index] for index in group.tolist()]
            convention[group], secular[group] = _convention(members, differences[0, group], motion)
    slips = differences - convention
    explained = (np.abs(slips) <= TOLERANCE).any(axis=0)
    return Check(computed, slips[0], secular, bool(2 * explained.sum() > np.isfinite(own).sum()))


def _compute(
    metas: Sequence[Metadata], motion: Motion | None, trust_bjd: bool
) -> tuple[Correction, np.ndarray]:
    """The correction, and the BERV at the moment that the header's BJD implies.

    Some pipelines take the plain middle of the exposure, so the second also tests the astrometry.
    """
    sites = np.array([(m.longitude, m.latitude, np.nan_to_num(m.elevation)) for m in metas])
    jd_utc, bjd_tdb, bjd, own = np.array([(m.jd_utc, m.bjd_tdb, m.bjd, m.berv) for m in metas]).T
    if trust_bjd:
        bjd_tdb = np.where(np.isnan(bjd_tdb), bjd, bjd_tdb)
    found, implied = np.full((2, 3, len(metas)), np.nan)
    if motion is not None:
        placed = np.isfinite(sites).all(axis=1)
        timed, dated = placed & _is_date(jd_utc), placed & _is_date(bjd_tdb)
        found[:, timed] = correction(jd_utc[timed], sites[timed], motion)
        dates = utc_from_bjd(bjd_tdb[dated], sites[dated], motion)
        implied[:, dated] = correction(dates, sites[dated], motion)
        # The BJD serves where the shutter's time is missing, or is refuted by both BJD and BERV.
        refuted = (np.abs(found[1] - bjd_tdb) > _FARTHEST_MIDPOINT) & (
            np.abs(implied[0] - own) < np.abs(found[0] - own)
        )
        found = np.where(refuted | ~timed, implied, found)
    return Correction(*found), implied[0]


def _is_date(dates: np.ndarray) -> np.ndarray:
    return (dates > JULIAN_DATES[0]) & (dates < JULIAN_DATES[1])


def _convention(
    metas: Sequence[Metadata], differences: np.ndarray, motion: Motion
) -> tuple[np.ndarray, np.ndarray]:
    """What one pipeline adds to our correction, and how much secular acceleration that removes.

    Some include the clock's constant rate. Those built on barycorrpy, which reach us as level 2
    or as arrays, also remove the secular acceleration since their catalogue's epoch.
    """
    nothing, constant = np.zeros(len(metas)), CLOCK_RATE * SPEED_OF_LIGHT
    candidates = [(nothing, nothing), (nothing + constant, nothing)]
    if motion.parallax and metas[0].variant in (eprv.VARIANT, "arrays"):
        rate = secular_acceleration(math.hypot(motion.pm_ra, motion.pm_dec), motion.parallax)
        years = np.array([2000 + (meta.bjd - 2451545) / DAYS_PER_YEAR for meta in metas])
        removed = [rate * (years - epoch) for epoch in (metas[0].epoch, *_CATALOGUE_EPOCHS)]
        candidates += [(constant - secular, secular) for secular in removed]
    misfits = np.array([np.median(np.abs(differences - added)) for added, _ in candidates])
    misfits[2:] *= 2  # The further freedom has to earn its place.
    return candidates[int(misfits.argmin())] if misfits.min() < TOLERANCE else candidates[0]
