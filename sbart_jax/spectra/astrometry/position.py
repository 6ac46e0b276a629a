"""Choose one position, proper motion and parallax for the star, from headers and settings."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...support.angles import degrees
from ...support.errors import InputError
from ...support.findings import Finding, note, warning
from ...support.settings import Settings
from ...support.wording import cli_flag, listing
from ..exposure import Metadata
from .barycentric import AU_PER_YEAR, RADIANS_PER_MAS, Motion
from .berv_check import TOLERANCE

_SAME_POSITION = 2.0  # arcsec, which changes the BERV by 0.3 m/s at most
_FASTEST = 1.0e6  # m/s across the line of sight: twice the Galaxy's escape speed
_WRONG_UNIT = (300, 3000)  # A ratio of about 1000 means that arcsec were given for mas.
_ORBIT = 30e3  # m/s, the Earth's orbital speed
_EPOCHS_APART = 35.0  # years, between catalogues
_POSITION_USED = "Your position was used. If it is wrong, this error is in the RVs."
_GIVEN = ("ra", "dec", "pm_ra", "pm_dec", "parallax")


class Astrometry(NamedTuple):
    """The astrometry with which an era was reduced. None means unknown.

    Attributes:
        berv: `computed`, or `header` if the files' own corrections were kept.
        ra: The right ascension in the ICRS, in degrees.
        dec: The declination in the ICRS, in degrees.
        epoch: The Julian year of that position.
        pm_ra: The proper motion in right ascension times cos(dec), in mas/yr.
        pm_dec: The proper motion in declination, in mas/yr.
        parallax: The parallax, in mas.
        rv: The star's approximate RV in m/s, which slowly changes its proper motion.
    """

    berv: str = "header"
    ra: float | None = None
    dec: float | None = None
    epoch: float = 2000.0
    pm_ra: float | None = None
    pm_dec: float | None = None
    parallax: float | None = None
    rv: float | None = None

    def motion(self) -> Motion | None:
        """Return these values with 0 for the unknown ones, or None without a position."""
        if self.ra is None or self.dec is None:
            return None
        return Motion(*(value or 0.0 for value in self[1:]))


def star_astrometry(
    metas: Sequence[Metadata], settings: Settings
) -> tuple[Astrometry, list[Finding]]:
    """Return the values that the user gave, completed by those that most headers agree on."""
    headers = Astrometry(
        pm_ra=_usual(metas, "pm_ra"),
        pm_dec=_usual(metas, "pm_dec"),
        parallax=_usual(metas, "parallax"),
        rv=settings.systemic_rv or _usual(metas, "ccf_rv") or _usual(metas, "catalogue_rv"),
    )
    given = _given(settings)
    chosen = headers._replace(**given)  # type: ignore[arg-type]
    agreed, findings = _agreed_position(metas, chosen), _wrong_units(given, headers)
    if agreed and "ra" in given:
        findings += _on_position(chosen, agreed, metas)
    elif agreed:
        chosen = chosen._replace(ra=agreed.ra, dec=agreed.dec, epoch=agreed.epoch)
    if problem := _impossible_speed(chosen):
        if given.keys() & {"parallax", "pm_ra", "pm_dec"}:
            raise InputError(f"--parallax, --pm-ra and --pm-dec: {problem}")
        chosen = chosen._replace(parallax=None)
        findings.append(
            note(
                "wrong_parallax",
                f"In the headers, {problem}",
                action="That parallax is not used, so the secular acceleration stays in the RVs.",
                advice="Give the right value with --parallax, in mas.",
            )
        )
    return chosen, findings


def _on_position(star: Astrometry, header: Metadata, metas: Sequence[Metadata]) -> list[Finding]:
    """Compare a user's position with the headers'. An offset along the motion is a wrong epoch."""
    assert star.ra is not None and star.dec is not None
    motion = complex(star.pm_ra or 0, star.pm_dec or 0) / 1e3
    east = ((star.ra - header.ra + 180) % 360 - 180) * math.cos(math.radians(star.dec))
    offset = 3600 * complex(east, star.dec - header.dec) - motion * (star.epoch - header.epoch)
    size = _ORBIT * 1e3 * RADIANS_PER_MAS * abs(offset)
    apart = f"--ra and --dec lie {abs(offset):.0f}″ from the position in the headers"
    years = offset / motion if motion else complex(math.inf)
    across = abs(years.imag * motion)
    if abs(offset) < _SAME_POSITION:
        return []
    if abs(years) < _EPOCHS_APART and across < max(_SAME_POSITION / 2, abs(offset) / 10):
        epoch = round(2 * (star.epoch + years.real)) / 2
        return [
            warning(
                "wrong_epoch",
                f"{apart}, along the proper motion. Your position seems to be for the epoch "
                f"{epoch:g}, but was used as one for {star.epoch:g}.",
                size=size,
                action=_POSITION_USED,
                explanation="The epoch in the headers may be the wrong one instead.",
                advice=f"If so, give --epoch {epoch:g}, or your catalogue's exact epoch (2016 for "
                "Gaia DR3, 2015.5 for DR2, 1991.25 for Hipparcos, 2000 for SIMBAD).",
            )
        ]
    # Headers that have a BERV are compared with the computed one, which decides.
    if size < TOLERANCE or any(meta.frame == "barycentric" for meta in metas):
        return []
    return [
        warning(
            "position_disputed",
            f"{apart}, which changes the BERV.",
            size=size,
            action=_POSITION_USED,
            advice="Check --ra and --dec against a catalogue.",
        )
    ]


def inherit(
    own: Astrometry, saved: Astrometry, settings: Settings, era: str
) -> tuple[Astrometry, list[Finding]]:
    """Keep a saved template's astrometry, so that new RVs share its zero point."""
    if saved == Astrometry(berv=saved.berv):  # The template records nothing about the star.
        chosen = own._replace(berv=saved.berv)
    elif saved.ra is None:
        chosen = saved._replace(ra=own.ra, dec=own.dec, epoch=own.epoch)
    else:
        chosen = saved
    given = _given(settings) | ({} if settings.berv == "auto" else {"berv": settings.berv})
    overruled = [
        f"{cli_flag(name)} {getattr(settings, name)} (the template has {kept or 'none'})"
        for name, value in given.items()
        if (kept := getattr(chosen, name)) != value
    ]
    if not overruled:
        return chosen, []
    return chosen, [
        note(
            "astrometry_inherited",
            f"The saved template's astrometry overrules {listing(overruled)}.",
            era=era,
            action="The template's values were used, so that old and new RVs share a zero point.",
            advice="To use your values, run all the spectra again without --template.",
        )
    ]


