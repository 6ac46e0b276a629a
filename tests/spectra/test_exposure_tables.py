"""Tables of exposures: their times, their files, and the checks of a table against itself."""

import zipfile
from itertools import product

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from helpers import C, told

import sbart_jax
from sbart_jax import Exposure, InputError
from sbart_jax.spectra.air import vacuum_to_air
from sbart_jax.spectra.discovery import paths
from sbart_jax.support.angles import degrees

SITE = {"longitude": -70.7345, "latitude": -29.2584, "elevation": 2400.0}
STAR = {"ra": 269.45208, "dec": 4.69339}
DATES = 2457100.85 + 30.92 * np.arange(6) + [0.02, -0.05, 0.06, 0, -0.03, 0.04]
GRID = 5000 + 0.0125 * np.arange(64)
SPECTRA = [(GRID, 1 + 0.01 * np.random.default_rng(seed).normal(size=64)) for seed in range(6)]
TEXT = "".join(f"{wave:.17g} {flux:.17g}\n" for wave, flux in zip(*SPECTRA[0], strict=True))


@pytest.fixture(scope="module")
def by_astropy():
    """The airmass, the BJD in UTC, and both kinds of correction in m/s."""
    site = EarthLocation(*SITE.values())
    star, times = SkyCoord(**STAR, unit="deg"), Time(DATES, format="jd", location=site)
    with iers.conf.set_temp("auto_download", False):
        return {
            "airmass": star.transform_to(AltAz(obstime=times, location=site)).secz.value.round(3),
            "bjd": DATES + times.light_travel_time(star).jd,
            **{
                kind: star.radial_velocity_correction(kind, times).to_value(u.m / u.s)
                for kind in ("barycentric", "heliocentric")
            },
        }


def found(catalog, kind):
    return [finding for finding in catalog.findings if finding.kind == kind]


def warnings_of(catalog):
    return [finding.kind for finding in catalog.findings if finding.severity == "warning"]


def values(catalog, name):
    return np.array([getattr(source.meta, name) for source in catalog.sources])


@pytest.mark.parametrize(
    "time",
    [
        "2015-03-19T08:24:00",
        "2015-03-19 08:24 UTC",
        "2015-03-19T08:24:00.000Z",
        "2015-03-19T04:24:00-04:00",
        "2015-03-18T22:24:00-1000",
        "2015-03-19T13:54:00+05:30",
    ],
)
def test_an_iso_time_keeps_its_offset_from_utc(table_of, catalog_of, time):
    catalog = catalog_of(table_of([TEXT], frame="observatory", jd_utc=time, **SITE, **STAR))
    assert values(catalog, "jd_utc") == pytest.approx(2457100.85, abs=1e-9, rel=0)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"jd_utc": "2015-03-19", "frame": "observatory"}, "has no time of day"),
        ({"jd_utc": "2015-03-19T08", "frame": "observatory"}, "has no time of day"),
        ({"jd_utc": 2457100.85}, "set frame to observatory"),
        ({"MJD": 57100.35}, "column mjd is not read.*bjd .*jd_utc .*Add 2400000.5"),
        ({"jd": 2457100.85, "berv": 3}, "column jd is not read.*bjd .*jd_utc"),
        ({"berv": 3}, "no column of times"),
        ({"bjd": 2457100.85, "resolution": 67}, "resolution is 67, but must be the resolving"),
    ],
)
def test_a_wrong_column_is_named(table_of, columns, words):
    with pytest.raises(InputError, match=words):
        sbart_jax.run(table_of([TEXT], **columns))


def test_arrays_get_the_range_check_too():
    with pytest.raises(InputError, match="resolution is 67"):
        Exposure(wavelength=GRID, flux=GRID, bjd=DATES[0], resolution=67)


@pytest.mark.parametrize("text", ["-70:44:04.2", "70 44 04.2 W", "-70d44m04.2s", "W70.7345"])
def test_a_site_may_be_sexagesimal(table_of, catalog_of, text):
    catalog = catalog_of(table_of([TEXT], bjd=DATES[0], longitude=text, latitude="29:15:30 S"))
    assert values(catalog, "longitude") == pytest.approx(-70.7345)
    assert values(catalog, "latitude") == pytest.approx(degrees("-29:15:30"))


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("", "{} {} good"),
        ("", "blue\t{}\t{}"),
        ("", "{},{},very good"),
        ("flag;wave;flux\n", "ok;{};{}"),
        ("RA 12.3 0.1\nDEC 4.5 0.2\nRV 3.1 1.0\n", "{} {} good"),
    ],
)
def test_a_column_of_words_is_ignored(table_of, catalog_of, heading, row):
    text = heading + "\n".join(row.format(*pixel) for pixel in zip(*SPECTRA[0], strict=True))
    exposure = catalog_of(table_of([text], bjd=DATES[0])).sources[0].load()
    np.testing.assert_array_equal([exposure.wavelength[0], exposure.flux[0]], SPECTRA[0])


