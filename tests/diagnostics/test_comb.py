import numpy as np
import pytest
from diagnostics.made_up import Star, pixels, series
from helpers import C, column, told
from scipy.ndimage import gaussian_filter1d

import sbart_jax
from sbart_jax.diagnostics.comb import find_comb

STAR = Star()


def comb(wavelength, spacing):
    """Lines of an instrument's width, `spacing` GHz apart."""
    mode = 10 * C / wavelength / spacing
    return np.exp(-0.5 * (C * (1 - np.round(mode) / mode) / 1300) ** 2)


@pytest.mark.parametrize("spacing", [12.0, 18.0, 30.0])
def test_a_comb_is_found_with_its_spacing_and_its_share_of_the_signal(spacing):
    star, added = STAR(pixels(), 0), 0.05 * comb(pixels(), spacing)
    found = find_comb(pixels(), star + added)
    assert found.spacing == pytest.approx(spacing, rel=1e-3)
    share = (np.diff(added) ** 2).sum() / (np.diff(star + added) ** 2).sum()
    assert found.share == pytest.approx(share, rel=0.3)


def test_no_star_is_a_comb_nor_is_a_regular_band_in_one_order():
    for seed in range(10):
        flux = Star(seed)(pixels(), 0)
        flux[2] *= 1 - 0.5 * comb(pixels()[2], 25.0)
        flux[4, 100:] = np.nan
        assert find_comb(pixels(), flux) is None
    assert find_comb(pixels(), np.nan * pixels()) is None


@pytest.mark.parametrize("sigma", [2400, 5000, 12000])
def test_nor_are_many_short_orders_whose_power_falls_steeply(sigma):
    random = np.random.default_rng(0)
    wavelength = np.geomspace(9600, 17000, 60)[:, None] * np.exp(np.arange(2000) * 1300 / C)
    lines = gaussian_filter1d(random.exponential(0.1, wavelength.shape), sigma / 1300)
    flux = 1 - lines + random.normal(0, 1e-4, lines.shape)
    assert find_comb(wavelength, flux) is None
    assert find_comb(wavelength.repeat(4, axis=0), flux.repeat(4, axis=0)) is None


def leaking():
    """A constant star, over a year but within 2 km/s of BERV."""
    berv = 1e3 * np.sin(2 * np.pi * np.arange(10) / 10)

    def spectrum(wavelength, index):
        return STAR(wavelength, 0) + 0.05 * comb(wavelength / (1 + berv[index] / C), 15.0)

    return series(spectrum, snr=50, berv=berv)


def test_a_comb_is_removed():
    result = sbart_jax.run(leaking(), tellurics="none")
    rv = column(result)
    assert np.std(rv / column(result, "rv_err") - np.mean(rv / column(result, "rv_err"))) < 1.5
    assert result.verdict[0] == "Verdict: no fault found in 10 exposures."
    assert told(result, "15.0 GHz apart") and told(result, "This error was removed")


def test_a_comb_that_stays_is_a_warning_with_its_size():
    result = sbart_jax.run(leaking(), tellurics="none", method="classical")
    (size,) = result.findings["size"][result.findings["kind"] == "comb"]
    assert np.std(column(result)) == pytest.approx(size, rel=0.4)
    assert size > 10 * np.median(column(result, "rv_err"))
    assert "The comb was not removed" in " ".join(result.verdict)
