from dataclasses import replace

import numpy as np
import pytest
from diagnostics.made_up import flagged
from helpers import C, column
from scipy.interpolate import CubicSpline

import sbart_jax
from sbart_jax.spectra.discovery.catalog import make_catalog, take_inventory


def test_faults_put_into_real_spectra_are_found(shared):
    settings = sbart_jax.Settings()
    catalog = make_catalog(take_inventory(shared / "data/gj699", settings), settings)
    series = [source.load() for source in catalog.sources]
    for index, (fraction, offset) in {2: (0.01, 4e3), 6: (0.005, -9e3)}.items():
        own = series[index]
        rows = zip(own.wavelength, np.nan_to_num(own.flux), strict=True)
        copy = [CubicSpline(w, f)(np.clip(w / (1 + offset / C), w[0], w[-1])) for w, f in rows]
        series[index] = replace(own, flux=(own.flux + fraction * np.array(copy)).astype("f4"))
    shift = 1 + 10 / C * (np.arange(72) < 45)[:, None]
    series[4] = replace(series[4], wavelength=series[4].wavelength * shift)
    result = sbart_jax.run(series)
    assert flagged(result) == {"second_light": [2, 6], "orders_disagree": [4]}
    assert column(result, "second_fraction")[[2, 6]] == pytest.approx([0.01, 0.005], rel=0.2)
    assert column(result, "second_offset")[[2, 6]] == pytest.approx([4e3, -9e3], abs=400)
