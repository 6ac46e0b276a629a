"""Telluric lines as the wavelength reference of an unstabilised spectrograph."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import C, column, errors, simulation
from numpy.polynomial.legendre import legval

import sbart_jax
from sbart_jax.atmosphere.line_shifts import DERIVATIVE_STEP, LineShifts, measure_line_shifts
from sbart_jax.atmosphere.wavelength_correction import fit_correction
from sbart_jax.spectra.pixels import Pixels
from sbart_jax.tables.record import findings_of

SERIES = simulation(epochs=10, snr=300)
SHIFTS = np.random.default_rng(1).normal(0, 300, 10)


def kinds(result):
    return {finding.kind for finding in findings_of(result)}


def moved(exposure, velocity):
    """Return an exposure whose wavelengths are too long by `velocity` in m/s."""
    ccf_rv = exposure.ccf_rv + np.mean(velocity)
    return replace(exposure, wavelength=exposure.wavelength * (1 + velocity / C), ccf_rv=ccf_rv)


@pytest.fixture(scope="module")
def stable():
    return SERIES.exposures()


@pytest.fixture(scope="module")
def off_centre(stable):
    return [moved(exposure, shift) for exposure, shift in zip(stable, SHIFTS, strict=True)]


@pytest.fixture(scope="module")
def corrected(off_centre):
    return sbart_jax.run(off_centre)


@pytest.mark.parametrize(("shift", "depth"), [(150.0, 0.2), (0.0, 0.25)], ids=["moved", "deeper"])
def test_the_two_shifts_are_told_apart_and_their_errors_hold(shift, depth):
    random = np.random.default_rng(0)
    velocity = np.tile(1500.0 * np.arange(2048), (12, 1))
    centres = random.uniform(0, velocity.max(), (2, 12, 1, 80))

    def lines(kind, shift, depth=0.2):
        distance = (velocity[..., None] - shift - centres[kind]) / 3e3
        return np.exp(-depth * np.exp(-0.5 * distance**2).sum(axis=2))

    flux = lines(0, shift, depth) * lines(1, -100.0) + 0.005 * random.normal(size=velocity.shape)
    pixels = Pixels(9 + velocity / C, flux, np.full(flux.shape, 0.005), np.ones(flux.shape, bool))
    steps = DERIVATIVE_STEP * np.array([-1, 0, 1])
    models = [np.array([lines(kind, step) for step in steps]) for kind in (0, 1)]
    for found, true in zip(measure_line_shifts(pixels, *models), (shift, -100), strict=True):
        pulls = ((found.shift - true) / found.error)[np.isfinite(found.error)]
        assert abs(pulls.mean()) < 0.3
        assert pulls.std() == pytest.approx(1, abs=0.2)


def test_orders_without_tellurics_add_the_scatter_of_the_others_to_the_error():
    """The star is in the orders 0 to 9, and the tellurics are in the orders 10 to 19."""
    random, pulls, stated = np.random.default_rng(0), [], []
    position = np.tile(np.linspace(-0.9, 0.9, 12), (20, 1))
    is_red = np.broadcast_to(np.arange(20)[:, None] >= 10, position.shape)
    for _ in range(30):
        coefficients = random.normal(0, 100, (4, 20, 1))
        true = 500 + legval(position, coefficients, tensor=False)
        noise = random.normal(0, 40, (2, *true.shape))
        telluric = LineShifts(true + noise[0], np.where(is_red, 40, np.inf), position)
        stellar = LineShifts(true + 2e4 + noise[1], np.where(is_red, np.inf, 40), position)
        found = fit_correction(telluric, stellar)
        assert found.is_by_order
        pulls.append((found.drift - true[:10].mean()) / found.drift_err)
        stated.append(found.drift_err)
    assert np.median(stated) == pytest.approx(100 * np.sqrt(2 / 10), rel=0.3)
    assert np.std(pulls) == pytest.approx(1, abs=0.35)


def test_a_star_off_the_slit_centre_is_corrected_within_its_errors(corrected):
    assert "telluric_reference" in kinds(corrected)
    assert set(corrected.table["flags"]) == {""}
    residuals = errors(corrected, SERIES)
    assert residuals.std() < 40
    assert np.all(np.abs(residuals) < 3 * column(corrected, "rv_err"))
    assert np.std(column(corrected, "drift") - SHIFTS) < 40


def test_the_corrected_spectrum_has_the_corrected_wavelengths(corrected, stable):
    row = int(np.abs(SHIFTS).argmax())
    left = C * (corrected.corrected(row).wavelength / stable[row].wavelength - 1)
    assert np.abs(left).max() < 0.2 * abs(SHIFTS[row])


def test_a_saved_template_corrects_new_exposures_alike(off_centre, tmp_path):
    first = sbart_jax.run(off_centre[:7], out=tmp_path / "first")
    later = sbart_jax.run(off_centre, template=tmp_path / "first")
    np.testing.assert_allclose(column(later)[:7], column(first), rtol=0, atol=0.5)
    assert np.all(np.abs(errors(later, SERIES)) < 3 * column(later, "rv_err"))
    assert column(later, "rv_err").max() < 50
    with pytest.raises(sbart_jax.InputError, match="--wavelength-reference"):
        sbart_jax.run(off_centre, template=tmp_path / "first", wavelength_reference="instrument")


def test_orders_that_move_separately_are_corrected_one_by_one(stable):
    random, position = np.random.default_rng(2), np.linspace(-1, 1, stable[0].flux.shape[1])
    distortions = random.normal(0, 150, (10, 2, 6, 1))
    series = [
        replace(moved(exposure, shift + offset + stretch * position), blaze=1 + 0 * exposure.flux)
        for exposure, shift, (offset, stretch) in zip(stable, SHIFTS, distortions, strict=True)
    ]
    result = sbart_jax.run(series)
    pulls = errors(result, SERIES) / column(result, "rv_err")
    assert np.abs(pulls).max() < 3
    assert np.median(column(result, "rv_err")) < 150
    by_order = result.tables["orders"]["rv"].reshape(10, -1)
    assert np.nanstd(by_order - column(result)[:, None]) < 30


def test_a_stable_series_is_left_alone_unless_the_reference_is_forced(stable):
    auto = sbart_jax.run(stable)
    off = sbart_jax.run(stable, wavelength_reference="instrument")
    np.testing.assert_array_equal(column(auto), column(off))
    assert not kinds(auto) & {"telluric_reference", "telluric_shift", "zero_point_unchecked"}
    forced = sbart_jax.run(stable, wavelength_reference="tellurics")
    assert "telluric_reference" in kinds(forced)
    assert np.all(column(forced, "rv_err") > 20)


def test_shifts_that_are_not_corrected_are_flagged(stable, off_centre):
    off = sbart_jax.run(off_centre, wavelength_reference="instrument")
    assert errors(off, SERIES).std() > 150
    assert "telluric_shift" in off.table["flags"][np.abs(SHIFTS).argmax()]
    one = sbart_jax.run([*stable[:9], moved(stable[9], 600.0)])
    assert ["telluric_shift" in flags for flags in one.table["flags"]] == [False] * 9 + [True]
    assert "telluric_reference" not in kinds(one)


def test_a_wrong_berv_is_not_put_into_the_rvs(stable):
    series = [replace(e, berv=e.berv + by) for e, by in zip(stable, SHIFTS, strict=True)]
    result = sbart_jax.run(series)
    assert "tellurics_move_alone" in kinds(result)
    assert errors(result, SERIES).std() < 5


def test_an_exposure_without_tellurics_gets_the_scatter_of_the_others(off_centre):
    clear = replace(SERIES, tellurics=False).exposures()[4]
    result = sbart_jax.run([*off_centre[:4], moved(clear, SHIFTS[4]), *off_centre[5:]])
    assert "no_telluric_reference" in result.table["flags"][4]
    assert column(result, "rv_err")[4] == pytest.approx(np.delete(SHIFTS, 4).std(), rel=0.2)


@pytest.mark.parametrize(("instrument", "noted"), [("HARPS03", False), ("MINE", True)])
def test_a_band_without_tellurics_gets_a_note_unless_stabilised(instrument, noted):
    clear = simulation(tellurics=False).exposures()
    result = sbart_jax.run([replace(e, instrument=instrument, drift=np.nan) for e in clear])
    assert ("zero_point_unchecked" in kinds(result)) == noted


@pytest.mark.slow
def test_an_rv_standard_is_constant_with_igrins(shared):
    result = sbart_jax.run(shared / "data/gj281")
    scatter = column(result).std(ddof=1)
    assert scatter < 120
    assert scatter < 2 * np.median(column(result, "rv_err"))
    assert {finding.severity for finding in findings_of(result)} == {"note"}
