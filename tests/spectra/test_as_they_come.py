"""Spectra of any length, without errors, as text or plain FITS, in a table or a zip."""

import gzip
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import as_people_save, centred, column

import sbart_jax
from sbart_jax import Exposure, InputError
from sbart_jax.pipeline.inputs import read_inputs
from sbart_jax.spectra.air import vacuum_to_air
from sbart_jax.spectra.pixels import to_pixels
from sbart_jax.template.recipe import Recipe

GRID = 5000 + 0.0125 * np.arange(400)
FLUX = np.round(1 + 0.01 * np.random.default_rng(0).normal(size=400), 6)
BJD = 2459000.5


def lines(row="{:.4f} {:.6f}", wavelength=GRID):
    return "".join(row.format(w, f) + "\n" for w, f in zip(wavelength, FLUX, strict=True))


@pytest.fixture
def listed(tmp_path, catalog_of):
    """The catalog of a table of one spectrum, which is text, bytes or HDUs."""

    def catalog(spectrum, **cells):
        path = tmp_path / "a spectrum"
        if isinstance(spectrum, list):
            fits.HDUList(spectrum).writeto(path, overwrite=True)
        else:
            path.write_bytes(spectrum if isinstance(spectrum, bytes) else spectrum.encode())
        cells = {"file": path.name, "bjd": BJD} | cells
        table = tmp_path / "exposures.csv"
        table.write_text(",".join(cells) + "\n" + ",".join(map(str, cells.values())))
        return catalog_of(table)

    return catalog


def loaded(catalog):
    assert catalog.rejected == []
    return catalog.sources[0].load()


def test_51_peg_is_one_era_that_follows_the_reference(shared):
    result = sbart_jax.run(shared / "data/51peg/exposures.csv")
    reference = np.loadtxt(shared / "reference/51peg.csv", delimiter=",", skiprows=1)[:, 1]
    apart = centred(column(result) - reference)
    assert set(result.table["instrument"]) == {"EXPRES"}
    assert apart.std() < 6
    assert 0.7 < (apart / column(result, "rv_err")).std() < 1.4
    assert "errors_measured" in result.findings["kind"]


@pytest.mark.parametrize(
    "text",
    [
        lines(),
        "HD 1, 3 nights\n2020 12\nwave flux\n" + lines() + "\nEnd of file\n",
        "λ;F\n" + lines("{:.4f};{:.6f};").replace(".", ","),
        lines('"{:.4f}", "{:.6f}"'),
        lines("{:.8E}\t{:.6E}").replace("E", "D"),
        "# flux sky Wavelength (nm) x\n" + lines("{1:.6f} 7 {0:.5f} 2", GRID / 10),
        ",w,f\n" + "".join(f"{i},{line}\n" for i, line in enumerate(lines("{},{}").split())),
        "".join(reversed(lines().splitlines(keepends=True))),
        gzip.compress(lines().encode()),
        *as_people_save("Å\n" + lines()),
    ],
    ids=lambda text: "",
)
def test_text_is_read_however_it_is_written(listed, text):
    exposure = loaded(listed(text))
    np.testing.assert_allclose(exposure.wavelength[0], GRID, rtol=1e-12)
    np.testing.assert_array_equal(exposure.flux[0], FLUX)


def test_missing_values_are_masked_and_errors_are_kept(listed):
    rows = lines("{:.4f},{:.6f},0.25").splitlines()
    rows[0], rows[7], rows[9] = "5000,NaN,0.25", "5000.0875,,", "5000.1125,1,NA"
    catalog = listed("\n".join(rows))
    pixels = to_pixels(loaded(catalog))
    assert np.flatnonzero(~pixels.good).tolist() == [0, 7, 9]
    assert set(pixels.error[pixels.good]) == {0.25}
    assert "errors_measured" not in [finding.kind for finding in catalog.findings]


def test_orders_written_one_after_the_other_are_parted(listed):
    exposure = loaded(listed(lines(wavelength=np.append(GRID[:250], GRID[230:380]))))
    assert np.isfinite(exposure.flux).sum(axis=1).tolist() == [250, 150]
    assert exposure.wavelength[1, 0] == GRID[230]


