"""The formats that need code, each with its `VARIANTS`, `recognises` and `describe`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ...formats.containers import Location
from ...formats.fits import Hdu, Header
from ..description import Description, shipped
from . import described, e2ds, eprv, hpf, merged, s2d

# In order of preference, where an exposure comes in several.
VARIANTS = (
    "APERO_t",
    *(variant for reader in (hpf, s2d, e2ds) for variant in reader.VARIANTS),
    "CARACAL",
    *eprv.VARIANTS,
    *merged.VARIANTS,
)


def reader_for(
    location: Location, header: Header, hdus: list[Hdu], given: Sequence[Description]
) -> Callable | None:
    """The `describe` of the first that recognises the file. Users' descriptions come first."""
    readers: tuple[Any, ...] = (*given, eprv, *shipped(), hpf, merged, s2d, e2ds)
    for reader in readers:
        if isinstance(reader, dict):
            if not described.mismatch(reader["recognise"], location, hdus):
                return partial(described.describe, reader)
        elif reader.recognises(header, hdus):
            return reader.describe
    return None
