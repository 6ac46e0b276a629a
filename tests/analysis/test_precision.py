import numpy as np
import pytest
from helpers import column, simulation

import sbart_jax
from sbart_jax.analysis import compare_scatter, template_size_scan, template_snr_ratio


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
