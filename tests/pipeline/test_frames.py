"""Slips of the medium and the frame, made in real spectra."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import C

from sbart_jax import Settings
from sbart_jax.pipeline.era import make_era
from sbart_jax.pipeline.frame_check import check_frames
from sbart_jax.pipeline.inputs import read_inputs
from sbart_jax.pipeline.store import Store
from sbart_jax.spectra.air import air_to_vacuum, vacuum_to_air

RED, BLUE = slice(58, 77), slice(5, 38)  # Pieces of the spectra with tellurics, and without.


@pytest.fixture(scope="module")
def exposures(shared):
    sources = read_inputs(shared / "data/alf_cen_b", Settings()).catalog.sources
    by_berv = sorted(sources, key=lambda source: source.meta.berv)
    return [by_berv[index].load() for index in (0, len(sources) // 2, -1)]


SLIPS = {
    "none": lambda w, berv: (w, berv),
    "air": lambda w, berv: (vacuum_to_air(w), berv),
    "vacuum": lambda w, berv: (air_to_vacuum(w), berv),
    "uncorrected": lambda w, berv: (w / (1 + berv / C), berv),
    "undeclared": lambda w, berv: (w / (1 + berv / C), 0.0),
    "twice": lambda w, berv: (w * (1 + berv / C), berv),
    "both": lambda w, berv: (vacuum_to_air(w / (1 + berv / C)), berv),
    "km/s": lambda w, berv: (w, berv / 1e3),
    "sign": lambda w, berv: (w, -berv),
    "missing": lambda w, berv: (w, 0.0),
}


@pytest.mark.parametrize(
    ("rows", "slip", "words"),
    [
        (RED, "none", ""),
        (RED, "air", "set medium to air"),
        (RED, "vacuum", "set medium to vacuum"),
        (RED, "uncorrected", "set frame to observatory"),
        (RED, "undeclared", "set frame to observatory"),
        (RED, "twice", "set frame to barycentric"),
        (RED, "both", "air. The wavelengths lack"),
        (RED, "km/s", "in km/s"),
        (RED, "sign", "opposite sign"),
        (RED, "missing", "Give as berv"),
        (BLUE, "none", ""),
        (BLUE, "air", "set medium to air"),
        (BLUE, "uncorrected", "set frame to observatory"),
        (BLUE, "twice", "set frame to barycentric"),
    ],
)
def test_a_slip_is_named(exposures, rows, slip, words):
    slipped = []
    for each in exposures:
        wavelength, berv = SLIPS[slip](each.wavelength[rows], each.berv)
        arrays = {"wavelength": wavelength, "flux": each.flux[rows], "error": each.error[rows]}
        slipped.append(replace(each, **arrays, berv=berv, ra=np.nan, dec=np.nan))
    catalog, settings, _ = read_inputs(slipped, Settings())
    metas = tuple(source.meta for source in catalog.sources)
    findings = check_frames(make_era(metas, Store(catalog.sources), settings, False))
    assert [words in finding.advice for finding in findings] == [True] * bool(words)
