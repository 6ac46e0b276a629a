from dataclasses import replace

import numpy as np
import pytest
from helpers import C, assert_recovered, column, errors, simulation, told
from scipy.interpolate import CubicSpline

import sbart_jax
from sbart_jax.core.spline import remainder

KINDS = ["smooth", "mean"]


@pytest.mark.usefixtures("x64")
def test_mean_template_equals_the_mean_of_scipys_splines():
    exposures = simulation(cosmic_rays=0, tellurics=False).exposures()
    result = sbart_jax.run(exposures, template="mean", tellurics="none", continuum_degree=1)
    (template,) = result.templates.values()
    at_rest = [e.wavelength[2] / (1 + e.ccf_rv / C) for e in exposures]
    grid = at_rest[np.argmin([e.ccf_rv_err for e in exposures])][1500:2500]
    mean = np.mean(
        [CubicSpline(x, e.flux[2])(grid) for x, e in zip(at_rest, exposures, strict=True)], axis=0
    )
    inside = (template.wavelength[2] > grid[20]) & (template.wavelength[2] < grid[-20])
    wavelength = template.wavelength[2, inside] - 4800
    expected = CubicSpline(grid - 4800, mean)(wavelength) + remainder(grid - 4800, mean, wavelength)
    ratio = expected / template.flux[2, inside]
    # They differ by the straight continuum that the template is divided by.
    np.testing.assert_allclose(
        ratio, np.polyval(np.polyfit(wavelength, ratio, 1), wavelength), 1e-5
    )


@pytest.mark.parametrize("kind", KINDS)
def test_template_errors_describe_its_noise(kind):
    quiet = simulation(cosmic_rays=0, snr=60, noise=False)
    exact = quiet.exposures()
    templates = []
    for seed in range(2):
        random = np.random.default_rng(seed)
        noisy = [
            replace(e, flux=e.flux + e.error * random.standard_normal(e.flux.shape, np.float32))
            for e in exact
        ]
        templates += sbart_jax.run(noisy, template=kind).templates.values()
    first, second = templates
    moved = np.array(
        [
            np.interp(*row)
            for row in zip(first.wavelength, second.wavelength, second.flux, strict=True)
        ]
    )
    # Both errors are cautious: the paper interpolates variances, and a posterior's width also
    # covers what smoothing takes away.
    assert 0.8 < np.nanstd((first.flux - moved) / first.error / np.sqrt(2)) < 1.05


def test_tellurics_masked_in_one_exposure_are_filled_from_the_others():
    def known(span):
        result = sbart_jax.run(simulation(span=span).exposures(), tellurics="builtin")
        return np.isfinite(result.templates["HARPS"].flux[5]).sum()

    assert known(365) > known(0.2) + 200


@pytest.mark.parametrize("kind", KINDS)
def test_iterating_on_the_new_velocities_repairs_poor_ccfs(kind):
    simulated = simulation(snr=300)
    offsets = [60, -60, 40, -40, 0, 0]
    series = [
        replace(e, ccf_rv=e.ccf_rv + offset * (kind == "mean"))
        for e, offset in zip(simulated.exposures(), offsets, strict=True)
    ]
    result = sbart_jax.run(series, template=kind, template_iterations=2)
    assert_recovered(result, simulated)
    placed = [member.rv for member in result.templates["HARPS"].members]
    np.testing.assert_allclose(placed, column(result), rtol=0, atol=0.3)


def test_the_airmass_cut_and_its_fallback(exposures):
    low = sbart_jax.run([replace(exposures[0], airmass=1.6), *exposures[1:]])
    assert list(low.table["in_template"]) == [0, 1, 1, 1, 1, 1]
    airmasses = [1.7, 1.8, 1.9, 2.0, 2.1, 2.9]
    high = sbart_jax.run([replace(e, airmass=a) for e, a in zip(exposures, airmasses, strict=True)])
    assert list(high.table["in_template"]) == [1, 1, 1, 1, 1, 0]
    assert told(high, "0 of the 6 exposures lie below the template's airmass limit of 1.5")


def test_warnings_of_few_exposures_and_little_berv(exposures, clean):
    assert told(sbart_jax.run(exposures[:4]), "only 4 exposures")
    assert told(sbart_jax.run(simulation(span=0.2).exposures()), "km/s of BERV")
    assert not told(clean, "km/s of BERV")


def chi2_per_exposure(cases, **settings):
    total = freedom = 0
    for simulated in cases:
        result = sbart_jax.run(simulated.exposures(), **settings)
        total += np.sum((errors(result, simulated) / column(result, "rv_err")) ** 2)
        freedom += simulated.epochs - 1
    return total / freedom


@pytest.mark.parametrize(
    "options",
    [
        {"snr": 10, "span": 0.2, "epochs": 20},
        pytest.param({"snr": 10, "epochs": 5}, marks=pytest.mark.slow),
        pytest.param({"snr": 200, "vsini": 15e3, "epochs": 100}, marks=pytest.mark.slow),
        pytest.param({"snr": 50, "instrument": "ESPRESSO", "epochs": 20}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_error_bars_hold(options):
    """A part of benchmarks/validation.py's grid."""
    seeds = range(200 // options["epochs"])
    scatter = chi2_per_exposure(simulation(seed=seed, **options) for seed in seeds) ** 0.5
    assert 0.85 < scatter < 1.15


@pytest.mark.slow
def test_the_papers_template_understates_errors_on_a_faint_night():
    night = [simulation(snr=14, span=0.2, epochs=24, orders=72)]
    assert chi2_per_exposure(night, template="mean") ** 0.5 > 2
    assert chi2_per_exposure(night) ** 0.5 < 1.4


def test_a_mean_template_that_understates_errors_says_so(exposures):
    faint = simulation(snr=10).exposures()
    assert told(sbart_jax.run(faint, template="mean"), "rv_err is too small")
    assert not told(sbart_jax.run(exposures, template="mean"), "rv_err is too small")


def test_errors_reach_the_photon_limit():
    simulated = simulation(snr=50, epochs=20, tellurics=False, cosmic_rays=0)
    result = sbart_jax.run(simulated.exposures(), tellurics="none", mask_activity_lines=False)
    limit = column(result, "photon_limit")
    assert np.all((column(result, "rv_err") > limit) & (column(result, "rv_err") < 1.1 * limit))
    # The simulator's CCF error is 1.3 times the limit of its noiseless spectrum.
    np.testing.assert_allclose(limit, column(result, "ccf_rv_err") / 1.3, rtol=0.05)


def test_a_planets_amplitude_is_unbiased():
    simulated = simulation(epochs=40, amplitude=60, snr=200)
    result = sbart_jax.run([replace(e, ccf_rv=np.nan) for e in simulated.exposures()])
    assert np.polyfit(simulated.truth()["rv"], column(result), 1)[0] == pytest.approx(1, abs=0.01)
