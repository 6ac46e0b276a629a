from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import optimize, stats

from sbart_jax import InputError
from sbart_jax.inference.profile import gaussian_samples
from sbart_jax.model import keplerian, keplerian_model
from sbart_jax.model.profiles import make_profiles
from sbart_jax.results.series import from_columns

ORBIT = ("period", "amplitude", "eccentricity", "omega", "periastron")
BJD = 2459000 + np.linspace(0, 90, 12)
ERA = np.arange(12) % 2

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def series():
    """Noise alone, so that no range of periods is narrowed to a peak."""
    rv = np.random.default_rng(2).normal(np.array([-40e3, 15e3])[ERA], 2)
    rv_err = np.linspace(1, 2, 12)
    columns = {"bjd": BJD, "rv": rv, "rv_err": rv_err, "flags": np.full(12, "")}
    columns["instrument"] = np.array(["ESPRESSO19", "HARPS15"])[ERA]
    columns["scores"] = np.random.default_rng(0).standard_normal((12, 3))
    return from_columns(columns, make_profiles(list(map(gaussian_samples, rv, rv_err))))


def by_differences(bjd, period, amplitude, e, omega, periastron):
    """The rate of change of the star's distance along the line of sight."""

    def distance(days):
        mean = 2 * np.pi * days / period
        anomaly = optimize.brentq(lambda x: x - e * np.sin(x) - mean, mean - 1, mean + 1)
        x, y = np.cos(anomaly) - e, np.sqrt(1 - e**2) * np.sin(anomaly)
        return x * np.sin(omega) + y * np.cos(omega)

    axis = amplitude * period * np.sqrt(1 - e**2) / (2 * np.pi)
    return [axis * (distance(t + 1e-5) - distance(t - 1e-5)) / 2e-5 for t in bjd - periastron]


@pytest.mark.parametrize("eccentricity", [0.0, 0.3, 0.95])
def test_the_velocity_is_that_of_an_ellipse(eccentricity):
    orbit = 17.0, 5.0, eccentricity, 2.2, 2459007.9
    np.testing.assert_allclose(keplerian(BJD, *orbit), by_differences(BJD, *orbit), atol=1e-5)


def test_the_priors_are_the_documented_ones(series):
    model = partial(keplerian_model, series, (10, 20), scale=4.0, centre=100.0)
    drawn = jax.jit(Predictive(model, num_samples=3000, parallel=True))(jax.random.key(0))
    phase = (BJD.mean() - drawn["periastron"]) / drawn["period"] % 1
    for values, expected in (
        (drawn["period"], stats.loguniform(10, 20)),
        (drawn["amplitude"], stats.rayleigh(0, 4)),
        (drawn["eccentricity"], stats.beta(1, 3)),
        (drawn["omega"], stats.uniform(-np.pi, 2 * np.pi)),
        (phase, stats.uniform()),
        (drawn["offset"][:, 1], stats.norm(100, 4)),
        (drawn["jitter"][:, 0], stats.halfnorm(0, 2)),
    ):
        assert stats.kstest(values, expected.cdf).pvalue > 0.001


def test_each_era_has_its_own_offset_and_jitter(series):
    point = {"period": 12.0, "phase_vector": [0.3, -1], "shape_vector": [-1, 0.5]}
    point |= {"level": [0.2, -0.4], "jitter": [0.5, 3]}

    def sites(point):
        _, trace = log_density(keplerian_model, (series, (10, 20)), {}, point)
        return {name: site["value"] for name, site in trace.items()}, trace["spectra"][
            "fn"
        ].log_factor

    found, log_likelihood = jax.device_get(
        jax.jit(sites)({k: np.array(v) for k, v in point.items()})
    )
    np.testing.assert_allclose(found["offset"], [-40e3, 15e3], atol=5)
    rv = found["offset"][ERA] + by_differences(BJD, *(found[name] for name in ORBIT))
    sigma = np.hypot(series.rv_err, found["jitter"][ERA])
    assert log_likelihood == pytest.approx(stats.norm.logpdf(series.rv, rv, sigma).sum(), abs=1e-4)


