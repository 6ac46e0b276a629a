import numpy as np
import pytest
from astropy.io import fits

from sbart_jax.template.fits_images import write_images


@pytest.mark.parametrize("text", ["", "Barnard's", "A & B&", "'" * 70, "a long name, " * 20 + "&."])
def test_astropy_verifies_and_reads_what_is_written(tmp_path, text):
    random = np.random.default_rng(0)
    images = {
        "DOUBLES": random.normal(size=(3, 4, 50)).transpose(1, 0, 2),
        "FLOATS": np.array([np.inf, -1, np.nan], np.float32),
        "ONES": np.full(5, -1, np.int32),
        "BYTES": random.integers(256, size=2881, dtype=np.uint8),
        "ZEROS": np.zeros(3),
    }
    cards = {"OBJECT": text, "COUNT": -3, "ABSOLUTE": False}
    write_images(tmp_path / "a.fits", cards, images)
    with fits.open(tmp_path / "a.fits", checksum=True, memmap=False) as hdus:
        hdus.verify("exception")
        assert {key: hdus[0].header[key] for key in cards} == cards
        for name, image in images.items():
            assert hdus[name].verify_datasum() == 1
            assert hdus[name].data.dtype.newbyteorder("=") == image.dtype
            np.testing.assert_array_equal(hdus[name].data, image)
