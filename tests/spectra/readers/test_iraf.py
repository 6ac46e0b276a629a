"""IRAF's multispec format and its bands, against specutils and against known axes."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from helpers import C, told
from scipy.special import eval_chebyt, eval_legendre

from sbart_jax.spectra.air import air_to_vacuum

BJD = 2459000.5
PIXEL = np.arange(1.0, 201)
SCALED = (PIXEL - 100.5) / 99.5
FLUX = 1e4 + 100 * np.random.default_rng(0).normal(size=(2, 200))
DESCRIPTION = """
name = "MINE"
recognise = { CTYPE1 = "MULTISPE" }
medium = "vacuum"
unit = "angstrom"
frame = "barycentric"
arrays = { flux = 0, error = "0:sigma", wavelength = "axis" }
header.bjd = "BJD"
"""


def multispec(path, solutions, data=FLUX, **cards):
    header = fits.Header({"CTYPE1": "MULTISPE", "CTYPE2": "MULTISPE", "WCSDIM": 2} | cards)
    header["WAT0_001"] = "system=multispec"
    header["WAT1_001"] = "wtype=multispec label=Wavelength units=angstroms"
    text = "wtype=multispec"
    for order, solution in enumerate(solutions, start=1):
        text += f' spec{order} = "{order} {order} {solution}"'
    for card, start in enumerate(range(0, len(text), 68), start=1):
        header[f"WAT2_{card:03}"] = text[start : start + 68]
    fits.writeto(path, data, header, overwrite=True)
    return path


def by_specutils(path):
    with warnings.catch_warnings(action="ignore"):
        from specutils import SpectrumCollection

        spectra = SpectrumCollection.read(path, format="iraf")
    return spectra.spectral_axis.value, spectra.flux.value


@pytest.mark.parametrize("name", ["TV00001.fits", "FIEg310102_step010_wave.fits"])
def test_real_files_equal_the_reading_of_specutils(shared, table_of, catalog_of, tmp_path, name):
    path = shared / "data/single/multispec" / name
    catalog = catalog_of(table_of([path], bjd=BJD))
    exposure = catalog.sources[0].load()
    # specutils does not know bands, so it is given the first alone.
    with warnings.catch_warnings(action="ignore"):
        data, header = fits.getdata(path, header=True)
    header.update(WCSDIM=2, WAT1_001="wtype=multispec label=Wavelength units=angstroms")
    header.remove("BLANK", ignore_missing=True)
    fits.writeto(tmp_path / "first.fits", data.reshape(-1, *data.shape[-2:])[0], header)
    wavelength, flux = by_specutils(tmp_path / "first.fits")
    np.testing.assert_allclose(exposure.wavelength, wavelength, rtol=1e-3 / C)
    np.testing.assert_array_equal(exposure.flux, flux)
    if data.ndim == 3:
        np.testing.assert_array_equal(exposure.error, data[2])
    assert told(catalog, "through an iodine cell") == (name == "TV00001.fits")


def test_the_orders_of_fies_are_read_by_its_description(shared, table_of, catalog_of):
    path = shared / "data/single/multispec/FIEg310102_step010_wave.fits"
    exposure = catalog_of(path).sources[0].load()
    in_air = catalog_of(table_of([path], bjd=BJD)).sources[0].load().wavelength
    expected = air_to_vacuum(in_air) * (1 + exposure.berv / C)
    np.testing.assert_allclose(exposure.wavelength, expected, rtol=1e-14)
    assert exposure.berv == pytest.approx(1e3 * fits.getval(path, "VHELIO"), abs=60)


@pytest.mark.parametrize(
    ("solution", "cards", "expected"),
    [
        ("0 5000. 0.02 200 0. 1. 9.", {}, 5000 + 0.02 * (PIXEL - 1)),
        ("0 5000. 0.02 200 1.0D-4 1. 9.", {}, (5000 + 0.02 * (PIXEL - 1)) / 1.0001),
        ("0 5000. 0.02 300 0. 1. 9.", {"LTV1": -50.0}, 5000 + 0.02 * (PIXEL + 49)),
        ("0 5000. 0.02 150 0. 1. 9.", {}, np.where(PIXEL > 150, np.nan, 4999.98 + 0.02 * PIXEL)),
        ("1 3.7 2.E-6 200 0. 1. 9.", {}, 10 ** (3.7 + 2e-6 * (PIXEL - 1))),
        (
            "2 0 0 200 0. 1. 9. 1. 0. 1 4 1. 200. 5000. 2. -0.1 0.01",
            {},
            [5000, 2, -0.1, 0.01] @ eval_chebyt(np.arange(4)[:, None], SCALED),
        ),
        (
            "2 0 0 200 0. 1. 9. 1. 0. 2 4 1. 200. 5000. 2. -0.1 0.01",
            {},
            [5000, 2, -0.1, 0.01] @ eval_legendre(np.arange(4)[:, None], SCALED),
        ),
        (
            "2 0 0 200 0. 1. 9. 0.25 0.4 1 2 1. 200. 5000. 2. 0.75 0. 2 2 1. 200. 5001. 2.",
            {},
            5000.85 + 2 * SCALED,
        ),
    ],
)
def test_every_kind_of_axis(tmp_path, table_of, catalog_of, solution, cards, expected):
    # Each indentation moves the places at which the cards cut the text.
    for indent in range(3):
        first = " " * indent + "0 4900. 0.02 200 0. 1. 9."
        path = multispec(tmp_path / "a.fits", [first, solution], **cards)
        exposure = catalog_of(table_of([path], bjd=BJD)).sources[0].load()
        np.testing.assert_allclose(exposure.wavelength[1], expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("solution", "words"),
    [
        ("-1 1. 1. 200 0. 1. 9.", "no wavelength calibration"),
        ("2 0 0 200 0. 1. 9. 1. 0. 3 1 1. 200. 1 2 3 4", "only Chebyshev and Legendre"),
        ("2 0 0 200 0. 1. 9. 1. 0. 1 4 1. 200. 5000.", "spec1 in the WAT2 keywords is missing or"),
        ("0 5000. 0.02 200 0. 1. 9.", "spec2 in the WAT2 keywords is missing or"),
    ],
)
def test_an_axis_that_cannot_be_read_is_named(tmp_path, table_of, catalog_of, solution, words):
    path = multispec(tmp_path / "a.fits", [solution])
    assert words in catalog_of(table_of([path], bjd=BJD)).rejected[0].reason


@pytest.mark.parametrize("orders", [1, 2])
def test_bands_give_the_spectrum_and_its_errors(tmp_path, table_of, catalog_of, orders):
    flux, path = FLUX[:orders], tmp_path / "a.fits"
    data = np.array([flux, 2 * flux, 0 * flux, np.sqrt(flux)])
    names = ["spectrum - background fit", "raw - background fit", "background", "sigma - clean"]
    cards = {f"BANDID{band}": name for band, name in enumerate(names, start=1)} | {"BJD": BJD}
    if orders == 1:
        fits.writeto(path, data, fits.Header(cards | {"CRVAL1": 5000.0, "CD1_1": 0.02}))
    else:
        multispec(path, [f"0 {start} 0.02 200 0. 1. 9." for start in (5000, 5003)], data, **cards)
    (tmp_path / "mine.toml").write_text(DESCRIPTION.replace('CTYPE1 = "MULTISPE"', 'BJD = "?*"'))
    for catalog in (
        catalog_of(table_of([path], bjd=BJD)),
        catalog_of(path, instrument=str(tmp_path / "mine.toml")),
    ):
        exposure = catalog.sources[0].load()
        np.testing.assert_allclose(exposure.wavelength[0], 4999.98 + 0.02 * PIXEL, rtol=1e-14)
        np.testing.assert_array_equal([exposure.flux, exposure.error], data[[0, 3]])
