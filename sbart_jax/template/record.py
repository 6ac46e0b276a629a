"""The data that a template consists of. `Template` adds the public methods."""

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
    """The evenly spaced knots of a template's splines.

    Attributes:
        origin: The ln λ of each order's first knot, with λ in Å in vacuum.
        step: The spacing in ln λ.
        size: The number of knots in an order.
    """

    origin: Float[np.ndarray, " orders"]
    step: float
    size: int

    def grid(self) -> Grid:
        """Return the origins and the step as arrays, which compiled functions can take."""
        return Grid(self.origin, np.asarray(self.step))

    def log_wavelength(self) -> np.ndarray:
        """Return the (orders, knots) ln λ of every knot."""
        return self.origin[:, None] + self.step * np.arange(self.size)


class Member(NamedTuple):
    """A record of how one exposure entered a template, from which it can be subtracted again.

    Attributes:
        checksum: The checksum of its flux as it was read.
        rv: The RV in m/s at which it was added.
        continuum: The coefficients of the polynomial that each order was divided by.
        included: The mask of the pixels that were used, as compressed bits.
        fold: Members with the same number are left out together.
        air: The telluric fit that it was corrected with.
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
        """Return `included` as a boolean array with the exposure's shape."""
        size = int(np.prod(shape))
        bits = zlib.decompressobj().decompress(self.included, size // 8 + 1)
        return np.unpackbits(np.frombuffer(bits, np.uint8), count=size).reshape(shape).view(bool)


def compressed(bits: np.ndarray) -> bytes:
    """Return the value of `Member.included` for a mask of packed bits."""
    return zlib.compress(bits.tobytes(), 1)


def checksum(pixels: Pixels) -> int:
    """Return the checksum that, together with its BJD, identifies an exposure."""
    return zlib.crc32(np.ascontiguousarray(pixels.flux).data)


class SplineFit(NamedTuple):
    """The band of a smooth template's normal equations, and its prior."""

    band: Float[np.ndarray, "orders 4 knots"]
    regularisation: Float[np.ndarray, " orders"]
    density: HostKnots


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TemplateRecord:
    """A template's data. The fields that are not listed here are described in `Template`.

    Attributes:
        pixels: The number of pixels in an order of the spectra that it serves.
        rough_rv: The approximate velocity in m/s to add to a relative RV to make it absolute.
        epoch: The BJD from which the secular acceleration is counted.
        members: The exposures from which it was built.
        fit: The normal equations of a smooth template, or None for a mean template.
        recipe: How its spectra were reduced.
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
        """The (orders, pixels) blaze that the spectra were divided by, if any."""
        return self.recipe.response

    @property
    def layout(self) -> Layout:
        """The orders into which further spectra must be cut to match this template."""
        return Layout((len(self.knots.origin), self.pixels), self.recipe.starts)

    def member(self, bjd: float, flux_checksum: int) -> Member | None:
        """Return how the exposure with this BJD and checksum entered the template, if it did."""
        return self.by_identity().get((bjd, flux_checksum))

    def by_identity(self) -> dict[tuple[float, int], Member]:
        """Return the members by their BJD and checksum."""
        return {(member.bjd, member.checksum): member for member in self.members}
