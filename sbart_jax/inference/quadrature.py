"""The posterior of a contaminated exposure, by quadrature.

The contaminant's flux fraction and velocity offset are degenerate along a thin curved ridge, which
no Gaussian fits. At a fixed offset, however, the model is nearly linear in everything else. The
offset and the fraction are therefore summed on a grid, and the other parameters are integrated as
Gaussians.
"""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..core.arrays import ByParameter, OnPixels, Scalar
from ..core.blocks import map_orders
from ..core.contamination import FRACTION, OFFSET
from ..core.elimination import eliminated, inverse, least_squares
from ..core.forward import gram_matrix, map_predictions
from ..core.likelihood import gram
from ..core.prediction import Parameter, Prediction
from ..support.compute import Compute
from .lockstep import Search, run_searches
from .map_fit import Posterior, log_prior

_FIRST_OFFSETS, _MAX_OFFSETS, _FRACTIONS = 12, 120, 128
_NEW_OFFSETS = 8  # The most that one round of refinement adds.
_FRACTION_REACH = 7.0  # The fractions span this many errors on each side of the best one.
_NEGLIGIBLE = 12.0  # nats below the maximum
# Near the maximum, neighbouring offsets differ by at most this, in nats or in errors of the RV.
_MAX_CHANGE = 1.5
_MAX_WIDTH_RATIO = 2.5  # between neighbouring cells of the grid of offsets
_LINEAR_RANGE = 3.0  # The linearised model is trusted within this many errors.
_MAX_GAUSS_NEWTON_STEPS = 5


class OffsetSlice(NamedTuple):
    """The posterior at one offset: a Gaussian in the other parameters for each fraction.

    Attributes:
        log_mass: The log-probability of each cell of fractions, per m/s of offset.
        means: The mean of each Gaussian. The fraction and the offset are included.
        covariance: The Gaussians' covariance. It is zero for the fraction, the offset and the
            parameters that are held fixed.
    """

    log_mass: Float[Any, "*offsets fractions"]
    means: Float[Any, "*offsets fractions parameters"]
    covariance: Float[Any, "*offsets parameters parameters"]


