from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import column, simulation
from scipy import stats

import sbart_jax
from sbart_jax import InputError, Series
from sbart_jax.inference.profile import blurred, sampled
from sbart_jax.model import log_likelihood
from sbart_jax.model.profiles import make_profiles
from sbart_jax.results.series import from_columns

STORED = Path(__file__).parents[1] / "stored/series_v1/series.npz"
ASTROMETRY = {"parallax": 500.0, "pm_ra": 0.0, "pm_dec": 10_000.0}

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def both(exposures, tmp_path_factory):
    """A series and its result, with secular acceleration, and drifts of very different errors."""
    errors = [0.0, 0.01, 0.3, 1.0, 5.0, 40.0]
    changed = [replace(e, drift_err=error) for e, error in zip(exposures, errors, strict=True)]
    out = tmp_path_factory.mktemp("series")
    return sbart_jax.series(changed, out=out, **ASTROMETRY), sbart_jax.load(out)


def series_of(*samples):
    ones = np.ones(len(samples))
    names = np.array(["A"] * len(samples))
    columns = {"bjd": ones, "rv": ones, "rv_err": ones, "instrument": names, "flags": names}
    return from_columns(columns, make_profiles(samples))


def test_a_bright_series_is_the_tables_gaussians_even_far_away(both):
    series, result = both
    assert np.ptp(column(result, "secular")) > 2
    assert column(result, "rv_err")[-1] > 40
    for name in ("bjd", "instrument", "rv", "rv_err", "flags"):
        np.testing.assert_array_equal(getattr(series, name), column(result, name))
    z = np.array([-1e6, -300, -9, -2, 0, 0.4, 7.9, 8.1, 50])[:, None]
    expected = stats.norm.logpdf(z) - np.log(series.rv_err)
    rv = series.rv + z * series.rv_err
    np.testing.assert_allclose(series.log_likelihoods(rv), expected, rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(series.as_gaussian().log_likelihoods(rv), expected, rtol=1e-6)
    for jitter in (0.0, 1.0, 1e3):
        expected = stats.norm.logpdf(rv, series.rv, np.hypot(series.rv_err, jitter)).sum(axis=1)
        np.testing.assert_allclose(series.log_likelihood(rv, jitter), expected, rtol=2e-3)


def test_it_is_a_pytree_for_jit_grad_and_vmap(both):
    series, _ = both
    rv = series.rv + np.array([[-30.0], [1.0]]) * series.rv_err
    gradient = jax.jit(jax.vmap(jax.grad(Series.log_likelihood, 1), (None, 0)))(series, rv)
    np.testing.assert_allclose(gradient, (series.rv - rv) / series.rv_err**2, rtol=2e-3)
    hessian = jax.jit(jax.hessian(series.log_likelihood))(series.rv)
    np.testing.assert_allclose(hessian, -np.diag(series.rv_err**-2), rtol=2e-3)
    assert np.isfinite(jax.jit(jax.grad(series.log_likelihood, 1))(series.rv, 0.0))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(series)) < 1000 * len(series)
    later = series.bjd > series.bjd[1]
    np.testing.assert_allclose(
        series[later].log_likelihoods(rv[:, later]), series.log_likelihoods(rv)[:, later]
    )


def test_wrong_velocities_are_refused(both):
    series, _ = both
    with pytest.raises(InputError, match="there are 6 exposures"):
        series.log_likelihood(series.rv[:, None])
    with pytest.raises(InputError, match="leaves no exposure"):
        series[series.bjd < 0]
    with pytest.raises(TypeError, match="float32"):
        series.log_likelihood(series.rv.astype(np.float32))
    with jax.enable_x64(False), pytest.raises(TypeError, match="32-bit"):
        series.log_likelihood(series.rv)


@pytest.mark.slow
def test_a_faint_series_keeps_the_skew_of_the_exact_likelihood():
    bright = simulation(orders=1, line_density=0.02, snr=300, amplitude=0, star="Few lines")
    faint = replace(bright, snr=7, seed=1, start=2459400, epochs=12)
    spectra = bright.exposures() + faint.exposures()
    options = {"select": "snr<10", "template_select": "snr>10", "parallax": 1.0, "pm_ra": 0.0}
    series = sbart_jax.series(spectra, **options, pm_dec=0.0)
    found = sbart_jax.likelihoods(spectra, **options, pm_dec=0.0)
    rv = series.rv + np.linspace(-3, 3, 7)[:, None] * series.rv_err
    exact = jax.jit(jax.vmap(log_likelihood, (None, 0)))
    expected = np.transpose([exact(found[bjd], rv[:, k]) for k, bjd in enumerate(series.bjd)])
    assert np.ptp(series.log_likelihoods(rv) - expected, axis=0).max() < 0.02
    assert np.ptp(series.as_gaussian().log_likelihoods(rv) - expected, axis=0).max() > 1
    for sign in (-1, 1):
        far = series.rv + sign * np.geomspace(30, 1e5, 20)[:, None] * series.rv_err
        assert np.all(np.diff(series.log_likelihoods(far), axis=0) < 0)


