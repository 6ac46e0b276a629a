"""Counts and lists read as correct English."""

from sbart_jax.support.wording import inflect, listing, plural, these


def test_nouns_and_verbs_agree_with_the_count():
    assert [plural(n, "file") for n in (0, 1, 2)] == ["0 files", "1 file", "2 files"]
    assert plural(1, "spectrum has", "spectra have") == "1 spectrum has"
    assert inflect(2, "Its RV", "Their RVs") == "Their RVs"
    assert (these(1), these(2, "file")) == ("this exposure", "these files")


def test_lists_of_any_length():
    assert [listing("abc"[:n]) for n in range(4)] == ["", "a", "a and b", "a, b and c"]
    assert listing("ab", "or") == "a or b"
    assert listing(range(7), most=2) == "0, 1 and 5 more"
