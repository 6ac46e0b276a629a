"""The likelihood of one exposure's velocity, with each order's continuum marginalised."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from ..support.errors import InputError
from . import bspline
from .absorption import Sky, relative_transmittance
from .arrays import (
    ByKnot,
    ByOrder,
    ByPixel,
    Number,
    OnPixels,
    Polynomials,
    Scalar,
    Values,
)
from .blocks import map_orders, stacked
from .doppler import log_shift, require_float64
from .elimination import least_squares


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


class Likelihood(NamedTuple):
    """All that the likelihood of one exposure needs, as a pytree.

    Stack several with `jax.tree.map` to `vmap` across exposures.

    Attributes:
        orders: The pixels and the template.
        step: Spacing of the template's knots in ln λ.
        start: The starting velocity, m/s.
        half_window: The default prior is uniform within this of `start`, m/s.
    """

    orders: Orders
    step: Float[Values, ""]
    start: Float[Values, ""]
    half_window: Float[Values, ""]


@jax.tree_util.register_pytree_node_class
class LikelihoodUnderSky(Likelihood):
    """One that also holds the fitted atmosphere, in `sky`, and so can vary its water."""

    sky: Sky

    @classmethod
    def of(cls, likelihood: Likelihood, sky: Sky) -> "LikelihoodUnderSky":
        # Not a fifth field, since programs unpack the four.
        made = cls(*likelihood)
        made.sky = sky
        return made

    def _replace(self, **changes: Any) -> "LikelihoodUnderSky":  # type: ignore[override]
        return self.of(Likelihood(*self)._replace(**changes), self.sky)

    def tree_flatten(self) -> tuple[tuple, None]:
        return (*self, self.sky), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "LikelihoodUnderSky":
        *fields, sky = children
        return cls.of(Likelihood(*fields), sky)


def sky_of(likelihood: Likelihood) -> Sky:
    if not isinstance(likelihood, LikelihoodUnderSky):
        raise InputError("water is a parameter only where the atmosphere was fitted, not masked")
    return likelihood.sky


def knot_shift(likelihood: Likelihood, velocity: ArrayLike) -> Array:
    """How many knots the template moves between the starting velocity and `velocity` (m/s)."""
    return (log_shift(velocity) - log_shift(likelihood.start)) / likelihood.step


def gram(vectors: Sequence[OnPixels], scale: OnPixels) -> Float[Array, "rows rows"]:
    """The products of the vectors times `scale`, in float64. In float32 only short runs are summed
    before the promotion."""
    rows = stacked([scale * vector for vector in vectors])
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


def shifted_template(order: Orders, shift: ArrayLike) -> OnPixels:
    """One order's template under its envelope, moved by `shift` knots."""
    return order.envelope * bspline.evaluate(order.template, order.knot, order.phase - shift)


def order_moments(order: Orders, shift: Array) -> Float[Array, "columns columns"]:
    """The weighted products of T, zT, … and the residual, with T moved by `shift` knots."""
    template = shifted_template(order, shift)
    residual = order.flux - continuum_level(order) * template
    used = order.weight > 0
    root = jnp.where(used, jnp.sqrt(jnp.where(used, order.weight, 1)), 0)
    return gram([*continuum_columns(order, template), residual], root)


def log_likelihood(
    likelihood: Likelihood,
    rv: Number,
    *,
    jitter: Number | None = None,
    slope: Number | None = None,
    water: Number | None = None,
) -> Scalar:
    """ln P(spectrum | parameters), integrated over each order's continuum with a flat prior.

    A pure function: it works under `jit`, `grad` and `vmap`, in every argument.

    Args:
        likelihood: One exposure against its template.
        rv: Velocity at the pivot wavelength, m/s.
        jitter: Extra white noise, as a fraction of the model flux.
        slope: Change of the velocity with ln λ, m/s per neper.
        water: Precipitable water at the zenith, mm. Without it, the fitted value holds.
    """
    require_float64(rv, "rv")
    orders = likelihood.orders
    if water is not None:
        change = relative_transmittance(sky_of(likelihood), water).astype(orders.envelope.dtype)
        orders = orders._replace(envelope=orders.envelope * jnp.where(orders.weight > 0, change, 1))

    def one_order(order: Orders) -> Array:
        dtype = order.phase.dtype
        velocity = jnp.asarray(rv, jnp.float64)
        if slope is not None:
            velocity += slope * (order.colour + likelihood.step * (order.knot + order.phase))
        if jitter is not None:
            model = continuum_level(order) * shifted_template(order, 0)
            extra = (jnp.asarray(jitter, dtype) * model) ** 2
            order = order._replace(weight=order.weight / (1 + order.weight * extra))
        shift = knot_shift(likelihood, velocity).astype(dtype)
        _, chi2, log_determinant = least_squares(order_moments(order, shift))
        used = order.weight > 0
        log_weights = jnp.log(jnp.where(used, order.weight, 1)).sum(dtype=jnp.float64)
        freedom = jnp.maximum(used.sum() - len(order.continuum), 0)
        return (log_weights - chi2 - log_determinant - freedom * jnp.log(2 * jnp.pi)) / 2

    return map_orders(one_order, orders).sum()
