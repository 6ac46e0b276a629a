"""The public face of a template."""

import os

import numpy as np

from ..core.arrays import HostKnots
from ..support.atomic import replacing
from .record import TemplateRecord
from .storage import read_template, write_template


class Template(TemplateRecord):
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

    @property
    def n_exposures(self) -> int:
        """How many exposures it was built from."""
        return len(self.members)

    @property
    def berv_span(self) -> float:
        """The range of their barycentric corrections, m/s."""
        return float(np.ptp([member.berv for member in self.members]))

    @property
    def wavelength(self) -> HostKnots:
        """(orders, knots), Å in vacuum."""
        return np.exp(self.knots.log_wavelength())

    @property
    def flux(self) -> HostKnots:
        """(orders, knots), about 1 in each order; NaN where no data constrain it."""
        padded = np.pad(self.curve.coefficients, ((0, 0), (1, 1)), "edge")
        flux = (padded[:, :-2] + 4 * padded[:, 1:-1] + padded[:, 2:]) / 6
        return np.where(np.isfinite(self.curve.variance), flux, np.nan)

    @property
    def error(self) -> HostKnots:
        """(orders, knots), the standard deviation of `flux`."""
        return np.sqrt(np.where(np.isfinite(self.curve.variance), self.curve.variance, np.nan))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write it as FITS."""
        with replacing(path, overwrite=overwrite) as temporary:
            write_template(self, temporary)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Template":
        """Read a saved template."""
        return Template(**vars(read_template(path)))

    def __repr__(self) -> str:
        return (
            f"<Template {self.kind}: {self.star}, {self.instrument}, {self.n_exposures} exposures>"
        )
