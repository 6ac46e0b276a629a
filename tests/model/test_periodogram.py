import numpy as np
import pytest
from astropy.timeseries import LombScargle

from sbart_jax.model.periodogram import frequency_grid, periodogram

RANDOM = np.random.default_rng(0)
TIME, SIGMA = np.sort(RANDOM.uniform(0, 200, 30)), RANDOM.uniform(1, 2, 30)
RV = 3 * np.sin(2 * np.pi * TIME / 7) + SIGMA * RANDOM.normal(size=30)
FREQUENCY = frequency_grid(TIME, 0.5, 600)


def test_with_one_offset_it_is_the_lomb_scargle_periodogram():
    found = periodogram(TIME, RV, SIGMA, np.ones((30, 1)), FREQUENCY)
    expected = LombScargle(TIME, RV, SIGMA)
    np.testing.assert_allclose(found.power, expected.power(FREQUENCY, method="slow"), atol=0.01)
    around = FREQUENCY[found.power.argmax()] + np.linspace(-1e-3, 1e-3, 2000)
    top = expected.power(around, method="slow").max()
    assert found.power.max() == pytest.approx(top, abs=1e-6)
    fap = expected.false_alarm_probability(found.power.max(), maximum_frequency=2)
    assert found.fap(found.power.max()) == pytest.approx(fap, rel=0.01)
    assert found.fap(found.level(0.01)) == pytest.approx(0.01)


def test_a_peak_is_the_gain_of_a_joint_fit_with_offsets_and_regressors():
    design = np.column_stack([TIME < 80, TIME >= 80, TIME])
    regressors = np.random.default_rng(1).normal(size=(30, 3))
    found = periodogram(TIME, RV, SIGMA, design, FREQUENCY, regressors)
    weights = np.linalg.inv(np.diag(SIGMA**2) + regressors @ regressors.T)

    def chi2(columns):
        best = np.linalg.solve(columns.T @ weights @ columns, columns.T @ weights @ RV)
        return (RV - columns @ best) @ weights @ (RV - columns @ best)

    def power(frequency):
        angle = 2 * np.pi * frequency * TIME
        return 1 - chi2(np.column_stack([design, np.cos(angle), np.sin(angle)])) / chi2(design)

    for peak in np.argsort(found.power)[-1], found.peaks()[1]:
        top = max(map(power, np.linspace(*FREQUENCY[[peak - 1, peak + 1]], 500)))
        assert found.power[peak] == pytest.approx(top, abs=1e-6)
    assert found.freedom == 27


def test_dates_at_one_time_of_day_give_no_false_peak():
    time = np.arange(30.0)
    found = periodogram(time, RV, SIGMA, np.ones((30, 1)), frequency_grid(time, 0.5, 90))
    expected = LombScargle(time, RV, SIGMA).power(np.linspace(1e-3, 0.499, 2000), method="slow")
    assert found.power.max() == pytest.approx(expected.max(), rel=0.05)
