"""Small linear least-squares problems, from the products of their columns."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

_DEPENDENT = 1e-12  # A column of which the others leave less than this is dropped.


def least_squares(
    products: Float[Array, "*problems columns columns"],
) -> tuple[Float[Array, "*problems terms"], Float[Array, "*problems"], Float[Array, "*problems"]]:
    """The coefficients that fit the last column with the others, the χ² that remains, and ln of
    the determinant of those others' products. An empty problem gives zeros.

    It is Gauss-Jordan elimination, which any device batches and which spares loading LAPACK.
    """
    terms = products.shape[-1] - 1
    first = jnp.diagonal(products, axis1=-2, axis2=-1)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, log_determinant = state
        independent = matrix[..., k, k] > _DEPENDENT * first[..., k]
        pivot = jnp.where(independent, matrix[..., k, k], 1)
        row = (independent / pivot)[..., None, None] * matrix[..., k, None, :]
        rest = matrix - matrix[..., :, k, None] * row
        own = jnp.arange(terms + 1)[:, None] == k
        return jnp.where(own, row, rest), log_determinant + jnp.log(pivot)

    state = products, jnp.zeros_like(first[..., 0])
    matrix, log_determinant = jax.lax.fori_loop(0, terms, eliminate, state, unroll=terms <= 2)
    return matrix[..., :-1, -1], matrix[..., -1, -1], log_determinant
