"""A template as plain data."""

import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..atmosphere.fit import TelluricFit
from ..core.arrays import HostKnots
from ..core.placement import Curve, Grid
from ..spectra.layout import Layout
from ..spectra.pixels import Pixels
from .recipe import Recipe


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

    Attributes:
        checksum: Of its flux as it was read.
        included: Its pixels that were used, as compressed bits.
        fold: The members with the same number are left out together.
        air: The atmosphere that it was divided by.
    """

    bjd: float
    checksum: int
    berv: float
    rv: float
    continuum: Float[np.ndarray, "orders terms"]
    included: bytes
    fold: int
    air: TelluricFit | None = None

    def included_pixels(self, shape: tuple[int, ...]) -> np.ndarray:
        size = int(np.prod(shape))
        bits = zlib.decompressobj().decompress(self.included, size // 8 + 1)
        return np.unpackbits(np.frombuffer(bits, np.uint8), count=size).reshape(shape).view(bool)


def compressed(bits: np.ndarray) -> bytes:
    """`Member.included`, from packed bits."""
    return zlib.compress(bits.tobytes(), 1)


def checksum(pixels: Pixels) -> int:
    return zlib.crc32(np.ascontiguousarray(pixels.flux).data)


class SplineFit(NamedTuple):
    """The band of a smooth template's normal equations, and its prior."""

    band: Float[np.ndarray, "orders 4 knots"]
    regularisation: Float[np.ndarray, " orders"]
    density: HostKnots


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TemplateRecord:
    """The fields that `Template` documents, and these:

    Attributes:
        pixels: In an order of the spectra that it serves.
        rough_rv: m/s that a relative velocity lacks to be absolute, by the catalogue.
        epoch: BJD from which secular acceleration is counted.
        fit: Of a smooth template.
        recipe: How its spectra are reduced.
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
    fit: SplineFit | None
    recipe: Recipe = field(default_factory=Recipe)

    @property
    def response(self) -> np.ndarray | None:
        return self.recipe.response

    @property
    def layout(self) -> Layout:
        """The rows into which further spectra are dealt."""
        return Layout((len(self.knots.origin), self.pixels), self.recipe.starts)

    def member(self, bjd: float, flux_checksum: int) -> Member | None:
        """Return how the exposure with this BJD and checksum entered the template, if it did."""
        return self.by_identity().get((bjd, flux_checksum))

    def by_identity(self) -> dict[tuple[float, int], Member]:
        """The members, by their BJD and checksum."""
        return {(member.bjd, member.checksum): member for member in self.members}
