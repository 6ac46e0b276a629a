"""Symmetric positive-definite banded systems, many at once, in O(N)."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from . import blocks
from .arrays import Values
from .cyclic import solve_by_reduction


def solve_banded(
    band: Float[Values, "n diagonals systems"], right: Float[Values, "n systems"]
) -> tuple[Float[Array, "n systems"], Float[Array, "n diagonals systems"]]:
    """Solve M x = right, and find the band of M⁻¹, in the way that suits the device.

    Args:
        band: (n, width + 1, systems), whose [j, d] is element (j, j + d), and 0 beyond the matrix.
        right: (n, systems).

    Returns:
        x, and the band of M⁻¹ in the layout of `band`.
    """
    return (solve_in_sequence if blocks.on_cpu() else solve_by_reduction)(band, right)


def solve_in_sequence(
    band: Float[Values, "n diagonals systems"], right: Float[Values, "n systems"]
) -> tuple[Float[Array, "n systems"], Float[Array, "n diagonals systems"]]:
    """LDLᵀ and Takahashi's recursion: the least arithmetic, but 2n steps, one after another."""
    width = band.shape[1] - 1
    zero = jnp.zeros_like(right[0])

    def eliminate(pending: Array, equation: tuple[Values, Values]) -> tuple[Array, Array]:
        """`pending[i]` is what earlier pivots subtract from the i-th row ahead."""
        row = jnp.vstack(equation) - pending[0]
        scaled = row / row[0]
        updates = [
            jnp.stack(
                [row[i] * scaled[i + d] if i + d <= width else zero for d in range(width + 1)]
                + [row[i] * scaled[-1]]
            )
            for i in range(1, width + 1)
        ]
        pending = jnp.concatenate([pending[1:], jnp.zeros_like(pending[:1])]) + jnp.stack(updates)
        return pending, scaled.at[0].set(1 / row[0])

    def substitute(ahead: Array, row: Array) -> tuple[Array, Array]:
        """`ahead[i]` is the finished row i + 1 places on: its band of M⁻¹, then its x."""

        def inverse(i: int, j: int) -> Array:
            return ahead[min(i, j), abs(i - j)]

        beside = [-sum(row[i + 1] * inverse(i, j) for i in range(width)) for j in range(width)]
        diagonal = row[0] - sum(row[j + 1] * beside[j] for j in range(width))
        x = row[-1] - sum(row[i + 1] * ahead[i, -1] for i in range(width))
        finished = jnp.stack([diagonal, *beside, x])
        return jnp.concatenate([finished[None], ahead[:-1]]), finished

    empty = jnp.zeros((width, width + 2, right.shape[1]), band.dtype)
    _, factors = jax.lax.scan(eliminate, empty, (band, right))
    _, finished = jax.lax.scan(substitute, empty, factors, reverse=True)
    return finished[:, -1], finished[:, :-1]