class Mixture(NamedTuple):
    """A posterior as Gaussians on a grid of offsets and fractions. The weights add up to 1."""

    names: tuple[str, ...]
    weights: Float[np.ndarray, "offsets fractions"]
    means: Float[np.ndarray, "offsets fractions parameters"]
    covariances: Float[np.ndarray, "offsets parameters parameters"]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior's mean and covariance."""
        mean = np.tensordot(self.weights, self.means)
        away = self.means - mean
        between = np.einsum("kj,kja,kjb->ab", self.weights, away, away)
        return mean, between + np.tensordot(self.weights.sum(axis=1), self.covariances, 1)

    def on_the_ridge(self) -> np.ndarray:
        """Return the mean at the median offset. The overall mean can lie off the curved ridge."""
        row = np.searchsorted(self.weights.sum(axis=1).cumsum(), 0.5)
        return np.average(self.means[row], axis=0, weights=self.weights[row])

    def span(self) -> tuple[float, float]:
        """Return the velocities, in m/s, outside which the posterior is negligible."""
        height = _NEGLIGIBLE + np.log(self.weights / self.weights.max() + 1e-300)
        reach = np.sqrt(3 * np.maximum(height, 0) * self.covariances[:, :1, 0])[height > 0]
        means = self.means[height > 0, 0]
        return float((means - reach).min()), float((means + reach).max())

    def log_density(self, rv: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """Return the marginal log-density of the velocity."""
        means, variances = self.means[..., 0], self.covariances[:, :1, 0]
        within = (self.weights + 1e-300) / (self.weights + 1e-300).sum(axis=1, keepdims=True)
        centres = (within * means).sum(axis=1, keepdims=True)
        spreads = (within * (means - centres) ** 2).sum(axis=1, keepdims=True)
        # Where the grid is coarse, as in the tails, each Gaussian is widened to reach the next.
        to_next_offset = (np.gradient(centres, axis=0) / _MAX_CHANGE) ** 2 - spreads
        to_next_fraction = (np.gradient(means, axis=1) / _MAX_CHANGE) ** 2
        used = self.weights > 1e-14
        sigma = np.sqrt(np.maximum(np.maximum(variances, to_next_fraction), to_next_offset))[used]
        level, means = np.log(self.weights[used] / sigma / np.sqrt(2 * np.pi)), means[used]
        return np.array([_log_sum(level - ((x - means) / sigma) ** 2 / 2) for x in rv])

    def draws(
        self, count: int, random: np.random.Generator, even: Any = False
    ) -> Float[np.ndarray, "count size"]:
        """Return independent draws, each from anywhere in its cell of the grid.

        `even` marks the parameters of which only the square matters. Their draws are positive.
        """
        from scipy.ndimage import map_coordinates

        cells = random.choice(self.weights.size, count, p=self.weights.ravel())
        rows, columns = np.unravel_index(cells, self.weights.shape)
        at = np.array([rows, columns]) + random.uniform(-0.5, 0.5, (2, count))
        means = [
            map_coordinates(each, at, order=1, mode="nearest")
            for each in np.moveaxis(self.means, 2, 0)
        ]
        values, vectors = np.linalg.eigh(self.covariances)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        noise = np.einsum("nab,nb->na", roots[rows], random.normal(size=(count, len(self.names))))
        drawn = np.transpose(means) + noise
        return np.where(even, abs(drawn), drawn)


def integrate_batch(
    compute: Compute,
    posterior: Posterior,
    parameters: Sequence[Mapping[str, Parameter]],
    starts: Sequence[Mapping[str, float] | None],
    fineness: float = 1.0,
) -> list[Mixture | None]:
    """Integrate the posterior of each exposure of a batch.

    Args:
        compute: The devices that hold the batch.
        posterior: The batch, with a contamination term among its terms.
        parameters: Each exposure's parameters, on the host.
        starts: Each exposure's starting values, which include `rv`, or None to skip it. A noise
            parameter, such as the jitter, is held at its starting value.
        fineness: The factor by which the grid of offsets is finer than the moments need.

    Returns:
        Each exposure's posterior, or None if it was skipped or is not finite.
    """
    searches = [
        None if start is None else _integrate(own, start, fineness)
        for own, start in zip(parameters, starts, strict=True)
    ]
    return run_searches(compute, at_offset, posterior, searches)


def at_offset(posterior: Posterior, point: ByParameter) -> OffsetSlice:
    """Linearise the model about `point`, and return the posterior at that point's offset."""
    parameters, (low, high) = posterior.parameters, posterior.limits()
    names = list(parameters)
    fraction, offset = names.index(FRACTION), names.index(OFFSET)
    others = np.delete(np.arange(len(names)), [fraction, offset])
    count, free = len(others), ~posterior.even()[others]

    def of_others(values: jax.Array) -> Scalar:
        whole = log_prior(posterior, jnp.asarray(point).at[others].set(values))
        return whole - _log_prior(parameters[FRACTION], point[fraction])

    # The rows of the Gram matrix are the other parameters, the fraction and the residual.
    products = _linearised_gram(posterior, point, np.r_[others, fraction])
    # The priors enter to second order. No parameter comes out wider than its limits.
    prior, prior_gradient = jax.value_and_grad(of_others)(point[others])
    precision = jnp.diag(12 / (high - low)[others] ** 2) - jax.hessian(of_others)(point[others])
    products = products.at[:count, :count].add(precision)
    products = products.at[:count, -1].add(prior_gradient).at[-1, :count].add(prior_gradient)
    active = np.r_[free, True, True]
    products = jnp.where(np.outer(active, active), products, np.diag(np.where(active, 0.0, 1.0)))
    solved, log_determinant = eliminated(products, count)
    information, score, chi2 = solved[-2, -2], solved[-2, -1], solved[-1, -1]

    limits = low[fraction], high[fraction]
    error = jnp.maximum(information, high[fraction] ** -2 / 1e4) ** -0.5
    best = jnp.clip(point[fraction] + score * error**2, *limits)
    first = jnp.clip(best - _FRACTION_REACH * error, *limits)
    last = jnp.clip(best + _FRACTION_REACH * error, *limits)
    # The cells are finest at the low end, where the prior may be far narrower than the error.
    u = (jnp.arange(_FRACTIONS) + 0.5) / _FRACTIONS
    fractions, widths = first + (last - first) * u**3, (last - first) * 3 * u**2 / _FRACTIONS
    step = fractions - point[fraction]
    means = jnp.tile(point, (_FRACTIONS, 1)).at[:, fraction].set(fractions)
    means = means.at[:, others].add(solved[:count, -1] - step[:, None] * solved[:count, -2])
    covariance = inverse(products[:count, :count]) * free
    inside_window = jnp.minimum(high[0] - means[:, 0], means[:, 0] - low[0])
    log_mass = (
        prior
        - (chi2 - 2 * score * step + information * step**2 + log_determinant) / 2
        + _log_prior(parameters[FRACTION], fractions)
        + jax.scipy.special.log_ndtr(inside_window / jnp.sqrt(covariance[0, 0]))
        + jnp.log(widths)
    )
    padded = jnp.zeros((len(names), len(names))).at[np.ix_(others, others)].set(covariance)
    return OffsetSlice(log_mass, means, padded)


def _linearised_gram(posterior: Posterior, point: ByParameter, varied: np.ndarray) -> jax.Array:
    """Return the Gram matrix of the model's derivatives by `varied` and, last, the residual.

    The derivatives hold the coefficients of the columns at their best values, and the columns are
    marginalised afterwards (Kaufman's variable projection). The gradient of χ² is then still exact.
    """

    def model_and_system(prediction: Prediction) -> tuple[OnPixels, tuple]:
        coefficients = jax.lax.stop_gradient(least_squares(gram_matrix(prediction))[0])
        columns, residual = prediction.columns, prediction.residual
        model = sum(c * column for c, column in zip(coefficients, columns, strict=True)) - residual
        precisions = [0.0 if sigma is None else sigma**-2 for sigma in prediction.column_priors]
        return model, (columns, residual, prediction.weight, jnp.array(precisions))

    def of_values(values: jax.Array) -> Any:
        at = posterior.named(jnp.asarray(point).at[varied].set(values))
        return map_predictions(model_and_system, posterior.likelihood, at, posterior.terms)

    def marginalised(derivatives: jax.Array, system: tuple) -> jax.Array:
        columns, residual, weight, precisions = system
        count = len(columns)
        products = gram([*columns, *derivatives, residual], jnp.sqrt(weight))
        products += jnp.diag(jnp.pad(precisions, (0, len(products) - count)))
        return eliminated(products, count)[0][count:, count:]

    def along(unit: jax.Array) -> tuple:
        return jax.jvp(of_values, (point[varied],), (unit,), has_aux=True)[1:]

    derivatives, system = jax.vmap(along, out_axes=(1, None))(jnp.eye(len(varied)))
    return map_orders(marginalised, derivatives, system).sum(axis=0)


def _log_prior(parameter: Parameter, value: Any) -> Any:
    return 0.0 if parameter.prior is None else parameter.prior.log_prob(value)


class _OffsetNode(NamedTuple):
    """A slice, with its total log-probability and its moments over the fractions."""

    slice: OffsetSlice
    log_mass: float
    mean: np.ndarray
    sigma: np.ndarray


def _integrate(
    parameters: Mapping[str, Parameter], start: Mapping[str, float], fineness: float
) -> Search[Mixture | None]:
    """Begin with an even grid of offsets, and refine it where the posterior has its mass."""
    names = tuple(parameters)
    low = np.array([own.low for own in parameters.values()], float)
    high = np.array([own.high for own in parameters.values()], float)
    guess = dict(zip(names, (low + high) / 2, strict=True)) | {FRACTION: 0.0} | dict(start)
    first, offset = np.clip([guess[name] for name in names], low, high), names.index(OFFSET)
    nodes: dict[float, _OffsetNode] = {}

    def add_nodes(points: dict[float, np.ndarray]) -> Search[None]:
        """Take Gauss-Newton steps at these offsets, except at any that proves negligible."""
        for steps_left in reversed(range(_MAX_GAUSS_NEWTON_STEPS)):
            if not points:
                return
            at = np.clip(list(points.values()), low, high)
            at[:, offset] = list(points)
            slices = yield at
            floor = max((n.log_mass for n in nodes.values()), default=-np.inf) - 3 * _NEGLIGIBLE
            points = {}
            for row, point in enumerate(at):
                node = _summarise_slice(jax.tree.map(itemgetter(row), slices))
                moved = abs(node.mean - point) > _LINEAR_RANGE * node.sigma
                if steps_left and moved[node.sigma > 0].any() and node.log_mass > floor:
                    points[point[offset]] = node.mean
                else:
                    nodes[point[offset]] = node

    # The start goes first, because it shows which of the other offsets are negligible.
    yield from add_nodes({first[offset]: first})
    steps = np.arange(-_FIRST_OFFSETS, _FIRST_OFFSETS + 1) / _FIRST_OFFSETS
    grid = np.clip(first[offset] + steps * (high - low)[offset], low[offset], high[offset])
    yield from add_nodes({x: first for x in grid if x not in nodes})
    while len(nodes) < fineness * _MAX_OFFSETS and (cells := _coarse_cells(nodes, fineness)):
        yield from add_nodes({(a + b) / 2: (nodes[a].mean + nodes[b].mean) / 2 for a, b in cells})
    return _as_mixture(names, nodes)


def _summarise_slice(found: OffsetSlice) -> _OffsetNode:
    total = _log_sum(found.log_mass)
    weights = np.exp(found.log_mass - total)
    mean = found.means[0] + weights @ (found.means - found.means[0])
    variance = weights @ (found.means - mean) ** 2 + np.diag(found.covariance)
    return _OffsetNode(found, total, mean, np.sqrt(variance))


def _coarse_cells(nodes: dict[float, _OffsetNode], fineness: float) -> list[tuple[float, float]]:
    """Return the pairs of neighbouring offsets that need another between them, heaviest first."""
    offsets = sorted(nodes)
    level, rv, sigma = np.array(
        [(nodes[x].log_mass, nodes[x].mean[0], nodes[x].sigma[0]) for x in offsets]
    ).T
    widths = np.diff(offsets)
    mass = np.maximum(level[1:], level[:-1]) + np.log(widths)
    depth = mass.max() - mass
    change = np.hypot(np.diff(level), np.diff(rv) / np.minimum(sigma[1:], sigma[:-1]))
    is_steep = fineness * change > _MAX_CHANGE * (1 + depth / 3)
    # A cell whose ends agree can still hide a peak, but then it is wider than its neighbour.
    neighbour = np.minimum(np.r_[widths[1:], np.inf], np.r_[np.inf, widths[:-1]])
    is_wide = widths > _MAX_WIDTH_RATIO * neighbour
    coarse = np.flatnonzero((is_steep | is_wide) & (depth < _NEGLIGIBLE))
    heaviest = coarse[np.argsort(depth[coarse])][:_NEW_OFFSETS]
    return [(offsets[cell], offsets[cell + 1]) for cell in heaviest]


def _as_mixture(names: tuple[str, ...], nodes: dict[float, _OffsetNode]) -> Mixture | None:
    offsets = np.array(sorted(nodes))
    slices = jax.tree.map(lambda *leaves: np.stack(leaves), *(nodes[x].slice for x in offsets))
    if not np.isfinite(slices.log_mass).all():
        return None
    widths = np.diff(np.r_[offsets[0], (offsets[1:] + offsets[:-1]) / 2, offsets[-1]])
    weights = np.exp(slices.log_mass - slices.log_mass.max()) * widths[:, None]
    return Mixture(names, weights / weights.sum(), slices.means, slices.covariance)


def _log_sum(values: np.ndarray) -> float:
    return float(values.max() + np.log(np.exp(values - values.max()).sum()))
