import numpy as np
import pytest
from helpers import C, column, simulation, told

import sbart_jax
from sbart_jax import Exposure
from sbart_jax.analysis import compare_scatter, template_size_scan, template_snr_ratio
from sbart_jax.analysis.line_indices import line_indices
from sbart_jax.spectra.pixels import to_pixels


def test_methods_side_by_side(clean_folder, clean):
    classical = sbart_jax.run(clean_folder, method="classical")
    (row,) = compare_scatter([classical, clean])
    assert (row["star"], row["instrument"], row["n"]) == ("Gl699", "HARPS15", 6)
    assert row["laplace_scatter"] == pytest.approx(column(clean).std(ddof=1))
    assert row["classical_error"] == np.median(column(classical, "rv_err"))
    assert row["ccf_error"] == np.median(column(clean, "ccf_rv_err"))


def test_errors_shrink_with_the_templates_size_as_theory_says():
    table = template_size_scan(simulation(epochs=20, amplitude=0).exposures(), sizes=(3, 5, 12))
    assert list(table["n_template"]) == [3, 5, 12]
    assert set(table["n_measured"]) == {8}
    scaled = table["median_error"] / np.sqrt(1 + 1 / table["n_template"])
    assert (np.diff(table["median_error"]) < 0).all()
    np.testing.assert_allclose(scaled, scaled[-1], rtol=0.07)


def test_the_mean_templates_snr_grows_as_the_root_of_n(exposures):
    table = template_snr_ratio(exposures, sbart_jax.run(exposures, template="mean"))
    # Resampling smooths the noise a little.
    assert 1 < np.mean(table["ratio"]) / np.sqrt(6) < 1.15


def test_h_alpha_index_and_its_error_equal_the_analytic_values():
    grid = np.arange(6540, 6590, 0.015)
    velocity = C * (grid / (6564.621 * (1 + 30e3 / C)) - 1)
    flux = 100 * (1 - 0.8 * np.exp(-0.5 * (velocity / 10e3) ** 2))
    pixels = to_pixels(Exposure(bjd=0, wavelength=grid, flux=flux, error=np.ones(len(grid))))
    found = line_indices(pixels, 30e3)
    expected, per_km = 1 - 0.8 * np.sqrt(2 * np.pi) * 10 / 80, 6565 * 1e3 / C / 0.015
    assert found["halpha"] == pytest.approx(expected, abs=2e-4)
    variance = 1 / (80 * per_km) + expected**2 / (400 * per_km)
    assert found["halpha_err"] == pytest.approx(variance**0.5 / 100, rel=0.01)
    assert np.isnan([found["nad"], found["cahk"]]).all()


def test_a_line_out_of_range_is_empty_with_a_notice(clean):
    assert np.isnan(column(clean, "nad")).all()
    assert told(clean, "Na D (nad)")
