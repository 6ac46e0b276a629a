"""Broad lines, faint red stars and wrong errors."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from helpers import SMALL, assert_recovered, assert_same, column, errors, simulation, told

import sbart_jax
from sbart_jax.simulate.observe import observe
from sbart_jax.spectra.pixels import to_pixels
from sbart_jax.template.line_width import line_width


@pytest.fixture(scope="module")
def blaze(shared):
    return fits.getdata(next(shared.glob("data/single/gl273/*blaze_A.fits"))).astype(float)


def chi(result, simulated):
    pulls = errors(result, simulated) / column(result, "rv_err")
    return np.sqrt(pulls @ pulls / (len(pulls) - 1))


@pytest.mark.parametrize("vsini", [2e3, 20e3, 60e3, 150e3])
@pytest.mark.parametrize("snr", [30, 300])
def test_the_width_of_the_lines_is_found(vsini, snr):
    pixels = to_pixels(simulation(vsini=vsini, snr=snr, epochs=1, tellurics=False).exposures()[0])
    width = line_width([pixels])
    assert width < 12e3 if vsini < 5e3 else 0.6 * vsini < width < 2 * vsini


@pytest.mark.parametrize("vsini", [60e3, pytest.param(150e3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("given", [True, False], ids=["blaze given", "blaze learnt"])
def test_a_rotator_under_a_real_blaze_is_constant_within_its_errors(blaze, vsini, given, tmp_path):
    simulated = simulation(vsini=vsini, snr=400, epochs=16, amplitude=0)
    series = [each.exposure for each in observe(simulated, blaze)]
    series = [replace(e, blaze=e.blaze if given else None, ccf_rv=np.nan) for e in series]
    result = sbart_jax.run(series, out=tmp_path)
    assert np.isfinite(column(result)).sum() == 16
    assert chi(result, simulated) < 1.5
    assert told(result, "blaze was estimated") != given
    # The template carries the response for spectra that lack their own.
    again = sbart_jax.run([replace(e, blaze=None) for e in series], template=tmp_path)
    assert_same(again, result, within=0.05 * column(result, "rv_err").min())
    np.testing.assert_allclose(column(again, "rv_err"), column(result, "rv_err"), rtol=0.01)


@pytest.mark.parametrize(
    ("seed", "humidity", "airmass", "vsini", "fringed"),
    [
        (0, 94, 1.33, 140e3, False),
        pytest.param(1, 100, 1.45, 150e3, False, marks=pytest.mark.slow),
        pytest.param(2, 60, 2.2, 140e3, False, marks=pytest.mark.slow),
        pytest.param(3, 40, 1.2, 140e3, False, marks=pytest.mark.slow),
        (4, 80, 1.4, 60e3, True),
    ],
)
def test_a_rotator_among_masks_is_constant_in_every_order(
    seed, humidity, airmass, vsini, fringed, request
):
    simulated = simulation(
        star=f"Hot {seed}", seed=seed, vsini=vsini, snr=300, epochs=12, orders=None, amplitude=0,
        tellurics=False,
    )  # fmt: skip
    red = [54, 58, 65, 67, 70, 71]  # Water and oxygen riddle these orders, and they have fringes.
    series = []
    for each in observe(simulated, request.getfixturevalue("blaze") if fringed else None):
        arrays = {k: getattr(each.exposure, k)[red] for k in ("wavelength", "flux", "error")}
        weather = {"humidity": humidity, "airmass": airmass, "berv_max": np.nan}
        series.append(replace(each.exposure, **arrays, **weather, blaze=None))
    result = sbart_jax.run(series, tellurics="builtin")
    assert told(result, "blaze was estimated")
    # Of 11 degrees of freedom, χ is over 1.7 once in a thousand times, and over 2 once in 10⁵.
    assert chi(result, simulated) < 1.7
    orders = result.orders[result.orders["status"] == "used"].group_by("order").groups
    assert len(orders) >= 3
    assert max(np.std(own["rv"] / own["rv_err"].mean(), ddof=1) for own in orders) < 2


@pytest.mark.parametrize("seed", range(3))
def test_rows_without_starlight_cost_no_exposure_and_no_other_row(seed):
    random, light = np.random.default_rng(seed), np.array([0, 0, 0, 0, 3e-3, 3e-2])[:, None]
    series = []
    for exposure in SMALL.exposures():
        counts = random.poisson(light * np.maximum(exposure.flux, 0)) + random.normal(
            0, 7, (6, 4096)
        )
        error = np.sqrt(np.maximum(counts, 0) + 49)
        series.append(
            replace(exposure, flux=counts.astype("f4"), error=error.astype("f4"), ccf_rv=np.nan)
        )
    result = sbart_jax.run(series)
    assert list(result.table["n_orders"]) == [2] * 6
    assert_recovered(result, SMALL)


@pytest.mark.parametrize("factor", [1 / 5, 1 / 1.5, 3])
def test_errors_that_are_clearly_off_are_rescaled(exposures, factor, tmp_path):
    right, series = (
        sbart_jax.run(exposures),
        [replace(e, error=factor * e.error) for e in exposures],
    )
    result = sbart_jax.run(series, out=tmp_path)
    assert result.templates["HARPS"].recipe.noise_scale == pytest.approx(1 / factor, rel=0.03)
    assert told(result, "rescaled by a factor of")
    assert not told(right, "rescaled")
    np.testing.assert_allclose(column(result, "rv_err"), column(right, "rv_err"), rtol=0.04)
    np.testing.assert_allclose(column(result, "n_outliers"), column(right, "n_outliers"), atol=2)
    assert_same(result, right, within=0.1 * column(right, "rv_err").min())
    alone = sbart_jax.run(series[:1], template=tmp_path)
    assert column(alone, "rv_err") == pytest.approx(column(result, "rv_err")[0], rel=0.01)


def test_noiseless_spectra_keep_their_errors():
    assert not told(sbart_jax.run(simulation(noise=False).exposures()), "rescaled")


def test_very_low_snr_is_named(exposures):
    random = np.random.default_rng(0)

    def drowned(exposure):
        noise = 2 * exposure.flux.mean() * np.ones_like(exposure.error)
        flux = exposure.flux + noise * random.standard_normal(noise.shape, np.float32)
        return replace(exposure, flux=flux, error=noise)

    try:
        said = " ".join(sbart_jax.run(map(drowned, exposures)).notices)
    except sbart_jax.InputError as error:
        said = str(error)
    assert "very low S/N" in said


def test_nearly_masked_spectra_get_velocities(shared):
    with np.load(shared / "cases/nearly_masked.npz") as arrays:
        series = [
            sbart_jax.Exposure(**{name: arrays[name][row] for name in arrays}, resolution=55_000)
            for row in range(12)
        ]
    result = sbart_jax.run(series)
    # The planet's 23 m/s is about one error.
    assert np.std((column(result) - np.median(column(result))) / column(result, "rv_err")) < 2
