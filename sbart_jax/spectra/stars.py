"""Telling which exposures are of one star."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .exposure import Metadata

_SAME_PLACE = 10.0  # arcsec, between exposures with different names
_SAME_NAME = 900.0  # arcsec, between exposures with the same name
_EPOCH_SPAN = 35.0  # years over which observers' catalogue epochs differ
_MOVING = {"sun", "moon", "vesta", "ceres", "iris", "juno", "europa", "ganymede"}


def canonical_name(name: str) -> str:
    """One spelling for `Gl699`, `GJ 699` and `gj-0699`."""
    name = re.sub(r"[\W_]", "", name.casefold())
    name = re.sub(r"^(gliese|gl)(?=\d)", "gj", name)
    return re.sub(r"^([a-z]+)0+(?=\d)", r"\1", name)


def is_moving(name: str) -> bool:
    """Whether a target is of the solar system, and so has no fixed position."""
    return canonical_name(name) in _MOVING


def are_distinct(first: str, second: str) -> bool:
    """Two entries of one catalogue, or two components of a binary."""
    catalogued = [re.fullmatch(r"(hd|hip|gj|hr|toi|lhs)(\d+)([a-d]?)", n) for n in (first, second)]
    a, b = catalogued
    if a and b and a[1] == b[1]:
        return a[2] != b[2] or (a[3] or "a") != (b[3] or "a")
    return first[:-1] == second[:-1] and {first[-1], second[-1]} == {"a", "b"}


@dataclass
class Star:
    """A star's most used name, all its canonical names, and the indices of its exposures."""

    name: str
    aliases: set[str]
    members: list[int]


def group_by_star(metas: Sequence[Metadata]) -> list[Star]:
    """Group by name, position and proper motion. The most observed star comes first."""
    sightings = defaultdict(list)
    for index, meta in enumerate(metas):
        sightings[canonical_name(meta.star), f"{meta.ra:.3f} {meta.dec:.3f}"].append(index)
    stars: list[Star] = []
    places = np.full((len(sightings), 4), np.nan)
    by_name: dict[str, list[int]] = defaultdict(list)
    # Nameless exposures join last, so that they never bridge two stars.
    for (name, _), members in sorted(sightings.items(), key=lambda s: (not s[0][0], -len(s[1]))):
        meta = metas[members[0]]
        distance = _distance(meta, places[: len(stars)])
        namesakes = [i for i in by_name[name] if name in _MOVING or not distance[i] > _SAME_NAME]
        neighbours = [
            int(i)
            for i in sorted(np.flatnonzero(distance < _SAME_PLACE), key=distance.__getitem__)
            if not (name and any(are_distinct(name, alias) for alias in stars[i].aliases))
        ]
        anonymous = not name and math.isnan(meta.ra) and len(stars) == 1
        candidates = (namesakes if name else []) + neighbours + ([0] if anonymous else [])
        if not candidates:
            candidates = [len(stars)]
            stars.append(Star("", set(), []))
        chosen = candidates[0]
        if np.isnan(places[chosen, 0]):
            places[chosen] = meta.ra, meta.dec, *np.nan_to_num([meta.pm_ra, meta.pm_dec])
        stars[chosen].members += members
        if name:
            stars[chosen].aliases.add(name)
            by_name[name].append(chosen)
    for star in stars:
        star.members.sort()
        names = Counter(metas[i].star for i in star.members if metas[i].star)
        first = metas[star.members[0]]
        unnamed = "unnamed" if math.isnan(first.ra) else f"J{first.ra:.3f}{first.dec:+.3f}"
        star.name = names.most_common(1)[0][0] if names else unnamed
    return sorted(stars, key=lambda star: -len(star.members))


def _distance(meta: Metadata, places: np.ndarray) -> np.ndarray:
    """Arcsec from the track that each known star's proper motion draws on the sky."""
    east = ((meta.ra - places[:, 0] + 180) % 360 - 180) * math.cos(math.radians(meta.dec))
    offset = 3600 * np.stack([east, meta.dec - places[:, 1]])
    own = np.nan_to_num([[meta.pm_ra], [meta.pm_dec]])
    motion = np.where(places[:, 2:].any(axis=1), places[:, 2:].T, own) / 1e3
    years = (offset * motion).sum(axis=0) / np.maximum((motion**2).sum(axis=0), 1e-12)
    return np.hypot(*(offset - np.clip(years, -_EPOCH_SPAN, _EPOCH_SPAN) * motion))
