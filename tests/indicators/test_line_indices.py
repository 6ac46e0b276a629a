import jax
import numpy as np
import pytest
from helpers import C, column, told

from sbart_jax import Exposure, Settings
from sbart_jax.indicators.line_indices import band_sums, bands, line_indices
from sbart_jax.masks import intervals
from sbart_jax.masks.stellar import stellar_ranges
from sbart_jax.spectra.discovery.catalog import make_catalog, take_inventory
from sbart_jax.spectra.pixels import to_pixels


def indices(pixels, star_rv):
    where = bands(pixels.log_wavelength, star_rv)
    with jax.enable_x64(True):
        batch = jax.tree.map(lambda each: each[None], (pixels, where))
        return line_indices(where, jax.jit(jax.vmap(band_sums))(*batch)[0])


@pytest.mark.parametrize("pieces", [1, 2, 10])  # Two meet in the core, and ten in every band.
def test_h_alpha_index_and_its_error_equal_the_analytic_values_however_it_is_cut(pieces):
    grid = (6565.2 + 0.015 * np.arange(-1000, 1000)).reshape(pieces, -1)
    velocity = C * (grid / (6564.621 * (1 + 30e3 / C)) - 1)
    flux = 100 * (1 - 0.8 * np.exp(-0.5 * (velocity / 10e3) ** 2))
    pixels = to_pixels(Exposure(bjd=0, wavelength=grid, flux=flux, error=np.ones_like(grid)))
    found = indices(pixels, 30e3)
    expected, per_km = 1 - 0.8 * np.sqrt(2 * np.pi) * 10 / 80, 6565 * 1e3 / C / 0.015
    assert found["halpha"] == pytest.approx(expected, abs=2e-4)
    variance = 1 / (80 * per_km) + expected**2 / (400 * per_km)
    assert found["halpha_err"] == pytest.approx(variance**0.5 / 100, rel=0.01)
    assert np.isnan([found["nad"], found["cahk"]]).all()


def test_merged_spectra_have_the_h_alpha_of_their_e2ds(shared):
    archive = next((shared / "data/gj699").glob("*.tar"))
    found = []
    for settings in (Settings(), Settings(variant="s1d")):
        (source,) = make_catalog(take_inventory(archive, settings), settings).sources
        found.append(indices(to_pixels(source.load()), -110.3e3))
    assert found[1]["halpha"] == pytest.approx(found[0]["halpha"], rel=0.02)
    assert np.isnan(list(indices(to_pixels(source.load()), np.nan).values())).all()


def test_a_line_out_of_range_is_empty_with_a_notice(clean):
    assert np.isnan(column(clean, "nad")).all()
    assert told(clean, "Na D (nad)")
    assert np.isnan(column(clean, "he10830")).all()
    assert not told(clean, "he10830")


# In Å in vacuum, with the width of the core in km/s.
INFRARED = {"cairt": ((8500.358, 8544.438, 8664.520), 30), "he10830": ((10833.27,), 40)}


@pytest.mark.parametrize("name", INFRARED)
def test_infrared_indices_equal_the_analytic_values_under_a_sloping_blaze(name):
    centres, core = INFRARED[name]
    velocity = np.arange(-400, 400, 0.5)
    grid = np.outer(centres, 1 + 1e3 * velocity / C) * (1 - 110e3 / C)
    flux = (1 + velocity / 900) * (1 - 0.5 * np.exp(-0.5 * (velocity / 4) ** 2))
    flux = np.tile(flux, (len(centres), 1))
    pixels = to_pixels(Exposure(bjd=0, wavelength=grid, flux=flux, error=0.01 * flux))
    found = indices(pixels, -110e3)[name]
    assert found == pytest.approx(1 - 0.5 * np.sqrt(2 * np.pi) * 4 / core, abs=1e-3)


def test_infrared_activity_lines_are_masked():
    lines = np.log([[*INFRARED["cairt"][0], 10052.1, 10832.06, 10833.31, 10941.1, 12821.6]])
    assert not intervals.outside(stellar_ranges(Settings()), lines).any()
    assert intervals.outside(stellar_ranges(Settings()), lines + 100e3 / C).all()
    assert intervals.outside(stellar_ranges(Settings(), infrared=False), lines).all()
