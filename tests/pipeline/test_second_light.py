from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from diagnostics.made_up import START, Star, flagged, series
from helpers import column, told

import sbart_jax
from sbart_jax.diagnostics.moon import sky_at
from sbart_jax.model import Contamination, log_posterior

STAR = Star()
COPIES = {1: (0.05, -3e3), 4: (0.01, 4e3), 8: (0.005, 9e3)}
LIT, CLEAN = list(COPIES), [0, 2, 3, 5, 6, 7, 9]


def exposures(copies=COPIES, **header):
    def spectrum(wavelength, index):
        fraction, offset = copies.get(index, (0, 0))
        return STAR(wavelength, 0) + fraction * STAR(wavelength, offset)

    return series(spectrum, **header)


def run(given=None, **options):
    return sbart_jax.run(given or exposures(), tellurics="none", **options)


fitted = cache(run)


def deviations(result, clean=CLEAN):
    return (column(result) - column(result)[clean].mean()) / column(result, "rv_err")


def test_the_velocities_come_out_right_and_clean_ones_stay():
    result, without = fitted(), run(second_light=False)
    assert flagged(result) == {"second_light": LIT}
    assert flagged(without) == {"second_spectrum": LIT}
    assert np.abs(deviations(result)).max() < 3 < np.abs(deviations(without)[LIT]).min()
    for name in ("rv", "rv_err"):
        assert (column(result, name)[CLEAN] == column(without, name)[CLEAN]).all()
    assert (column(result, "rv_err")[LIT] > column(without, "rv_err")[LIT]).all()
    fraction, offset = np.transpose(list(COPIES.values()))
    np.testing.assert_allclose(column(result, "second_fraction")[LIT], fraction, rtol=0.2)
    np.testing.assert_allclose(column(result, "second_offset")[LIT], offset, atol=500)
    assert not column(result, "in_template")[LIT].any()
    assert np.abs(column(result, "dlw") / column(result, "dlw_err")).max() < 5
    assert result.verdict[0] == "Verdict: no fault found in 10 exposures."
    assert told(result, "fitted together with the RV")


def test_a_copy_that_passes_for_a_change_of_width_is_noted():
    result = run(exposures({4: (0.1, 900.0)}))
    (noted,) = result.findings[result.findings["kind"] == "wide_lines"]
    assert noted["bjd"] == column(result, "bjd")[4]
    # The effect on the RV is unknown, so none is claimed.
    assert not np.ma.filled(noted["size"], np.nan) > 0
    assert told(result, "1 exposure has unusually broad lines")
    assert "wide_lines" not in fitted().findings["kind"]


def test_the_terms_of_the_likelihoods_reproduce_every_velocity(x64):
    found = sbart_jax.likelihoods(exposures(), tellurics="none")
    rv, rv_err = column(fitted()), column(fitted(), "rv_err")
    for row, (bjd, likelihood) in enumerate(found.items()):
        terms, best = found.terms[bjd], found.best_fit[bjd]
        assert [type(term) for term in terms] == ([Contamination] if row in LIT else [])
        grid = rv[row] + rv_err[row] * np.linspace(-3, 3, 601)
        density = jax.vmap(lambda v: log_posterior(best | {"rv": v}, likelihood, terms=terms))  # noqa: B023
        # The reported RV of a contaminated exposure is a mean over the second spectrum's offset.
        within = 0.5 if row in LIT else 0.01
        assert grid[density(grid).argmax()] == pytest.approx(rv[row], abs=within * rv_err[row])


def test_a_few_clean_exposures_make_the_template():
    result = run(exposures(dict.fromkeys(range(7), (0.01, 6e3))))
    assert flagged(result) == {"second_light": list(range(7))}
    assert np.abs(deviations(result, [7, 8, 9])).max() < 3