def test_a_word_among_the_fluxes_is_not_taken_for_a_label(table_of, catalog_of):
    lines = TEXT.splitlines()
    lines[9] = "5000.1125 cosmic"
    assert "line 10 " in catalog_of(table_of(["\n".join(lines)], bjd=DATES[0])).rejected[0].reason


def test_a_listed_spectrum_may_be_zipped(tmp_path, table_of, catalog_of):
    path = tmp_path / "00.txt.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("00.txt", TEXT)
        archive.writestr("__MACOSX/._00.txt", b"\0\5\26\7")
    exposure = catalog_of(table_of([path], bjd=DATES[0])).sources[0].load()
    np.testing.assert_array_equal(exposure.flux[0], SPECTRA[0][1])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("01.txt", TEXT)
    assert "holds 2 files" in catalog_of(table_of([path], bjd=DATES[0])).rejected[0].reason


def test_the_directory_of_a_zip_is_not_read_for_each_member(tmp_path, catalog_of, monkeypatch):
    with zipfile.ZipFile(tmp_path / "no suffix", "w") as archive:
        for index in range(300):
            archive.writestr(f"{index}.txt", TEXT)
    opened, original = [], zipfile.ZipFile
    monkeypatch.setattr(zipfile, "ZipFile", lambda file: opened.append(file) or original(file))
    assert len(catalog_of(tmp_path / "no suffix").passed_over) == 300
    assert len(opened) == 2


def test_text_that_is_no_usable_table_is_named_for_what_it_is(tmp_path, table_of, monkeypatch):
    table = table_of([TEXT], bjd=DATES[0])
    with pytest.raises(InputError, match=f"only if you name it: sbart-jax run {table}"):
        sbart_jax.run(tmp_path)
    monkeypatch.setattr(paths, "_MAX_LIST_BYTES", 5000)
    for text, words in {
        "": "the file is empty",
        "file,bjd\n": "lists no exposure",
        "name,when\na.txt,3\n": "needs a heading with the column file",
        "a.fits\n" * 1000: "over the limit of .* for a table or a list",
    }.items():
        table.write_text(text)
        with pytest.raises(InputError, match=words):
            sbart_jax.run(table)


@pytest.mark.parametrize("name", ["wave_air", "Wavelength (air)", "lambda_air_nm", "air_wave"])
def test_a_column_name_gives_the_medium(table_of, catalog_of, name):
    air = vacuum_to_air(GRID) / (10 if "nm" in name else 1)
    text = f"# {name} flux\n" + "\n".join(f"{wave} {2 + np.sin(wave)}" for wave in air)
    exposure = catalog_of(table_of([text], bjd=DATES[0])).sources[0].load()
    np.testing.assert_allclose(exposure.wavelength[0], GRID, rtol=1e-11)
    ((_, reason),) = catalog_of(table_of([text], bjd=DATES[0], medium="vacuum")).rejected
    assert "medium is vacuum in the table, but the file labels its wavelengths air" in reason


@pytest.mark.parametrize("medium", ["air", "vacuum"])
def test_of_two_wavelength_columns_the_stated_medium_is_read(
    tmp_path, table_of, catalog_of, medium
):
    cells = {"wavelength": GRID, "wavelength_air": vacuum_to_air(GRID), "flux": SPECTRA[0][1]}
    columns = [fits.Column(name, "D", array=cell) for name, cell in cells.items()]
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "a.fits")
    catalog = catalog_of(table_of([tmp_path / "a.fits"], bjd=DATES[0], medium=medium))
    np.testing.assert_allclose(catalog.sources[0].load().wavelength[0], GRID, rtol=1e-11)


def test_a_spectrum_that_is_listed_at_two_times_is_left_out(table_of, catalog_of):
    catalog = catalog_of(table_of([*SPECTRA[:3], SPECTRA[1]], bjd=DATES))
    assert values(catalog, "bjd").tolist() == DATES[[0, 2]].tolist()
    assert ["on lines 3 and 5" in reason for _, reason in catalog.rejected] == [True, True]
    repeated = catalog_of(table_of([SPECTRA[0]] * 2, bjd=DATES[0]))
    assert (len(repeated.sources), repeated.rejected[0].reason[:9]) == (1, "duplicate")


@pytest.fixture(scope="module")
def real_orders(shared, catalog_of):
    exposure = catalog_of(min((shared / "data/gj699").glob("*.tar"))).sources[0].load()
    return [
        each[50:53].astype(float) for each in (exposure.wavelength, exposure.flux, exposure.error)
    ]


@pytest.mark.parametrize(
    ("kind", "normalised"),
    # In electrons, the S/N is nearly equal to the error, and cannot be told from it.
    [*product(["error", "variance", "ivar"], [False, True]), ("snr", True)],
)
def test_the_third_column_is_told_from_the_noise(
    real_orders, table_of, catalog_of, kind, normalised
):
    wavelength, flux, error = real_orders
    if normalised:
        flux, error = flux / np.median(flux), error / np.median(flux)
    third = {"error": error, "variance": error**2, "ivar": error**-2, "snr": flux / error}[kind]
    catalog = catalog_of(table_of([(wavelength, flux, third)], bjd=DATES[0], resolution=115e3))
    np.testing.assert_allclose(catalog.sources[0].load().error, error, rtol=1e-12)
    assert warnings_of(catalog) == ([] if kind == "error" else ["error_column"])


