"""Activity indices: the flux in a line's core, divided by that in a band on each side."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..spectra.air import air_to_vacuum
from ..support.constants import log_factor

_LEAST_COVERAGE = 0.8  # the fraction of a band's pixels that must be good
_COPIES = 4  # A line can lie in two overlapping orders, with two slices each.
_SAME_ORDER = 1e-4  # ln λ within which two rows are slices of one order
_WIDEST = 512  # pixels read per band. Pixels under 400 m/s are subsampled, which adds noise.


class IndexLine(NamedTuple):
    """A line of an activity index.

    Attributes:
        centre: The wavelength in Å in air.
        bands: The limits of the core and of the two reference bands, in km/s from the centre.
    """

    centre: float
    bands: tuple[tuple[float, float], ...]


# Hα and Na D follow Zechmeister et al. (2018), although SERVAL has since moved its Hα references.
# The Ca II cores are as wide as Mount Wilson's, but their references are close by, so that all
# bands lie in one order under one blaze.
H_ALPHA = [IndexLine(6562.808, ((-40, 40), (-300, -100), (100, 300)))]
NA_D = [
    IndexLine(5889.951, ((-15, 15), (-292, -212), (112, 192))),
    IndexLine(5895.924, ((-15, 15), (-192, -112), (421, 501))),
]
CA_HK = [
    IndexLine(3933.664, ((-41, 41), (-450, -250), (250, 450))),
    IndexLine(3968.470, ((-41, 41), (-450, -250), (250, 450))),
]
# The cores are SERVAL's. The references are closer, since in HPF the lines lie near orders' ends.
CA_TRIPLET = [
    IndexLine(centre, ((-15, 15), (-130, -70), (70, 130)))
    for centre in (8498.023, 8542.091, 8662.141)
]
# The two strong components. The blue reference lies beyond Si I 10827.
HE_10830 = [IndexLine(10830.30, ((-20, 20), (-200, -150), (150, 200)))]
LINES = {"halpha": H_ALPHA, "nad": NA_D, "cahk": CA_HK, "cairt": CA_TRIPLET, "he10830": HE_10830}
_ALL = [line for lines in LINES.values() for line in lines]
_OWNERS = np.array([name for name, lines in LINES.items() for _ in lines])
_AT_REST = np.array(
    [math.log(air_to_vacuum(line.centre)) + log_factor(1e3 * np.array(line.bands)) for line in _ALL]
)


class Bands(NamedTuple):
    """The pixels of every line's bands in one exposure.

    A line can appear in up to four rows of the spectrum. Copies that do not exist have no width.

    Attributes:
        edges: (lines, copies, 3, 2), the start and end of the core and of each reference band, in
            pixels of the flattened spectrum. A pixel on an edge counts in part.
        room: (lines, copies), the distance in ln λ from the bands to the nearer end of their order.
    """

    edges: np.ndarray
    room: np.ndarray


def bands(log_wavelength: np.ndarray, star_rv: float) -> Bands:
    """Locate the bands in (orders, pixels) of barycentric ln λ.

    `star_rv` is the star's absolute velocity in m/s. If it is NaN, no band is found.
    """
    pixels, flat = log_wavelength.shape[1], log_wavelength.ravel()
    # A row that continues the previous row is a piece of a merged spectrum, not an order.
    gap = log_wavelength[1:, 0] - log_wavelength[:-1, -1]
    step = log_wavelength[:-1, -1] - log_wavelength[:-1, -2]
    starts = pixels * np.flatnonzero(np.r_[True, np.abs(gap - step) > step / 2])
    ends = np.r_[starts[1:], flat.size]
    wanted = _AT_REST + log_factor(star_rv)
    room = np.minimum(
        wanted.min(axis=(1, 2))[:, None] - flat[starts],
        flat[ends - 1] - wanted.max(axis=(1, 2))[:, None],
    )
    found = Bands(np.zeros((len(_ALL), _COPIES, 3, 2)), np.zeros((len(_ALL), _COPIES)))
    for line, orders in enumerate(np.argsort(-room)[:, :_COPIES]):
        for copy, order in enumerate(orders[room[line, orders] > 0]):
            above = starts[order] + flat[starts[order] : ends[order]].searchsorted(wanted[line])
            excess = (flat[above] - wanted[line]) / (flat[above] - flat[above - 1])
            found.edges[line, copy], found.room[line, copy] = above - excess, room[line, order]
    return found


def band_sums(spectrum: Any, bands: Bands) -> Any:
    """Sum the pixel count, the flux and the variance in each band, shape (3, lines, copies, 3).

    `spectrum` is a `Pixels` or a `Spectrum`. Its second to fourth fields are the (orders, pixels)
    flux, error and mask of good pixels. That mask must not exclude the activity lines.
    """
    xp = spectrum.flux.__array_namespace__()  # JAX inside a compiled kernel, otherwise NumPy
    start, end = bands.edges[..., :1], bands.edges[..., 1:]
    stride = xp.ceil((end - start + 2) / _WIDEST)
    at = xp.floor(start) + stride * xp.arange(_WIDEST)
    share = xp.minimum(at + stride / 2, end) - xp.maximum(at - stride / 2, start)
    flux, error, good = (
        xp.take(xp.ravel(each), at.astype(xp.int32), mode="clip") for each in spectrum[1:4]
    )
    terms = xp.stack([share, share * flux, (share * error) ** 2])
    return xp.where(good & (share > 0), terms, 0).sum(axis=-1)


def line_indices(bands: Bands, sums: np.ndarray) -> dict[str, float]:
    """Return each index of `LINES` and its error, given the result of `band_sums`.

    An index is NaN if one of its lines is out of range, or has too many bad pixels.
    """
    pixels, flux, variance = np.asarray(sums, float)
    widths = bands.edges[..., 1] - bands.edges[..., 0]
    with np.errstate(all="ignore"):
        pixels = np.where(pixels > _LEAST_COVERAGE * widths, pixels, np.nan)
        flux, variance = flux / pixels, variance / pixels**2
        reference = flux[..., 1:].mean(axis=-1)
        ratio = flux[..., 0] / reference
        variance = (variance[..., 0] + ratio**2 * variance[..., 1:].sum(axis=-1) / 4) / reference**2
        # Use the order that has the line nearest its centre, or both slices of that order.
        room = np.where((reference > 0) & np.isfinite(ratio), bands.room, -np.inf)
        used = room > room.max(axis=1, keepdims=True) - _SAME_ORDER
        ratio = ratio.sum(axis=1, where=used) / used.sum(axis=1)
        variance = variance.sum(axis=1, where=used) / used.sum(axis=1) ** 2
    columns = {}
    for name, lines in LINES.items():
        columns[name] = float(ratio[name == _OWNERS].mean())
        columns[f"{name}_err"] = math.sqrt(variance[name == _OWNERS].sum()) / len(lines)
    return columns
