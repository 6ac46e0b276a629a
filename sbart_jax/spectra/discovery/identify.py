"""Recognising a file by its content, and handing it to the reader of its format."""

import re
from collections.abc import Iterator
from functools import partial
from typing import IO

from ...support.errors import InputError
from ...support.settings import Settings
from ..exposure import Exposure, Rejection, Source
from ..formats.containers import Location, is_tar, is_zip, list_archive, peek
from ..formats.fits import Hdu, Header, is_fits, read_hdus
from ..formats.plain import is_columns
from ..formats.products import BlazeFile, CcfProduct, PassedOver, SpectrumFile
from ..instruments.blaze import blaze_file, read_blaze
from ..instruments.description import given, shipped
from ..instruments.readers import reader_for
from ..instruments.readers.described import mismatch
from ..instruments.readers.eso import has_iodine_cell, is_calibration
from ..instruments.spectrographs import INSTRUMENTS

Identified = SpectrumFile | CcfProduct | BlazeFile | PassedOver | Rejection
# Only to tell a damaged spectrum, which users must hear of, from a file that never was one.
DATA_SUFFIX = re.compile(r"\.(fits?|fts|fz|tar|tgz|zip)(\.(gz|z|bz2|xz))?$", re.IGNORECASE)
OTHER_ROUTES = (
    "List such spectra in a table of exposures, or describe their FITS format with --instrument "
    "FILE.toml (see Other spectrographs in the manual)"
)
_HDF5 = b"\x89HDF"
_APPLE_DOUBLE = b"\x00\x05\x16\x07"


def identify(location: Location, settings: Settings) -> Iterator[Identified]:
    """What a file is. An archive gives one finding for each member."""
    name = str(location)
    members: list[Location] = []
    if re.search(r"(^|[/\\])\._[^/\\]*$", name) and not _is_data(location):
        yield PassedOver(name, "macOS resource file")
        return
    try:
        with location.open() as stream:
            start = peek(stream)
            if is_fits(start):
                yield _identify_fits(location, stream, settings)
            # Spreadsheets and NumPy's archives are zips too.
            elif is_tar(start) or (is_zip(start) and DATA_SUFFIX.search(name)):
                members, refused = list_archive(location, stream)
                yield from (Rejection(str(member), reason) for member, reason in refused)
            elif start.startswith(_HDF5) and re.search(r"\.hd[5f]$", name):
                raise InputError(
                    "MAROON-X's files hold pickles, which can run code, and are not read. "
                    "Translate them to EPRV level 2 with the package rv-data-standard"
                )
            elif is_columns(start.decode("latin-1")):
                yield PassedOver(
                    name,
                    "columns of text, read only if you name a table of exposures that lists them",
                )
            elif not DATA_SUFFIX.search(name) or start.startswith(_APPLE_DOUBLE):
                yield PassedOver(name, "not a FITS file")
            else:
                raise InputError("corrupt: neither FITS nor an archive" if start else "empty file")
    except InputError as error:
        yield Rejection(name, str(error))
    for member in members:
        yield from identify(member, settings)


def _is_data(location: Location) -> bool:
    try:
        with location.open() as stream:
            start = peek(stream)
    except InputError:
        return False
    return is_fits(start) or is_tar(start)


def _main_header(hdus: list[Hdu]) -> Header:
    return next((hdu.header for hdu in hdus if "INSTRUME" in hdu.header), hdus[0].header)


def _identify_fits(location: Location, stream: IO[bytes], settings: Settings) -> Identified:
    hdus = read_hdus(stream)
    header = _main_header(hdus)
    if "SBARTFMT" in header:
        return PassedOver(str(location), "a result of sbart-jax")
    if blaze := blaze_file(location, header, hdus):
        return blaze
    own = given(settings.instrument)
    if (describe := reader_for(location, header, hdus, own)) is None:
        if own:
            told = (f"{d['file']}: {mismatch(d['recognise'], location, hdus)}" for d in own)
            raise InputError(f"not recognised by {'; '.join(told)}")
        name = header.text("INSTRUME")
        what = (
            f"a file of {name}, which is not read" if name else "no INSTRUME names its spectrograph"
        )
        known = dict.fromkeys([*INSTRUMENTS, *(each["name"] for each in shipped())])
        raise InputError(
            f"{what}. Files of {', '.join(known)} and EPRV level 2 are read. {OTHER_ROUTES}"
        )
    if is_calibration(header):
        return PassedOver(str(location), "calibration frame")
    finding = describe(location, stream, hdus, settings)
    if isinstance(finding, SpectrumFile) and has_iodine_cell(header):
        raise InputError("taken through the iodine cell")
    return finding


def as_source(spectrum: SpectrumFile) -> Source:
    orders, pixels = spectrum.shape
    return Source(
        spectrum.meta,
        (orders, pixels),
        partial(_load, spectrum),
        partial(_keyword, spectrum.location),
    )


def _load(spectrum: SpectrumFile) -> Exposure:
    with spectrum.location.open() as stream:
        arrays = spectrum.read(stream, spectrum.meta.berv)
    if spectrum.blaze:
        try:
            arrays = arrays._replace(blaze=read_blaze(spectrum.blaze))
        except InputError as error:
            raise InputError(f"its blaze file {spectrum.blaze.location}: {error}") from error
    return Exposure(**vars(spectrum.meta), **arrays._asdict())


def _keyword(location: Location, key: str) -> str | float | None:
    with location.open() as stream:
        return _main_header(read_hdus(stream)).get(key)
