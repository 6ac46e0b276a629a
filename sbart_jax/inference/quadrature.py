"""The posterior with a second spectrum, by quadrature.

Fraction and offset trade against each other along a thin curved ridge, which no Gaussian fits.
But at a given offset the model is nearly linear in all else. So the offset and the fraction are
summed over, and only the other parameters are integrated as Gaussians.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..core.arrays import ByParameter, Scalar
from ..core.elimination import eliminated, inverse
from ..core.forward import at_best_columns, map_predictions
from ..core.light import FRACTION, OFFSET
from ..core.prediction import Parameter, Prediction
from ..support.compute import Compute, unstack
from .map_fit import Posterior

_FIRST_OFFSETS, _MOST_OFFSETS, _FRACTIONS = 12, 120, 128
_REACH = 7.0  # errors of the fraction
_NEGLIGIBLE = 12.0  # nats below the maximum
_STEEPEST = 1.5  # nats, or errors of the velocity, between two offsets near the maximum
_LINEAR = 3.0  # errors from the point where the model was made linear
_MOST_STEPS = 5


class Slice(NamedTuple):
    """The posterior at one offset, as a Gaussian in the other parameters for each fraction.

    Attributes:
        log_mass: Of each cell of fractions, for each m/s of offset.
        means: The fraction and the offset among them, in their places.
        covariance: With zeros for those two, and for the parameters that are held.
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
        """The mean and the covariance."""
        mean = np.tensordot(self.weights, self.means)
        away = self.means - mean
        between = np.einsum("kj,kja,kjb->ab", self.weights, away, away)
        return mean, between + np.tensordot(self.weights.sum(axis=1), self.covariances, 1)

    def on_the_ridge(self) -> np.ndarray:
        """The mean at the offset that is nearest to its median. The mean of all can fit badly."""
        row = np.searchsorted(self.weights.sum(axis=1).cumsum(), 0.5)
        return np.average(self.means[row], axis=0, weights=self.weights[row])

    def span(self) -> tuple[float, float]:
        """The velocities between which it is not negligible, m/s."""
        depth = _NEGLIGIBLE + np.log(self.weights / self.weights.max() + 1e-300)
        reach = np.sqrt(3 * np.maximum(depth, 0) * self.covariances[:, :1, 0])[depth > 0]
        means = self.means[depth > 0, 0]
        return float((means - reach).min()), float((means + reach).max())

    def log_density(self, rv: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """Of the velocity alone."""
        means, own, held = self.means[..., 0], self.covariances[:, :1, 0], self.weights > 1e-14
        within = (self.weights + 1e-300) / (self.weights + 1e-300).sum(axis=1, keepdims=True)
        centres = (within * means).sum(axis=1, keepdims=True)
        spreads = (within * (means - centres) ** 2).sum(axis=1, keepdims=True)
        # Where the grid is coarse, as in the tails, each Gaussian is widened to reach the next.
        across, along = (np.gradient(a, axis=k) / _STEEPEST for k, a in enumerate((centres, means)))
        sigma = np.sqrt(np.maximum(np.maximum(own, along**2), across**2 - spreads))[held]
        level, means = np.log(self.weights[held] / sigma / np.sqrt(2 * np.pi)), means[held]
        return np.array([_log_sum(level - ((x - means) / sigma) ** 2 / 2) for x in rv])

    def draws(
        self, count: int, random: np.random.Generator, even: Any = False
    ) -> Float[np.ndarray, "count size"]:
        """Independent draws, each from anywhere in its cell of the grid. `even` marks the
        parameters of which only the square counts."""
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


def at_offset(posterior: Posterior, point: ByParameter, free: Bool[Any, " parameters"]) -> Slice:
    """At the offset of `point`, about which the model is taken as linear. The parameters that are
    not `free` are held there."""
    names, (low, high) = list(posterior.parameters), posterior.limits()
    fraction, offset = names.index(FRACTION), names.index(OFFSET)
    others = np.delete(np.arange(len(names)), [fraction, offset])
    varied, count = np.r_[others, fraction], len(others)

    def residuals(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        at = posterior.named(jnp.asarray(point).at[varied].set(values))
        return (map_predictions(_whitened, posterior.likelihood, at, posterior.terms),) * 2

    def log_prior(values: jax.Array) -> Scalar:
        chosen = [posterior.parameters[names[k]] for k in others]
        return sum(map(_log_prior, chosen, values), jnp.zeros(()))

    slopes, rest = jax.jacfwd(residuals, has_aux=True)(point[varied])
    rows = jnp.concatenate([-slopes, rest[..., None]], axis=-1).astype(jnp.float64)
    products = jnp.einsum("opa,opb->ab", rows, rows)
    # The others' priors, to second order. None comes out wider than its limits.
    here, pull = jax.value_and_grad(log_prior)(point[others])
    regularisation = jnp.diag(12 / (high - low)[others] ** 2) - jax.hessian(log_prior)(
        point[others]
    )
    products = products.at[:count, :count].add(regularisation)
    products = products.at[:count, -1].add(pull).at[-1, :count].add(pull)
    counts = jnp.r_[free[others], True, True]
    products = jnp.where(jnp.outer(counts, counts), products, jnp.diag(1.0 * ~counts))
    solved, log_determinant = eliminated(products, count)
    information, push, chi2 = solved[-2, -2], solved[-2, -1], solved[-1, -1]

    error = jnp.maximum(information, high[fraction] ** -2 / 1e4) ** -0.5
    best = jnp.clip(point[fraction] + push * error**2, 0, high[fraction])
    first, last = (jnp.clip(best + side * _REACH * error, 0, high[fraction]) for side in (-1, 1))
    # The cells are finest at the low end, where the prior may be far narrower than the error.
    u = (jnp.arange(_FRACTIONS) + 0.5) / _FRACTIONS
    fractions, widths = first + (last - first) * u**3, (last - first) * 3 * u**2 / _FRACTIONS
    step = fractions - point[fraction]
    means = jnp.tile(point, (_FRACTIONS, 1)).at[:, fraction].set(fractions)
    means = means.at[:, others].add(solved[:count, -1] - step[:, None] * solved[:count, -2])
    among = inverse(products[:count, :count]) * free[others]
    below, above = ((face[0] - means[:, 0]) / jnp.sqrt(among[0, 0]) for face in (low, high))
    log_mass = (
        here
        - (chi2 - 2 * push * step + information * step**2 + log_determinant) / 2
        + _log_prior(posterior.parameters[FRACTION], fractions)
        + _log_prior(posterior.parameters[OFFSET], point[offset])
        + jax.scipy.special.log_ndtr(jnp.minimum(above, -below))
        + jnp.log(widths)
    )
    return Slice(
        log_mass, means, jnp.zeros((len(names),) * 2).at[np.ix_(others, others)].set(among)
    )


def _whitened(prediction: Prediction) -> jax.Array:
    return jax.lax.stop_gradient(jnp.sqrt(prediction.weight)) * at_best_columns(prediction)[1]


def _log_prior(parameter: Parameter, value: Any) -> Any:
    return 0.0 if parameter.prior is None else parameter.prior.log_prob(value)


def integrate(
    compute: Compute,
    one: Posterior,
    parameters: dict[str, Parameter],
    start: dict[str, float],
    fineness: float = 1.0,
) -> Mixture | None:
    """The posterior of a batch of one exposure, or None if it is not finite.

    Args:
        compute: Of the batch.
        one: With a `SecondLight` among its terms.
        parameters: Its own, on the host.
        start: Where to begin, with `rv` at least. An amount of noise is held at its value here.
        fineness: How many times as many offsets to take as the moments need.
    """
    names, single = tuple(parameters), compute.single()
    low, high = np.array([own[:2] for own in parameters.values()], float).T
    free, offset = np.array([not own.even for own in parameters.values()]), names.index(OFFSET)
    first = dict(zip(names, (low + high) / 2, strict=True)) | {FRACTION: 0.0} | start

    def evaluate(point: np.ndarray, at: float, floor: float) -> _Node:
        """Gauss-Newton steps, unless the offset proves to lie below `floor`."""
        for _ in range(_MOST_STEPS):
            point = np.where(np.arange(len(point)) == offset, at, np.clip(point, low, high))
            node = _node(unstack(single.call(at_offset, one, point[None], free[None]), 1)[0])
            if not (abs(node.mean - point) > _LINEAR * node.sigma)[node.sigma > 0].any():
                break
            if not node.log_mass > floor:
                break
            point = node.mean
        return node

    centre, spread = start.get(OFFSET, first[OFFSET]), (high - low)[offset] / _FIRST_OFFSETS
    places = centre + spread * np.arange(-_FIRST_OFFSETS, _FIRST_OFFSETS + 1)
    places = np.unique(np.clip(places, low[offset], high[offset])).tolist()
    nodes: dict[float, _Node] = {}
    for at in sorted(places, key=lambda at: abs(at - centre)):
        floor = max((node.log_mass for node in nodes.values()), default=-np.inf) - 3 * _NEGLIGIBLE
        nodes[at] = evaluate(np.array([first[name] for name in names]), at, floor)
    while len(nodes) < fineness * _MOST_OFFSETS and (cell := _coarsest(nodes, fineness)):
        floor = max(node.log_mass for node in nodes.values()) - 3 * _NEGLIGIBLE
        middle = (nodes[cell[0]].mean + nodes[cell[1]].mean) / 2
        nodes[sum(cell) / 2] = evaluate(middle, sum(cell) / 2, floor)
    offsets = np.array(sorted(nodes))
    log_mass, means, covariances = map(
        np.array, zip(*(nodes[x].slice for x in offsets), strict=True)
    )
    if not np.isfinite(log_mass).all():
        return None
    cells = np.diff(np.r_[offsets[0], (offsets[1:] + offsets[:-1]) / 2, offsets[-1]])
    weights = np.exp(log_mass - log_mass.max()) * cells[:, None]
    return Mixture(names, weights / weights.sum(), means, covariances)


class _Node(NamedTuple):
    """A slice, and its sum over the fractions."""

    slice: Slice
    log_mass: float
    mean: np.ndarray
    sigma: np.ndarray


def _node(found: Slice) -> _Node:
    total = _log_sum(found.log_mass)
    weights = np.exp(found.log_mass - total)
    mean = found.means[0] + weights @ (found.means - found.means[0])
    variance = weights @ (found.means - mean) ** 2 + np.diag(found.covariance)
    return _Node(found, total, mean, np.sqrt(variance))


def _coarsest(nodes: dict[float, _Node], fineness: float) -> tuple[float, float] | None:
    """The two neighbouring offsets between which another is needed most, if any is."""
    offsets = sorted(nodes)
    level, rv, sigma = np.array(
        [(nodes[x].log_mass, nodes[x].mean[0], nodes[x].sigma[0]) for x in offsets]
    ).T
    change = np.hypot(np.diff(level), np.diff(rv) / np.minimum(sigma[1:], sigma[:-1]))
    # A cell whose ends agree can still hide a peak, but then it is wider than its neighbour.
    widths = np.diff(offsets)
    uneven = widths / np.minimum(np.r_[widths[1:], np.inf], np.r_[np.inf, widths[:-1]]) / 2.5
    mass = np.maximum(level[1:], level[:-1]) + np.log(widths)
    depth = mass.max() - mass
    need = np.maximum(fineness * change / _STEEPEST / (1 + depth / 3), uneven) * (
        depth < _NEGLIGIBLE
    )
    if not need.max() > 1:
        return None
    cell = int(np.argmin(np.where(need > 1, depth, np.inf)))
    return offsets[cell], offsets[cell + 1]


def _log_sum(values: np.ndarray) -> float:
    return float(values.max() + np.log(np.exp(values - values.max()).sum()))