@pytest.mark.parametrize("sigma", [0.01, 0.5, 3, 100])
def test_drift_and_jitter_convolve_a_likelihood_with_two_peaks(sigma):
    def exact(rv, extra=0.0):
        main = np.log(0.8) + stats.norm.logpdf(rv, 0, np.hypot(1, extra))
        return np.logaddexp(main, np.log(0.2) + stats.norm.logpdf(rv, 5, np.hypot(2, extra)))

    samples = sampled(exact, -9.0, 21.0, 0.01)
    rv = np.linspace(-2, 3, 11)[:, None] * np.hypot(2.5, sigma)
    for found in (
        series_of(blurred(samples, sigma, 0.01)).log_likelihoods(rv),
        series_of(samples).log_likelihoods(rv, sigma),
    ):
        np.testing.assert_allclose(found, exact(rv, sigma), atol=0.005)


def test_further_parameters_widen_the_series_as_they_do_the_table(exposures):
    series = sbart_jax.series(exposures, jitter=True, chromatic=True)
    rv = series.rv + np.array([[-2], [0], [2]]) * series.rv_err
    expected = stats.norm.logpdf(rv, series.rv, series.rv_err)
    np.testing.assert_allclose(series.log_likelihoods(rv), expected, atol=0.03)


def test_exposures_without_a_velocity_are_reported(exposures, caplog):
    two = {"template_select": f"bjd<{exposures[2].bjd}"}
    assert list(sbart_jax.series(exposures, **two).bjd) == [e.bjd for e in exposures[2:]]
    assert "2 of 6 exposures are left out of the series" in caplog.text
    with pytest.raises(InputError, match="template_too_small"):
        sbart_jax.series(exposures[:2])


def test_saving_and_loading_changes_nothing(both, tmp_path):
    series, path = both[0], tmp_path / "new" / "star"
    series.save(path)
    with pytest.raises(InputError, match="exists"):
        series.save(path)
    jax.tree.map(np.testing.assert_array_equal, Series.load(path), series)


def test_format_version_1_still_opens():
    series = Series.load(STORED)
    assert list(series.instrument) == ["HARPS", "HARPS", "HARPS"]
    assert series.scores.shape == (3, 0)
    assert list(series.bjd) == [2459029.65864978, 2459416.75067508, 2459670.62826857]
    np.testing.assert_allclose(
        series.log_likelihoods(series.rv + 900),
        [-2263.304049319, -8.402916396, -8.267450431],
        rtol=1e-9,
    )


def test_format_version_2_opens_with_its_scores():
    series = Series.load(STORED.parents[1] / "series_v2/series.npz")
    assert series.scores.shape == (3, 17)
    assert series[1].scores[0, 0] == -1.8883628227011386
    expected = [-2.236667621855713, -2.109375579831745, -2.256043043663050]
    np.testing.assert_allclose(series.log_likelihoods(series.rv + 1), expected, rtol=1e-9)


def test_a_series_carries_the_scores():
    simulated = simulation(contrast_change=0.01)
    series = sbart_jax.series(simulated.exposures())
    assert np.corrcoef(series.scores[:, 0], simulated.truth()["contrast"])[0, 1] > 0.99
    assert series.scores[:, 0].std() == pytest.approx(1, abs=0.05)


def test_bad_files_are_named(tmp_path):
    path, whole, arrays = tmp_path / "bad.npz", STORED.read_bytes(), dict(np.load(STORED))
    with pytest.raises(InputError, match=r"bad\.npz: No such file"):
        Series.load(path)
    for content in (b"", whole[:-100], whole[:900] + bytes(50) + whole[950:]):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"bad\.npz: damaged"):
            Series.load(path)
    for changes, words in (
        ({"format_version": 3}, "upgrade sbart-jax"),
        ({"content": "other"}, "not a series"),
        ({"bjd": arrays["bjd"][1:]}, "bjd has the shape"),
        ({"low": np.nan * arrays["low"]}, "low is not finite"),
    ):
        np.savez(path, **arrays | changes)
        with pytest.raises(InputError, match=words):
            Series.load(path)
