import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbart_jax import Exposure, InputError
from sbart_jax.spectra.pixels import to_pixels

GRID = np.linspace(5000, 5010, 300)


def pixels_of(wavelength, masked=(), **more):
    flux = np.ones(len(GRID))
    flux[list(masked)] = np.nan
    return to_pixels(Exposure(wavelength=wavelength, flux=flux, error=flux, bjd=2459000.0, **more))


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.dictionaries(
        st.integers(0, 299), st.sampled_from([0, np.nan, np.inf, 4e3, 5005.001, 6e3]), max_size=40
    ),
    st.booleans(),
)
def test_wavelengths_out_of_order_among_masked_pixels_cost_no_other(wrong, descending):
    wavelength = GRID.copy()
    wavelength[list(wrong)] = sorted(wrong.values(), reverse=descending)
    pixels = pixels_of(wavelength, masked=wrong)
    assert np.flatnonzero(~pixels.good).tolist() == sorted(wrong)
    assert (np.diff(pixels.log_wavelength) > 0).all()
    np.testing.assert_array_equal(pixels.log_wavelength[pixels.good], np.log(GRID)[pixels.good[0]])


@pytest.mark.parametrize(("at", "value"), [(0, 6e3), (100, 4e3), (100, 6e3), (299, 4e3)])
def test_one_wrong_wavelength_is_masked(at, value):
    pixels = pixels_of(np.where(np.arange(300) == at, value, GRID))
    assert np.flatnonzero(~pixels.good).tolist() == [at]
    np.testing.assert_allclose(np.exp(pixels.log_wavelength[0]), GRID, atol=1e-3)


def test_a_falling_grid_is_turned_round_with_its_flux():
    pixels = pixels_of(GRID[::-1], masked=[0])
    np.testing.assert_array_equal(pixels.log_wavelength[0], np.log(GRID))
    assert np.flatnonzero(~pixels.good).tolist() == [299]


def test_a_grid_in_disorder_is_refused():
    with pytest.raises(InputError, match="do not rise steadily along order 0"):
        pixels_of(np.roll(GRID, 100))


def test_a_blazes_gaps_are_bridged():
    blaze = np.linspace(1, 2, 300)
    pixels = pixels_of(GRID, blaze=np.where(np.arange(300) % 9 == 4, [0, np.nan] * 150, blaze))
    np.testing.assert_allclose(pixels.blaze[0], blaze, rtol=1e-6)
    assert pixels.good.all()


def test_a_masked_arrays_mask_is_kept():
    flux = np.ma.masked_equal(np.arange(300), 7)
    exposure = Exposure(wavelength=GRID, flux=flux, error=np.ones(300), bjd=2459000.0)
    assert np.flatnonzero(~to_pixels(exposure).good).tolist() == [7]
