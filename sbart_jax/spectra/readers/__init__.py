"""One module for each format, with `recognises`, `describe` and `read_pixels`."""

from typing import Any

from ..fits import Hdu
from . import e2ds, s2d

READERS = (s2d, e2ds)  # The first that recognises a file reads it.
VARIANTS = tuple(variant for reader in READERS for variant in reader.VARIANTS)


def reader_for(hdus: list[Hdu]) -> Any:
    return next(reader for reader in READERS if reader.recognises(hdus))
