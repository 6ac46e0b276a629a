import numpy as np
import pytest
from scipy import special, stats

from sbart_jax.indicators import regression
from sbart_jax.indicators.shape_correction import corrected, standardised
from sbart_jax.support.columns import SHAPES


def made_up(nights, each, effect, planet=0.0, seed=0):
    """Rows whose velocities follow two scores by `effect` m/s, the scores, and the true orbit."""
    random = np.random.default_rng(seed)
    night = np.sort(random.choice(3 * nights, nights, replace=False)).repeat(each)
    bjd = np.sort(night + 0.3 * random.random(len(night)))
    true = random.standard_normal((len(SHAPES), len(bjd)))
    true[0], true[8:] = np.sqrt(2) * np.sin(bjd / 4), 0
    noisy = 7 + true + 0.2 * random.standard_normal(true.shape)
    scores = dict(zip(SHAPES, noisy, strict=True))
    scores |= {f"{name}_err": np.full(len(bjd), 0.2) for name in SHAPES}
    orbit = 3e4 + planet * np.sin(2 * np.pi * bjd / 7.3)
    rv = orbit + effect * (true[0] - true[2]) + 0.5 * random.standard_normal(len(bjd))
    return {"bjd": bjd, "night": night, "rv": rv, "rv_err": np.full(len(bjd), 0.5)}, scores, orbit


def test_the_posterior_is_that_of_a_dense_gaussian():
    rvs, scores, _ = made_up(10, 2, effect=2, planet=3)
    x, rv = standardised(rvs["bjd"], scores)[0], rvs["rv"] - rvs["rv"].mean()
    found = regression.fit(regression.Points(**rvs, regressors=x))
    length, process, nightly, white, wave = np.exp(found.noise[:5])
    days = np.abs(np.subtract.outer(rvs["bjd"], rvs["bjd"]))
    lag = np.sqrt(3) * days / length
    noise = process**2 * (1 + lag) * np.exp(-lag) + (0.25 + white**2) * np.eye(20) + 1e6
    noise += nightly**2 * np.equal.outer(rvs["night"], rvs["night"])
    noise += wave**2 * np.cos(2 * np.pi * found.noise[5] * days)
    priors = (np.hypot(rv.std(), 0.5) * np.geomspace(1e-3, 2, 45)) ** 2
    logs = [stats.multivariate_normal.logpdf(rv, cov=noise + p * x @ x.T) for p in priors]
    means = [p * x.T @ np.linalg.solve(noise + p * x @ x.T, rv) for p in priors]
    np.testing.assert_allclose(found.mean, special.softmax(logs) @ means, atol=1e-3)
    constant = np.log(1e3) + 10 * np.log(2 * np.pi)
    assert found.log_evidence - constant == pytest.approx(special.logsumexp(logs, b=1 / 45), 1e-4)


@pytest.mark.parametrize(("nights", "each", "draws"), [(100, 2, 4), (150, 8, 1)])
def test_a_planet_survives_and_the_errors_hold(nights, each, draws):
    kept, pulls = [], []
    for seed in range(draws):
        rvs, scores, orbit = made_up(nights, each, effect=3, planet=2, seed=seed)
        columns, finding = corrected("A", rvs, scores)
        error = columns["rv_corrected"] - orbit
        assert error.std() < 1.2
        assert finding.size == pytest.approx(3 * np.sqrt(2), rel=0.15)
        kept.append(np.polyfit(orbit, columns["rv_corrected"], 1)[0])
        pulls.append(np.var(error / columns["rv_corrected_err"]))
    assert np.mean(kept) == pytest.approx(1, abs=0.05)
    assert np.sqrt(np.mean(pulls)) == pytest.approx(1, abs=0.15)


def test_a_large_planet_is_found_and_does_not_hide_the_evidence():
    rvs, scores, orbit = made_up(30, 1, effect=3, planet=50)
    regressors = standardised(rvs["bjd"], scores)[0]
    found = regression.fit(regression.Points(**rvs, regressors=regressors))
    assert 1 / found.noise[5] == pytest.approx(7.3, abs=0.05)
    assert np.std(corrected("A", rvs, scores)[0]["rv_corrected"] - orbit) < 1.5


def test_the_reported_gain_is_cross_validated():
    rvs, scores, _ = made_up(12, 2, effect=3)
    columns, finding = corrected("A", rvs, scores)
    reported = float(finding.summary.split()[-2])
    fitted = np.std(np.diff(columns["rv_corrected"].reshape(-1, 2))) / np.sqrt(2)
    assert "left out" in finding.summary
    assert 1.2 * fitted < reported < 2


@pytest.mark.parametrize(
    ("nights", "each", "effect", "words"),
    [(4, 10, 3, "too short"), (11, 1, 3, "too short"), (40, 1, 0, "do not clearly correlate")],
)
def test_a_series_is_left_alone_and_told_why(nights, each, effect, words):
    for seed in range(5):
        rvs, scores, _ = made_up(nights, each, effect, planet=5, seed=seed)
        columns, finding = corrected("A", rvs, scores)
        assert words in finding.summary
        np.testing.assert_array_equal(list(columns.values()), [rvs["rv"], rvs["rv_err"]])


def test_missing_and_outlying_scores_affect_no_other_exposure():
    rvs, scores, orbit = made_up(30, 2, effect=3)
    rvs["rv"][3], scores["shape_depth"][5] = np.nan, np.nan
    rvs["rv"][40] += 3000
    for k, name in enumerate(SHAPES):
        scores[name][40] += 300 * np.sin(k + 1)
    columns, finding = corrected("A", rvs, scores)
    assert np.isnan(columns["rv_corrected"][3])
    assert columns["rv_corrected"][5] == rvs["rv"][5]
    assert columns["rv_corrected_err"][5] > 3
    assert columns["rv_corrected"][40] == rvs["rv"][40]
    assert "2 exposures were not corrected" in finding.explanation
    assert np.delete(columns["rv_corrected"] - orbit, [3, 5, 40]).std() < 1.3
