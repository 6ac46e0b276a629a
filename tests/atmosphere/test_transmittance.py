"""The model of the atmosphere, against a line-by-line computation and a plain convolution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import C

from benchmarks.sky import Sky
from sbart_jax.atmosphere import tables
from sbart_jax.atmosphere.correction import transmittance_at
from sbart_jax.atmosphere.transmittance import (
    TelluricParameters,
    absorption_and_derivatives,
    transmittance,
)
from sbart_jax.core import absorption

pytestmark = pytest.mark.usefixtures("x64")

AIR = TelluricParameters(4.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, np.log(C / 80_000), np.log(2))
BANDS = {
    "H2O": 5920,
    "O2": 6285,
    "red H2O": 8200,
    "infrared H2O": 11_700,
    "infrared O2": 12_650,
    "CO2": 15_750,
    "CH4": 16_650,
}


@pytest.mark.parametrize("gas", BANDS)
@pytest.mark.parametrize("pressure", [620.0, 1000.0])
def test_it_agrees_with_lines_computed_one_by_one(shared, gas, pressure):
    wavelength = BANDS[gas] * np.exp(np.arange(4000) * 250 / C)
    sky = Sky(shared, pressure=pressure, temperature=282, width=1, shape=2, strength_scatter=0)
    expected = 1 - sky.transmittance(wavelength, 4.0, 1.0, 80_000)[0]
    site = np.log(pressure / 1013.25 / tables.REFERENCE_PRESSURE)
    air = AIR._replace(dry=np.exp(site), wet_pressure=site, dry_pressure=site)
    found = 1 - transmittance_at(np.array(air), wavelength)
    assert expected.max() > 0.05
    assert np.std(found - expected) < 0.06 * np.std(expected)


def test_the_blur_is_a_convolution_after_the_exponential():
    offset = np.arange(2 * absorption.STRIDE + 2 * absorption.MARGIN) - 410.0
    depth = 30 / (1 + (offset / 1.5) ** 2)
    blocks = np.lib.stride_tricks.sliding_window_view(depth, absorption.BLOCK)[:: absorption.STRIDE]
    profile = absorption.line_spread_function(5600.0, 3.0, 700.0)
    lags = absorption.SPACING * np.arange(-absorption.MARGIN, absorption.MARGIN + 1)
    expected = 0.5 ** np.abs((lags - 700) / 2800) ** 3
    np.testing.assert_allclose(profile, expected / expected.sum(), atol=1e-7)  # float32
    np.testing.assert_allclose(
        absorption.absorbed(jnp.asarray(blocks), profile),
        np.convolve(1 - np.exp(-depth), profile, "valid"),
        atol=1e-12,
    )


def test_a_shift_moves_the_lines_to_the_red():
    wavelength = 6285 * np.exp(np.arange(4000) * 250 / C)
    moved = transmittance_at(np.array(AIR._replace(shift=300.0)), wavelength * (1 + 300 / C))
    np.testing.assert_allclose(moved, transmittance_at(np.array(AIR), wavelength), atol=2e-4)


def test_it_is_clear_beyond_the_tables_and_unknown_without_a_wavelength():
    passed = transmittance_at(np.array(AIR), np.array([3000.0, 7606.0, np.nan, 25_000.0]))
    assert passed[0] == passed[3] == 1
    assert passed[1] < 0.9
    assert np.isnan(passed[2])


def test_its_derivatives_equal_finite_differences():
    depths = tables.depths_between(np.log(6270), np.log(6300))
    first = int(depths.position(np.log(6280.0)) // absorption.STRIDE)
    blocks, state = depths.blocks[:, first : first + 2].astype(float), np.array(AIR)
    position = np.linspace(5, 760, 500)[None]
    value, *derivatives = jax.jit(absorption_and_derivatives)(blocks, state, position)
    steps = 1e-4 * np.diag([1, 1, 1, 1, 100, 100, 1e3, 1, 1])
    passed = jax.jit(jax.vmap(transmittance, (None, 0, None, None)))
    above, below = (
        passed(blocks, state + sign * steps, tables.STEP * position, np.zeros(()))
        for sign in (1, -1)
    )
    assert value.max() > 0.1
    for found, change, step in zip(
        derivatives, (below - above) / 2, steps.max(axis=1), strict=True
    ):
        np.testing.assert_allclose(found * step, change, atol=1e-4 * np.abs(change).max())


def test_the_tables_are_small_and_cover_380_to_1800_nm():
    assert tables.PATH.stat().st_size < 10e6
    assert np.exp(tables.FIRST) < 3801
    assert np.exp(tables.LAST) > 18_000