def _given(settings: Settings) -> dict[str, float]:
    given = {name: value for name in _GIVEN if (value := getattr(settings, name)) is not None}
    if "ra" in given:
        given |= {
            "ra": degrees(given["ra"], hours=True),
            "dec": degrees(given["dec"]),
            "epoch": settings.epoch,
        }
    return given


def _usual(metas: Sequence[Metadata], name: str) -> float | None:
    """Return the median of the known values. Observers leave 0 in fields that they skip."""
    values = [value for meta in metas if 0 < abs(value := getattr(meta, name)) < math.inf]
    return float(np.median(values)) if values else None


def _agreed_position(metas: Sequence[Metadata], star: Astrometry) -> Metadata | None:
    """Return the header whose position most others share, after moving all to one epoch."""
    placed = [meta for meta in metas if math.isfinite(meta.ra) and abs(meta.dec) <= 90]
    if not placed:
        return None
    typed, first, counts = np.unique(
        [(meta.ra, meta.dec, meta.epoch) for meta in placed],
        axis=0,
        return_index=True,
        return_counts=True,
    )
    ra, dec, epoch = typed.T
    east = 3600 * ((ra - ra[0] + 180) % 360 - 180) * np.cos(np.radians(dec))
    motion = complex(star.pm_ra or 0, star.pm_dec or 0) / 1e3
    places = east + 3600j * dec - motion * (epoch - 2000)

    def support(index: int) -> tuple[int, float]:
        apart = np.abs(places - places[index])
        return counts[apart < _SAME_POSITION].sum(), -counts @ apart

    return placed[first[max(range(len(places)), key=support)]]


def _wrong_units(given: dict[str, float], headers: Astrometry) -> list[Finding]:
    findings = []
    for name, unit in (("pm_ra", "mas/yr"), ("pm_dec", "mas/yr"), ("parallax", "mas")):
        value, usual = given.get(name), getattr(headers, name)
        if value and usual and _WRONG_UNIT[0] < abs(usual / value) < _WRONG_UNIT[1]:
            findings.append(
                warning(
                    "wrong_unit",
                    f"{cli_flag(name)} {value:g} is a thousandth of the value in the headers "
                    f"({usual:g}), so it is probably in {unit.replace('mas', 'arcsec')}.",
                    action=f"The value was used as {unit}, so the computed BERV and the secular "
                    "acceleration may be wrong, and with them the RVs.",
                    advice=f"Give {cli_flag(name)} in {unit}, probably {1e3 * value:g}.",
                )
            )
    return findings


def _impossible_speed(star: Astrometry) -> str:
    """Describe a transverse speed that no star has, or return the empty string."""
    motion = math.hypot(star.pm_ra or 0, star.pm_dec or 0)
    if not star.parallax or AU_PER_YEAR * motion / star.parallax < _FASTEST:
        return ""
    if star.parallax < 1:
        likely = f"The parallax is likely in arcsec: in mas it is {1e3 * star.parallax:g}."
    else:
        likely = "The parallax must be in mas, and the proper motion in mas/yr."
    return (
        f"a parallax of {star.parallax:g} mas at {motion:.0f} mas/yr implies an impossible "
        f"transverse speed of {AU_PER_YEAR * motion / star.parallax / 1e3:,.0f} km/s. {likely}"
    )
