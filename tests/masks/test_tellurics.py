from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import C, column, told
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, percentile_filter

import sbart_jax
from benchmarks import make_tables
from sbart_jax import InputError, Settings
from sbart_jax.atmosphere import tables
from sbart_jax.core.absorption import MARGIN
from sbart_jax.masks import intervals
from sbart_jax.masks.pixel_mask import make_masks
from sbart_jax.masks.telluric import rolling_continuum, telluric_lines, worst_conditions
from sbart_jax.masks.transmittance import TABLE, model_transmittance, read_tapas
from sbart_jax.spectra.air import air_to_vacuum, vacuum_to_air
from sbart_jax.spectra.exposure import Metadata


def inside(ranges, wavelength):
    return ~intervals.outside(ranges, np.log(wavelength)[None])[0]


def lines_for(airmass=1.5, humidity=50, resolution=115_000, **settings):
    metas = [Metadata(bjd=0, airmass=airmass, humidity=humidity)]
    return telluric_lines(metas, resolution, Settings(**settings))[0]


def write_tapas(path, wavelength, transmittance, keys="", unit="nm"):
    heads = f"{keys}|wavelength|transmittance|\n|double|double|\n|{unit}| |"
    np.savetxt(path, np.c_[wavelength, transmittance][::-1], header=heads, comments="")
    return str(path)


def test_the_shipped_table_is_what_the_script_computes(shared, tmp_path):
    make_tables.for_the_mask(shared / "data/telluric", tmp_path / "new.npz")
    with np.load(TABLE) as shipped, np.load(tmp_path / "new.npz") as new:
        for gas in ("water", "oxygen"):
            np.testing.assert_allclose(shipped[gas], new[gas], rtol=2e-3, atol=3e-6)


def test_so_are_the_tables_of_the_fit(shared):
    path = shared / "data/telluric/hitran2020_O2.fits"
    lines, partition = (np.array(fits.getdata(path, hdu)) for hdu in (1, 2))
    site = make_tables.Site(tables.REFERENCE_PRESSURE, warming=tables.WARMING)
    new = make_tables.optical_depth(lines, partition, make_tables.GASES["O2"], site)
    shipped = tables.depths_between(np.log(6280), np.log(6900))
    depth = shipped.blocks[7, :, MARGIN:-MARGIN].ravel()
    start = round((shipped.first - tables.FIRST) / tables.STEP)
    assert depth.max() > 1
    np.testing.assert_allclose(depth, new[start:][: len(depth)], rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize("band", [(5880, 5980), (6275, 6320), (6870, 6920), (7160, 7320)])
def test_lines_fall_where_the_standard_atmosphere_has_them(shared, band):
    table = fits.getdata(shared / "data/telluric/standard_atmosphere.fits")
    wavelength, flux = np.array([table["wave"], table["flux"]], float)[
        :, (table["wave"] > band[0]) & (table["wave"] < band[1])
    ]
    flux = gaussian_filter1d(flux, band[0] / 60_000 / 2.355 / 0.01)
    theirs = 1 - flux / percentile_filter(flux, 95, 1500)
    ours = 1 - np.interp(np.log(wavelength), *model_transmittance(1.0, 5.0, 60_000))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.93
    assert inside(lines_for(), wavelength)[theirs > 0.05].mean() > 0.95


def test_the_mask_agrees_with_servals(shared):
    air, flag = np.loadtxt(shared / "data/telluric/serval_mask_air.dat", skiprows=1).T
    grid = np.arange(5000, 6860, 0.01)
    theirs, ours = np.interp(grid, air_to_vacuum(air), flag) > 0.5, inside(lines_for(), grid)
    # SERVAL blanks the head of oxygen's γ band whole, lines and continuum alike.
    by_line = theirs & ((grid < 6265) | (grid > 6302))
    assert maximum_filter1d(ours, 11)[by_line].mean() > 0.8
    assert ours[~maximum_filter1d(theirs, 21)].mean() < 0.03


def test_the_mask_follows_the_worst_conditions_and_the_resolution():
    metas = [Metadata(bjd=0, airmass=1.9, humidity=20), Metadata(bjd=0, airmass=1.1, humidity=50)]
    assert worst_conditions(metas) == pytest.approx((1.9, 7.0))
    assert worst_conditions([Metadata(bjd=0, humidity=90, water_vapour=1.5)])[1] == 1.5
    usual = np.diff(lines_for()).sum()
    assert np.diff(lines_for(airmass=1.0)).sum() < usual < np.diff(lines_for(humidity=90)).sum()
    assert len(lines_for(resolution=40_000)) < len(lines_for())


def test_the_mask_is_widened_by_the_largest_berv(exposures):
    series = [replace(exposure, berv_max=40e3) for exposure in exposures]
    (template,) = sbart_jax.run(series, tellurics="builtin").templates.values()
    masks = make_masks(lines_for(), template.recipe.largest_berv, np.empty((0, 2)))
    np.testing.assert_allclose(masks.telluric[0, 0] - masks.telluric_all_year[0, 0], 40e3 / C)


def test_rolling_continuum_equals_plain_medians():
    values = np.random.default_rng(0).random(300)
    continuum = rolling_continuum(values, 101, 11)
    assert continuum[150] == np.median(values[100:201])
    assert continuum[20] == np.median(values[15:26])


def test_tapas_in_every_form_gives_one_mask(tmp_path):
    vacuum = np.arange(549, 552, 0.0005)
    depth = sum(d * np.exp(-(((vacuum - at) / 0.004) ** 2)) for at, d in [(550, 0.2), (551, 0.005)])
    transmittance = (0.6 + 0.001 * (vacuum - 549)) * (1 - depth)
    air = vacuum_to_air(10 * vacuum) / 10
    Table({"wavelength": vacuum, "transmittance": transmittance}).write(tmp_path / "t.fits")
    shifted = vacuum * (1 + 26.4e3 / C)
    for path in (
        str(tmp_path / "t.fits"),
        write_tapas(tmp_path / "a", vacuum, transmittance, "\\barydone=NO\n\\baryvcor=26.4\n"),
        write_tapas(tmp_path / "b", shifted, transmittance, "\\barydone=YES\n\\baryvcor=26.4\n"),
        write_tapas(tmp_path / "c", air, transmittance, unit="nm in air (standards conditions)"),
    ):
        half = 0.04 * np.sqrt(np.log(0.2 / 0.01))
        np.testing.assert_allclose(
            np.exp(lines_for(tellurics=path)), [[5500 - half, 5500 + half]], rtol=0, atol=0.006
        )


def test_real_tapas_files(shared, exposures):
    folder = shared / "data/telluric"
    for path in folder.glob("tapas*"):
        grid, transmittance = read_tapas(str(path))
        assert (np.diff(grid) > 0).all()
        assert -1e-15 < transmittance.min() < transmittance.max() <= 1
    path = folder / "tapas_500-540nm.ipac"
    centres = np.exp(lines_for(tellurics=path).mean(axis=1))
    assert len(centres) > 20
    assert (
        inside(lines_for(airmass=4.4, humidity=100, telluric_threshold=3e-3), centres).mean() > 0.8
    )
    result = sbart_jax.run(exposures, tellurics=path)
    assert np.isfinite(column(result)).all()
    assert told(result, "There is no telluric model")


def test_a_file_that_is_not_tapas_is_named(tmp_path):
    (tmp_path / "x.txt").write_text("1 2\n")
    with pytest.raises(InputError, match=r"x\.txt: not a TAPAS table"):
        read_tapas(str(tmp_path / "x.txt"))