def test_two_copies_in_one_exposure_stay_in_doubt():
    def spectrum(wavelength, index):
        return STAR(wavelength, 0) + 0.02 * (index == 4) * sum(
            STAR(wavelength, offset) for offset in (6e3, -20e3)
        )

    assert flagged(run(series(spectrum))) == {"second_light": [4], "second_spectrum": [4]}


def test_a_saved_template_serves_one_exposure(tmp_path):
    fitted().save(tmp_path / "first")
    alone = run(exposures()[4:5], template=str(tmp_path / "first"))
    assert flagged(alone) == {"second_light": [0]}
    error = column(alone, "rv_err")[0]
    assert column(fitted(), "rv_err")[4] < error < 3 * column(fitted(), "rv_err")[4]
    assert column(alone)[0] == pytest.approx(column(fitted())[4], abs=1.5 * error)


def test_a_series_has_the_marginal_posterior(x64):
    found = sbart_jax.series(exposures(), tellurics="none")
    z = np.linspace(-12, 12, 481)
    density = np.exp(found.log_likelihoods(found.rv + z[:, None] * found.rv_err))
    weights = density / density.sum(axis=0)
    np.testing.assert_allclose(z @ weights, 0, atol=0.02)
    np.testing.assert_allclose(z**2 @ weights, 1, rtol=0.05)


def test_samplers_take_their_draws_from_the_quadrature():
    result = run(method="nuts", max_samples=200)
    draws = result.samples["posterior"]["rv"].values[..., LIT]
    assert column(result)[LIT] == pytest.approx(column(fitted())[LIT], abs=1e-3)
    np.testing.assert_allclose(draws.std((0, 1)), column(result, "rv_err")[LIT], rtol=0.2)
    energy = result.samples["sample_stats"]["energy"].values
    assert np.isnan(energy[..., LIT]).all() and np.isfinite(energy[..., CLEAN]).all()
    assert result.to_arviz()["sample_stats"]["diverging"].dtype == bool
    assert told(result, "nuts was not run on")


def test_the_classical_method_only_flags():
    assert flagged(run(method="classical")) == {"second_spectrum": LIT}


def under_the_moon(fraction, offset):
    """A series in whose brightest night the Moon's lines lie `offset` m/s from the star's."""
    place = {"ra": 300.0, "dec": -20.0, "longitude": -70.73, "latitude": -29.26}
    dates = START + np.arange(40.0)
    sky = sky_at(dates, *place.values())
    full, dark = np.argmax(sky.phase * (sky.distance > 30)), np.flatnonzero(sky.moon_altitude < -5)
    bjd, star = dates[[full, *dark[:9]]], sky.berv[full] + sky.moon_velocity[full] - offset
    header = place | {"ccf_rv": star, "ccf_rv_err": 1.0, "snr": 200.0, "exposure_time": 3600.0}
    given = exposures({0: (fraction, offset)}, bjd=bjd)
    # Without a BERV, which the made-up one would not match.
    given = [
        replace(each, wavelength=each.wavelength * (1 + star / 299_792_458), berv=0.0, **header)
        for each in given
    ]
    return given, int(np.argsort(np.argsort(bjd))[0])


def test_moonlight_that_cannot_be_seen_widens_the_error():
    given, row = under_the_moon(0.002, 1.2e3)
    result, without = run(given), run(given, second_light=False)
    assert (column(result) == column(without)).all()
    assert np.flatnonzero(column(result, "moon_err")).tolist() == [row]
    widened = np.hypot(column(without, "rv_err"), column(result, "moon_err"))
    np.testing.assert_allclose(column(result, "rv_err"), widened, rtol=1e-3)
    assert told(result, "may contain undetected moonlight")


def test_moonlight_within_the_cores_is_fitted_at_its_known_offset():
    given, row = under_the_moon(0.05, 1.5e3)
    result = run(given)
    assert flagged(result) == {"second_light": [row]}
    assert abs(deviations(result, np.arange(10) != row)[row]) < 3
    assert column(result, "rv_err")[row] < 25 < 0.05 * 1.5e3
