"""Solving banded systems by block cyclic reduction, which suits a GPU since it has log n steps.

A band of half-width w is a block-tridiagonal matrix of w × w blocks. Eliminating every second
block, all at once, leaves a matrix of the same form and half the size. This is Gaussian elimination
in another order, so a positive-definite matrix needs no pivoting.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .arrays import Values

Blocks = Float[Array, "blocks width width systems"]
Columns = Float[Array, "blocks width 1 systems"]


def solve_by_reduction(
    band: Float[Values, "n diagonals systems"], right: Float[Values, "n systems"]
) -> tuple[Float[Array, "n systems"], Float[Array, "n diagonals systems"]]:
    """Solve M x = right, and return x and the band of M⁻¹, as `banded.solve_banded` does."""
    n, diagonals, systems = band.shape
    width = diagonals - 1
    # Rows of the identity fill the last block.
    rows = jnp.pad(band, ((0, -n % width), (0, 0), (0, 0))).at[n:, 0].set(1)
    rows = rows.reshape(-1, width, diagonals, systems)
    columns = jnp.pad(right, ((0, -n % width), (0, 0))).reshape(-1, width, 1, systems)
    i, j = np.indices((width, width))
    own = rows[:, np.minimum(i, j), abs(i - j)]
    upper = (j <= i)[..., None] * rows[:, i, np.minimum(width + j - i, width)]
    x, *inverse = _reduce(own, upper, columns)
    i, d = np.indices((width, diagonals))
    inverse_rows = jnp.concatenate(inverse, axis=2)[:, i, i + d]
    return x.reshape(-1, systems)[:n], inverse_rows.reshape(-1, diagonals, systems)[:n]


def _reduce(own: Blocks, upper: Blocks, right: Columns) -> tuple[Columns, Blocks, Blocks]:
    """Given the blocks (k, k) and (k, k + 1) of M, return x and the same blocks of M⁻¹."""
    count, width = own.shape[:2]
    identity = jnp.broadcast_to(jnp.eye(width, dtype=own.dtype)[..., None], own[:1].shape)
    if count == 1:
        x, inverse = _solve(own, right, identity)
        return x, inverse, jnp.zeros_like(upper)
    if count % 2:
        own = jnp.concatenate([own, identity])
        upper, right = (jnp.concatenate([a, jnp.zeros_like(a[:1])]) for a in (upper, right))
    # Each odd block is alone − before · (the even block before it) − after · (the one after it).
    into, out_of = upper[::2], upper[1::2]
    before, after, alone, inverse = _solve(
        own[1::2], _transposed(into), out_of, right[1::2], jnp.broadcast_to(identity, into.shape)
    )
    x, even, across = _reduce(
        own[::2] - _times(into, before) - _previous(_times(_transposed(out_of), after)),
        -_times(into, after),
        right[::2] - _times(into, alone) - _previous(_times(_transposed(out_of), alone)),
    )
    odd_x = alone - _times(before, x) - _times(after, _next(x))
    with_before = -_times(before, even) - _times(after, _transposed(across))
    with_after = -_times(before, across) - _times(after, _next(even))
    odd = (
        inverse - _times(with_before, _transposed(before)) - _times(with_after, _transposed(after))
    )

    def interleaved(evens: Array, odds: Array) -> Array:
        return jnp.stack([evens, odds], axis=1).reshape(-1, *evens.shape[1:])[:count]

    return (
        interleaved(x, odd_x),
        interleaved(even, odd),
        interleaved(_transposed(with_before), with_after),
    )


def _solve(matrices: Array, *sides: Array) -> list[Array]:
    """Solve by Gauss-Jordan elimination, since the blocks are too small to repay a library call."""
    width = matrices.shape[1]
    rows = jnp.concatenate([matrices, *sides], axis=2)
    for pivot in range(width):
        row = rows[:, pivot, None, 1:] / rows[:, pivot, None, :1]
        is_pivot = (np.arange(width) == pivot)[:, None, None]
        rows = jnp.where(is_pivot, row, rows[:, :, 1:] - rows[:, :, :1] * row)
    return jnp.split(rows, np.cumsum([side.shape[2] for side in sides[:-1]]), axis=2)


def _times(a: Array, b: Array) -> Array:
    return (a[:, :, :, None] * b[:, None]).sum(axis=2)


def _transposed(a: Array) -> Array:
    return a.swapaxes(1, 2)


def _previous(a: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(a[:1]), a[:-1]])


def _next(a: Array) -> Array:
    return jnp.concatenate([a[1:], jnp.zeros_like(a[:1])])
