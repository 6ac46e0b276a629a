import re
from dataclasses import replace

import numpy as np
import pytest
from diagnostics.made_up import flagged
from helpers import C, column
from scipy.interpolate import CubicSpline

import sbart_jax
from sbart_jax.spectra.discovery.catalog import make_catalog, take_inventory


def barnards_star(shared):
    settings = sbart_jax.Settings()
    catalog = make_catalog(take_inventory(shared / "data/gj699", settings), settings)
    return [source.load() for source in catalog.sources]


@pytest.mark.slow
def test_a_detector_that_is_off_in_half_of_the_series_is_named_and_can_be_masked(shared):
    series = barnards_star(shared)
    control = sbart_jax.run(series)
    assert not flagged(control)
    serval = np.genfromtxt(shared / "reference/gj699.csv", delimiter=",", names=True)["serval_err"]
    np.testing.assert_allclose(column(control, "rv_err_orders"), serval, rtol=0.3)

    shift = 1 + 10 / C * (np.arange(72) < 46)[:, None]
    series[5:] = [replace(each, wavelength=each.wavelength * shift) for each in series[5:]]
    result = sbart_jax.run(series)
    assert flagged(result) == {"order_group_offset": [5, 6, 7, 8, 9]}
    assert "orders 0 to 45 " in result.verdict[1]

    def step(run):
        change = column(run) - column(control)
        return change[5:].mean() - change[:5].mean()

    sizes = result.findings["size"][result.findings["kind"] == "order_group_offset"]
    assert sizes[0] == pytest.approx(step(result), rel=0.2)
    (advised,) = re.findall(r"\d+:\d+", result.verdict[1])
    # The flag takes wavelengths in air, in the star's rest frame.
    reddest = max(each.wavelength[45, -1] for each in series) / (1 + series[0].ccf_rv / C)
    assert float(advised.split(":")[1]) == pytest.approx(reddest / 1.000278 + 0.5, abs=0.7)
    masked = sbart_jax.run(series, mask_ranges=[advised])
    assert not flagged(masked)
    assert abs(step(masked)) < 0.2 * step(result)


def test_faults_put_into_real_spectra_are_found(shared):
    series = barnards_star(shared)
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
