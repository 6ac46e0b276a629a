"""Descriptions: users' own, their mistakes, and each shipped one on a file in its layout."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from helpers import C, told

import sbart_jax
from sbart_jax import InputError
from sbart_jax.spectra.air import air_to_vacuum
from sbart_jax.spectra.pixels import to_pixels

FIES = Path(sbart_jax.__file__).parent / "spectra/instruments/descriptions/fies.toml"
GRID = np.linspace(5400, 5440, 256) + 50 * np.arange(4)[:, None]
FLUX = 1e4 + 100 * np.random.default_rng(0).normal(size=GRID.shape)
BJD, BERV = 2460000.75, 12_345.678
MINE = """
name = "Mine"
recognise = { INSTRUME = "my*" }
medium = "vacuum"
unit = "nm"
frame = "observatory"
eras = { Mine23 = 2023-01-01 }
[arrays]
flux = "SCI"
variance = "VAR"
wavelength = "WAVE"
bad = "MASK"
[header]
bjd_utc = { key = "BMJD", unit = "mjd" }
berv = { key = ["BARY", "VBARY"], unit = "km/s" }
drift = { key = "SCI:DRIFT", unit = "m/s" }
"""


def hdu(name, data, cards=None):
    made = fits.table_to_hdu(Table(data)) if isinstance(data, dict) else fits.ImageHDU(data)
    made.name = name
    made.header.update(hierarch(cards or {}))
    return made


def hierarch(cards):
    return {f"HIERARCH {k}" if len(k) > 8 else k: v for k, v in cards.items()}


@pytest.fixture
def read(tmp_path, catalog_of):
    def catalog(cards, *hdus, image=None, description=None, **options):
        primary = fits.PrimaryHDU(image)
        primary.header.update(hierarch(cards))
        fits.HDUList([primary, *hdus]).writeto(tmp_path / "a.fits", overwrite=True)
        if description:
            (tmp_path / "mine.toml").write_text(description)
            options["instrument"] = str(tmp_path / "mine.toml")
        return catalog_of(tmp_path / "a.fits", **options)

    return catalog


@pytest.fixture
def mine(read):
    cards = {"INSTRUME": "MySpec", "BMJD": BJD - 2400000.5, "VBARY": str(BERV / 1e3)}
    hdus = [hdu("SCI", FLUX, {"DRIFT": 2.5}), hdu("VAR", 4 * FLUX), hdu("WAVE", GRID / 10)]
    hdus.append(hdu("MASK", (GRID[1, 5] == GRID).astype("u1")))
    return lambda description: read(cards, *hdus, description=description)


def loaded(catalog, expected):
    """The exposure, whose wavelengths must be these with `BERV` applied."""
    assert catalog.rejected == catalog.passed_over == []
    exposure = catalog.sources[0].load()
    assert (exposure.flux.shape, exposure.bjd) == (
        catalog.sources[0].shape,
        pytest.approx(BJD, abs=1e-8),
    )
    np.testing.assert_allclose(exposure.wavelength, expected * (1 + BERV / C), rtol=1e-13)
    return exposure


def test_a_users_description(mine):
    exposure = loaded(mine(MINE), GRID / (1 + 2.5 / C))
    assert (exposure.instrument, exposure.drift) == ("Mine23", 2.5)
    assert exposure.bjd_tdb == pytest.approx(Time(BJD, format="jd").tdb.jd, abs=1e-7, rel=0)
    assert exposure.snr == pytest.approx(50, abs=1)
    assert np.argwhere(~to_pixels(exposure).good).tolist() == [[1, 5]]


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        (
            "variance",
            "varaince",
            "arrays.varaince is not a key of a description; did you mean variance",
        ),
        ('"vacuum"', '"vac"', "medium is 'vac', but must be air or vacuum"),
        ('frame = "observatory"', "", "lacks frame"),
        (', unit = "km/s"', "", "header.berv needs .* in m/s, km/s or z"),
        ('"Mine"', "Mine", "mine.toml: .*line 2"),
        ("2023-01-01", '"2023"', "eras.Mine23 must be a date"),
        ("[arrays]", "resolution = 67\n[arrays]", "resolution is 67, but must be the resolving"),
        ("[arrays]", "latitude = 129\n[arrays]", "latitude is 129, but must be in degrees north"),
        ("[header]", "longest = 1800\n[header]", "arrays.longest must be a wavelength in Å"),
        ("[header]", "[[case]]\nwhen = { A = 'b' }\nresolution = 0\n[header]", "resolution is 0"),
        ('"SCI"', "1.5", "arrays.flux must be text"),
    ],
)
def test_a_mistake_in_a_description_ends_the_run(mine, right, wrong, words):
    with pytest.raises(InputError, match=words):
        mine(MINE.replace(right, wrong))


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ('"VAR"', '"ERR"', ["arrays.variance of mine.toml", "SCI (4×256), VAR (4×256), WAVE"]),
        ('"VBARY"', '"VBARI"', ["header.berv of mine.toml", "nearest are VBARY"]),
        ('"mjd"', '"jd"', ["header.bjd_utc", "Check its unit"]),
        ('"nm"', '"angstrom"', ["Set unit to nm"]),
        ('"my*"', '"your"', ["not recognised by mine.toml: INSTRUME is MySpec"]),
    ],
)
def test_a_description_that_misses_names_what_the_file_has(mine, right, wrong, words):
    ((_, reason),) = mine(MINE.replace(right, wrong)).rejected
    assert all(each in reason for each in words), reason


def test_a_keyword_that_is_not_essential_is_missed_aloud(mine):
    assert told(mine(MINE.replace("SCI:DRIFT", "DRIFFT")), "DRIFFT. The nearest are DRIFT")


def test_a_description_that_reads_no_file_is_reported(mine):
    assert told(mine(MINE.replace('"my*"', '"your"')), "No spectrum was read with the description")
    assert not told(mine(MINE), "No spectrum was read")


@pytest.mark.parametrize(
    ("text", "words"), [("2023-02-25T03:00:00-03:00", ""), ("2023-02-25", "no time of day")]
)
def test_a_time_in_a_header_needs_its_time_of_day(read, text, words):
    description = MINE.replace('{ key = "BMJD", unit = "mjd" }', '"DATE-OBS"')
    hdus = [hdu("SCI", FLUX), hdu("VAR", FLUX), hdu("WAVE", GRID / 10), hdu("MASK", 0 * FLUX)]
    cards = {"INSTRUME": "my", "DATE-OBS": text, "BARY": 1.0}
    catalog = read(cards, *hdus, description=description)
    if words:
        assert words in catalog.rejected[0].reason
    else:
        assert catalog.sources[0].meta.bjd == BJD


def test_other_files_point_to_their_routes(read, tmp_path, catalog_of):
    reason = read({"INSTRUME": "Other"}, image=FLUX).rejected[0].reason
    assert "table of exposures" in reason
    assert "--instrument" in reason
    (tmp_path / "a.hd5").write_bytes(b"\x89HDF\r\n\x1a\n")
    assert "rv-data-standard" in catalog_of(tmp_path / "a.hd5").rejected[0].reason


def test_fies_is_one_era_with_the_published_dates(shared, catalog_of):
    sources = catalog_of(shared / "data/kic8430105").sources
    assert len({(each.meta.instrument, each.shape) for each in sources}) == 1
    published = np.loadtxt(shared / "reference/kic8430105.csv", delimiter=",", skiprows=1)[:, 0]
    dates = np.array([each.meta.bjd for each in sources])
    assert np.abs(dates[:, None] - published).min(axis=1).max() < 2 / 86400
    exposure = sources[0].load()
    flux, header = fits.getdata(exposure.file, header=True)
    assert exposure.berv == pytest.approx(1e3 * header["VHELIO"], abs=60)
    kept = np.isfinite(exposure.flux)
    np.testing.assert_array_equal(exposure.flux[kept], flux[flux != 0])
    grid = air_to_vacuum(header["CRVAL1"] + header["CDELT1"] * np.flatnonzero(flux))
    np.testing.assert_allclose(
        exposure.wavelength[kept], grid * (1 + exposure.berv / C), rtol=1e-13
    )


def test_the_manual_shows_the_shipped_description_of_fies():
    manual = (Path(__file__).parents[3] / "docs/how-to/other-spectrographs.md").read_text()
    assert FIES.read_text() in manual


def test_neid(read):
    cards = {"INSTRUME": "NEID", "DATALVL": 2, "OBS-MODE": "HE", "DQLEVEL1": "1", "DQLEVEL2": 4}
    for order, step in (("099", -0.1), ("100", 0), ("101", 0.1)):
        cards |= {f"SSBZ{order}": (BERV + step) / C, f"SSBJD{order}": BJD + step * 1e-5}
    cards |= {"SSBZ173": 0.0, "SSBJD173": 0.0}
    grid = GRID * (np.arange(4) > 0)[:, None]
    hdus = [hdu(f"SCI{name}", FLUX) for name in ("FLUX", "VAR", "BLAZE")] + [hdu("SCIWAVE", grid)]
    exposure = loaded(read(cards, *hdus), grid)
    assert (exposure.instrument, exposure.resolution) == ("NEID5_HE", 70_000)
    assert to_pixels(exposure).good.sum(axis=1).tolist() == [0, 256, 256, 256]
    assert "quality control" in read(cards | {"DQLEVEL2": "7"}, *hdus).rejected[0].reason
    assert read(cards | {"OBSTYPE": "Cal"}, *hdus).passed_over


def test_kpf(read):
    cards = {"INSTRUME": "KPF", "SCI-OBJ": "Target", "KPFERA": "2.5", "DRFTRV": -0.002}
    hdus = [hdu("BARY_CORR", {"BARYVEL": [BERV] * 8, "PHOTON_BJD": [BJD] * 8})]
    grids = [GRID + 900 * chip + 0.01 * part for chip in (0, 1) for part in (1, 2, 3)]
    for index, grid in enumerate(grids):
        for name, data in (("FLUX", FLUX), ("VAR", FLUX), ("WAVE", grid[:, ::-1])):
            hdus.append(hdu(f"{('GREEN', 'RED')[index // 3]}_SCI_{name}{index % 3 + 1}", data))
    catalog = read(cards, *hdus)
    exposure = loaded(catalog, np.vstack(grids) / (1 - 2 / C))
    np.testing.assert_array_equal(exposure.flux[-4:], FLUX[:, ::-1])
    assert (exposure.instrument, told(catalog, "DRFTRV")) == ("KPF_2p5", True)
    assert read(cards | {"SCI-OBJ": "Etalon"}, *hdus).passed_over == [
        (exposure.file, "calibration frame")
    ]


def test_expres(read):
    grid = GRID.copy()
    grid[0] = np.nan
    columns = {"spectrum": FLUX, "uncertainty": FLUX / 100, "pixel_mask": GRID[2, 3] != GRID}
    columns |= {"bary_wavelength": GRID, "bary_excalibur": grid * (1 + BERV / C)}
    catalog = read(
        {"INSTRMNT": "EXPRES", "OBSTYPE": "Science"},
        hdu("optimal", columns, {"BARYMJD": BJD - 2400000.5}),
        hdu("EXPOSURE METER", {"a": [1]}, {"wtd_mdpt_bc": BERV / C, "LAT": "34.7444"}),
    )
    exposure = loaded(catalog, grid)
    assert (exposure.instrument, exposure.latitude) == ("EXPRES220630", 34.7444)
    assert to_pixels(exposure).good.sum(axis=1).tolist() == [0, 256, 255, 256]


@pytest.mark.parametrize(
    ("name", "fibre", "era"), [("SPIRou", "AB", "SPIROU"), ("NIRPS", "A", "NIRPS_APERO")]
)
@pytest.mark.parametrize("corrected", [False, True])
def test_apero_is_used_beyond_our_atmosphere_only_if_corrected(read, name, fibre, era, corrected):
    grid = GRID + 12_500
    hdus = [hdu(f"Flux{fibre}", FLUX, {"BERV": BERV / 1e3, "BJD": BJD})]
    hdus += [hdu(f"Wave{fibre}", grid / 10), hdu(f"Blaze{fibre}", FLUX)]
    catalog = read({"INSTRUME": name}, *hdus, *[hdu("Recon", FLUX)] * corrected)
    exposure = loaded(catalog, grid)
    assert (exposure.instrument, exposure.tellurics_removed) == (era, corrected)
    assert to_pixels(exposure).good.any(axis=1).tolist() == [True, True, corrected, corrected]
    assert np.nanmedian(exposure.error) == pytest.approx(100, rel=0.2)
    assert told(catalog, "no flux errors")


@pytest.mark.parametrize(
    ("name", "stem", "era"), [("SOPHIE", "OHP", "SOPHIE11"), ("CORALIE", "ESO", "CORALIE14")]
)
def test_polynomials_in_air(read, name, stem, era):
    terms, flux = np.array([[5400, 0.02, -1e-7], [5470, 0.021, -2e-7]]), np.resize(FLUX, (2, 4077))
    cards = {f"CAL TH COEFF LL{k}": value for k, value in enumerate(terms.ravel())}
    cards |= {"CAL TH DEG LL": 2, "BJD": BJD, "BERV": BERV / 1e3, "DRIFT RV": 1.5}
    cards = {"INSTRUME": name} | {f"{stem} DRS {key}": value for key, value in cards.items()}
    catalog = read(cards, image=flux)
    exposure = loaded(catalog, air_to_vacuum(terms @ np.arange(4077.0) ** np.arange(3)[:, None]))
    assert (exposure.instrument, np.isnan(exposure.bjd_tdb)) == (era, True)
    assert told(catalog, "drift")
    assert read(cards, image=flux[:, :161]).passed_over
    if name == "CORALIE":
        drifted = read(cards | {"ESO DRS DRIFT SPE RV": 2.0}, image=flux)
        loaded(drifted, exposure.wavelength / (1 + BERV / C) / (1 + 2 / C))
        return
    cards |= {"OHP TARG ALPHA": 112631.39, "OHP TARG DELTA": -3015.0, "OHP INS FIBER": "HE"}
    cards |= {"OHP TEL AIRM START": 1.5, "OHP DRS CCF RV": -3.5}
    meta = read(cards, image=flux).sources[0].meta
    assert (meta.ra, meta.dec) == pytest.approx((171.630792, -0.504167))
    assert (meta.airmass, meta.resolution) == (1.5, 40_000)
    assert meta.ccf_rv == pytest.approx(-3500)
    del cards["OHP DRS BERV"]
    cards["OHP OBS DATE START"] = ("2023-02-25", "rounded")
    assert "rounded" in read(cards, image=flux).rejected[0].reason


def test_coralie_from_the_new_pipeline(read):
    cards = {"INSTRUME": "CORALIE", "ESO PRO CATG": "S2D_A", "ESO QC BJD": BJD}
    hdus = [hdu("SCIDATA", FLUX), hdu("ERRDATA", FLUX), hdu("QUALDATA", 0 * FLUX)]
    hdus.append(hdu("WAVEDATA_VAC_BARY", GRID * (1 + BERV / C)))
    exposure = loaded(read(cards | {"ESO QC BERV": BERV / 1e3}, *hdus), GRID)
    assert exposure.instrument == "CORALIE14_S2D"


def test_carmenes_bad_columns(read):
    cards = {"INSTRUME": "CARMENES", "SUBSYS": "vis", "CARACAL BJD": BJD - 2.4e6}
    grid = np.linspace(6000, 6100, 4096) * np.ones((16, 1))
    hdus = [hdu(name, data) for name, data in (("SPEC", grid), ("SIG", grid), ("WAVE", grid))]
    exposure = loaded(read(cards | {"CARACAL BERV": BERV / 1e3}, *hdus), grid)
    bad = [np.flatnonzero(~row).tolist() for row in to_pixels(exposure).good[[13, 15]]]
    assert bad == [[*range(3604, 3609)], [1643, *range(2450, 2457), 2459, 3374, *range(3604, 3609)]]
