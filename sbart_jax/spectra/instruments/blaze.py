"""Blaze calibrations: recognising them, giving each spectrum its own, and reading them."""

import re
from collections import defaultdict
from functools import lru_cache

import numpy as np

from ...support.findings import Finding, note, subjects
from ..formats.containers import Location
from ..formats.fits import Hdu, Header, image_of, read_image
from ..formats.products import BlazeFile, SpectrumFile


def blaze_file(location: Location, header: Header, hdus: list[Hdu]) -> BlazeFile | None:
    """The old pipeline's header is a lamp's, so there only the name tells a blaze."""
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
    """A file's name without what copying, compressing or a full header card changes."""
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
    """An era is divided by its blaze throughout or not at all, so gaps take the nearest night's."""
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
            f"{len(metas)} exposures lack their blaze file.",
            era=era,
            exposures=subjects(metas),
            action="They take that of the nearest night.",
        )
        for era, metas in borrowed.items()
    ]


def read_blaze(blaze: BlazeFile) -> np.ndarray:
    """(orders, pixels), read-only: the exposures of a night share one copy."""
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
    """float32 that is safe to divide by: gaps are bridged, and an empty order is flat."""
    blaze = blaze.astype(np.float32, copy=False)
    if blaze.min() > 0 and blaze.max() < np.inf:
        return blaze
    blaze, index = blaze.copy(), np.arange(blaze.shape[1])
    for row in blaze:
        known = (row > 0) & (row < np.inf)
        row[~known] = np.interp(index[~known], index[known], row[known]) if known.any() else 1
    return blaze
