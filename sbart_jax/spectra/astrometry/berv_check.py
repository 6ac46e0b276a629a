"""Compare the barycentric corrections that an era's files give with computed ones."""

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
    solar_velocity,
    utc_from_bjd,
)

TOLERANCE = 1.0  # m/s. Pipelines' own corrections are good to a few tenths.
_SOLAR_TOLERANCE = 3.0  # m/s. A header fixes the Sun's position, which costs 0.35 m/s a minute.
_FARTHEST_MIDPOINT = 1800.0  # s between the flux-weighted and the geometric midpoint
_AT_GEOMETRIC_MIDPOINT = 2.0  # s. HARPS's pipeline drops the fraction of a second of the start.
_CLOUDS = 0.25  # fraction of an exposure by which its midpoint moves if half of it is dark
_CATALOGUE_EPOCHS = (1991.25, 2000.0, 2015.5, 2016.0)  # Hipparcos, J2000, Gaia DR2 and DR3
_WITHOUT_SECULAR = ("E2DS", "S1D", "S2D", "CARACAL")  # variants whose BERV never removes it


class BervCheck(NamedTuple):
    """The comparison. Arrays are (exposures,), and NaN if the position, site or time is unknown.

    Attributes:
        computed: The correction at the chosen moment.
        residuals: The given BERV minus the computed one and the pipeline's convention, in m/s.
        secular: The secular acceleration that the given BERV removes, in m/s, or 0.
        heliocentric: For a BERV that is relative to the Sun, the error from that in m/s, or 0.
        wrong: Whether the residual is beyond the tolerance.
        reproduced: Whether the astrometry reproduces most of the given BERVs.
        gap: The BERV at `jd_utc` minus that at the moment which the BJD implies, in m/s.
        delay: The first of those moments minus the second, in s.
        verdict: Where the two moments differ enough to matter, `bjd` or `midpoint` for the one
            that is wrong, or `open`. Elsewhere it is empty.
    """

    computed: Correction
    residuals: np.ndarray
    secular: np.ndarray
    heliocentric: np.ndarray
    wrong: np.ndarray
    reproduced: bool
    gap: np.ndarray
    delay: np.ndarray
    verdict: np.ndarray


class _Convention(NamedTuple):
    """What a pipeline adds to the computed BERV, in m/s for each exposure.

    `penalty` multiplies the misfit, so that an unusual convention must fit clearly better.
    """

    constant: float | np.ndarray = 0.0
    secular: float | np.ndarray = 0.0
    heliocentric: float | np.ndarray = 0.0
    penalty: float = 1.0

    @property
    def added(self) -> float | np.ndarray:
        return self.constant - self.secular + self.heliocentric


def check_headers(metas: Sequence[Metadata], motion: Motion | None, trust_bjd: bool) -> BervCheck:
    """Compare each given BERV with the computed one, at `jd_utc` and at the BJD.

    If `trust_bjd` is set, a `bjd` of unknown time scale is taken to be in TDB.
    """
    found = _at_both_moments(metas, motion, trust_bjd)
    given = np.array([meta.berv if meta.frame == "barycentric" else np.nan for meta in metas])
    residuals = given - found[:, 0]
    secular, heliocentric = np.zeros((2, len(metas)))
    if motion:
        # What a format is known to remove counts, unless its BERVs show another convention.
        secular = _secular(metas, motion, 2000.0) * [meta.berv_removes_secular for meta in metas]
    pipelines = np.array([meta.pipeline for meta in metas])
    for pipeline in set(pipelines):
        group = np.flatnonzero((pipelines == pipeline) & np.isfinite(residuals[0]))
        if motion and len(group):
            members = [metas[index] for index in group.tolist()]
            if convention := _convention(members, residuals[:, group], motion):
                residuals[:, group] -= convention.added
                secular[group], heliocentric[group] = convention.secular, convention.heliocentric
    explained = np.abs(residuals) <= _tolerance(motion)
    gap, days, _ = found[0] - found[1]
    verdict, at_bjd = _judge_moments(metas, gap, 86400 * days, explained)
    residual = np.where(at_bjd, residuals[1], residuals[0])
    return BervCheck(
        computed=Correction(*np.where(at_bjd, found[1], found[0])),
        residuals=residual,
        secular=secular,
        heliocentric=heliocentric,
        wrong=np.abs(residual) > _tolerance(motion),
        reproduced=bool(2 * explained.any(axis=0).sum() > np.isfinite(given).sum()),
        gap=gap,
        delay=86400 * days,
        verdict=verdict,
    )


