"""A template as plain data."""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.arrays import HostKnots
from ..core.placement import Curve, Grid
from ..spectra.pixels import Pixels


class Knots(NamedTuple):
    """ln λ (Å in vacuum) of each order's first knot, their spacing in ln λ, and their number."""

    origin: Float[np.ndarray, " orders"]
    step: float
    size: int

    def grid(self) -> Grid:
        return Grid(self.origin, np.asarray(self.step))

    def log_wavelength(self) -> np.ndarray:
        return self.origin[:, None] + self.step * np.arange(self.size)


class Member(NamedTuple):
    """How one exposure entered a template: enough to take it out of a smooth one again.

    `included` marks its pixels that were used, as compressed bits.
    """

    bjd: float
    checksum: int
    berv: float
    rv: float
    continuum: Float[np.ndarray, "orders terms"]
    included: bytes

    def included_pixels(self, shape: tuple[int, ...]) -> np.ndarray:
        size = int(np.prod(shape))
        bits = zlib.decompressobj().decompress(self.included, size // 8 + 1)
        return np.unpackbits(np.frombuffer(bits, np.uint8), count=size).reshape(shape).view(bool)


def pack(included: np.ndarray) -> bytes:
    return zlib.compress(np.packbits(included).tobytes(), 1)


def checksum(pixels: Pixels) -> int:
    return zlib.crc32(np.ascontiguousarray(pixels.flux).data)


class Fit(NamedTuple):
    """The band of a smooth template's normal equations, and its prior."""

    band: Float[np.ndarray, "orders 4 knots"]
    stiffness: Float[np.ndarray, " orders"]
    density: HostKnots


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TemplateRecord:
    """The fields that `Template` documents, and these:

    Attributes:
        pixels: In an order of the spectra that it serves.
        rough_rv: m/s that a relative velocity lacks to be absolute, by the catalogue.
        epoch: BJD from which secular acceleration is counted.
        fit: Of a smooth template.
    """

    kind: str
    instrument: str
    variant: str
    star: str
    absolute: bool
    pixels: int
    rough_rv: float
    epoch: float
    knots: Knots
    curve: Curve
    members: tuple[Member, ...]
    fit: Fit | None

    def member(self, bjd: float, flux_checksum: int) -> Member | None:
        return next((m for m in self.members if (m.bjd, m.checksum) == (bjd, flux_checksum)), None)
