"""The public class of a stellar template."""

import os

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core import bspline
from ..core.arrays import HostKnots
from ..core.doppler import log_shift, require_float64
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

    def __call__(
        self, wavelength: ArrayLike, rv: ArrayLike = 0.0, order: ArrayLike | None = None
    ) -> Array:
        """Return the template's flux at any wavelengths, or NaN where it is unknown.

        This is a JAX function, which works under `jit`, `grad` and `vmap`. JAX must be in 64-bit
        mode. The arguments are broadcast against each other.

        Args:
            wavelength: In Å in vacuum.
            rv: The star's RV in m/s, by which the template is shifted.
            order: The order to evaluate. By default each wavelength takes the order that covers
                it. Every order has its own normalisation, so the flux can jump between them.
        """
        require_float64(wavelength, "wavelength")
        at_rest = jnp.log(jnp.asarray(wavelength)) - log_shift(rv)
        if order is None:
            orders, boundaries = self._order_boundaries()
            order = jnp.asarray(orders)[jnp.searchsorted(boundaries, at_rest)]
        origin, step, size = self.knots
        knot, phase = bspline.split((at_rest - jnp.asarray(origin)[order]) / step)
        place = (order * size + jnp.clip(knot, 1, size - 3)).ravel()
        flux = bspline.between(jnp.ravel(self.curve.coefficients), place, phase.ravel())[0]
        is_known = jnp.asarray(np.isfinite(self.curve.variance).ravel())
        inside = (knot.ravel() >= 1) & (knot.ravel() < size - 2)
        flux = jnp.where(inside & is_known[place] & is_known[place + 1], flux, jnp.nan)
        return flux.reshape(knot.shape)

    def _order_boundaries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the orders from blue to red, and the ln λ midway through each overlap."""
        is_known, log_wavelength = np.isfinite(self.curve.variance), self.knots.log_wavelength()
        first = log_wavelength.min(axis=1, where=is_known, initial=np.inf)
        last = log_wavelength.max(axis=1, where=is_known, initial=-np.inf)
        orders = np.argsort(first)[: is_known.any(axis=1).sum()]
        return orders, np.maximum.accumulate((last[orders[:-1]] + first[orders[1:]]) / 2)

    @property
    def n_exposures(self) -> int:
        """The number of exposures from which the template was built."""
        return len(self.members)

    @property
    def berv_span(self) -> float:
        """The range of their barycentric corrections, m/s."""
        return float(np.ptp([member.berv for member in self.members]))

    @property
    def wavelength(self) -> HostKnots:
        """The (orders, knots) wavelengths of the knots, in Å in vacuum."""
        return np.exp(self.knots.log_wavelength())

    @property
    def flux(self) -> HostKnots:
        """The (orders, knots) flux, which is about 1, or NaN where no data constrain it."""
        padded = np.pad(self.curve.coefficients, ((0, 0), (1, 1)), "edge")
        flux = (padded[:, :-2] + 4 * padded[:, 1:-1] + padded[:, 2:]) / 6
        return np.where(np.isfinite(self.curve.variance), flux, np.nan)

    @property
    def error(self) -> HostKnots:
        """The (orders, knots) standard deviation of `flux`."""
        return np.sqrt(np.where(np.isfinite(self.curve.variance), self.curve.variance, np.nan))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the template to a FITS file."""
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