@pytest.mark.parametrize("factor", [1e-3, 0.3, 5, 1e3])
def test_errors_of_another_scale_stay_errors(real_orders, table_of, catalog_of, factor):
    wavelength, flux, error = real_orders
    catalog = catalog_of(table_of([(wavelength, flux, factor * error)], bjd=DATES[0]))
    assert warnings_of(catalog) == []


def test_a_stated_error_type_is_not_questioned(real_orders, table_of, catalog_of):
    catalog = catalog_of(table_of([real_orders], bjd=DATES[0], error_type="variance"))
    np.testing.assert_allclose(catalog.sources[0].load().error ** 2, real_orders[2])
    assert warnings_of(catalog) == []
    assert told(catalog_of(table_of([real_orders], bjd=DATES[0], error_type="none")), "no flux err")


def test_orders_that_are_sorted_together_are_named(real_orders, table_of, catalog_of):
    by_wavelength = np.argsort(real_orders[0], axis=None)
    spectrum = [each.ravel()[by_wavelength] for each in real_orders]
    assert warnings_of(catalog_of(table_of([spectrum], bjd=DATES[0]))) == ["interleaved_orders"]
    # Rounded wavelengths and missing pixels make the steps uneven too.
    kept = np.random.default_rng(0).random(4096) > 0.2
    uneven = [real_orders[0][0, kept].round(2), real_orders[1][0, kept]]
    assert warnings_of(catalog_of(table_of([uneven], bjd=DATES[0]))) == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, ""),
        ({"jd_utc": DATES - 1 / 24}, "1 h later than listed"),
        ({"jd_utc": DATES + 0.5}, "12 h"),
        ({"longitude": 70.7345}, "longitude has the opposite sign"),
        ({"ra": STAR["ra"] / 15}, "ra is in hours"),
        ({"dec": -STAR["dec"]}, "dec has the opposite sign"),
        ({"jd_utc": DATES - 1 / 24, "airmass": 1.0}, ""),
    ],
)
def test_the_airmass_checks_time_site_and_position(by_astropy, table_of, catalog_of, change, words):
    columns = {"jd_utc": DATES, "airmass": by_astropy["airmass"], **SITE, **STAR} | change
    findings = found(
        catalog_of(table_of(SPECTRA, frame="observatory", **columns)), "airmass_mismatch"
    )
    assert [words in finding.advice for finding in findings] == ([True] if words else [])


def test_one_wrong_time_is_named_and_rounded_airmasses_are_not(by_astropy, table_of, catalog_of):
    columns = {"frame": "observatory", "airmass": by_astropy["airmass"].round(1), **SITE, **STAR}
    assert warnings_of(catalog_of(table_of(SPECTRA, jd_utc=DATES, **columns))) == []
    late = DATES + np.eye(6)[2] * 3 / 24
    (finding,) = found(catalog_of(table_of(SPECTRA, jd_utc=late, **columns)), "airmass_mismatch")
    assert [each.file[-6:] for each in finding.exposures] == ["02.txt"]


def test_a_heliocentric_correction_is_replaced(by_astropy, table_of, catalog_of):
    columns = {"bjd": by_astropy["bjd"], **SITE, **STAR}
    right = catalog_of(table_of(SPECTRA, berv=by_astropy["barycentric"], **columns))
    assert warnings_of(right) == []
    np.testing.assert_allclose(values(right, "berv"), by_astropy["barycentric"], rtol=1e-14)
    table = table_of(SPECTRA, berv=by_astropy["heliocentric"], **columns)
    catalog = catalog_of(table)
    assert warnings_of(catalog) == ["heliocentric_berv"]
    assert np.ptp(by_astropy["heliocentric"] - by_astropy["barycentric"]) > 0.9
    applied = [C * (each.load().wavelength[0, 0] / GRID[0] - 1) for each in catalog.sources]
    assert np.ptp(by_astropy["heliocentric"] + applied - by_astropy["barycentric"]) < 0.05
    later = catalog_of(table, catalog.astrometry)
    np.testing.assert_array_equal(values(later, "berv"), values(catalog, "berv"))


@pytest.mark.parametrize(
    ("factor", "words"),
    [(-1, "opposite sign"), (1e-3, "in km/s"), (1 + 0.01 * np.eye(6)[3], "in 1 exposure")],
)
def test_a_listed_berv_is_compared_with_the_computed_one(
    by_astropy, table_of, catalog_of, factor, words
):
    berv = factor * by_astropy["barycentric"]
    catalog = catalog_of(table_of(SPECTRA, bjd=by_astropy["bjd"], berv=berv, **SITE, **STAR))
    assert len(warnings_of(catalog)) == 1
    assert told(catalog, words)
