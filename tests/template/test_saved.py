import numpy as np
import pytest
from astropy.io import fits
from helpers import assert_same, column, simulation, spectra_in

import sbart_jax
from sbart_jax import InputError, Template


@pytest.fixture
def saved(clean, tmp_path):
    clean.templates["HARPS15"].save(tmp_path / "template.fits")
    return tmp_path / "template.fits"


@pytest.mark.parametrize("kind", ["smooth", "mean"])
def test_a_saved_template_gives_the_same_velocities(clean_folder, tmp_path, kind):
    first = sbart_jax.run(clean_folder, template=kind, out=tmp_path)
    for template in (tmp_path, tmp_path / "template_HARPS15.fits"):
        assert_same(sbart_jax.run(clean_folder, template=template), first, within=0.01)
    restored = Template.load(tmp_path / "template_HARPS15.fits")
    for name in ("wavelength", "flux", "error", "kind", "star", "n_exposures", "berv_span"):
        np.testing.assert_equal(getattr(restored, name), getattr(first.templates["HARPS15"], name))


def test_one_new_exposure_lands_on_the_same_zero_point(saved, clean, tmp_path):
    later = simulation(seed=5, start=2459500, epochs=1)
    later.write(tmp_path / "later")
    result = sbart_jax.run(spectra_in(tmp_path / "later"), template=saved)
    zero = np.mean(column(clean) - simulation().truth()["rv"])
    assert abs(column(result) - later.truth()["rv"] - zero) < 3 * column(result, "rv_err")
    assert list(result.table["flags"]) == [""]


@pytest.mark.parametrize("other", [{"start": 2455000}, {"instrument": "ESPRESSO"}])
def test_another_era_or_instrument_is_refused(saved, tmp_path, other):
    simulation(epochs=1, **other).write(tmp_path / "other")
    with pytest.raises(InputError, match=r"template\.fits is for HARPS15"):
        sbart_jax.run(tmp_path / "other", template=saved)


def test_damaged_and_newer_files_are_refused(saved, clean_folder):
    whole = saved.read_bytes()
    for damaged in (whole[:-5000], whole[:30_000] + b"x" + whole[30_001:], b"", b"text"):
        saved.write_bytes(damaged)
        with pytest.raises(InputError, match=r"template\.fits"):
            Template.load(saved)
    saved.write_bytes(whole)
    fits.setval(saved, "SBARTFMT", value=99)
    with pytest.raises(InputError, match="format version 99, newer"):
        sbart_jax.run(clean_folder, template=saved)
    with pytest.raises(InputError, match="not a template"):
        Template.load(spectra_in(clean_folder)[0])
    with pytest.raises(InputError, match="did you mean smooth"):
        sbart_jax.run(clean_folder, template="smoth")