def misfit(residuals: np.ndarray) -> float:
    """Return the mean size of BERV residuals in m/s, capped so that a wrong one counts little."""
    return float(np.nanmean(np.minimum(np.abs(residuals), 3 * TOLERANCE)))


def _tolerance(motion: Motion | None) -> float:
    return _SOLAR_TOLERANCE if motion is SUN else TOLERANCE


def _at_both_moments(
    metas: Sequence[Metadata], motion: Motion | None, trust_bjd: bool
) -> np.ndarray:
    """Return the `Correction` at `jd_utc` and at the BJD's moment, as (2, 3, exposures).

    If only one of the moments is known, it is used for both.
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
    """Cross-check the midpoint, the BJD and the BERV, and trust the two that agree.

    A BJD at the geometric midpoint may simply ignore the exposure meter, so it refutes nothing.

    Returns:
        `BervCheck.verdict`, and for each exposure whether the BJD's moment is used.
    """
    fraction, length = np.array([(m.meter_fraction, m.exposure_time) for m in metas]).T
    metered, far = np.isfinite(fraction), np.abs(delay) > _FARTHEST_MIDPOINT
    geometric = np.abs((fraction - 0.5) * length - delay) < _AT_GEOMETRIC_MIDPOINT
    disputed = far | (np.abs(gap) > TOLERANCE)
    verdict = np.select(
        [~disputed, explained[0] & ~explained[1], explained[1] & (far | metered & ~geometric)],
        ["", "bjd", "midpoint"],
        "open",
    )
    unlikely = np.abs(fraction - 0.5) > _CLOUDS
    return verdict, (verdict == "midpoint") | (verdict == "open") & unlikely


def _is_date(dates: np.ndarray) -> np.ndarray:
    return (dates > JULIAN_DATES[0]) & (dates < JULIAN_DATES[1])


def _convention(
    metas: Sequence[Metadata], residuals: np.ndarray, motion: Motion
) -> _Convention | None:
    """Find the convention that explains one pipeline's (2, exposures) residuals, if any does.

    Some pipelines include the constant rate of clocks. Those built on barycorrpy also remove the
    secular acceleration since their catalogue's epoch. Older programs correct to the Sun, and not
    to the barycentre. For the Sun as a target, HARPS-N does the opposite.
    """
    clock = CLOCK_RATE * SPEED_OF_LIGHT
    dates = np.array([meta.bjd for meta in metas])
    candidates = [_Convention(), _Convention(clock)]
    if motion is SUN:
        reflex = solar_reflex(dates)
        candidates += [_Convention(reflex), _Convention(clock + reflex)]
    elif not metas[0].variant.upper().startswith(_WITHOUT_SECULAR):
        if motion.parallax:
            for epoch in (metas[0].epoch, *_CATALOGUE_EPOCHS):
                candidates.append(_Convention(clock, _secular(metas, motion, epoch), penalty=2))
        # One exposure cannot tell this from any other error of a few m/s.
        if len(metas) > 2:
            error = -solar_velocity(dates, motion)
            candidates += [_Convention(each, heliocentric=error, penalty=2) for each in (0, clock)]

    def left_by(convention: _Convention) -> np.ndarray:
        return np.abs(residuals - convention.added).min(axis=0)

    best = min(candidates, key=lambda each: each.penalty * misfit(left_by(each)))
    return best if best.penalty * np.median(left_by(best)) < _tolerance(motion) else None


def _secular(metas: Sequence[Metadata], star: Motion, epoch: float) -> np.ndarray:
    """Return the secular change of the RV since a Julian year in m/s, or 0 without a parallax."""
    motion = math.hypot(star.pm_ra, star.pm_dec)
    years = np.array([2000 + (meta.bjd - 2451545) / DAYS_PER_YEAR for meta in metas])
    return (secular_acceleration(motion, star.parallax) if star.parallax else 0.0) * (years - epoch)
