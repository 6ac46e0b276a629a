"""Fitting a sky that shares no table with the model, and falling back where there is none."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import C, assert_recovered, assert_same, column, errors, simulation, told

import sbart_jax
from benchmarks.sky import Sky, dimmed, under_sky

CLEAR = simulation(tellurics=False)
FALLBACK = "tellurics are masked, not fitted"


def test_water_and_error_bars_hold_under_a_sky_that_the_model_cannot_match():
    simulated = simulation(tellurics=False, epochs=60, snr=100)
    exposures, water = under_sky(simulated.exposures(), Sky())
    result, masked = (sbart_jax.run(exposures, tellurics=kind) for kind in ("fit", "builtin"))
    assert water.min() < 0.7 < 15 < water.max()
    np.testing.assert_allclose(column(result, "water"), water, rtol=0.15, atol=0.3)
    # Three standard deviations of the scatter of 60 values.
    assert np.std(errors(result, simulated) / column(result, "rv_err")) == pytest.approx(
        1, abs=0.28
    )
    assert np.median(column(result, "rv_err") / column(masked, "rv_err")) < 0.95
    assert set(result.table["flags"]) == {""}


def test_the_stars_lines_do_not_bias_the_water():
    found = []
    for density in (0.3, 4):
        exposures = simulation(tellurics=False, line_density=density).exposures()
        found.append(sbart_jax.run(under_sky(exposures, Sky(), water=5.0)[0]))
    sparse, dense = (column(result, "water") for result in found)
    assert dense.mean() == pytest.approx(sparse.mean(), rel=0.06)
    assert dense.std() < 2 * np.median(column(found[1], "water_err"))


def test_headers_are_only_a_start(exposures):
    wrong = sbart_jax.run([replace(e, water_vapour=40.0, elevation=0.0) for e in exposures])
    right = sbart_jax.run(exposures)
    np.testing.assert_allclose(column(wrong, "water"), column(right, "water"), rtol=0.08, atol=0.1)
    assert_same(wrong, right, within=0.1 * column(right, "rv_err").min())


def seen_through(change):
    """The clear series, with a real sky's transmittance as `change` leaves it."""
    random, series = np.random.default_rng(0), []
    for exposure in CLEAR.exposures():
        local = exposure.wavelength / (1 + exposure.berv / C)
        transmission = change(
            lambda at, e=exposure: Sky().transmittance(at, 5, e.airmass, 115e3), local
        )
        series.append(dimmed(exposure, transmission, random))
    return series


@pytest.mark.parametrize(
    "change",
    [
        lambda sky, local: np.ones_like(local),
        lambda sky, local: sky(local) ** 0.01,
        lambda sky, local: sky(local * (1 + 8e3 / C)),
    ],
    ids=["no tellurics", "corrected already", "in another frame"],
)
def test_spectra_that_the_model_does_not_fit_get_the_mask(change):
    series = seen_through(change)
    result = sbart_jax.run(series)
    assert told(result, FALLBACK)
    assert np.isnan(column(result, "water")).all()
    assert_same(result, sbart_jax.run(series, tellurics="builtin"))


def test_one_exposure_without_the_expected_lines_is_flagged(exposures):
    result = sbart_jax.run([*exposures[:2], CLEAR.exposures()[2], *exposures[3:]])
    flagged = ["poor_tellurics" in flags for flags in result.table["flags"]]
    assert flagged == [False, False, True, False, False, False]
    assert not told(result, FALLBACK)
    assert_recovered(result, CLEAR)


def test_the_mean_template_keeps_the_mask_unless_told_otherwise(exposures):
    masked = sbart_jax.run(exposures, template="mean")
    assert_same(masked, sbart_jax.run(exposures, template="mean", tellurics="builtin"))
    fitted = sbart_jax.run(exposures, template="mean", tellurics="fit")
    assert np.isfinite(column(fitted, "water")).all()
    assert_recovered(fitted, CLEAR)


@pytest.mark.slow
def test_a_noiseless_rotator_does_not_follow_berv():
    simulated = simulation(noise=False, vsini=15e3, epochs=12, orders=72, snr=100, amplitude=0)
    assert errors(sbart_jax.run(simulated.exposures()), simulated).std() < 0.1
