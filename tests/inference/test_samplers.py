import functools
from dataclasses import replace

import arviz
import numpy as np
import pytest
from helpers import column, simulation
from scipy import stats

import sbart_jax
from sbart_jax import plots
from sbart_jax.analysis import compare_posteriors
from sbart_jax.inference import surrogate


@pytest.fixture(scope="module")
def laplace(exposures):
    return sbart_jax.run(exposures)


def assert_agree(result, expected, names=("rv",), mean=0.1, width=0.06):
    for name in names:
        error = column(expected, f"{name}_err")
        assert np.all(np.abs(column(result, name) - column(expected, name)) < mean * error)
        np.testing.assert_allclose(column(result, f"{name}_err"), error, rtol=width)


def test_nuts_meets_its_targets_and_arviz_opens_the_draws(exposures, laplace, tmp_path):
    result = sbart_jax.run(exposures, method="nuts", out=tmp_path)
    assert_agree(result, laplace)
    assert set(result.table["flags"]) == {""}
    opened = arviz.from_netcdf(tmp_path / "samples.nc")
    draws = opened["posterior"]["rv"]
    np.testing.assert_array_equal(draws["exposure"], column(result, "bjd"))
    np.testing.assert_allclose(draws.mean(("chain", "draw")), column(result), rtol=0, atol=1e-5)
    np.testing.assert_allclose(draws.std(("chain", "draw")), column(result, "rv_err"), rtol=1e-3)
    assert arviz.ess(opened)["rv"].min() >= 4000
    assert arviz.rhat(opened)["rv"].max() < 1.01
    assert not opened["sample_stats"]["diverging"].any()
    assert sbart_jax.load(tmp_path).samples.equals(result.samples)
    with pytest.raises(sbart_jax.InputError, match="--method nuts"):
        laplace.to_arviz()


def test_nuts_is_seeded_and_flags_a_missed_target(exposures):
    first, again, other = (
        sbart_jax.run(exposures, method="nuts", max_samples=200, seed=seed) for seed in (1, 1, 2)
    )
    assert list(column(first)) == list(column(again)) != list(column(other))
    assert all("low_ess" in flags for flags in first.table["flags"])
    assert first.samples["posterior"].sizes["draw"] == 200


@pytest.mark.slow
def test_sampling_the_exact_likelihood():
    exposures = simulation(orders=1).exposures()
    laplace = sbart_jax.run(exposures)
    one = {"select": f"bjd={exposures[0].bjd}", "template_select": "snr>0"}
    result = sbart_jax.run(exposures, method="nuts", surrogate=False, target_ess=400, **one)
    assert np.isnan(result.table["surrogate_error"][0])
    expected = laplace.table[0]
    assert abs(column(result) - expected["rv"]) < 0.2 * expected["rv_err"]
    assert column(result, "rv_err") == pytest.approx(expected["rv_err"], rel=0.15)


def test_vi_reports_its_fit(exposures, laplace):
    result = sbart_jax.run(exposures, method="vi")
    assert_agree(result, laplace)
    assert set(result.table["flags"]) == {""}
    assert np.isfinite(column(result, "pareto_k")).all()
    assert column(result, "surrogate_error").max() < 0.01


@functools.cache
def with_jitter_and_slope(method):
    simulated = simulation(chromatic_slope=100, cosmic_rays=0)
    random = np.random.default_rng(0)
    series = simulated.exposures()
    noise = 0.01 * random.standard_normal(series[0].flux.shape, np.float32)
    series[0] = replace(series[0], flux=series[0].flux * (1 + noise))
    result = sbart_jax.run(
        series, method=method, jitter=True, chromatic=True, template_select=f"bjd>{series[0].bjd}"
    )
    return simulated, result


def test_jitter_and_slope_are_recovered():
    simulated, result = with_jitter_and_slope("laplace")
    table, injected = result.table, np.array(simulated.truth()["crx"])
    assert table["jitter"][0] == pytest.approx(0.01, abs=4e-4)
    assert table["jitter"][1:].max() < 0.003
    assert abs(table["slope"][0] - (injected[0] - injected[1:].mean())) < 3 * table["slope_err"][0]
    # The slope is the chromatic index, fitted in another way.
    assert np.all(np.abs(table["slope"] - table["crx"]) < 0.3 * table["slope_err"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "vi"])
def test_samplers_work_on_three_parameters(method):
    (_, expected), (_, result) = with_jitter_and_slope("laplace"), with_jitter_and_slope(method)
    assert_agree(result, expected, ("rv", "slope"))
    assert result.table["jitter"][0] == pytest.approx(expected.table["jitter"][0], rel=0.005)
    assert column(result, "surrogate_error").max() < 0.01
    assert set(result.samples["posterior"]) == {"rv", "jitter", "slope"}


def interpolate(exact, mean, limits, tolerance):
    limits, even = np.array(limits, float)[:, None], np.zeros(1, bool)
    search = surrogate.build_surrogate(np.array([mean]), np.ones(1), limits, even, tolerance)
    values = None
    while True:
        try:
            values = exact(search.send(values).T)
        except StopIteration as finished:
            return finished.value


def test_the_interpolant_carries_skew_and_heavy_tails(x64):
    def exact(point):
        return stats.nct.logpdf(point[0], 6, 2)

    found = interpolate(exact, 1.7, (-3, 40), 1e-3)
    assert found.high[0] > 30
    x = np.linspace(found.low[0], found.high[0], 50)
    values = [surrogate.evaluate(*found[:3], np.array([at]), np.zeros(1, bool)) for at in x]
    assert np.ptp(values - exact([x])) < 4e-3


def test_an_interpolant_that_misses_its_tolerance_is_refused():
    def rough(point):
        return -(point[0] ** 2) + 0.1 * np.sin(900 * point[0])

    assert interpolate(rough, 0.0, (-9, 9), 0.01) is None


@pytest.mark.slow
def test_a_skewed_posterior_needs_nuts_or_the_skewed_guide():
    bright = simulation(orders=1, line_density=0.02, snr=300, amplitude=0, star="Few lines")
    faint = replace(bright, snr=7, seed=1, start=2459400, epochs=12)
    found = sbart_jax.likelihoods(
        bright.exposures() + faint.exposures(), select="snr<10", template_select="snr>10"
    )
    quick = compare_posteriors(found, ["laplace"]).table
    most_skewed = quick["exposure"][np.nanargmax(np.abs(quick["skew"]))]
    comparison = compare_posteriors([found[most_skewed]])
    rows = {row["method"]: row for row in comparison.table}
    exact = rows["quadrature"]
    assert abs(exact["skew"]) > 0.4
    for method in ("nuts", "vi-skewed"):
        assert abs(rows[method]["mean"] - exact["mean"]) < 0.05 * exact["width"]
        assert rows[method]["width"] == pytest.approx(exact["width"], rel=0.06)
        assert rows[method]["skew"] == pytest.approx(exact["skew"], rel=0.3)
        assert rows[method]["kl"] < rows["laplace"]["kl"] / 3
    assert abs(rows["laplace"]["mean"] - exact["mean"]) > 0.1 * exact["width"]
    assert len(plots.posterior_comparison(comparison).axes) == 6
