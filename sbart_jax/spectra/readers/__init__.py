"""One module for each format, with its `VARIANTS`, `recognises` and `describe`."""

from typing import Any

from ..fits import Hdu, Header
from . import carmenes, e2ds, eprv, hpf, merged, s2d

READERS = (eprv, hpf, carmenes, merged, s2d, e2ds)  # The first that recognises a file reads it.
# In order of preference, where an exposure comes in several.
VARIANTS = tuple(
    variant for reader in (hpf, carmenes, s2d, e2ds, eprv, merged) for variant in reader.VARIANTS
)


def reader_for(header: Header, hdus: list[Hdu]) -> Any:
    """None if no reader knows the file."""
    return next((reader for reader in READERS if reader.recognises(header, hdus)), None)
