"""Our FITS parser against astropy's."""

import contextlib
import io
import string
import warnings

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from sbart_jax import InputError
from sbart_jax.spectra.formats.fits import (
    columns_of,
    image_of,
    read_column,
    read_hdus,
    read_image,
    read_row,
)

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
KEYS = st.sampled_from(
    ["BERV", "OBJECT", "MJD-OBS", "ENDTIME", "ESO DRS BERV", "ESO OBS TARG NAME"]
)
TEXT = st.text(string.ascii_letters + string.digits + " /=&.:-", max_size=200)
VALUES = st.one_of(
    st.integers(-(10**12), 10**12), st.floats(-1e30, 1e30), st.booleans(), TEXT,
    st.sampled_from(["it's", "''", "END" + " " * 77 + ".", "1.5", "a' b"]),
)  # fmt: skip


@st.composite
def cards(draw):
    key, value = draw(KEYS), draw(VALUES)
    if draw(st.integers(0, 5)) == 0:
        return (draw(st.sampled_from(["COMMENT ", "HISTORY ", " " * 8])) + f"{key} = 1").ljust(80)
    image = fits.Card(
        f"HIERARCH {key}" if " " in key else key, value, draw(st.sampled_from(["", "a / b"]))
    ).image
    if isinstance(value, float) and draw(st.booleans()):
        image = image.replace("E+", "D+").replace("E-", "D-")
    return image.replace(key, key.lower(), 1) if draw(st.booleans()) else image


def file_of(hdus):
    stream = io.BytesIO()
    fits.HDUList(hdus).writeto(stream)
    return stream.getvalue()


@seeded
@given(st.lists(cards(), max_size=12))
@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
def test_values_equal_astropys(images):
    text = fits.PrimaryHDU().header.tostring(endcard=False, padding=False) + "".join(images)
    text += "END".ljust(80)
    ours = read_hdus(io.BytesIO((text + " " * (-len(text) % 2880)).encode()))[0].header
    theirs = fits.Header.fromstring(text)
    for key in KEYS.elements:
        expected = theirs.get(key)
        if isinstance(expected, bool):
            expected = "FT"[expected]
        assert ours.get(key) == (expected.strip() if isinstance(expected, str) else expected)


WHOLE = file_of(
    [fits.PrimaryHDU(np.ones((30, 40), "f4")), fits.ImageHDU(np.ones((20, 50)), name="B")]
)


@seeded
@given(st.integers(1, len(WHOLE)))
def test_a_cut_file_is_refused_or_what_is_listed_is_whole(length):
    stream = io.BytesIO(WHOLE[:length])
    try:
        hdus = read_hdus(stream)
    except InputError:
        assert length < len(WHOLE) - 640
    else:
        assert all((read_image(stream, image_of(hdu)) == 1).all() for hdu in hdus)


@seeded
@given(st.integers(0, 700), st.booleans(), st.binary(min_size=1, max_size=12))
def test_a_damaged_header_raises_nothing_but_an_input_error(at, second, junk):
    at += second * WHOLE.index(b"XTENSION")
    stream = io.BytesIO(WHOLE[:at] + junk + WHOLE[at + len(junk) :])
    with contextlib.suppress(InputError), warnings.catch_warnings():
        for hdu in read_hdus(stream):
            assert not hdu.shape or read_image(stream, image_of(hdu)).shape == hdu.shape


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "i8", "f4", "f8"])
def test_images_equal_what_was_written(dtype):
    image = (np.random.default_rng(0).random((70, 999)) * 250).astype(dtype)
    stream = io.BytesIO(file_of([fits.PrimaryHDU(image)]))
    stored = image_of(read_hdus(stream)[0])
    np.testing.assert_array_equal(read_image(stream, stored), image)
    np.testing.assert_array_equal(read_row(stream, stored, 5), image[5])


@pytest.mark.parametrize(("rows", "repeat"), [(1, 50), (50, 1), (5, 10)])
def test_columns_equal_what_was_written(rows, repeat):
    values = np.arange(50).reshape(rows, repeat)
    columns = [fits.Column("name", "7A", array=["a"] * rows)]
    columns += [fits.Column(form.lower(), f"{repeat}{form}", array=values) for form in "BDIEJK"]
    stream = io.BytesIO(file_of([fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns)]))
    found = columns_of(read_hdus(stream)[1])
    assert list(found) == list("BDIEJK")
    for column in found.values():
        np.testing.assert_array_equal(read_column(stream, column), np.arange(50))
