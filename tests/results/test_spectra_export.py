import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from helpers import SMALL, C, column
from specutils import Spectrum

import sbart_jax
from sbart_jax.cli import main
from sbart_jax.template.merging import merged_spectrum, order_continuum


def test_specutils_opens_every_file_and_no_pixel_is_lost(clean, tmp_path):
    *exposures, template = clean.export(tmp_path, "spectra")
    assert (len(exposures), template.name) == (SMALL.epochs, "template_HARPS15.fits")
    for path in (exposures[0], template):
        spectrum = Spectrum.read(path)
        assert spectrum.spectral_axis.unit == "Angstrom"
        assert np.all(np.diff(spectrum.spectral_axis) > 0)
        assert np.all(spectrum.uncertainty.array > 0)
    assert np.percentile(spectrum.flux.value, 90) == pytest.approx(1, abs=0.02)
    pixels = vstack([Table.read(exposures[0], hdu) for hdu in (1, 2)], metadata_conflicts="silent")
    pixels.sort(["order", "wavelength"])
    read = clean.loaders[clean.table["file"][0], clean.table["bjd"][0]]()
    np.testing.assert_array_equal(pixels["wavelength"], read.wavelength.ravel())
    np.testing.assert_allclose(pixels["flux"] * pixels["transmission"], read.flux.ravel(), 1e-6)
    assert fits.getval(exposures[0], "BJD_TDB") == pytest.approx(
        clean.table["bjd_tdb"][0], abs=1e-8
    )


def test_the_merged_template_is_the_spline_at_rest(clean):
    (template,) = clean.templates.values()
    at = template.knots.log_wavelength()
    line = at[2, at.shape[1] // 2]
    blaze = np.sinc(np.linspace(-0.6, 0.6, at.shape[1])) ** 2

    def star(log_wavelength):
        return 1 - 0.5 * np.exp(-0.5 * ((log_wavelength - line) * C / 10e3) ** 2)

    curve = template.curve._replace(coefficients=blaze * star(at), variance=np.full(at.shape, 1e-4))
    wavelength, flux, error = merged_spectrum(replace(template, curve=curve), rv=30e3)
    np.testing.assert_allclose(flux, star(np.log(wavelength * (1 + 30e3 / C))), atol=0.005)
    assert np.median(error) == pytest.approx(0.01 / np.median(blaze), rel=0.3)


def test_the_continuum_passes_over_narrow_and_broad_lines():
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 4000)
    blaze = np.sinc(0.6 * x) ** 2
    depth = 0.8 * np.exp(-0.5 * ((x - 0.2) / 0.03) ** 2)
    for centre in rng.uniform(-1, 1, 80):
        depth += 0.6 * np.exp(-0.5 * ((x - centre) / 0.002) ** 2)
    flux = blaze * np.exp(-depth) * rng.normal(1, 0.002, len(x))
    np.testing.assert_allclose(order_continuum(flux), blaze, rtol=0.015)


def test_spectra_that_moved_are_reported_and_can_be_given(clean, clean_folder, tmp_path, capsys):
    rvs = clean.tables["rvs"] | {"file": np.char.add("gone/", column(clean, "bjd").astype(str))}
    replace(clean, tables=clean.tables | {"rvs": rvs}).save(tmp_path / "out")
    export = ["export", str(tmp_path / "out"), "--format", "spectra"]
    assert main(export) == 1
    assert "6 spectra were not exported" in capsys.readouterr().err
    assert main([*export, "--source", str(clean_folder)]) == 0
    assert len(list(tmp_path.glob("out/spectra/*"))) == 7
    # They are results, so a later run does not take them for spectra.
    shutil.copytree(clean_folder, tmp_path / "out/raw")
    again = sbart_jax.run(tmp_path / "out")
    assert (len(again.table), len(again.rejected)) == (6, 0)


@pytest.mark.slow
def test_real_tellurics_are_divided_out_and_the_template_is_at_rest(shared, tmp_path):
    """Without their CCF files, so that only the star's own lines locate its rest frame."""
    files = sorted((shared / "data/hd189733").glob("*e2ds_A.fits"))[:4]
    result = sbart_jax.run(files, out=tmp_path, export="spectra")
    used = result.record["used"]["HARPS03"]
    assert (used["tellurics"], used["absolute_rv_source"]) == ("fit", "stellar_lines")
    assert used["absolute_rv"] == pytest.approx(-2200, abs=1000)
    exposure, *_, template = (Table.read(path, 1) for path in sorted(tmp_path.glob("spectra/*")))
    for calcium in (6104.41, 6123.91, 6440.85):
        near = template[np.abs(template["wavelength"] - calcium) < 0.2]
        assert near["wavelength"][near["flux"].argmin()] == pytest.approx(calcium, abs=0.02)
    oxygen = exposure[np.abs(exposure["wavelength"] - 6279) < 1.2]
    before, after = (
        np.std(
            flux - np.polynomial.Polynomial.fit(oxygen["wavelength"], flux, 1)(oxygen["wavelength"])
        )
        for flux in (oxygen["flux"] * oxygen["transmission"], oxygen["flux"])
    )  # Each is taken about a straight line, because the flux still has the blaze.
    assert after < 0.3 * before
