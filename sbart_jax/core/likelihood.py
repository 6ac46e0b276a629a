"""The arrays from which the likelihood of one exposure is computed."""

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
        flux: The (orders, pixels) flux.
        weight: The (orders, pixels) inverse of the variance of the exposure plus that of the
            scaled template. It is 0 for an unused pixel, and stays fixed while the RV varies.
        knot: The (orders, pixels) index of the template's knot below each pixel.
        phase: The (orders, pixels) distance of each pixel beyond that knot, in knots.
        abscissa: The (orders, pixels) wavelength, scaled to run from -1 to 1 along each order.
        envelope: A fixed, smooth (orders, pixels) factor of about 1 on the template. It holds the
            part of the blaze that a straight line cannot follow, and is 1 in the paper's model.
        template: The (orders, knots) coefficients of the template's cubic B-spline.
        continuum: An (orders, terms) first fit of the polynomial that is marginalised. It has an
            intercept and a slope, and for broad lines higher terms too. The likelihood does not
            depend on its values, which are subtracted only to keep the sums small.
        colour: The (orders,) value of ln(λ / λ_pivot) at each order's first knot.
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
    """The data of one exposure's likelihood, as a JAX pytree.

    Stack several with `jax.tree.map` to `vmap` across exposures. It unpacks into its first four
    fields, and `_replace` changes any, as with a named tuple.

    Attributes:
        orders: The pixels and the template.
        step: The spacing of the template's knots in ln λ.
        start: The starting RV in m/s.
        half_window: The default prior on the RV is uniform within this many m/s of `start`.
        log_pivot: The ln λ at which a chromatic slope leaves the RV unchanged, with λ in Å in
            vacuum in the template's frame.
        sky: The telluric model that the flux was divided by, if one was fitted. `sky.water` and
            `sky.water_err` give the precipitable water vapour in mm at the zenith.
        degree: The degree of the polynomial that was fitted as the envelope.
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
    """Return by how many knots the template moves from the starting RV to `velocity` (m/s)."""
    return (log_shift(velocity) - log_shift(likelihood.start)) / likelihood.step


def gram(vectors: Sequence[OnPixels], scale: OnPixels) -> Float[Array, "rows rows"]:
    """Return the Gram matrix of the vectors, each multiplied by `scale`, in float64.

    Vectors in float32 are summed only over short runs of pixels, which limits rounding errors.
    """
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
    """Return the first fit of one order's marginalised continuum at each pixel."""
    return polynomial(order.continuum, order.abscissa)


def polynomial(coefficients: Float[Values, " terms"], z: OnPixels) -> OnPixels:
    """Evaluate a polynomial at `z`. Its constant term comes first."""
    return jnp.polyval(coefficients[::-1], z, unroll=len(coefficients))


def continuum_columns(order: Orders, values: OnPixels) -> list[OnPixels]:
    """Return `values` times each power of the abscissa in the marginalised continuum."""
    return [values, *(order.abscissa**k * values for k in range(1, len(order.continuum)))]
