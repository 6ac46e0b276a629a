"""Barnard's star and HD 189733, against other programs' results."""

import functools

import numpy as np
import pytest
from helpers import assert_same, centred, column, told

import sbart_jax
from sbart_jax.analysis import compare_posteriors, self_consistency


@functools.cache
def barnard(shared, **settings):
    return sbart_jax.run(shared / "data/gj699", parallax=546.976, **settings)


def reference(shared, name):
    return np.genfromtxt(shared / f"reference/{name}.csv", delimiter=",", names=True)


@pytest.mark.parametrize(("template", "error"), [("mean", (0.32, 0.46)), ("smooth", (0.28, 0.33))])
def test_barnards_star_agrees_with_three_peers(shared, template, error):
    peers, result = reference(shared, "gj699"), barnard(shared, template=template)
    np.testing.assert_allclose(column(result, "bjd"), peers["bjd"], rtol=0, atol=1e-6)
    consensus = (peers["sbart_laplace"] + peers["serval"] + peers["terra"]) / 3
    assert np.std(column(result) - consensus, ddof=1) < 0.45
    assert error[0] < np.median(column(result, "rv_err")) < error[1]
    assert abs(np.mean(column(result) - column(result, "ccf_rv"))) < 0.5


def test_classical_agrees_with_laplace(shared):
    classical = barnard(shared, template="mean", method="classical")
    assert_same(classical, barnard(shared, template="mean"), within=0.1)


def test_smooth_errors_are_no_larger_than_the_means(shared):
    smooth, mean = (column(barnard(shared, template=t), "rv_err") for t in ("smooth", "mean"))
    assert np.median(smooth) < 1.05 * np.median(mean)


def test_indicators_follow_servals(shared):
    peers, result = reference(shared, "gj699"), barnard(shared, template="smooth")
    assert np.corrcoef(column(result, "dlw"), peers["serval_dlw"])[0, 1] > 0.9
    assert np.corrcoef(column(result, "crx"), peers["serval_crx"])[0, 1] > 0.5
    for name in ("halpha", "nad", "cahk", "ccf_fwhm", "ccf_contrast", "ccf_bisector"):
        assert np.isfinite([column(result, name), column(result, f"{name}_err")]).all()


def test_float32_stays_within_1_cm_per_s(shared):
    assert_same(barnard(shared, precision="float32"), barnard(shared, template="smooth"), 0.01)


def test_nuts_vi_and_laplace_agree_with_quadrature(shared):
    likelihoods = sbart_jax.likelihoods(shared / "data/gj699")
    table = compare_posteriors(likelihoods, ["laplace", "nuts", "vi"]).table
    assert set(table["flags"]) == {""}
    for standard in ("quadrature", "laplace"):
        expected = table[table["method"] == standard]
        for method in ("laplace", "nuts", "vi"):
            own = table[table["method"] == method]
            assert np.max(np.abs(own["mean"] - expected["mean"]) / expected["width"]) < 0.1
            np.testing.assert_allclose(own["width"], expected["width"], rtol=0.06)


def test_the_papers_self_consistency_test(shared):
    found = self_consistency(shared / "data/gj699")
    assert len(found.rv) == 400
    assert 0.9 < found.ratio < 1.1


@pytest.mark.parametrize(("template", "trend"), [("smooth", (-0.5, 0.5)), ("mean", (-2, -0.8))])
def test_a_transit_night_follows_the_ccf(shared, template, trend):
    result = sbart_jax.run(shared / "data/hd189733", template=template)
    peers = reference(shared, "hd189733")
    np.testing.assert_allclose(centred(column(result, "ccf_rv")), peers["ccf"], atol=0.01)
    difference = column(result) - peers["ccf"]
    assert np.ptp(column(result)) > 80
    assert difference.std() < 2.5
    assert trend[0] < np.polyfit(24 * centred(peers["bjd"]), difference, 1)[0] < trend[1]
    assert told(result, "below airmass 1.5")
