"""Choose the reader for a FITS file. Each module has `VARIANTS`, `recognises` and `describe`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ...formats.containers import Location
from ...formats.fits import Hdu, Header
from ..description import Description, shipped
from . import described, e2ds, eprv, hpf, merged, s2d

# In order of preference, for an exposure that comes in several variants.
VARIANTS = (
    "APERO_t",
    *hpf.VARIANTS,
    *s2d.VARIANTS,
    *e2ds.VARIANTS,
    "CARACAL",
    *eprv.VARIANTS,
    *merged.VARIANTS,
)


def reader_for(
    location: Location, header: Header, hdus: list[Hdu], given: Sequence[Description]
) -> Callable | None:
    """Return `describe` of the first reader that recognises the file, trying `given` first."""
    readers: tuple[Any, ...] = (*given, eprv, *shipped(), hpf, merged, s2d, e2ds)
    for reader in readers:
        if isinstance(reader, dict):
            if not described.mismatch(reader["recognise"], location, hdus):
                return partial(described.describe, reader)
        elif reader.recognises(header, hdus):
            return reader.describe
    return None
