"""The one type that both builders return."""

import os
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.placement import Grid
from ..spectra.pixels import Pixels


class Knots(NamedTuple):
    """ln λ (Å in vacuum) of each order's first knot, their spacing in ln λ, and their number."""

    origin: np.ndarray
    step: float
    size: int

    def grid(self) -> Grid:
        return Grid(self.origin, np.float64(self.step))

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
    continuum: np.ndarray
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

    band: np.ndarray
    stiffness: np.ndarray
    density: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Template:
    """A star's spectrum in one instrument era: a cubic spline for each order, with its variance.

    Templates come from `Result.templates` or `Template.load`.

    Attributes:
        kind: `smooth` or `mean`.
        instrument: The era that it serves.
        variant: The pipeline product that it serves.
        star: The star's name.
        absolute: Whether it lies in the star's rest frame, on the CCF's zero point. If not,
            velocities against it are relative.
    """

    kind: str
    instrument: str
    variant: str
    star: str
    absolute: bool
    _pixels: int
    _rough_rv: float  # m/s that a relative velocity lacks to be absolute, by the catalogue
    _epoch: float  # BJD from which secular acceleration is counted
    _knots: Knots
    _coefficients: np.ndarray
    _variance: np.ndarray
    _members: tuple[Member, ...] = field(default=())
    _fit: Fit | None = None

    @property
    def n_exposures(self) -> int:
        """How many exposures it was built from."""
        return len(self._members)

    @property
    def berv_span(self) -> float:
        """The range of their barycentric corrections, m/s."""
        return float(np.ptp([member.berv for member in self._members]))

    @property
    def wavelength(self) -> np.ndarray:
        """(orders, knots), Å in vacuum."""
        return np.exp(self._knots.log_wavelength())

    @property
    def flux(self) -> np.ndarray:
        """(orders, knots), about 1 in each order; NaN where no data constrain it."""
        padded = np.pad(self._coefficients, ((0, 0), (1, 1)), "edge")
        flux = (padded[:, :-2] + 4 * padded[:, 1:-1] + padded[:, 2:]) / 6
        return np.where(np.isfinite(self._variance), flux, np.nan)

    @property
    def error(self) -> np.ndarray:
        """(orders, knots), the standard deviation of `flux`."""
        return np.sqrt(np.where(np.isfinite(self._variance), self._variance, np.nan))

    @cached_property
    def _member_by_key(self) -> dict[tuple[float, int], Member]:
        return {(member.bjd, member.checksum): member for member in self._members}

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write it as FITS."""
        from ..atomic import replacing
        from .storage import write_template

        with replacing(path, overwrite=overwrite) as temporary:
            write_template(self, temporary)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Template":
        """Read a saved template."""
        from .storage import read_template

        return read_template(path)

    def __repr__(self) -> str:
        return (
            f"<Template {self.kind}: {self.star}, {self.instrument}, {self.n_exposures} exposures>"
        )
