"""Recognise blaze calibrations, match them to the spectra, and read them."""

import re
from collections import defaultdict
from functools import lru_cache

import numpy as np

from ...support.findings import Finding, note, subjects
from ...support.wording import plural
from ..formats.containers import Location
from ..formats.fits import Hdu, Header, image_of, read_image
from ..formats.products import BlazeFile, SpectrumFile


def blaze_file(location: Location, header: Header, hdus: list[Hdu]) -> BlazeFile | None:
    """Recognise a blaze file. In DRS 3.x it has the header of a lamp, so only its name tells."""
    category = header.text("ESO PRO CATG")
    if category:
        is_blaze = category in ("BLAZE_A", "MASTER_BLAZE_A")
    else:
        is_blaze = _key(str(location)).endswith("blazea")
    image = next((hdu for hdu in hdus if len(hdu.shape) == 2), None)
    if not is_blaze or image is None:
        return None
    names = (str(location), *(header.text(key) for key in ("PIPEFILE", "ORIGFILE", "ARCFILE")))
    return BlazeFile(location, tuple({_key(name) for name in names if name}), image_of(image))


def _key(name: str) -> str:
    """Reduce a file name to what survives copying, compression and a full header card."""
    name = re.sub(r"\.fits?(\.\w+)?$", "", re.split(r"[/\\]", name)[-1].lower())
    return re.sub(r"%3a|[\W_]", "", name).replace("masterblazea", "masterblaze")


def attach_blazes(spectra: list[SpectrumFile], blazes: list[BlazeFile]) -> list[SpectrumFile]:
    """Give each spectrum the blaze that its header names: the nearest, if several share a name."""
    by_name = defaultdict(list)
    for blaze in blazes:
        for name in blaze.names:
            by_name[name, blaze.image.shape].append(blaze)

    def with_blaze(spectrum: SpectrumFile) -> SpectrumFile:
        nearest = max(
            by_name.get((_key(spectrum.blaze_name), spectrum.shape), []),
            key=lambda blaze: _shared_folders(blaze.location, spectrum.location),
            default=None,
        )
        return spectrum._replace(blaze=nearest)

    return [with_blaze(spectrum) for spectrum in spectra] if blazes else spectra


def _shared_folders(first: Location, second: Location) -> int:
    return len({*first.path.parents, first.path} & {*second.path.parents, second.path})


def lend_blazes(spectra: list[SpectrumFile]) -> tuple[list[SpectrumFile], list[Finding]]:
    """Give a spectrum without its blaze that of the nearest night, so an era is treated alike."""
    lenders = defaultdict(list)
    for spectrum in spectra:
        if spectrum.blaze:
            lenders[spectrum.meta.instrument, spectrum.shape].append(spectrum)
    completed, borrowed = [], defaultdict(list)
    for spectrum in spectra:
        meta = spectrum.meta
        if not spectrum.blaze and (others := lenders.get((meta.instrument, spectrum.shape))):
            nearest = others[np.argmin([abs(other.meta.bjd - meta.bjd) for other in others])]
            completed.append(spectrum._replace(blaze=nearest.blaze))
            borrowed[meta.instrument].append(meta)
        else:
            completed.append(spectrum)
    return completed, [
        note(
            "borrowed_blaze",
            f"The blaze file of {plural(len(metas), 'exposure')} is not among the inputs.",
            era=era,
            exposures=subjects(metas),
            action="The blaze of the nearest night was used instead.",
            advice="No action is needed, but add the files if you have them.",
        )
        for era, metas in borrowed.items()
    ]


def read_blaze(blaze: BlazeFile) -> np.ndarray:
    """Return the (orders, pixels) blaze. It is read-only, because a night's exposures share it."""
    try:
        modified = blaze.location.path.stat().st_mtime_ns
    except OSError:
        modified = 0  # Opening it gives the reason.
    return _read(blaze, modified)


@lru_cache(maxsize=8)
def _read(blaze: BlazeFile, modified: int) -> np.ndarray:
    with blaze.location.open() as stream:
        response = positive_blaze(read_image(stream, blaze.image))
    response.flags.writeable = False
    return response


def positive_blaze(blaze: np.ndarray) -> np.ndarray:
    """Return a float32 blaze that is safe to divide by, with its gaps interpolated."""
    blaze = blaze.astype(np.float32, copy=False)
    if blaze.min() > 0 and blaze.max() < np.inf:
        return blaze
    blaze, index = blaze.copy(), np.arange(blaze.shape[1])
    for row in blaze:
        known = (row > 0) & (row < np.inf)
        row[~known] = np.interp(index[~known], index[known], row[known]) if known.any() else 1
    return blaze