def test_medium_and_unit_are_converted(listed):
    text = lines("{:.13f} {}", vacuum_to_air(GRID) / 1e4)
    exposure = loaded(listed(text, medium="Air", unit="um"))
    np.testing.assert_allclose(exposure.wavelength[0], GRID, rtol=1e-11)


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"CRVAL1": 500.0125, "CDELT1": 0.00125, "CRPIX1": 11, "CUNIT1": "nm"}, GRID),
        ({"CRVAL1": 3.7, "CD1_1": 1e-6, "DC-FLAG": 1}, 10 ** (3.7 + 1e-6 * np.arange(400))),
        (
            {"CRVAL1": 5000, "CDELT1": 0.01, "CRPIX1": 1, "CTYPE1": "WAVE-LOG"},
            5000 * np.exp(2e-6 * np.arange(400)),
        ),
    ],
)
def test_a_fits_axis_is_linear_or_logarithmic(listed, cards, expected):
    exposure = loaded(listed([fits.PrimaryHDU(FLUX, fits.Header(cards))]))
    np.testing.assert_allclose(exposure.wavelength[0], expected, rtol=1e-12)


def test_a_fits_table_gives_its_unit_and_errors(listed):
    table = Table({"WAVE": GRID / 10, "FLUX": FLUX, "IVAR": 0 * FLUX + 4}, units={"WAVE": "nm"})
    exposure = loaded(listed([fits.PrimaryHDU(), fits.table_to_hdu(table)]))
    np.testing.assert_allclose(exposure.wavelength[0], GRID)
    assert set(exposure.error[0]) == {0.5}


@pytest.mark.parametrize(
    ("text", "cells", "reason"),
    [
        (lines(wavelength=GRID / 10), {}, "Set unit to nm"),
        (lines(), {"unit": "nm"}, "Set unit to angstrom"),
        (lines(), {"medium": "water"}, "medium is 'water', but must be vacuum or air"),
        (lines(), {"bjd": 59000.5}, "must be a full Julian date"),
        (lines(), {"berv": "#VALUE!"}, "berv is '#VALUE!', but must be a number"),
        (lines(), {"frame": "observatory"}, "the row has no jd_utc"),
        (lines(), {"file": "absent.txt"}, "No such file"),
        (lines().replace("5001.0000", "5001.OOOO"), {}, "line 81 of the file is not a row"),
        (lines("{} {} 2 3"), {}, "4 columns. Name them"),
    ],
    ids=lambda value: "",
)
def test_a_mistake_is_refused_by_its_line(listed, text, cells, reason):
    ((_, told),) = listed(text, **cells).rejected
    assert reason in told
    assert "(exposures.csv, line 2)" in told


def test_an_unknown_column_is_named(listed):
    findings = listed(lines(), resolutoin=1e5).findings
    assert any("resolutoin" in f.summary and "mean resolution" in f.summary for f in findings)


def test_a_table_is_read_however_it_is_saved(tmp_path, catalog_of):
    (tmp_path / "é.txt").write_text(lines())
    text = "My file of 2020\n\nFile;BJD;RA;star\né.txt;2459000,25;01:00:00;τ Cet\n;;;\n"
    for data in as_people_save(text.replace("τ", "tau")):
        (tmp_path / "table.csv").write_bytes(data)
        exposure = loaded(catalog_of(tmp_path / "table.csv"))
        assert (exposure.bjd, exposure.ra, exposure.star) == (2459000.25, 15, "tau Cet")


def test_text_alone_points_to_the_table(tmp_path, catalog_of):
    (tmp_path / "1.txt").write_text(lines())
    assert "table of exposures" in catalog_of(tmp_path / "1.txt").rejected[0].reason


def exposures(*grids):
    """Each pixel's flux is its wavelength, so that none can be moved unseen."""
    return [Exposure(wavelength=g, flux=g, error=g, bjd=BJD + i) for i, g in enumerate(grids)]


def test_long_rows_are_cut_at_the_same_wavelengths(catalog_of):
    grids = [np.arange(4000 + shift, 4700, step) for shift, step in ((0, 0.03), (9, 0.026))]
    sources = catalog_of(exposures(*grids)).sources
    first, second = (source.load() for source in sources)
    assert {(source.meta.instrument, source.shape) for source in sources} == {("custom", (7, 4096))}
    np.testing.assert_allclose(first.wavelength[1:, 0], second.wavelength[1:, 0], atol=0.03)
    for grid, exposure in zip(grids, (first, second), strict=True):
        np.testing.assert_array_equal(exposure.flux, exposure.wavelength)
        np.testing.assert_array_equal(exposure.flux[to_pixels(exposure).good], grid)


