"""Faulty exposures stay out of the template, while the others are still read only twice."""

from collections import Counter

import jax
import numpy as np
import pytest
from diagnostics.made_up import Star, flagged, series
from helpers import assert_same, column, told
from scipy.interpolate import BSpline

import sbart_jax
from sbart_jax.core.placement import place
from sbart_jax.pipeline import screening, template_sums
from sbart_jax.support.compute import Compute

STAR = Star()
COUNT = 24
CONTAMINATED, STEPPED = 7, 15
CLEAN = [row for row in range(COUNT) if row not in (CONTAMINATED, STEPPED)]


def spectrum(wavelength, index):
    step = 80.0 * (index == STEPPED) * (np.arange(len(wavelength)) < 2)[:, None]
    return STAR(wavelength, step) + 0.02 * (index == CONTAMINATED) * STAR(wavelength, 9e3)


@pytest.fixture(scope="module")
def given():
    return series(spectrum, count=COUNT)


@pytest.fixture(scope="module")
def screened(given):
    return sbart_jax.run(given, tellurics="none")


@pytest.fixture
def placings(monkeypatch):
    """Count how often each spectrum, known by its first pixel's flux, is placed on a template."""
    counts, call = Counter(), Compute.call

    def counting(compute, kernel, *batches, **options):
        if kernel is place:
            counts[float(batches[0].flux[0, 0, 0])] += 1
        return call(compute, kernel, *batches, **options)

    monkeypatch.setattr(Compute, "call", counting)
    return counts


@pytest.mark.parametrize("reduce", [sbart_jax.run, sbart_jax.series])
def test_each_clean_spectrum_is_placed_twice(given, placings, reduce):
    reduce(given, tellurics="none")
    assert [placings[float(given[row].flux[0, 0])] for row in CLEAN] == [2] * len(CLEAN)


def test_subtracting_exposures_equals_never_adding_them(given, screened, monkeypatch):
    assert flagged(screened) == {"second_light": [CONTAMINATED], "orders_disagree": [STEPPED]}
    assert np.flatnonzero(column(screened, "in_template")).tolist() == CLEAN
    monkeypatch.setattr(template_sums, "_MOST_SUBTRACTED", 0)
    summed_anew = sbart_jax.run(given, tellurics="none")
    (template,), (expected,) = screened.templates.values(), summed_anew.templates.values()
    assert np.nanmax(abs(template.flux - expected.flux) / expected.error) < 2
    assert np.nanstd((template.flux - expected.flux) / expected.error) < 0.02
    deviation = (column(screened) - column(summed_anew)) / column(screened, "rv_err")
    assert np.abs(deviation[CLEAN]).max() < 0.05


def test_the_second_pass_catches_what_the_screening_misses(given, screened, monkeypatch):
    monkeypatch.setattr(screening, "spectrum_diagnostics", lambda inputs: [])
    assert_same(sbart_jax.run(given, tellurics="none"), screened)


@pytest.mark.parametrize(("count", "returns"), [(10, True), (30, False)])
def test_a_false_alarm_of_the_screening_is_undone_or_reported(count, returns, monkeypatch):
    given = series(lambda wavelength, index: STAR(wavelength, 0), count=count)
    expected = sbart_jax.run(given, tellurics="none")
    monkeypatch.setattr(
        screening, "spectrum_diagnostics", lambda inputs: inputs.flag("poor_fit", {3: ""})
    )
    result = sbart_jax.run(given, tellurics="none")
    assert column(result, "in_template")[3] == returns
    assert told(result, "looked faulty in a first check") != returns
    assert not flagged(result)
    assert np.abs((column(result) - column(expected)) / column(result, "rv_err")).max() < 0.1


def test_folds_that_are_summed_again_equal_those_that_are_kept(given, screened, monkeypatch):
    monkeypatch.setattr(template_sums, "_MOST_FOLDS_HELD", 0)
    assert_same(sbart_jax.run(given, tellurics="none"), screened, within=2e-3)


def test_a_template_is_a_jax_function_of_wavelength(screened, x64):
    (template,) = screened.templates.values()
    wavelength, rv = template.wavelength[2, 1000:1200] + 0.003, 1234.0
    position = (np.log(wavelength / (1 + rv / 299_792_458)) - template.knots.origin[2]) / (
        template.knots.step
    )
    spline = BSpline(np.arange(-2, template.knots.size + 2), template.curve.coefficients[2], 3)
    for order in (None, 2):
        found = jax.jit(lambda v: template(wavelength, v, order))(rv)  # noqa: B023
        np.testing.assert_allclose(found, spline(position), atol=1e-9)
    slope = -spline(position, 1) / (template.knots.step * (299_792_458 + rv))
    np.testing.assert_allclose(jax.jacfwd(lambda v: template(wavelength, v))(rv), slope, atol=1e-12)
    assert np.isnan(template(np.array([[100.0, 1e5]]))).all()
