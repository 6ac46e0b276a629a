"""Cubic B-splines on knots that lie one unit apart.

A position is held as an integer `knot` and a `phase` beyond it, so that the phase keeps its
precision in float32. Coefficient j belongs to the basis function that peaks on knot j.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from .arrays import (
    OnKnots,
    OnPixels,
    PixelKnots,
    Values,
)


def basis(phase: Float[Values, "*shape"]) -> tuple[Float[Values, "*shape"], ...]:
    """Values of the basis functions of knots -1, 0, 1 and 2, for a phase in [0, 1)."""
    rest = 1 - phase
    return (
        rest**3 / 6,
        2 / 3 - phase**2 * (1 - phase / 2),
        2 / 3 - rest**2 * (1 - rest / 2),
        phase**3 / 6,
    )


def split(position: Float[Values, "*shape"]) -> tuple[Int[Array, "*shape"], Float[Array, "*shape"]]:
    """A position as (knot, phase)."""
    knot = jnp.floor(position)
    return knot.astype(jnp.int32), jnp.subtract(position, knot)


def take(values: OnKnots, index: Int[Values, "*shape"]) -> Float[Array, "*shape"]:
    """values[index], with the ends repeated beyond the array."""
    return jnp.asarray(values).at[index].get(mode="clip", wrap_negative_indices=False)


def derivatives(
    coefficients: OnKnots, knot: PixelKnots, phase: OnPixels
) -> tuple[OnPixels, OnPixels, OnPixels]:
    """The spline with (knots,) coefficients and its first two derivatives, at any phase."""
    carry, t = split(phase)
    a, b, c, d = (take(coefficients, knot + carry + offset) for offset in range(-1, 3))
    slope, curvature, third = (c - a) / 2, (a - b) + (c - b), (d - a) + 3 * (b - c)
    return (
        b + curvature / 6 + t * (slope + t * (curvature / 2 + t * third / 6)),
        slope + t * (curvature + t * third / 2),
        curvature + t * third,
    )


def evaluate(coefficients: OnKnots, knot: PixelKnots, phase: OnPixels) -> OnPixels:
    """The spline with (knots,) coefficients, at any phase."""
    return derivatives(coefficients, knot, phase)[0]


def normal_equations(
    knot: PixelKnots, phase: OnPixels, values: OnPixels, weight: OnPixels, n_knots: int
) -> tuple[Float[Array, "4 knots"], OnKnots]:
    """BᵀWB and BᵀWy of a weighted least-squares fit to (pixels,) values.

    Returns:
        The (4, knots) upper band, whose [d, j] is element (j, j + d), and the (knots,) right side.
    """
    functions = basis(phase)
    pairs = [(i, j) for i in range(4) for j in range(i, 4)]
    terms = [weight * functions[i] * functions[j] for i, j in pairs]
    terms += [weight * values * function for function in functions]
    # One scatter of whole rows is several times faster than a scatter for each term.
    cells = jnp.zeros((n_knots + 3, len(terms)), values.dtype)
    cells = cells.at[knot + 2].add(
        jnp.stack(terms, axis=1), mode="drop", wrap_negative_indices=False
    )

    def onto_knots(column: int, function: int) -> Array:
        return cells[3 - function : 3 - function + n_knots, column]

    band = [
        sum(onto_knots(column, i) for column, (i, j) in enumerate(pairs) if j - i == diagonal)
        for diagonal in range(4)
    ]
    right = sum(onto_knots(len(pairs) + i, i) for i in range(4))
    return jnp.stack(band), jnp.asarray(right)
