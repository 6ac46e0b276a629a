"""The absolute velocity from strong lines: right on real stars, and never confidently wrong."""

import numpy as np
import pytest
from helpers import C, simulation
from scipy import ndimage

from sbart_jax import Settings
from sbart_jax.indicators import strong_lines
from sbart_jax.indicators.star_velocity import star_velocity
from sbart_jax.spectra.air import air_to_vacuum
from sbart_jax.spectra.discovery.catalog import make_catalog, take_inventory

STEP = 1.5e3 / C
BANDS = {"optical": (3900, 6900), "red": (5200, 9600), "infrared": (9600, 17100)}


def star(random, band, listed=(), rv=0.0, vsini=3e3, snr=50):
    """Rows under a blaze, with the `listed` lines among many that lie at random."""
    first, last = np.log(BANDS[band])
    grid = first + STEP * np.arange(int((last - first) / STEP) // 2000 * 2000)
    strong = np.log(air_to_vacuum(listed)) + np.log1p(rv / C)
    others = random.uniform(first, last, len(grid) // 40)
    strength = np.r_[random.uniform(4, 12, len(strong)), random.lognormal(0, 1, len(others))]
    position = (np.r_[strong, others] - first) / STEP
    depth = sum(
        np.histogram(position + side, len(grid), (0, len(grid)), weights=strength * share)[0]
        for side, share in ((0, 1 - position % 1), (1, position % 1))
    )
    flux = np.exp(-ndimage.gaussian_filter1d(depth, 1.5))
    flux = ndimage.gaussian_filter1d(flux, vsini / 2 / C / STEP).reshape(-1, 2000)
    flux *= np.sinc(np.linspace(-0.6, 0.6, 2000)) ** 2
    return grid.reshape(-1, 2000), flux + random.standard_normal(flux.shape) / snr


@pytest.mark.parametrize("band", BANDS)
@pytest.mark.parametrize("listed", [strong_lines.F_TO_K, strong_lines.M], ids=["FGK", "M"])
@pytest.mark.parametrize("rv", [-500e3, -110.4e3, 7.7e3, 500e3])
def test_an_injected_velocity_is_found(band, listed, rv):
    found = star_velocity(*star(np.random.default_rng(0), band, listed, rv))
    assert found == pytest.approx(rv, abs=500)


@pytest.mark.parametrize("seed", range(30))
def test_a_hard_spectrum_gives_the_right_velocity_or_none(seed):
    random = np.random.default_rng(seed)
    rv, vsini, snr = random.uniform(-7e5, 7e5), 2e3 * 60 ** random.random(), 200 ** random.random()
    grid, flux = star(random, random.choice(list(BANDS)), strong_lines.F_TO_K, rv, vsini, snr)
    known = np.repeat(random.random((len(grid), 20)) < random.uniform(0.2, 1.2), 100, axis=1)
    found = star_velocity(grid, flux, known)
    assert found is None or abs(found - rv) < 3e3
    assert star_velocity(*star(random, "optical", (), rv, vsini, snr)) is None


def test_spectra_without_the_lines_give_none():
    exposure = simulation(orders=None, epochs=1).exposures()[0]
    grid = np.log(exposure.wavelength)
    for flux in (exposure.flux, grid, 0 * grid, 0 * grid + 1, np.nan * grid, np.sin(3e4 * grid)):
        assert star_velocity(grid, flux) is None
    assert star_velocity(grid[0], exposure.flux[0]) is None


def test_twin_stars_give_none():
    random = np.random.default_rng(0)
    grid, first = star(random, "optical", strong_lines.F_TO_K, 40e3)
    _, second = star(random, "optical", strong_lines.F_TO_K, -40e3)
    assert star_velocity(grid, first + second) is None


@pytest.mark.parametrize(
    ("folder", "rv"),
    [
        ("gj699", -110.3e3),
        ("hd189733", -2.2e3),
        ("single/harpsn_sun", 0),
        ("lhs3154", -41.16e3),
        ("hd149026", -18e3),
    ],
)
def test_real_stars(shared, folder, rv):
    catalog = make_catalog(take_inventory(shared / "data" / folder, Settings()), Settings())
    exposure = catalog.sources[0].load()
    found = star_velocity(np.log(exposure.wavelength), exposure.flux, exposure.error > 0)
    assert found == pytest.approx(rv, abs=1e3)
