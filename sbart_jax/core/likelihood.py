"""One exposure against its template: the data of its likelihood."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from .arrays import ByKnot, ByOrder, ByPixel, OnPixels, Polynomials, Values
from .blocks import stacked, sums
from .doppler import log_shift

_MOST_SWEPT = 8  # vectors: with more, their products no longer fit a CPU's registers and cache


class Orders(NamedTuple):
    """An exposure's pixels, placed on the template at the starting velocity.

    Attributes:
        flux: (orders, pixels).
        weight: (orders, pixels), 1 / (the exposure's variance + the scaled template's), and 0
            for a pixel that is not used. It stays fixed while the velocity varies.
        knot: (orders, pixels), the template's knot below each pixel.
        phase: (orders, pixels), how far beyond that knot the pixel lies, in knots.
        abscissa: (orders, pixels), wavelength scaled to run from -1 to 1 along each order.
        envelope: (orders, pixels), a fixed smooth factor on the template, about 1. It holds what
            a straight line cannot follow of the blaze, and is exactly 1 in the paper's model.
        template: (orders, knots), coefficients of the template's cubic B-spline.
        continuum: (orders, terms), a first fit of the polynomial that is marginalised: intercept
            and slope, and for broad lines the higher terms too. The likelihood does not depend on
            its values: it is subtracted so that the sums stay small.
        colour: (orders,), ln(λ / λ_pivot) of each order's first knot.
    """

    flux: ByPixel
    weight: ByPixel
    knot: Int[Values, "orders pixels"]
    phase: ByPixel
    abscissa: ByPixel
    envelope: ByPixel
    template: ByKnot
    continuum: Polynomials
    colour: ByOrder


@jax.tree_util.register_dataclass
@dataclass(frozen=True, slots=True, eq=False)
class Likelihood:
    """All that the likelihood of one exposure needs, as a pytree.

    Stack several with `jax.tree.map` to `vmap` across exposures. It unpacks into its first four
    fields, and `_replace` changes any, as with a named tuple.

    Attributes:
        orders: The pixels and the template.
        step: Spacing of the template's knots in ln λ.
        start: The starting velocity, m/s.
        half_window: The default prior is uniform within this of `start`, m/s.
        log_pivot: ln λ_pivot, with λ in Å in vacuum in the template's frame.
        sky: The atmosphere that the flux was divided by, if it was fitted. `sky.water` and
            `sky.water_err` have its water in mm at the zenith.
        degree: Of the polynomial that the envelope was fitted as.
    """

    orders: Any
    step: Any
    start: Any
    half_window: Any
    log_pivot: Any = None
    sky: Any = None
    degree: int = field(default=1, metadata={"static": True})

    _fields: ClassVar = ("orders", "step", "start", "half_window")

    def _replace(self, **changes: Any) -> "Likelihood":
        return replace(self, **changes)

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def __iter__(self) -> Iterator[Any]:
        return iter(self._asdict().values())

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __len__(self) -> int:
        return len(self._fields)

    def count(self, value: Any) -> int:
        """Return how many of the first four fields equal `value`, as a tuple does."""
        return tuple(self).count(value)

    def index(self, value: Any, start: int = 0, stop: int = 4) -> int:
        """Return the position of `value` among the first four fields, as a tuple does."""
        return tuple(self).index(value, start, stop)


def knot_shift(likelihood: Likelihood, velocity: ArrayLike) -> Array:
    """How many knots the template moves between the starting velocity and `velocity` (m/s)."""
    return (log_shift(velocity) - log_shift(likelihood.start)) / likelihood.step


def gram(vectors: Sequence[OnPixels], scale: OnPixels) -> Float[Array, "rows rows"]:
    """The products of the vectors times `scale`, in float64. In float32 only short runs are summed
    before the promotion."""
    scaled = [scale * vector for vector in vectors]
    if len(scaled) <= _MOST_SWEPT and all(row.dtype == jnp.float64 for row in scaled):
        first, second = np.triu_indices(len(scaled))
        place = np.zeros((len(scaled),) * 2, int)
        place[first, second] = place[second, first] = np.arange(len(first))
        return sums(*(scaled[i] * scaled[j] for i, j in zip(first, second, strict=True)))[place]
    rows = stacked(scaled)
    if rows.dtype == jnp.float64:
        return jnp.matmul(rows, rows.T)
    run = 128
    runs = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % run))).reshape(len(rows), -1, run)
    partial = jnp.einsum("irp,jrp->rij", runs, runs, precision=jax.lax.Precision.HIGHEST)
    return partial.astype(jnp.float64).sum(axis=0)


def continuum_level(order: Orders) -> OnPixels:
    """The first fit of the terms of one order's continuum that are marginalised, at each pixel."""
    return polynomial(order.continuum, order.abscissa)


def polynomial(coefficients: Float[Values, " terms"], z: OnPixels) -> OnPixels:
    """With the constant term first."""
    return jnp.polyval(coefficients[::-1], z, unroll=len(coefficients))


def continuum_columns(order: Orders, values: OnPixels) -> list[OnPixels]:
    """`values` times each power of the abscissa that is marginalised."""
    return [values, *(order.abscissa**k * values for k in range(1, len(order.continuum)))]
