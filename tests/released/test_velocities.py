"""Each release's file holds what it measured. Run by a release, this script prints that file."""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import sbart_jax

# The settings that were a release's defaults, and are no longer.
RELEASES = {
    "acf2eff": {"tellurics": "builtin", "berv": "header", "folds": 1000},
    "7608071": {},
    "cb1466f": {},
}
# Series, template, method, and extra parameters.
CASES_OF_A_NEW_RELEASE = [
    *(f"gj699 smooth {method}" for method in ("laplace", "classical", "nuts", "vi")),
    "gj699 mean laplace",
    "gj699 smooth laplace jitter chromatic",
    "hd189733 smooth laplace",
    "lhs3154 smooth laplace",
]


@cache
def measured(case, shared, **options):
    """Cached, because releases that had the same defaults need only one reduction."""
    series, template, method, *extras = case.split()
    if series == "espresso":
        spectra = sbart_jax.Simulation(
            instrument="ESPRESSO", orders=6, epochs=6, snr=150, amplitude=20, star="Gl699"
        ).exposures()
    else:
        spectra = shared / "data" / series
    options |= dict.fromkeys(extras, True) | ({"parallax": 546.976} if series == "gj699" else {})
    table = sbart_jax.run(spectra, template=template, method=method, **options).table
    names = {"rv", "rv_err", "berv", "moon_err"} & {*table.colnames}
    return {name: np.array(table[name]) for name in sorted(names)}


def pinned():
    for release in RELEASES:
        path = Path(__file__).with_name(f"{release}.json")
        for case, columns in json.loads(path.read_text()).items():
            yield pytest.param(release, case, columns, id=f"{release} {case}")


@pytest.mark.slow
@pytest.mark.parametrize(("release", "case", "expected"), list(pinned()))
def test_the_released_settings_give_the_released_velocities(release, case, expected, request):
    shared = None if case.startswith("espresso") else request.getfixturevalue("shared")
    found = dict(measured(case, shared, **RELEASES[release]))
    if "moon_err" not in expected:
        # Those errors left out moonlight, and HD 189733 was taken 52° from the full Moon.
        assert case.startswith("hd189733") or not found["moon_err"].any()
        found["rv_err"] = np.sqrt(found["rv_err"] ** 2 - found["moon_err"] ** 2)
    if {"nuts", "vi"} & {*case.split()}:
        within = 0.1 * found["rv_err"]  # Two runs of 4,000 effective draws differ by 0.022σ.
    elif release == "acf2eff":
        within = 2e-3  # Summing the template in the pass that aligns moves a zero point so far.
    else:
        within = 0.02 * found["rv_err"]  # The atmosphere's fit stops at a tolerance.
    if "berv" in expected:
        # 7608071 put HARPS's midpoints of 2007 up to 11 s early, at 0.033 m/s of BERV a second.
        corrected = found["berv"] - expected["berv"]
        was_early = release == "7608071" and case.startswith(("gj699", "hd189733"))
        assert np.abs(corrected).max() < (0.36 if was_early else 1e-3)
        found |= {name: found[name] - corrected for name in ("rv", "berv")}
    for name, values in expected.items():
        np.testing.assert_array_less(np.abs(found[name] - values), within)


if __name__ == "__main__":
    lines = []
    for case in CASES_OF_A_NEW_RELEASE:
        found = measured(case, Path(sys.argv[1]))
        lines.append(f'"{case}": {json.dumps({k: v.round(6).tolist() for k, v in found.items()})}')
    print("{\n" + ",\n".join(lines) + "\n}")
