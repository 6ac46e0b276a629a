"""Group exposures by star, from their target names and positions."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..exposure import Metadata

_SAME_PLACE = 10.0  # arcsec, between exposures with different names
_SAME_NAME = 900.0  # arcsec, between exposures with the same name
_EPOCH_SPAN = 35.0  # years over which observers' catalogue epochs differ
_SAME_ENTRY = 2.0  # arcsec, within which a small b is a planet's letter, not a companion's
_CATALOGUED = re.compile(r"(hd|hip|gj|hr|toi|lhs|tic)(\d+)[a-d]?")
_NUMBERED = re.compile(r"([^\W\d]{1,7})0?([1-9])([a-z]{3,})")  # zet1 Ret
_LETTERS = ("abcd", "ns", "ew")
_MOVING = {"sun", "moon", "vesta", "ceres", "iris", "juno", "europa", "ganymede"}

# Solar feeds name their target after the Sun, its spectrum, or their telescope.
_SUN = re.compile(
    r"(the)?(sun|sol|solar|helios|socal)(spectrum|spectra|light|feed|telescope|helios)?"
)


def canonical_name(name: str) -> str:
    """Return one spelling for names such as `Gl699`, `GJ 699` and `gj-0699`."""
    name = re.sub(r"[\W_]", "", name.casefold())
    name = "sun" if _SUN.fullmatch(name) else name
    name = re.sub(r"^(gliese|gl)(?=\d)", "gj", name)
    return re.sub(r"^([a-z]+)0+(?=\d)", r"\1", name)


def is_sun(name: str) -> bool:
    """Return whether a target name means the Sun."""
    return canonical_name(name) == "sun"


def is_moving(name: str) -> bool:
    """Return whether a target is in the solar system, and so has no fixed position."""
    return canonical_name(name) in _MOVING


def are_distinct(first: str, second: str) -> bool:
    """Return whether canonical names are two entries of a catalogue, or two stars of a system."""
    a, b = (_CATALOGUED.fullmatch(name) for name in (first, second))
    if a and b and a[1] == b[1] and a[2] != b[2]:
        return True
    a, b = (_NUMBERED.fullmatch(name) for name in (first, second))
    if a and b and (a[1], a[3]) == (b[1], b[3]):
        return a[2] != b[2]
    shorter, longer = sorted((first, second), key=len)
    if shorter == longer[:-1]:  # A name without a letter is the primary's.
        return longer[-1] in "bcd"
    letters = {first[-1:], second[-1:]}
    is_pair = len(letters) == 2 and any(letters.issubset(each) for each in _LETTERS)
    return first[:-1] == second[:-1] and is_pair


def _component(name: str) -> str:
    """Return the capital that ends a name such as `alf Cen B` or `GJ559B`, or ""."""
    found = re.search(r"[^A-Z]([A-D])$", name.strip())
    return found[1] if found else ""


def _may_be_planet(name: str) -> bool:
    """Recognise a name such as `WASP-76b`, which observers of a transit often give the star."""
    return bool(re.search(r"\d[ _-]?[b-d]$", name.strip()))


@dataclass
class Star:
    """A star's most used name, all its canonical names, and the indices of its exposures."""

    name: str
    aliases: set[str]
    members: list[int]


def group_by_star(metas: Sequence[Metadata]) -> list[Star]:
    """Group exposures by name, position and proper motion, with the most observed star first."""
    sightings = defaultdict(list)
    for index, meta in enumerate(metas):
        sightings[canonical_name(meta.star), f"{meta.ra:.3f} {meta.dec:.3f}"].append(index)
    stars: list[Star] = []
    places = np.full((len(sightings), 4), np.nan)
    by_name: dict[str, list[int]] = defaultdict(list)
    raw_names: list[set[str]] = []
    paired = _of_pairs({name for name, _ in sightings})
    # A pair's components come first and nameless exposures last, so that none joins the two.
    for (name, _), members in sorted(
        sightings.items(), key=lambda s: (not s[0][0], s[0][0] not in paired, -len(s[1]))
    ):
        meta = metas[members[0]]
        distance = _distance(meta, places[: len(stars)])
        namesakes = [i for i in by_name[name] if name in _MOVING or not distance[i] > _SAME_NAME]
        neighbours = [
            int(i)
            for i in sorted(np.flatnonzero(distance < _SAME_PLACE), key=distance.__getitem__)
            if not (name and any(_are_two(meta.star, other, distance[i]) for other in raw_names[i]))
        ]
        anonymous = not name and math.isnan(meta.ra) and len(stars) == 1
        candidates = (namesakes if name else []) + neighbours + ([0] if anonymous else [])
        if not candidates:
            candidates = [len(stars)]
            stars.append(Star("", set(), []))
            raw_names.append(set())
        chosen = candidates[0]
        if np.isnan(places[chosen, 0]):
            places[chosen] = meta.ra, meta.dec, *np.nan_to_num([meta.pm_ra, meta.pm_dec])
        stars[chosen].members += members
        if name:
            stars[chosen].aliases.add(name)
            raw_names[chosen].add(meta.star)
            by_name[name].append(chosen)
    for star in stars:
        star.members.sort()
        names = Counter(metas[i].star for i in star.members if metas[i].star)
        first = metas[star.members[0]]
        unnamed = "unnamed" if math.isnan(first.ra) else f"J{first.ra:.3f}{first.dec:+.3f}"
        star.name = names.most_common(1)[0][0] if names else unnamed
    return sorted(stars, key=lambda star: -len(star.members))


def _of_pairs(names: set[str]) -> set[str]:
    """Return the canonical names that differ from another in a component's letter."""
    by_stem = defaultdict(set)
    for name in filter(None, names):
        by_stem[name].add(name)
        by_stem[name[:-1]].add(name)
    return {a for kin in by_stem.values() for a in kin for b in kin if are_distinct(a, b)}


def _are_two(first: str, second: str, arcsec: float) -> bool:
    """Return whether the names of close neighbours, as they were typed, mean two stars."""
    if arcsec < _SAME_ENTRY:
        first, second = (n.strip()[:-1] if _may_be_planet(n) else n for n in (first, second))
    components = {_component(first), _component(second)} - {""}
    return len(components) == 2 or are_distinct(canonical_name(first), canonical_name(second))


def _distance(meta: Metadata, places: np.ndarray) -> np.ndarray:
    """Return the distance in arcsec from the track of each known star's proper motion."""
    east = ((meta.ra - places[:, 0] + 180) % 360 - 180) * math.cos(math.radians(meta.dec))
    offset = 3600 * np.stack([east, meta.dec - places[:, 1]])
    own = np.nan_to_num([[meta.pm_ra], [meta.pm_dec]])
    motion = np.where(places[:, 2:].any(axis=1), places[:, 2:].T, own) / 1e3
    years = (offset * motion).sum(axis=0) / np.maximum((motion**2).sum(axis=0), 1e-12)
    return np.hypot(*(offset - np.clip(years, -_EPOCH_SPAN, _EPOCH_SPAN) * motion))
