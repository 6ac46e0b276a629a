import numpy as np
import pytest
from helpers import C, column, told

from sbart_jax import Exposure
from sbart_jax.indicators import OF_PIXELS, indicator_columns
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
