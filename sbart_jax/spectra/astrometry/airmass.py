"""Check the listed airmasses against those that the times, the site and the position imply.

A wrong clock, longitude or right ascension makes the BERV wrong by tens of m/s or more. The airmass
depends on the same values, and is recorded by the telescope, so it is an independent check.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...support.findings import Finding, Subject, warning
from ...support.wording import listing, plural
from ..exposure import Metadata
from .barycentric import Motion, correction
from .stars import is_moving

# The listed airmass may be that of the start, the middle or the end of the exposure.
_ASSUMED_EXPOSURE = 1200.0  # s
# In cos z. This is 0.7° at an airmass of 1.4, and covers refraction and the Earth's curvature.
_TOLERANCE = 0.009
_CLOCK_ERRORS = np.arange(-24, 25) / 2  # hours: the time zones, and half a day for a Julian date
_MOST_EXPOSURES = 30  # that are used to test each possible cause


class _Geometry(NamedTuple):
    """The inputs of `correction`: (exposures,) dates in UTC, (exposures, 3) sites, and the star."""

    jd_utc: np.ndarray
    sites: np.ndarray
    star: Motion


def check_airmasses(metas: Sequence[Metadata], star: Motion | None) -> list[Finding]:
    """Warn if an era's airmasses contradict its times, and name the mistakes that would fit."""
    metas = [
        m for m in metas if m.airmass >= 1 and np.isfinite(m.jd_utc + m.longitude + m.latitude)
    ]
    # One airmass for all exposures is a placeholder.
    if star is None or len({meta.airmass for meta in metas}) < min(len(metas), 2) or not metas:
        return []
    if any(is_moving(meta.star) for meta in metas):
        return []
    geometry = _geometry(metas, star)
    wrong = _contradicts(metas, geometry)
    if not wrong.any():
        return []
    suspects = [metas[index] for index in np.flatnonzero(wrong)]
    # Near the meridian a wrong clock hardly changes the airmass, so all exposures may share it.
    causes, size = _likely_causes(metas, star)
    affected = metas if causes else suspects
    if not causes:
        causes, size = _likely_causes(suspects, star, clock_only=True)
    advice = "Check jd_utc, longitude, latitude, ra and dec, and then the airmasses themselves."
    if causes:
        advice = (
            f"The airmasses fit if {listing(causes, 'or if')}. Correct the input, and run again "
            "before you use these RVs."
        )
    altitudes = correction(*_geometry(affected, star)).altitude
    return [
        warning(
            "airmass_mismatch",
            f"In {len(suspects)} of {plural(len(metas), 'exposure')}, the listed airmass does not "
            "fit the time, the site and the star's position. If one of those is wrong, so is the "
            "BERV.",
            era=metas[0].instrument,
            exposures=tuple(
                Subject(meta.file, meta.bjd, _detail(meta.airmass, altitude))
                for meta, altitude in zip(affected, altitudes, strict=True)
            ),
            size=size,
            action="The values were used as given, so any such error is still in the RVs.",
            advice=advice,
        )
    ]


def _detail(airmass: float, altitude: float) -> str:
    computed = f"{1 / np.sin(np.radians(altitude)):.2f}" if altitude > 0 else "below the horizon"
    return f"airmass {airmass:.2f}, computed {computed}"


def _geometry(metas: Sequence[Metadata], star: Motion) -> _Geometry:
    sites = [(meta.longitude, meta.latitude, np.nan_to_num(meta.elevation)) for meta in metas]
    return _Geometry(np.array([meta.jd_utc for meta in metas]), np.array(sites), star)


def _contradicts(metas: Sequence[Metadata], geometry: _Geometry) -> np.ndarray:
    """Return for each exposure whether the star never had the listed airmass during it."""
    airmass, length = np.array([(meta.airmass, meta.exposure_time) for meta in metas]).T
    length = np.nan_to_num(length, nan=_ASSUMED_EXPOSURE) / 86400
    cosines = []
    for fraction in (-0.5, 0, 0.5):
        moment = geometry._replace(jd_utc=geometry.jd_utc + fraction * length)
        cosines.append(np.sin(np.radians(correction(*moment).altitude)))
    # Some telescopes round the airmass to one decimal.
    rounding = 0.05 if np.allclose(airmass, airmass.round(1), rtol=0, atol=1e-6) else 0.005
    too_high = 1 / (airmass - rounding) < np.min(cosines, axis=0) - _TOLERANCE
    too_low = 1 / (airmass + rounding) > np.max(cosines, axis=0) + _TOLERANCE
    return too_high | too_low


def _likely_causes(
    metas: Sequence[Metadata], star: Motion, clock_only: bool = False
) -> tuple[list[str], float]:
    """Return the mistakes that explain all these airmasses, and the first one's effect in m/s.

    The effect is the rms change of the BERV. For a mistake in the whole series, its mean is only
    a zero point, and is left out.
    """
    metas = metas[:: -(-len(metas) // _MOST_EXPOSURES)]
    given = _geometry(metas, star)
    candidates = [] if clock_only else list(_other_mistakes(given))
    clocks = [
        (hours, given._replace(jd_utc=given.jd_utc + hours / 24))
        # Whole hours are likelier than half hours, and small errors than large ones.
        for hours in sorted(_CLOCK_ERRORS, key=lambda hours: (hours % 1, abs(hours)))
    ]
    fitting = [(words, each) for words, each in candidates if not _contradicts(metas, each).any()]
    for hours, shifted in clocks:
        if not _contradicts(metas, shifted).any():
            words = f"the times in UTC are {abs(hours):g} h {'later' if hours > 0 else 'earlier'}"
            remedy = f"{'add' if hours > 0 else 'subtract'} {abs(hours):g} h"
            words += f" than listed (a time zone or a wrong clock: {remedy})"
            fitting.append((words, shifted))
            break
    if not fitting:
        return [], np.nan
    change = correction(*fitting[0][1]).berv - correction(*given).berv
    if not clock_only and len(change) > 1:
        change -= change.mean()
    return [words for words, _ in fitting], float(np.sqrt(np.mean(change**2)))


def _other_mistakes(given: _Geometry) -> Iterator[tuple[str, _Geometry]]:
    """Yield the common mistakes in a site or a position, each with the corrected values."""
    star, sites = given.star, given.sites
    if 0 <= star.ra < 24:
        in_degrees = star._replace(ra=15 * star.ra)
        yield (
            f"ra is in hours (in degrees it is {in_degrees.ra:.5f})",
            given._replace(star=in_degrees),
        )
    yield (
        "the longitude has the opposite sign (east is positive)",
        given._replace(sites=sites * [-1, 1, 1]),
    )
    yield "the latitude has the opposite sign", given._replace(sites=sites * [1, -1, 1])
    yield "dec has the opposite sign", given._replace(star=star._replace(dec=-star.dec))
    if (np.abs(sites[:, 0]) <= 90).all():
        yield "longitude and latitude are swapped", given._replace(sites=sites[:, [1, 0, 2]])
