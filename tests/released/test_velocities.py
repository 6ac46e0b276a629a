"""velocities.json holds what commit acf2eff measured, by each method and template."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import column, simulation

import sbart_jax

RECORDED = json.loads(Path(__file__).with_name("velocities.json").read_text())

AS_RELEASED = {"tellurics": "builtin", "berv": "header", "folds": 1000}


@pytest.mark.parametrize("case", RECORDED)
def test_the_released_settings_give_the_released_velocities(case, request):
    series, template, method = case.split()
    if series == "espresso":
        spectra, options = simulation(instrument="ESPRESSO").exposures(), {}
    else:
        spectra = request.getfixturevalue("shared") / "data" / series
        options = {"parallax": 546.976} if series == "gj699" else {}
    result = sbart_jax.run(spectra, template=template, method=method, **options, **AS_RELEASED)
    # Two runs of 4,000 effective draws differ by 0.022σ. Summing the template in the pass that
    # aligns moves a zero point by up to 2 mm/s.
    within = 0.1 * column(result, "rv_err") if method in ("nuts", "vi") else 2e-3
    for name, expected in RECORDED[case].items():
        np.testing.assert_array_less(np.abs(column(result, name) - expected), within)
