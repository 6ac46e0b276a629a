"""Gaussian integrals over the unknowns of one symmetric positive-definite banded matrix M.

A band has the shape (width + 1, n). Its [d, j] is element (j, j + d) of M, and 0 beyond the matrix.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..core import blocks
from ..core.arrays import Scalar
from ..core.banded import solve_banded
from ..core.elimination import eliminated

OneBand = Float[Array, "diagonals n"]
RightSides = Float[Array, "n columns"]
Factors = Float[Array, "n diagonals"]


def multiply(band: OneBand, vectors: RightSides) -> RightSides:
    """Return M times each column of `vectors`."""
    product = band[0, :, None] * vectors
    for offset in range(1, len(band)):
        diagonal = band[offset, :-offset, None]
        product += jnp.pad(diagonal * vectors[offset:], ((0, offset), (0, 0)))
        product += jnp.pad(diagonal * vectors[:-offset], ((offset, 0), (0, 0)))
    return product


def factorise(band: OneBand) -> Factors:
    """Factorise M as L D Lᵀ. Row j holds D[j], and then L[j + 1, j], L[j + 2, j] and so on."""
    width = len(band) - 1

    def eliminate(pending: Array, row: Array) -> tuple[Array, Array]:
        # `pending` is what earlier pivots subtract from the square that starts at this pivot.
        row = row - jnp.pad(pending[0], (0, 1))
        multipliers = row[1:] / row[0]
        pending = jnp.pad(pending[1:, 1:], (0, 1)) + jnp.outer(row[1:], multipliers)
        return pending, jnp.concatenate([row[:1], multipliers])

    return jax.lax.scan(eliminate, jnp.zeros((width, width), band.dtype), band.T)[1]


def _forward_substitution(factors: Factors, right: RightSides) -> RightSides:
    """Solve L x = right."""

    def step(pending: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        multipliers, row = rows
        x = row - pending[0]
        return jnp.pad(pending[1:], ((0, 1), (0, 0))) + multipliers[:, None] * x, x

    pending = jnp.zeros((factors.shape[1] - 1, right.shape[1]), right.dtype)
    return jax.lax.scan(step, pending, (factors[:, 1:], right))[1]


def _back_substitution(factors: Factors, right: RightSides) -> RightSides:
    """Solve Lᵀ x = right."""

    def step(ahead: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        multipliers, row = rows
        x = row - sum(multipliers[i] * ahead[i] for i in range(len(ahead)))
        return jnp.concatenate([x[None], ahead[:-1]]), x

    ahead = jnp.zeros((factors.shape[1] - 1, right.shape[1]), right.dtype)
    return jax.lax.scan(step, ahead, (factors[:, 1:], right), reverse=True)[1]


def solve(band: OneBand, right: RightSides) -> tuple[RightSides, Scalar]:
    """Return M⁻¹ right and ln|M|, in the way that suits the device."""
    return (solve_by_factors if blocks.on_cpu() else solve_by_halving)(band, right)


def solve_by_factors(band: OneBand, right: RightSides) -> tuple[RightSides, Scalar]:
    """Solve with the least arithmetic, in 3n steps that follow one another."""
    factors = factorise(band)
    scaled = _forward_substitution(factors, right) / factors[:, :1]
    return _back_substitution(factors, scaled), jnp.log(factors[:, 0]).sum()


def solve_by_halving(band: OneBand, right: RightSides) -> tuple[RightSides, Scalar]:
    """Solve in log n steps by block cyclic reduction, which `core.cyclic` explains.

    Here all right sides share one matrix, and its determinant is found too.
    """
    width, n = len(band) - 1, band.shape[1]
    # Rows of the identity bring the number of blocks to a power of two.
    padding = (0, width * 2 ** math.ceil(math.log2(n / width)) - n), (0, 0)
    rows = jnp.pad(band.T, padding).at[n:, 0].set(1).reshape(-1, width, width + 1)
    i, j = np.indices((width, width))
    own = rows[:, np.minimum(i, j), abs(i - j)]
    upper = jnp.where(j <= i, rows[:, i, np.minimum(width + j - i, width)], 0)
    solution, log_determinant = _halve(
        own, upper, jnp.pad(right, padding).reshape(len(own), width, -1)
    )
    return solution.reshape(-1, right.shape[1])[:n], log_determinant


def _halve(own: Array, upper: Array, right: Array) -> tuple[Array, Scalar]:
    """Solve the system whose blocks (k, k) are `own`, and whose blocks (k, k + 1) are `upper`."""
    width = own.shape[1]
    if len(own) == 1:
        solved, log_determinant = eliminated(jnp.dstack([own, right]), width)
        return solved[:, :, width:], log_determinant.sum()

    def onto_next(values: Array) -> Array:
        return jnp.pad(values[:-1], ((1, 0), (0, 0), (0, 0)))

    # Each odd block is alone − before × (the even block before it) − after × (the one after it).
    into, out_of = upper[::2], upper[1::2]
    solved, of_odd = eliminated(jnp.dstack([own[1::2], into.mT, out_of, right[1::2]]), width)
    _, before, after, alone = jnp.split(solved, [width, 2 * width, 3 * width], axis=2)
    even, of_even = _halve(
        own[::2] - into @ before - onto_next(out_of.mT @ after),
        -into @ after,
        right[::2] - into @ alone - onto_next(out_of.mT @ alone),
    )
    odd = alone - before @ even - after @ jnp.pad(even[1:], ((0, 1), (0, 0), (0, 0)))
    return jnp.stack([even, odd], axis=1).reshape(right.shape), of_odd.sum() + of_even


def inverse_band(band: OneBand) -> OneBand:
    """Return the elements of M⁻¹ that lie within the band of M."""
    return solve_banded(band.T[:, :, None], jnp.zeros_like(band[:1].T))[1][:, :, 0].T


@jax.custom_jvp
def inverse_products(
    band: OneBand, right: RightSides
) -> tuple[Float[Array, "columns columns"], Scalar]:
    """Return rightᵀ M⁻¹ right and ln|M|, which are all that a Gaussian integral needs."""
    solution, log_determinant = solve(band, right)
    return right.T @ solution, log_determinant


@inverse_products.defjvp
def _inverse_products_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Use d ln|M| = tr(M⁻¹ dM), so that a gradient need not run the recursions backwards."""
    (band, right), (d_band, d_right) = primals, tangents
    solution, log_determinant = solve(band, right)
    half = solution.T @ (d_right - multiply(d_band, solution) / 2)
    elements = inverse_band(band) * d_band
    trace = elements[0].sum() + 2 * elements[1:].sum()
    return (right.T @ solution, log_determinant), (half + half.T, trace)


def correlated_noise(band: OneBand, white: RightSides) -> RightSides:
    """Turn columns of standard normal numbers into draws with the covariance M⁻¹."""
    factors = factorise(band)
    return _back_substitution(factors, white / jnp.sqrt(factors[:, :1]))
