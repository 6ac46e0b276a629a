"""The warning that recommends `--binary`."""

import re

import numpy as np
import pytest
from diagnostics.made_up import Star, flagged, run

import sbart_jax

STAR, SWING = Star(), 40e3 * np.cos(1.1 * np.arange(8))


def recommendations(result):
    rows = result.findings[["--binary" in advice for advice in result.findings["advice"]]]
    return {(row["finding"], row["kind"]) for row in rows}


@pytest.mark.parametrize("fraction", [1.0, 0.03])
def test_two_stars_are_found_with_their_distance(fraction):
    result = run(lambda w, i: STAR(w, SWING[i]) + fraction * STAR(w, -SWING[i]), count=8)
    assert [kind for _, kind in recommendations(result)] == ["double_lined"]
    depth = re.search(r"about ([\d.]+)% as deep", " ".join(result.notices))
    assert float(depth[1]) == pytest.approx(100 * fraction, rel=0.2)
    assert "up to 80.0 km/s away" in " ".join(result.notices)


@pytest.mark.parametrize("snr", [2, 200])
def test_one_star_on_an_orbit_with_doublets_is_no_binary(snr):
    result = run(lambda w, i: STAR(w, SWING[i]) * STAR(w, SWING[i] + 30e3), count=8, snr=snr)
    assert not recommendations(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        "ru_cnc/exposures.csv",
        pytest.param("kic6778289/exposures.csv", marks=pytest.mark.slow),
        pytest.param("kic4285087/exposures.csv", marks=pytest.mark.slow),
        pytest.param("kic8430105", marks=pytest.mark.slow),
    ],
)
def test_every_real_binary_gets_one_warning_and_no_wrong_advice(shared, path):
    result = sbart_jax.run(shared / "data" / path)
    # A companion that is too faint for the quick search shows in one template's residuals.
    ((_, kind),) = recommendations(result)
    assert flagged(result)[kind] == list(range(len(result.table)))
    verdict = " ".join(result.verdict)
    assert "two stars under one name" not in verdict
    assert "--window" not in verdict
