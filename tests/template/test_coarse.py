"""The cross-correlation search for a first RV."""

import numpy as np
import pytest
from helpers import C

from sbart_jax.core.placement import Curve
from sbart_jax.spectra.pixels import Pixels
from sbart_jax.template.coarse import CoarseSearch
from sbart_jax.template.record import Knots


@pytest.mark.parametrize("bad_pixel", [1.0, 1e4, -1e4])
def test_one_bad_pixel_does_not_mislead_the_search(bad_pixel):
    random = np.random.default_rng(0)
    knots = Knots(np.array([9.0]), 2e3 / C, 2048)
    grid, centres = knots.log_wavelength(), random.uniform(0, 2048 * 2e3, 60)

    def star(rv):
        distance = (C * (grid[..., None] - 9) - rv - centres) / 4e3
        return np.exp(-0.2 * np.exp(-0.5 * distance**2).sum(axis=2))

    flux = star(30e3) + 0.01 * random.normal(size=grid.shape)
    flux[0, 1000] = bad_pixel
    pixels = Pixels(grid, flux, np.full(grid.shape, 0.01), np.ones(grid.shape, bool))
    search = CoarseSearch(knots, Curve(star(0.0), np.full(grid.shape, 1e-5)), 0.0)
    rv, is_significant = search.velocity(pixels, pixels.good, 0.0)
    assert is_significant
    assert rv == pytest.approx(30e3, abs=500)
