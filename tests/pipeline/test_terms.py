"""A user's term, through a whole run."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from diagnostics.made_up import Star, flagged, series
from helpers import C, Veiling, column, told
from numpyro.distributions import Normal

import sbart_jax
from sbart_jax import InputError
from sbart_jax.model import Parameter, Term

VEILS = np.array([0.0, 0.02, 0.1, 0.05, 0.0, 0.2])


@pytest.fixture(scope="module")
def saved(exposures, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unveiled")
    result = sbart_jax.run(exposures, out=folder / "result", tellurics="none")
    return folder / "result", result


@pytest.fixture(scope="module")
def veiled(exposures):
    def veil(exposure, amount):
        level = np.nanmean(exposure.flux, axis=1, keepdims=True)
        return replace(exposure, flux=exposure.flux + (amount * level).astype(exposure.flux.dtype))

    return list(map(veil, exposures, VEILS))


@pytest.fixture(scope="module")
def by_laplace(veiled, saved):
    return sbart_jax.run(veiled, template=saved[0], terms=Veiling())


def test_its_parameter_becomes_a_column_that_is_stored(by_laplace, saved, tmp_path):
    np.testing.assert_allclose(column(by_laplace, "veiling"), VEILS, rtol=0.15, atol=0.002)
    assert np.all(np.abs(column(by_laplace) - column(saved[1])) < column(by_laplace, "rv_err"))
    by_laplace.save(tmp_path / "veiled")
    table = sbart_jax.load(tmp_path / "veiled").table
    np.testing.assert_array_equal(table["veiling_err"], column(by_laplace, "veiling_err"))
    assert table["veiling"].unit == table["veiling_err"].unit == "%"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "vi"])
def test_samplers_agree_with_laplace(by_laplace, veiled, saved, method):
    result = sbart_jax.run(veiled, template=saved[0], terms=[Veiling()], method=method)
    for name in ("rv", "veiling"):
        sigma = column(by_laplace, f"{name}_err")
        assert np.all(np.abs(column(result, name) - column(by_laplace, name)) < 0.15 * sigma)
        np.testing.assert_allclose(column(result, f"{name}_err"), sigma, rtol=0.1)
    assert set(result.samples["posterior"].data_vars) == {"rv", "veiling"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": Veiling}, "Give instances of"),
        ({"terms": Veiling(), "method": "classical"}, "other"),
    ],
)
def test_misuse_is_refused(exposures, options, message):
    with pytest.raises(InputError, match=message):
        sbart_jax.run(exposures, **options)


STAR = Star()
# These stand for a notebook's global variables.
SHIFTS = {"2.fits": 0.0}
SCALE = 1.0


class KnownShift(Term):
    shift: float = 0.0
    frees_envelope = False

    def for_exposure(self, header):
        return KnownShift(SHIFTS.get(header.file, 0.0))

    def __call__(self, prediction, order, parameters):
        return prediction.moved(SCALE * self.shift)


def run(given, **options):
    return sbart_jax.run(given, tellurics="none", **options)


def five(shift=0.0):
    given = series(lambda wavelength, index: STAR(wavelength, 0), count=5)
    given[2] = replace(given[2], wavelength=given[2].wavelength * (1 + shift / C))
    return given


@pytest.fixture(scope="module")
def unshifted():
    return run(five())


@pytest.mark.parametrize("shift", [45.0, 20e3])
def test_an_exact_term_leaves_no_trace_of_a_shift(unshifted, shift, monkeypatch):
    monkeypatch.setitem(SHIFTS, "2.fits", shift)
    result = run(five(shift), terms=KnownShift())
    assert np.abs((column(result) - column(unshifted)) / column(result, "rv_err")).max() < 0.1
    assert not flagged(result)


def test_a_template_built_with_terms_gives_the_same_rvs_again(tmp_path, monkeypatch):
    monkeypatch.setitem(SHIFTS, "2.fits", 45.0)
    first = run(five(45.0), terms=KnownShift(), out=tmp_path / "first")
    again = run(five(45.0), terms=KnownShift(), template=tmp_path / "first")
    assert np.abs((column(again) - column(first)) / column(first, "rv_err")).max() < 0.02
    assert told(run(five(45.0), template=tmp_path / "first"), "this run lacks: KnownShift")


def test_a_second_run_sees_changes_to_a_terms_code(unshifted, monkeypatch):
    def excess():
        difference = column(run(five(45.0), terms=KnownShift())) - column(unshifted)
        return difference[2] - difference[0]

    monkeypatch.setitem(SHIFTS, "2.fits", 45.0)
    assert excess() == pytest.approx(0, abs=0.2)
    monkeypatch.setitem(globals(), "SCALE", 0.5)
    assert excess() == pytest.approx(22.5, abs=0.2)


class OrderShifts(Term):
    parameters: ClassVar = {"shift": Parameter(np.full(6, -200.0), 200.0, "m / s", Normal(0, 40))}
    frees_envelope = False

    def __call__(self, prediction, order, parameters):
        return prediction.moved(parameters["shift"][prediction.index])


@pytest.mark.slow
def test_a_vector_parameter_becomes_a_column_for_each_element():
    shifts = np.array([60.0, -60, 0, 30, 0, -30])
    given = series(lambda wavelength, index: STAR(wavelength, (index == 3) * shifts[:, None]))
    result = run(given, terms=OrderShifts())
    found = np.array([column(result, f"shift_{order}") for order in range(6)])
    relative = found[:, 3] - np.delete(found, 3, axis=1).mean(axis=1)
    np.testing.assert_allclose(relative - relative.mean(), shifts, atol=12)
    assert result.table["shift_5_err"].unit == "m / s"
    assert not flagged(result)


class SecondStar(Term):
    parameters: ClassVar = {"ratio": Parameter(0.0, 0.3), "away": Parameter(-5e4, 5e4, "m / s")}
    frees_envelope = False

    def __call__(self, prediction, order, parameters):
        return prediction.plus(parameters["ratio"] * prediction.star(parameters["away"]))


class Unsigned(SecondStar):
    def __call__(self, prediction, order, parameters):
        return super().__call__(prediction, order, parameters | {"away": abs(parameters["away"])})


@pytest.mark.parametrize("term", [SecondStar(), pytest.param(Unsigned(), marks=pytest.mark.slow)])
def test_the_search_finds_a_distant_second_star_and_warns_of_equal_modes(term, unshifted, tmp_path):
    unshifted.save(tmp_path / "single")
    offsets = [23e3, 41e3, 9e3]
    given = series(
        lambda wavelength, index: STAR(wavelength, 0) + 0.05 * STAR(wavelength, offsets[index]),
        count=3,
        bjd=2459500.5 + np.arange(3),
    )
    result = run(given, terms=term, template=tmp_path / "single")
    away = column(result, "away")
    np.testing.assert_allclose(abs(away) if type(term) is Unsigned else away, offsets, atol=300)
    np.testing.assert_allclose(column(result, "ratio"), 0.05, atol=0.005)
    assert flagged(result) == ({"several_modes": [0, 1, 2]} if type(term) is Unsigned else {})


class Emission(Term):
    """A line so narrow and bright that it would be clipped, were it not in the model."""

    parameters: ClassVar = {"emission": Parameter(-1.0, 3.0)}
    frees_envelope = False

    def __call__(self, prediction, order, parameters):
        line = jnp.exp(-((jnp.arange(len(order.flux)) - 2000) ** 2) / 2) * (prediction.index == 1)
        return prediction.plus(parameters["emission"] * line)


@pytest.mark.slow
def test_outliers_are_clipped_under_the_terms_and_the_plot_shows_the_fitted_model():
    def spectrum(wavelength, index):
        flux = STAR(wavelength, 0)
        flux[1] += (index == 4) * np.exp(-((np.arange(flux.shape[1]) - 2000) ** 2) / 2)
        flux[1, 3000] += 30 * (index == 4)  # a cosmic ray
        return flux

    result = run(series(spectrum), terms=Emission())
    assert column(result, "emission")[4] == pytest.approx(1, abs=0.1)
    assert 1 <= column(result, "n_outliers")[4] <= column(result, "n_outliers")[:4].max() + 3
    shown = result.tables["spectrum"]
    residuals = (shown["flux"] - shown["template"]) / np.sqrt(shown["flux"])
    assert np.nanstd(residuals) == pytest.approx(1, abs=0.08)
