"""One module for each format, with its `VARIANTS`, `recognises` and `describe`."""

from typing import Any

from ..fits import Hdu, Header
from . import carmenes, e2ds, hpf, s2d

READERS = (hpf, carmenes, s2d, e2ds)  # The first that recognises a file reads it.
VARIANTS = tuple(variant for reader in READERS for variant in reader.VARIANTS)


def reader_for(header: Header, hdus: list[Hdu]) -> Any:
    """None if no reader knows the file."""
    return next((reader for reader in READERS if reader.recognises(header, hdus)), None)
