import gzip
import pickle
import tarfile

import numpy as np
from astropy.io import fits
from helpers import edit, spectra_in, told

from sbart_jax.spectra.discovery import identify
from sbart_jax.spectra.pixels import to_pixels


def test_a_real_blaze_comes_with_the_unchanged_flux(shared, catalog_of):
    folder = shared / "data/single/harpsn_sun"
    exposure = catalog_of(folder).sources[0].load()
    stored = fits.getdata(next(folder.glob("*blaze_A*")))
    np.testing.assert_array_equal(to_pixels(exposure).blaze[stored > 0], stored[stored > 0])
    np.testing.assert_array_equal(exposure.flux, fits.getdata(spectra_in(folder)[0]))
    assert catalog_of(spectra_in(folder)).sources[0].load().blaze is None


def test_each_spectrum_gets_the_blaze_that_it_names_or_the_nearest(folder, tmp_path, catalog_of):
    names = [f"HARPS.2020-01-0{night}T21:00:00.000_blaze_A.fits" for night in (1, 1, 2, 3, 3, 4)]
    for path, name in zip(spectra_in(folder), names, strict=True):
        edit(path, {"ESO DRS BLAZE FILE": name})
    header = fits.Header({"INSTRUME": "HARPS", "HIERARCH ESO DPR TYPE": "LAMP,LAMP,TUN"})
    for night in (1, 2, 3):
        fits.writeto(tmp_path / f"{night}.fits", np.full((6, 4096), night, "f4"), header)
    (tmp_path / "1.fits").rename(folder / names[0].replace(":", "_"))
    (folder / f"{names[2].replace(':', '-')}.gz").write_bytes(
        gzip.compress((tmp_path / "2.fits").read_bytes())
    )
    with tarfile.open(folder / "calibrations.tar", "w") as tar:
        tar.add(tmp_path / "3.fits", f"night/{names[3]}")
    catalog = catalog_of(folder)
    blazes = [source.load().blaze for source in catalog.sources]
    assert [blaze[0, 0] for blaze in blazes] == [1, 1, 2, 3, 3, 3]
    assert blazes[0] is blazes[1]
    assert told(catalog, "blaze file of 1 exposure is not among")
    assert (len(catalog.passed_over), catalog.rejected) == (4, [])  # With truth.csv.


def test_loading_parses_no_header_and_a_source_stays_small(shared, catalog_of, monkeypatch):
    source = catalog_of(shared / "data/single/gl273").sources[0]
    monkeypatch.delattr(identify, "read_hdus")
    pickled = pickle.dumps(source)
    assert len(pickled) < 10_000
    assert pickle.loads(pickled).load().blaze.shape == (72, 4096)
