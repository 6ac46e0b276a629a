import numpy as np
import pytest
from diagnostics.made_up import Star, flagged, series

import sbart_jax
from sbart_jax.diagnostics.binary import on_binary
from sbart_jax.spectra.pixels import to_pixels
from sbart_jax.support.findings import subjects

STAR, SWING = Star(), 40e3 * np.cos(1.1 * np.arange(8))


def examined(spectrum, snr=50):
    exposures = series(spectrum, count=8, snr=snr)
    return on_binary("X", subjects(exposures), list(map(to_pixels, exposures)))


@pytest.mark.parametrize("fraction", [1.0, 0.3])
def test_two_stars_are_found_with_their_distance(fraction):
    (finding,) = examined(lambda w, i: STAR(w, SWING[i]) + fraction * STAR(w, -SWING[i]))
    assert (finding.kind, len(finding.exposures)) == ("double_lined", 8)
    assert " to 80 km/s apart" in finding.explanation


@pytest.mark.parametrize("snr", [1.5, 2, 200])
def test_one_star_on_an_orbit_or_with_doublets_is_no_binary(snr):
    assert not examined(lambda w, i: STAR(w, SWING[i]), snr)
    assert not examined(lambda w, i: STAR(w, SWING[i]) * STAR(w, SWING[i] + 30e3), snr)


def test_ru_cancri_is_named_a_binary_and_nothing_else(shared):
    result = sbart_jax.run(shared / "data/ru_cnc/exposures.csv")
    assert flagged(result)["double_lined"] == list(range(8))
    assert flagged(result).keys() <= {"double_lined", "at_bound"}
    verdict = " ".join(result.verdict)
    assert verdict.startswith("Verdict: 8 of 8 exposures have a warning.")
    assert "double-lined binary" in verdict
    assert "two stars under one name" not in verdict
    assert "--window" not in verdict
