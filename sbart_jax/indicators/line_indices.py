"""Activity indices: the flux in a line's core over that in a band on each side."""

import math
from typing import NamedTuple

import numpy as np

from ..spectra.air import air_to_vacuum
from ..spectra.pixels import Pixels
from ..support.constants import log_factor

_LEAST_COVERAGE = 0.8


class Line(NamedTuple):
    """Its centre in Å in air, and the core and the two reference bands in km/s from it."""

    centre: float
    bands: tuple[tuple[float, float], ...]


# Hα and Na D follow Zechmeister et al. (2018). The Ca II cores are as wide as Mount Wilson's,
# but their references are close by, so that all lie in one order under one blaze.
H_ALPHA = [Line(6562.808, ((-40, 40), (-300, -100), (100, 300)))]
NA_D = [
    Line(5889.951, ((-15, 15), (-292, -212), (112, 192))),
    Line(5895.924, ((-15, 15), (-192, -112), (421, 501))),
]
CA_HK = [
    Line(3933.664, ((-41, 41), (-450, -250), (250, 450))),
    Line(3968.470, ((-41, 41), (-450, -250), (250, 450))),
]
# The cores are SERVAL's. The references are closer, since in HPF the lines lie near orders' ends.
CA_TRIPLET = [
    Line(centre, ((-15, 15), (-130, -70), (70, 130))) for centre in (8498.023, 8542.091, 8662.141)
]
# The two strong components. The blue reference lies beyond Si I 10827.
HE_10830 = [Line(10830.30, ((-20, 20), (-200, -150), (150, 200)))]


def line_index(lines: list[Line], pixels: Pixels, star_rv: float) -> tuple[float, float]:
    """The lines' mean index and its error for a star at `star_rv` (m/s); NaN if out of range."""
    values, errors = np.transpose([_index(pixels, line, star_rv) for line in lines])
    return values.mean(), math.hypot(*errors) / len(lines)


def _index(pixels: Pixels, line: Line, star_rv: float) -> tuple[float, float]:
    """From the orders that hold the line nearest their middle: two where there are two slices."""
    centre = math.log(air_to_vacuum(line.centre)) + log_factor(star_rv)
    edges = centre + log_factor(1e3 * np.array(line.bands))
    first, last = pixels.log_wavelength[:, 0], pixels.log_wavelength[:, -1]
    room = np.minimum(edges.min() - first, last - edges.max())
    found = []
    for order in sorted(np.flatnonzero(room > 0).tolist(), key=lambda order: -room[order]):
        (core, *references), variances = _band_means(pixels, order, edges)
        reference = sum(references) / 2
        if reference > 0 and math.isfinite(core):
            ratio = core / reference
            variance = (variances[0] + ratio**2 * variances[1:].sum() / 4) / reference**2
            found.append((room[order], ratio, variance))
    if not found:
        return math.nan, math.nan
    _, ratios, variances = np.transpose([entry for entry in found if entry[0] > found[0][0] - 1e-4])
    return ratios.mean(), math.sqrt(variances.sum()) / len(ratios)


def _band_means(pixels: Pixels, order: int, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean flux of each band and its variance. Pixels on an edge count in part."""
    index = np.arange(pixels.flux.shape[1])
    bounds = np.interp(edges, pixels.log_wavelength[order], index)
    near = slice(int(bounds.min()), int(bounds.max()) + 2)
    overlap = np.minimum(index[near] + 0.5, bounds[:, 1:]) - np.maximum(
        index[near] - 0.5, bounds[:, :1]
    )
    share = np.maximum(overlap, 0) * pixels.good[order, near]
    total = share.sum(axis=1)
    total[total < _LEAST_COVERAGE * (bounds[:, 1] - bounds[:, 0])] = np.nan
    variance = pixels.error[order, near].astype(float) ** 2
    return share @ pixels.flux[order, near] / total, share**2 @ variance / total**2
