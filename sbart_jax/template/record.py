"""A template as plain data."""

import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..atmosphere.fit import AirFit
from ..core.arrays import HostKnots
from ..core.bspline import basis
from ..core.placement import Curve, Grid
from ..spectra.pixels import Pixels
from ..support.constants import log_factor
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

    def evaluate(
        self, coefficients: HostKnots, orders: np.ndarray, log_wavelength: np.ndarray, rv: float
    ) -> np.ndarray:
        """The spline, moved by `rv` (m/s), at a row of wavelengths in each of the `orders`.

        It is NaN beyond the knots, and near a coefficient that is NaN.
        """
        position = (log_wavelength - self.origin[orders, None] - log_factor(rv)) / self.step
        inside = position.clip(1, self.size - 3)
        knot = inside.astype(int)
        at, functions = knot + self.size * orders[:, None] - 1, basis(inside - knot)
        values = sum(f * coefficients.take(at + k) for k, f in enumerate(functions))
        return np.where(inside == position, values, np.nan)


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
    air: AirFit | None = None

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


class LeftOut(NamedTuple):
    """A template without one fold, and the share of each order's weight that a member held."""

    curve: Curve
    share: Float[np.ndarray, " orders"]


class Built(NamedTuple):
    """What a builder makes. `folds` is empty if members are to be left out one at a time."""

    knots: Knots
    curve: Curve
    fit: Fit | None
    folds: dict[int, LeftOut]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TemplateRecord:
    """The fields that `Template` documents, and these:

    Attributes:
        pixels: In an order of the spectra that it serves.
        rough_rv: m/s that a relative velocity lacks to be absolute, by the catalogue.
        epoch: BJD from which secular acceleration is counted.
        fit: Of a smooth template.
        response: (orders, pixels), the detector's, which the spectra are divided by.
        recipe: The rest of its reduction.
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
    response: np.ndarray | None = None
    recipe: Recipe = field(default_factory=Recipe)

    def member(self, bjd: float, flux_checksum: int) -> Member | None:
        return next((m for m in self.members if (m.bjd, m.checksum) == (bjd, flux_checksum)), None)
