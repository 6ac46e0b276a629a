"""Solving small linear problems by Gauss-Jordan elimination.

Any device can run these functions in batches, and they avoid the time that LAPACK takes to load.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

# A column is dropped if the earlier ones leave less than this fraction of its squared norm. That
# is a few thousand times the rounding error of float64.
_DEPENDENT = 1e-12


def eliminated(
    matrix: Float[Array, "*problems rows columns"], pivots: int
) -> tuple[Float[Array, "*problems rows columns"], Float[Array, "*problems"]]:
    """Eliminate the first `pivots` unknowns. Return the matrix and their log-determinant.

    For a Gram matrix, the later rows then hold the Gram matrix of the other columns' residuals.
    """
    original = matrix

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, log_determinant = state
        independent = matrix[..., k, k] > _DEPENDENT * original[..., k, k]
        pivot = jnp.where(independent, matrix[..., k, k], 1)
        row = (independent / pivot)[..., None, None] * matrix[..., k, None, :]
        rest = matrix - matrix[..., :, k, None] * row
        own = jnp.arange(matrix.shape[-2])[:, None] == k
        return jnp.where(own, row, rest), log_determinant + jnp.log(pivot)

    state = matrix, jnp.zeros_like(matrix[..., 0, 0])
    return jax.lax.fori_loop(0, pivots, eliminate, state, unroll=pivots <= 2)


def least_squares(
    products: Float[Array, "*problems columns columns"],
) -> tuple[Float[Array, "*problems terms"], Float[Array, "*problems"], Float[Array, "*problems"]]:
    """Fit the last column with the others, given the Gram matrix of all columns.

    Returns:
        The coefficients, the χ² that remains, and the log-determinant of the Gram matrix of the
        other columns. An empty problem gives zeros.
    """
    matrix, log_determinant = eliminated(products, products.shape[-1] - 1)
    return matrix[..., :-1, -1], matrix[..., -1, -1], log_determinant


def inverse(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Return the inverse of a positive-definite matrix."""
    size = len(matrix)
    return eliminated(jnp.hstack([matrix, jnp.eye(size)]), size)[0][:, size:]