def test_planets_a_trend_and_scores_add_up_with_the_scores_integrated_out(series):
    """For Gaussian errors the density in `score_vector` is the marginal times a unit Gaussian."""
    model = partial(keplerian_model, series, [(10, 20), (40, 50)], scale=4.0, trend=2, scores=True)
    random = np.random.default_rng(1)
    point = {name: random.standard_normal((2, 2)) for name in ("phase_vector", "shape_vector")}
    point |= {name: random.standard_normal(2) for name in ("level", "trend_vector")}
    point |= {"period": np.array([12.0, 45]), "jitter": np.array([0.5, 3]), "score_share": 0.4}

    @jax.jit
    def sites(vector):
        trace = log_density(model, (), {}, point | {"score_vector": vector})[1]
        factors = sum(trace[name]["fn"].log_factor for name in ("spectra", "score_prior"))
        return {name: site["value"] for name, site in trace.items()}, factors

    for vector in random.standard_normal((2, 6)):
        found, factors = jax.device_get(sites(vector))
        rv = found["offset"][ERA] + np.polyval([*found["trend"][::-1], 0], BJD - BJD.mean())
        for planet in range(2):
            rv += by_differences(BJD, *(found[name][planet] for name in ORBIT))
        shared = (4 * 0.4) ** 2 * (ERA[:, None] == ERA) * (series.scores @ series.scores.T)
        covariance = np.diag(series.rv_err**2 + found["jitter"][ERA] ** 2) + shared
        expected = stats.multivariate_normal.logpdf(series.rv, rv, covariance)
        assert factors == pytest.approx(expected, abs=1e-3)


def drawn_periods(data, period, **options):
    model = partial(keplerian_model, data, period, **options)
    return jax.jit(Predictive(model, num_samples=200, parallel=True))(jax.random.key(0))["period"]


def series_with_planets(bjd, *periods):
    rv = np.random.default_rng(0).normal(size=len(bjd))
    rv += sum(8 * np.sin(2 * np.pi * bjd / period) for period in periods)
    columns = {"bjd": bjd, "rv": rv, "rv_err": np.ones(len(bjd))}
    columns |= dict.fromkeys(("instrument", "flags"), np.full(len(bjd), ""))
    return from_columns(columns, make_profiles([gaussian_samples(each, 1.0) for each in rv]))


def test_each_range_is_narrowed_to_its_best_peak(caplog):
    bjd = 2459000 + np.random.default_rng(1).uniform(0, 700, 30)
    drawn = drawn_periods(series_with_planets(bjd, 3.718, 17.1), [(3.6, 3.8), (10, 30)])
    assert np.abs(1 / drawn - 1 / np.array([3.718, 17.1])).max() < 2 / 700
    assert not caplog.records


def test_a_rival_peak_and_a_range_without_a_peak_are_reported(caplog):
    nightly = 2459000.0 + np.random.default_rng(1).choice(700, 30, replace=False)
    drawn_periods(series_with_planets(nightly, 3.718), (1.2, 5))
    assert "The peak at 1.36" in caplog.text
    drawn = drawn_periods(series_with_planets(nightly), (3, 5))
    assert caplog.text.count("none is significant") == 1
    assert np.ptp(drawn) > 1.8


def test_a_result_is_taken_as_gaussians_of_its_table(clean):
    point = {"period": 17.0, "phase_vector": np.ones(2), "shape_vector": np.ones(2)}
    point |= {"level": np.zeros(1), "jitter": np.ones(1)}

    @jax.jit
    def sites(point):
        trace = log_density(keplerian_model, (clean, (16, 18)), {}, point)[1]
        return {name: trace[name]["value"] for name in (*ORBIT, "offset")}, trace["spectra"]["fn"]

    found, factor = jax.device_get(sites(point))
    rvs = clean.tables["rvs"]
    rv = found["offset"] + by_differences(rvs["bjd"], *(found[name] for name in ORBIT))
    expected = stats.norm.logpdf(rvs["rv"], rv, np.hypot(rvs["rv_err"], 1)).sum()
    assert factor.log_factor == pytest.approx(expected, rel=1e-5)


def test_scores_that_are_not_there_are_asked_for(series):
    with pytest.raises(InputError, match="no scores"):
        keplerian_model(replace(series, scores=series.scores[:, :0]), (10, 20), scores=True)


@pytest.mark.parametrize("period", [(17, 17), (20, 10), (0, 5), [], [(1, 2), (4, 3)]])
def test_the_period_must_be_a_range(series, period):
    with pytest.raises(InputError, match="lowest, highest"):
        keplerian_model(series, period)
