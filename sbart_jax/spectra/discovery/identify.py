"""Recognise a file by its content, and hand it to the reader of its format."""

import re
import shlex
from collections.abc import Iterator
from functools import partial
from typing import IO

from ...support.errors import InputError
from ...support.settings import Settings
from ...support.text import decode
from ...support.wording import listing
from ..exposure import Exposure, Rejection, Source
from ..formats.checks import check_gas_cell, gas_cell
from ..formats.containers import Location, is_tar, is_zip, list_archive, peek
from ..formats.fits import Hdu, Header, is_fits, read_hdus
from ..formats.plain import is_columns
from ..formats.products import BlazeFile, CcfProduct, PassedOver, SpectrumFile
from ..instruments.blaze import blaze_file, read_blaze
from ..instruments.description import Description, given, shipped
from ..instruments.readers.described import mismatch
from ..instruments.readers.eso import is_calibration
from ..instruments.readers.registry import reader_for
from ..instruments.spectrographs import INSTRUMENTS
from .exposure_table import exposure_table

Identified = SpectrumFile | CcfProduct | BlazeFile | PassedOver | Rejection
# The suffix only tells a damaged spectrum, which must be reported, from an unrelated file.
DATA_SUFFIX = re.compile(r"\.(fits?|fts|fz|tar|tgz|zip)(\.(gz|z|bz2|xz))?$", re.IGNORECASE)
OTHER_ROUTES = (
    "To read the file, list it in a table of exposures, or describe its FITS format with "
    '--instrument FILE.toml (see "Use another spectrograph" in the manual).'
)
# Formats that are zips inside, but hold no spectra that can be read.
_SPREADSHEET = re.compile(r"\.(xls[xm]|ods|numbers)$", re.IGNORECASE)
_OTHER_ZIP = re.compile(r"\.(npz|docx|pptx|od[tp]|key|pages|whl|egg|jar|pth?)$", re.IGNORECASE)
_HDF5 = b"\x89HDF"
_APPLE_DOUBLE = b"\x00\x05\x16\x07"
_TEXT_SAMPLE = 2048  # bytes, which hold the heading of a table


def identify(location: Location, settings: Settings) -> Iterator[Identified]:
    """Yield what a file is, or for an archive what each of its members is."""
    name = str(location)
    members: list[Location] = []
    if re.search(r"(^|[/\\])\._[^/\\]*$", name) and not _is_data(location):
        yield PassedOver(name, "macOS resource file")
        return
    try:
        with location.open() as stream:
            start = peek(stream, _TEXT_SAMPLE)
            is_document = _SPREADSHEET.search(name) or _OTHER_ZIP.search(name)
            if is_fits(start):
                yield _identify_fits(location, stream, settings)
            elif is_tar(start) or (is_zip(start) and not is_document):
                members, refused = list_archive(location, stream)
                yield from (Rejection(str(member), reason) for member, reason in refused)
            else:
                yield PassedOver(name, _other_kind(location, start))
    except InputError as error:
        yield Rejection(name, str(error))
    for member in members:
        yield from identify(member, settings)


def _other_kind(location: Location, start: bytes) -> str:
    """Name a file that is neither FITS nor an archive. Raise an error if it should be one."""
    name = str(location)
    if start.startswith(_HDF5) and re.search(r"\.hd[5f]$", name):
        raise InputError(
            "MAROON-X files are not read, because they contain pickles, which can run code. "
            "Convert them to EPRV level 2 with the package rv-data-standard."
        )
    try:
        text = decode(start)
    except UnicodeError:
        text = ""
    if exposure_table(text):
        if location.members:
            return "table of exposures in an archive. Unpack the archive, and run that table"
        command = f"sbart-jax run {shlex.quote(name)}"
        return f"table of exposures, which is read only if you name it: {command}"
    if is_columns(text):
        return "columns of text, read only if you name a table of exposures that lists them"
    if DATA_SUFFIX.search(name) and not start.startswith(_APPLE_DOUBLE):
        problem = "the file is neither FITS nor an archive" if start else "empty file"
        raise InputError(f"{problem}. Download or copy it again.")
    if _SPREADSHEET.search(name):
        return "spreadsheet. To use it as a table of exposures, save it as CSV"
    return "not a FITS file" if start else "empty file"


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
    descriptions = given(settings.instrument)
    describe = reader_for(location, header, hdus, descriptions)
    if describe is None:
        raise InputError(_why_unrecognised(location, hdus, descriptions))
    if is_calibration(header):
        return PassedOver(str(location), "calibration frame")
    found = describe(location, stream, hdus, settings)
    if not isinstance(found, SpectrumFile) or not gas_cell(header):
        return found
    # A user may describe a format in order to measure the orders that the cell leaves free.
    if found.description:
        return found._replace(findings=(*found.findings, *check_gas_cell(header)))
    raise InputError(
        f"the spectrum was taken through {gas_cell(header)}, whose lines are not modelled. Use a "
        "program that models the cell, such as viper."
    )


def _why_unrecognised(
    location: Location, hdus: list[Hdu], descriptions: tuple[Description, ...]
) -> str:
    if descriptions:
        misses = [f"{d['file']}: {mismatch(d['recognise'], location, hdus)}" for d in descriptions]
        return f"not recognised by {'; '.join(misses)}. Check `recognise` in the description."
    header = _main_header(hdus)
    problem = "the header has no INSTRUME keyword to name the spectrograph."
    if name := header.text("INSTRUME"):
        problem = f"there is no built-in reader for {name}."
    routes = OTHER_ROUTES
    if cell := gas_cell(header):
        routes += (
            f" Even then, the spectrum was taken through {cell}, whose lines are not modelled: "
            "exclude them with --mask-ranges, or use a program such as viper."
        )
    known = dict.fromkeys([*INSTRUMENTS, *(each["name"] for each in shipped()), "EPRV level 2"])
    return f"{problem} {routes} The built-in formats are {listing(known)}."


def as_source(spectrum: SpectrumFile) -> Source:
    """Return a source that reads the file's pixels when they are needed."""
    orders, pixels = spectrum.shape
    return Source(
        meta=spectrum.meta,
        shape=(orders, pixels),
        load=partial(_load, spectrum),
        keyword=partial(_keyword, spectrum.location),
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
        if not is_fits(peek(stream)):
            return None
        return _main_header(read_hdus(stream)).get(key)
