"""Merged spectra, and the real ESPRESSO exposure in both its forms."""

import numpy as np
import pytest
from astropy.io import fits
from helpers import C, column, edit

import sbart_jax
from sbart_jax.spectra.air import air_to_vacuum
from sbart_jax.spectra.pixels import to_pixels


def unpack(folder, **products):
    folder.mkdir(exist_ok=True)
    for kind, files in products.items():
        for index, data in enumerate(files):
            (folder / f"{kind}{index}.fits").write_bytes(data)
    return folder


def information(pixels, low, high):
    inside = (
        pixels.good & (pixels.log_wavelength > np.log(low)) & (pixels.log_wavelength < np.log(high))
    )
    return np.sum((pixels.flux[inside] / pixels.error[inside]) ** 2, dtype=float)


def shift(echelle, merged, rows):
    """m/s by which the merged spectrum lies to the red: the median over the middles of rows."""
    shifts, middle = [], slice(echelle.flux.shape[1] // 4, -echelle.flux.shape[1] // 4)
    wavelength, resampled = merged.log_wavelength[merged.good], merged.flux[merged.good]
    for row in rows:
        grid, flux = echelle.log_wavelength[row, middle], echelle.flux[row, middle].astype(float)
        other = np.interp(grid, wavelength, resampled)
        continuum = np.vander(np.linspace(-1, 1, len(grid)), 5) * other[:, None]
        slope = np.gradient(continuum @ np.linalg.lstsq(continuum, flux)[0], C * grid)
        shifts.append(np.linalg.lstsq(np.c_[slope, continuum], flux)[0][0])
    return np.median(shifts)


def test_s1d_alone_gives_the_velocities_and_errors_of_the_e2ds(barnard, tmp_path):
    merged, echelle = (
        sbart_jax.run(unpack(tmp_path / kind, **{kind: barnard[kind]}), parallax=546.976)
        for kind in ("s1d", "e2ds")
    )
    assert set(merged.table["instrument"]) == {"HARPS03_S1D"}
    assert np.std(column(merged) - column(echelle)) < 0.3
    np.testing.assert_allclose(column(merged, "rv_err"), column(echelle, "rv_err"), rtol=0.15)


def test_s1d_serves_only_exposures_without_a_better_product(barnard, tmp_path, catalog_of):
    unpack(tmp_path, s1d=barnard["s1d"][:3], e2ds=barnard["e2ds"][:1], ccf=barnard["ccf"][:3])
    catalog = catalog_of(tmp_path)
    assert [s.meta.instrument for s in catalog.sources] == ["HARPS03", "HARPS03_S1D", "HARPS03_S1D"]
    assert ([kind for _, kind in catalog.passed_over], catalog.rejected) == (
        ["merged spectrum, not needed because the same exposure has a better product"],
        [],
    )
    assert all(np.isfinite(source.meta.ccf_rv) for source in catalog.sources)
    asked = catalog_of(tmp_path, variant="s1d")
    assert [source.meta.variant for source in asked.sources] == ["s1d"] * 3
    echelle, merged = (to_pixels(c.sources[0].load()) for c in (catalog, asked))
    assert abs(shift(echelle, merged, range(20, 66))) < 2
    assert information(merged, 4500, 6800) == pytest.approx(
        information(echelle, 4500, 6800), rel=0.1
    )
    assert information(merged, 5312, 5332) == 0  # The gap between the detectors.


@pytest.mark.parametrize("kind", ["s1d", "ccf", "e2ds"])
def test_s1d_loses_the_drift_of_whichever_file_has_it(barnard, tmp_path, catalog_of, kind):
    unpack(tmp_path, **{name: barnard[name][:2] for name in ("s1d", kind)})
    before = catalog_of(tmp_path, variant="s1d").sources
    edit(tmp_path / f"{kind}1.fits", {"ESO DRS DRIFT RV USED": 3.0, "ESO DRS DRIFT QC": "PASSED"})
    after = catalog_of(tmp_path, variant="s1d").sources
    np.testing.assert_array_equal([source.meta.drift for source in after], [np.nan, 3])
    np.testing.assert_allclose(
        after[1].load().wavelength * (1 + 3 / C), before[1].load().wavelength, rtol=1e-14
    )
    np.testing.assert_allclose(after[1].meta.ccf_rv, before[1].meta.ccf_rv - 3, atol=1e-6)


def test_phase_3_of_harps_is_in_air_and_has_no_errors(actin, catalog_of):
    path = next(actin.glob("ADP*.fits"))
    exposure, table = catalog_of(path, berv="header").sources[0].load(), fits.getdata(path)[0]
    known = np.isfinite(exposure.wavelength)
    assert (exposure.instrument, exposure.variant) == ("HARPS03_S1D", "s1d")
    np.testing.assert_allclose(
        exposure.wavelength[known], air_to_vacuum(table["WAVE"]) / (1 + 1.5505e-8), rtol=1e-12
    )
    np.testing.assert_array_equal(exposure.flux[known], table["FLUX"])
    # Hα of this giant, whose catalogue velocity is -30.6 km/s, pins air and frame.
    near = np.abs(exposure.wavelength - 6564) < 3
    core = exposure.wavelength[near][exposure.flux[near] < 0.4 * np.median(exposure.flux[near])]
    assert C * (core.mean() / 6564.61 - 1) == pytest.approx(-30.6e3, abs=3e3)


def test_real_s2d_equals_astropys_reading(actin, catalog_of):
    path = actin / "HD41248_1_1_S2D_A.fits"
    catalog = catalog_of(path)
    exposure = catalog.sources[0].load()
    assert (exposure.instrument, exposure.faults, catalog.findings) == ("ESPRESSO18_HR11", (), [])
    with fits.open(path) as hdus:
        header, good = hdus[0].header, to_pixels(exposure).good
        np.testing.assert_array_equal(exposure.flux, hdus["SCIDATA"].data)
        np.testing.assert_array_equal(exposure.error[good], hdus["ERRDATA"].data[good])
        np.testing.assert_allclose(
            exposure.wavelength, hdus["WAVEDATA_VAC_BARY"].data, rtol=0.2 / C
        )
        assert not hdus["QUALDATA"].data[good].any()
    assert exposure.bjd == header["ESO QC BJD"] == pytest.approx(exposure.bjd_tdb, abs=1e-6, rel=0)
    assert exposure.wavelength[102, 4500] == pytest.approx(5500, abs=50)
    assert exposure.snr == header["ESO QC ORDER103 SNR"]


def test_real_s1d_holds_what_its_s2d_does(actin, catalog_of):
    s2d, s1d = (actin / f"HD41248_1_1_{kind}_A.fits" for kind in ("S2D", "S1D"))
    assert [source.meta.variant for source in catalog_of([s1d, s2d]).sources] == ["S2D_A"]
    echelle, merged = (to_pixels(catalog_of(path).sources[0].load()) for path in (s2d, s1d))
    assert abs(shift(echelle, merged, range(20, 120))) < 2
    assert 0.9 < information(merged, 4000, 7500) / information(echelle, 4000, 7500) < 1


@pytest.mark.parametrize(
    ("unit", "ucd", "frame"),
    [
        ("Angstrom", "em.wl", "BARYCENT"),
        ("nm", "em.wl;obs.atmos", "BARYCENT"),
        ("um", "em.wl", "TOPOCENT"),
    ],
)
def test_phase_3_units_air_and_frame(actin, tmp_path, catalog_of, unit, ucd, frame):
    path = actin / "HD41248_1_1_S1D_A.fits"
    header, table = fits.getheader(path), fits.getdata(path)[200_000:210_000]
    header.update({"SPECSYS": frame, "HIERARCH ESO PRO CATG": "S1D_FINAL_A"})
    wave = table["wavelength_air" if "atmos" in ucd else "wavelength"]
    wave = wave / {"Angstrom": 1, "nm": 10, "um": 1e4}[unit]
    wave /= 1 + (frame == "TOPOCENT") * 1e3 * header["ESO QC BERV"] / C
    cells = {"WAVE": wave, "FLUX": 1e-20 * table["flux"], "ERR": 1e-20 * table["error"]}
    spectrum = fits.BinTableHDU.from_columns(
        [fits.Column(name, "10000D", array=cell[None]) for name, cell in cells.items()]
    )
    spectrum.header.update(TUNIT1=unit, TUCD1=ucd)
    fits.HDUList([fits.PrimaryHDU(header=header), spectrum]).writeto(tmp_path / "ADP.fits")
    exposure = catalog_of(tmp_path, berv="header").sources[0].load()
    known = np.isfinite(exposure.wavelength)
    # The pipeline's own formula for air is a few m/s from ours.
    within = 5 if "atmos" in ucd else 1e-3
    np.testing.assert_allclose(exposure.wavelength[known], table["wavelength"], rtol=within / C)
    snr = (exposure.flux / exposure.error)[known] * exposure.error_inflation
    np.testing.assert_allclose(snr, table["flux"] / table["error"], rtol=1e-5)
    assert np.nanmedian(exposure.error) == pytest.approx(1, rel=0.1)
