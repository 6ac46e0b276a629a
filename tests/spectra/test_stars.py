from dataclasses import replace

import pytest

from sbart_jax.spectra.astrometry.stars import group_by_star
from sbart_jax.spectra.exposure import Metadata


def groups(*seen):
    metas = [Metadata(star=name, ra=100.0, dec=-30 + arcsec / 3600) for name, arcsec in seen]
    return sorted(star.members for star in group_by_star(metas))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("WASP-94", "WASP-94B"), ("wasp-94", "wasp-94b"), ("alf Cen A", "alf Cen B"),
        ("alfCenA", "alpha Cen B"), ("alf Cen", "ALFCENB"), ("GJ559A", "alf Cen B"),
        ("GJ667A", "Gl 667 C"), ("LTT1445A", "LTT1445C"), ("XO-2N", "XO-2S"),
        ("zet1 Ret", "zet02 Ret"), ("HD128620", "HD128621"), ("TIC 1001", "TIC 1002"),
    ],
)  # fmt: skip
def test_close_pairs_are_two_stars(first, second):
    assert groups((first, 0), (second, 5), (first, 0)) == [[0, 2], [1]]


@pytest.mark.parametrize(
    ("first", "second", "arcsec"),
    [
        ("WASP-94", "WASP-94A", 5), ("WASP-94", "TYC 7466-1400-1", 5), ("Proxima", "alf Cen C", 3),
        ("HD189733", "HD189733b", 0.5), ("Barnard", "Barnards", 0), ("GJ667C", "HD156384C", 1),
        ("tauCet1", "tauCet2", 0),
    ],
)  # fmt: skip
def test_one_star_under_two_names_stays_one(first, second, arcsec):
    assert groups((first, 0), (second, arcsec)) == [[0, 1]]


def test_a_third_name_joins_the_nearer_component():
    seen = [("2MASS J20", 4.8)] * 3 + [("WASP-94", 0), ("WASP-94B", 5)]
    assert groups(*seen) == [[0, 1, 2, 4], [3]]


def test_star_parts_a_pair(exposures, catalog_of):
    names = ["WASP-94", "WASP-94B"] * 3
    pair = [replace(e, star=name) for e, name in zip(exposures, names, strict=True)]
    for name in names[:2]:
        assert [s.meta.star for s in catalog_of(pair, star=name).sources] == [name] * 3