def test_ragged_and_missing_orders_find_their_rows(catalog_of):
    orders = [GRID[:300], GRID + 50, GRID[:350] + 100]
    whole, lacking = catalog_of(exposures(orders, [orders[0][2:], orders[2]])).sources
    assert whole.shape == lacking.shape == (3, 400)
    assert to_pixels(whole.load()).good.sum(axis=1).tolist() == [300, 400, 350]
    assert to_pixels(lacking.load()).good.sum(axis=1).tolist() == [298, 0, 350]
    with pytest.raises(InputError, match="share one shape"):
        Exposure(wavelength=orders, flux=[orders[0][1:], *orders[1:]], bjd=BJD)


@pytest.mark.parametrize("odd", [0, 2])
@pytest.mark.parametrize("sequence", [range(11, -1, -1), np.roll(range(12), 5), range(1, 13)])
def test_orders_are_matched_by_wavelength_and_not_by_position(catalog_of, sequence, odd):
    orders = GRID + 2.0 * np.arange(13)[:, None]  # Each overlaps the next by 60%.
    grids = [orders[:12] + 0.1 * index for index in range(3)]
    grids[odd] = orders[list(sequence)]
    arranged = catalog_of(exposures(*grids)).sources[odd].load()
    expected = np.where(np.isin(range(12), sequence)[:, None], orders[:12], np.nan)
    np.testing.assert_array_equal(arranged.wavelength, expected)
    np.testing.assert_array_equal(arranged.flux, expected)


@pytest.mark.parametrize("snr", [10, 300])
def test_measured_errors_follow_the_photons_and_not_the_lines(snr):
    rng, grid = np.random.default_rng(1), 5000 * np.exp(np.arange(16000) / 3.5e5)
    depth = np.zeros(16000)
    for centre in rng.uniform(0, 16000, 400):
        depth += rng.uniform(0, 1) * np.exp(-0.5 * ((np.arange(16000) - centre) / 2.7) ** 2)
    counts = snr**2 * np.exp(-depth) * np.linspace(0.5, 1.5, 16000)
    flux = 1e-15 * rng.poisson(counts)
    flux[::997] *= 3
    error = Exposure(wavelength=grid, flux=flux, bjd=BJD, resolution=1e5).error[0]
    ratio = error / (1e-15 * np.sqrt(counts))
    assert np.nanpercentile(ratio, [10, 90]) == pytest.approx([1, 1], abs=0.2)


def test_a_zip_is_read_like_a_tar(tmp_path, barnard, catalog_of):
    with zipfile.ZipFile(tmp_path / "night.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as z:
        z.writestr("a/1.fits", barnard["e2ds"][0])
        z.writestr("../2.fits.gz", gzip.compress(barnard["e2ds"][1], 1))
        z.writestr("__MACOSX/a/._1.fits", b"\0\5\26\7")
    (tmp_path / "cut.zip").write_bytes((tmp_path / "night.zip").read_bytes()[:9000])
    (tmp_path / "0.fits").write_bytes(barnard["e2ds"][0])
    catalog = catalog_of([tmp_path / "night.zip", tmp_path / "cut.zip"])
    assert [each.file.split("/")[-1] for each in catalog.rejected] == ["cut.zip"]
    assert len(catalog.sources) == 2
    unzipped = catalog_of(tmp_path / "0.fits").sources[0].load()
    np.testing.assert_array_equal(catalog.sources[0].load().flux, unzipped.flux)


def test_a_zip_that_unpacks_beyond_the_limit_is_refused(tmp_path, catalog_of, monkeypatch):
    monkeypatch.setattr("sbart_jax.spectra.formats.containers.MAX_FILE_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros.fits", bytes(2**21))
    assert "more than the limit" in catalog_of(tmp_path / "large.zip").rejected[0].reason


def test_a_saved_template_keeps_its_cuts(tmp_path):
    template = sbart_jax.Template.load(
        next((Path(__file__).parents[1] / "stored/v2").rglob("t*.fits"))
    )
    orders, pixels = template.layout.shape
    starts = tuple(5000 + 0.01 * (pixels - 9) * np.arange(orders))
    replace(template, instrument="custom", recipe=Recipe(starts=starts)).save(tmp_path / "t.fits")
    later = exposures(np.arange(5003.004, starts[-1] + 1, 0.01))
    catalog = read_inputs(later, sbart_jax.Settings(template=str(tmp_path / "t.fits"))).catalog
    exposure = catalog.sources[0].load()
    assert exposure.flux.shape == (orders, pixels)
    np.testing.assert_allclose(exposure.wavelength[1:, 0], starts[1:], atol=0.01, rtol=0)
