"""Four real series, against other programs' results and known orbits."""

import functools

import numpy as np
import pytest
from helpers import assert_same, centred, column, told

import sbart_jax
from sbart_jax.analysis import compare_posteriors, self_consistency

# The paper's method is compared like with like: the peers take BERV from the headers.
AS_PEERS = {"mean": {"berv": "header"}, "smooth": {}}


@functools.cache
def barnard(shared, **settings):
    return sbart_jax.run(shared / "data/gj699", parallax=546.976, **settings)


@functools.cache
def reduced(shared, name, template):
    return sbart_jax.run(shared / "data" / name, template=template, **AS_PEERS[template])


def reference(shared, name):
    return np.genfromtxt(shared / f"reference/{name}.csv", delimiter=",", names=True)


@pytest.mark.parametrize(("template", "error"), [("mean", (0.32, 0.46)), ("smooth", (0.28, 0.33))])
def test_barnards_star_agrees_with_three_peers(shared, template, error):
    peers, result = (
        reference(shared, "gj699"),
        barnard(shared, template=template, **AS_PEERS[template]),
    )
    np.testing.assert_allclose(column(result, "bjd"), peers["bjd"], rtol=0, atol=1e-6)
    consensus = (peers["sbart_laplace"] + peers["serval"] + peers["terra"]) / 3
    assert np.std(column(result) - consensus, ddof=1) < 0.45
    assert error[0] < np.median(column(result, "rv_err")) < error[1]
    assert abs(np.mean(column(result) - column(result, "ccf_rv"))) < 0.5


@pytest.mark.slow
def test_classical_agrees_with_laplace(shared):
    classical = barnard(shared, template="mean", berv="header", method="classical")
    assert_same(classical, barnard(shared, template="mean", berv="header"), within=0.1)


def test_smooth_errors_are_no_larger_than_the_means(shared):
    smooth, mean = (
        column(barnard(shared, template=t, **AS_PEERS[t]), "rv_err") for t in ("smooth", "mean")
    )
    assert np.median(smooth) < 1.05 * np.median(mean)


def test_indicators_follow_servals(shared):
    peers, result = reference(shared, "gj699"), barnard(shared, template="smooth")
    assert np.corrcoef(column(result, "dlw"), peers["serval_dlw"])[0, 1] > 0.9
    assert np.corrcoef(column(result, "crx"), peers["serval_crx"])[0, 1] > 0.5
    for name in ("halpha", "nad", "cahk", "ccf_fwhm", "ccf_contrast", "ccf_bisector"):
        assert np.isfinite([column(result, name), column(result, f"{name}_err")]).all()


def test_float32_stays_within_1_cm_per_s(shared):
    assert_same(barnard(shared, precision="float32"), barnard(shared, template="smooth"), 0.01)


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_papers_self_consistency_test(shared):
    found = self_consistency(shared / "data/gj699")
    assert len(found.rv) == 400
    assert 0.9 < found.ratio < 1.1


@pytest.mark.parametrize(
    ("template", "trend"),
    [("smooth", (-0.3, 0.3)), pytest.param("mean", (-2, -0.8), marks=pytest.mark.slow)],
)
def test_a_transit_night_follows_the_ccf(shared, template, trend):
    result = reduced(shared, "hd189733", template)
    peers = reference(shared, "hd189733")
    if template == "mean":
        np.testing.assert_allclose(centred(column(result, "ccf_rv")), peers["ccf"], atol=0.01)
    difference = column(result) - column(result, "ccf_rv")
    assert np.ptp(column(result)) > 80
    assert difference.std() < 2.5
    assert trend[0] < np.polyfit(24 * centred(peers["bjd"]), difference, 1)[0] < trend[1]
    assert told(result, "airmass limit of 1.5")
    if template == "smooth":
        assert np.std(np.diff(column(result, "water"))) < 0.05 * np.median(column(result, "water"))


def residuals(rv, error, *regressors):
    design = np.column_stack([*regressors, np.ones(len(rv))])
    coefficients = np.linalg.lstsq(design / error[:, None], rv / error)[0]
    left = rv - design @ coefficients
    return coefficients, left, np.sqrt(np.sum((left / error) ** 2) / (len(rv) - len(coefficients)))


def test_an_m_dwarf_in_the_infrared_follows_its_planet(shared):
    result = reduced(shared, "lhs3154", "smooth")
    bjd, rv, error = (np.array(result.nightly()[name]) for name in ("bjd", "rv", "rv_err"))
    angle = 2 * np.pi * bjd / 3.71778
    coefficients, left, scatter = residuals(rv, error, np.sin(angle), np.cos(angle))
    assert np.sqrt(np.average(left**2, weights=error**-2)) < 4.2
    assert np.hypot(*coefficients[:2]) == pytest.approx(23.4, abs=4)
    assert scatter < 1.4
    assert np.isfinite(column(result, "cairt")).all()


HD149026_SLOPE = -4.0  # m/s per hour, from its planet's orbit


def test_a_humid_night_in_the_infrared_does_not_follow_berv(shared):
    result = reduced(shared, "hd149026", "smooth")
    hours = 24 * centred(column(result, "bjd"))
    (slope, _), _, scatter = residuals(column(result), column(result, "rv_err"), hours)
    berv_slope = np.polyfit(hours, column(result, "berv"), 1)[0]
    assert abs(slope - HD149026_SLOPE) < 0.2 * abs(berv_slope)
    assert scatter < 2


@pytest.mark.xfail(strict=True, reason="a known disagreement, which docs/validation.md describes")
def test_that_night_gives_the_slope_of_the_orbit(shared):
    result = reduced(shared, "hd149026", "smooth")
    hours = 24 * centred(column(result, "bjd"))
    weights = 1 / column(result, "rv_err")
    (slope, _), covariance = np.polyfit(hours, column(result), 1, w=weights, cov="unscaled")
    assert abs(slope - HD149026_SLOPE) < 3 * covariance[0, 0] ** 0.5


@pytest.mark.parametrize("name", ["gj699", "hd189733", "lhs3154", "hd149026"])
def test_a_good_series_is_seldom_flagged_and_keeps_its_errors(shared, name):
    result = (
        barnard(shared, template="smooth") if name == "gj699" else reduced(shared, name, "smooth")
    )
    assert np.mean([flags not in ("", "relative") for flags in result.table["flags"]]) <= 0.04
    assert not told(result, "rescaled")
    assert not told(result, "not fitted")
