import numpy as np
import pytest
from helpers import C, column, told

from sbart_jax import Exposure, Settings
from sbart_jax.indicators import OF_PIXELS, indicator_columns
from sbart_jax.masks import intervals
from sbart_jax.masks.stellar import stellar_ranges
from sbart_jax.spectra.pixels import to_pixels


def test_h_alpha_index_and_its_error_equal_the_analytic_values():
    grid = np.arange(6540, 6590, 0.015)
    velocity = C * (grid / (6564.621 * (1 + 30e3 / C)) - 1)
    flux = 100 * (1 - 0.8 * np.exp(-0.5 * (velocity / 10e3) ** 2))
    pixels = to_pixels(Exposure(bjd=0, wavelength=grid, flux=flux, error=np.ones(len(grid))))
    found = indicator_columns(OF_PIXELS, pixels, 30e3)
    expected, per_km = 1 - 0.8 * np.sqrt(2 * np.pi) * 10 / 80, 6565 * 1e3 / C / 0.015
    assert found["halpha"] == pytest.approx(expected, abs=2e-4)
    variance = 1 / (80 * per_km) + expected**2 / (400 * per_km)
    assert found["halpha_err"] == pytest.approx(variance**0.5 / 100, rel=0.01)
    assert np.isnan([found["nad"], found["cahk"]]).all()


def test_a_line_out_of_range_is_empty_with_a_notice(clean):
    assert np.isnan(column(clean, "nad")).all()
    assert told(clean, "Na D (nad)")
    assert np.isnan(column(clean, "he10830")).all()
    assert not told(clean, "he10830")


# In Å in vacuum, with the width of the core in km/s.
INFRARED = {"cairt": ((8500.358, 8544.438, 8664.520), 30), "he10830": ((10833.27,), 40)}


@pytest.mark.parametrize("name", INFRARED)
def test_infrared_indices_equal_the_analytic_values_under_a_sloping_blaze(name):
    centres, core = INFRARED[name]
    velocity = np.arange(-400, 400, 0.5)
    grid = np.outer(centres, 1 + 1e3 * velocity / C) * (1 - 110e3 / C)
    flux = (1 + velocity / 900) * (1 - 0.5 * np.exp(-0.5 * (velocity / 4) ** 2))
    flux = np.tile(flux, (len(centres), 1))
    pixels = to_pixels(Exposure(bjd=0, wavelength=grid, flux=flux, error=0.01 * flux))
    found = indicator_columns(OF_PIXELS, pixels, -110e3)[name]
    assert found == pytest.approx(1 - 0.5 * np.sqrt(2 * np.pi) * 4 / core, abs=1e-3)


def test_infrared_activity_lines_are_masked():
    lines = np.log([[*INFRARED["cairt"][0], 10052.1, 10832.06, 10833.31, 10941.1, 12821.6]])
    assert not intervals.outside(stellar_ranges(Settings()), lines).any()
    assert intervals.outside(stellar_ranges(Settings()), lines + 100e3 / C).all()
    assert intervals.outside(stellar_ranges(Settings(), infrared=False), lines).all()
