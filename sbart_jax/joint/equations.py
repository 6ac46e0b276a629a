"""The linear model of one order in all exposures, and the Gaussian integral over its unknowns.

The unknowns are the template's departure δ from a reference template, and the amounts c of each
exposure's design-matrix columns, of which the first are the continuum's. In exposure i,

    residual_i = gain_i × B_i δ + columns_i c_i + noise

where B_i is the B-spline basis at that exposure's velocity. The normal matrix is [[M, U], [Uᵀ, G]].
M is banded, so δ is eliminated first, which leaves the small dense matrix S = G − Uᵀ M⁻¹ U.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float

from ..core import bspline
from ..core.arrays import OnPixels, PixelKnots, Scalar
from ..core.elimination import least_squares
from ..core.forward import gram_matrix
from ..core.likelihood import continuum_level, polynomial
from ..core.prediction import Prediction
from . import banded
from .smoothness import TemplatePrior

_COLUMN_RIDGE = 1e-10  # Of G's diagonal: it keeps columns that repeat each other solvable.
# The mean continuum is held with this many times the data's weight. It then yields to the
# smoothness prior by under 1% of the flux, even at a S/N of 1.
_MEAN_CONTINUUM_WEIGHT = 100.0


class ExposureEquations(NamedTuple):
    """What one order of one exposure adds to the normal equations. Stacked, it is all exposures.

    Attributes:
        band: (4, knots), the band of Bᵀ W B, with the gain in B.
        projections: (knots, columns + 1), Bᵀ W times each column and, last, the residual.
        products: (columns + 1, columns + 1), the Gram matrix of the columns and the residual,
            with the precisions of any Gaussian priors on its diagonal.
        normalisation: Twice the logarithm of the normalising factors of the noise and those priors.
    """

    band: Array
    projections: Array
    products: Array
    normalisation: Array


class OrderSystem(NamedTuple):
    """The normal equations of one order. `unknowns` counts the columns of all exposures.

    Attributes:
        band: (5, knots), the band of M.
        projections: (knots, unknowns + 1), U and, last, the right side of δ.
        products: (unknowns + 1, unknowns + 1), G bordered by the right side of c and by χ².
        normalisation: The terms of 2 ln p that do not depend on the unknowns.
    """

    band: Array
    projections: Array
    products: Array
    normalisation: Array


class OrderSolution(NamedTuple):
    """The Gaussian posterior of one order's unknowns.

    Attributes:
        departure: (knots,), the mean of δ.
        amounts: (unknowns,), the mean of c.
        coupling: (knots, unknowns), M⁻¹ U.
        cholesky: The lower Cholesky factor of S, which is the precision matrix of c.
    """

    departure: Array
    amounts: Array
    coupling: Array
    cholesky: Array


def exposure_equations(prediction: Prediction, refit_continuum: bool) -> ExposureEquations:
    """Linearise a prediction that was made with the reference template.

    The continuum multiplies the template. A term can change the level of the flux, and so with
    `refit_continuum` the product is linearised about the continuum that fits best under the terms.
    """
    order, weight = prediction.order, prediction.weight
    gain = prediction.gain
    if refit_continuum:
        count = len(order.continuum)
        amounts = least_squares(gram_matrix(prediction))[0][:count]
        level = continuum_level(order)
        gain *= 1 + polynomial(amounts, order.abscissa) / jnp.where(level == 0, 1, level)
        prediction = prediction.plus(background=amounts @ jnp.stack(prediction.columns[:count]))
    carry, phase = bspline.split(prediction.phase)
    band, projections = _onto_knots(
        order.knot + carry,
        phase,
        weight * gain**2,
        [weight * gain * vector for vector in (*prediction.columns, prediction.residual)],
        len(order.template),
    )
    used = order.weight > 0
    sigmas = [sigma for sigma in prediction.column_priors if sigma is not None]
    freedom = jnp.maximum(used.sum() - len(prediction.columns) + len(sigmas), 0)
    log_precisions = jnp.log(jnp.where(used, weight, 1)).sum() - 2 * sum(map(jnp.log, sigmas))
    return ExposureEquations(
        band=band,
        projections=projections,
        products=gram_matrix(prediction),
        normalisation=log_precisions - freedom * jnp.log(2 * jnp.pi),
    )


def _onto_knots(
    knot: PixelKnots, phase: OnPixels, weight: OnPixels, vectors: list[OnPixels], knots: int
) -> tuple[Float[Array, "4 knots"], Float[Array, "knots vectors"]]:
    """Return the band of Bᵀ diag(weight) B, and Bᵀ times each vector."""
    basis = jnp.stack(bspline.basis(phase), axis=1)
    padded = jnp.pad(basis, ((0, 0), (0, 3)))
    neighbours = jnp.stack([padded[:, offset : offset + 4] for offset in range(4)], axis=2)
    sides = jnp.broadcast_to(jnp.stack(vectors, axis=1)[:, None], (len(knot), 4, len(vectors)))
    blocks = basis[:, :, None] * jnp.dstack([weight[:, None, None] * neighbours, sides])
    # Each pixel adds its block to four knots in a row, the same ones that `bspline.runs` reads.
    sums = jax.lax.scatter_add(
        jnp.zeros((knots, blocks.shape[2]), blocks.dtype),
        knot[:, None] - 1,
        blocks,
        jax.lax.ScatterDimensionNumbers((1, 2), (), (0,)),
        mode="clip",
    )
    return sums[:, :4].T, sums[:, 4:]


def continuum_constraint(
    levels: Float[np.ndarray, "orders exposures"], weights: Float[np.ndarray, "orders exposures"]
) -> Float[np.ndarray, "orders exposures"]:
    """Return q, such that the corrections c to one power of the continua have the prior q·c ± 1.

    A factor that is common to all continua could as well belong to the template, and the smoothness
    prior would use that freedom to flatten the lines. So the weighted mean of the relative
    corrections is held at zero.

    Args:
        levels: The first fit of each continuum.
        weights: The sum of the weights of its pixels.
    """
    total = (weights * levels**2).sum(axis=1, keepdims=True)
    return weights * levels * np.sqrt(_MEAN_CONTINUUM_WEIGHT / np.where(total > 0, total, 1))


def order_system(
    equations: ExposureEquations,
    prior: TemplatePrior,
    reference: Float[Array, " knots"],
    constraint: Float[Array, " exposures"],
    powers: int,
) -> OrderSystem:
    """Sum the stacked equations of all exposures, and add the priors.

    `constraint` comes from `continuum_constraint`, and acts on the first `powers` columns.
    """
    knots, columns = len(reference), equations.products.shape[1] - 1
    offset = reference - 1
    prior_score = banded.multiply(prior.band, offset[:, None])
    coupling = equations.projections[:, :, :-1].swapaxes(0, 1).reshape(knots, -1)
    right = equations.projections[:, :, -1].sum(axis=0)[:, None] - prior_score

    own = equations.products[:, :-1, :-1]
    diagonal = jnp.diagonal(own, axis1=1, axis2=2)
    own += jnp.eye(columns) * jnp.where(diagonal > 0, _COLUMN_RIDGE * diagonal, 1)[:, None]
    is_continuum = np.diag(np.arange(columns) < powers)
    matrix = block_diagonal(own) + jnp.kron(jnp.outer(constraint, constraint), is_continuum)

    border = equations.products[:, :-1, -1].reshape(-1, 1)
    chi2 = equations.products[:, -1, -1].sum() + offset @ prior_score
    return OrderSystem(
        band=prior.band + jnp.pad(equations.band.sum(axis=0), ((0, 1), (0, 0))),
        projections=jnp.hstack([coupling, right]),
        products=jnp.block([[matrix, border], [border.T, chi2[None]]]),
        normalisation=equations.normalisation.sum() + prior.log_determinant,
    )


def block_diagonal(blocks: Float[Array, "count rows columns"]) -> Array:
    """Return the (count × rows, count × columns) matrix that has these blocks on its diagonal."""
    count, rows, columns = blocks.shape
    matrix = jnp.eye(count)[:, None, :, None] * blocks[:, :, None, :]
    return matrix.reshape(count * rows, count * columns)


def log_marginal(system: OrderSystem) -> Scalar:
    """Return ln p(the order's pixels in all exposures), integrated over δ and c."""
    explained, log_determinant = banded.inverse_products(system.band, system.projections)
    remaining = system.products - explained
    cholesky = jnp.linalg.cholesky(remaining[:-1, :-1])
    whitened = solve_triangular(cholesky, remaining[:-1, -1], lower=True)
    chi2 = remaining[-1, -1] - whitened @ whitened
    log_determinant += 2 * jnp.log(jnp.diag(cholesky)).sum()
    return (system.normalisation - chi2 - log_determinant) / 2


def solve_order(system: OrderSystem) -> OrderSolution:
    """Find the posterior of δ and c."""
    solution, _ = banded.solve(system.band, system.projections)
    remaining = system.products - system.projections.T @ solution
    cholesky = jnp.linalg.cholesky(remaining[:-1, :-1])
    amounts = cho_solve((cholesky, True), remaining[:-1, -1])
    coupling = solution[:, :-1]
    return OrderSolution(solution[:, -1] - coupling @ amounts, amounts, coupling, cholesky)
