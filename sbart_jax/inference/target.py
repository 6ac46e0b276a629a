"""The posterior of one exposure in the form that NUTS and VI work on."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt32

from ..core.arrays import ByParameter, Scalar, Values
from ..support.compute import Compute, unstack
from ..support.devices import choose_devices
from ..support.settings import Settings
from . import laplace, map_fit, surrogate
from .estimate import Batch, Estimate
from .map_fit import Posterior

_CHUNK = 12  # Interpolated exposures in one call, so that one compilation serves any number.
_BEND = 0.5  # in units of the coordinates


class Target(NamedTuple):
    """A posterior over a box, in coordinates that are unbounded and near 0 ± 1.

    The map to the box is linear but for a soft bend at each face, so it keeps the shape.

    Attributes:
        density: The `Posterior` itself, or the coefficients of its interpolant.
        even: (parameters,), those of which only the square counts.
        low: A corner of the box.
        high: The opposite corner.
        centre: Where the coordinates are 0.
        scale: What one unit of each coordinate is.
        key: This exposure's own random stream.
    """

    density: Posterior | Float[Values, "*degrees"]
    even: Bool[Values, " parameters"]
    low: ByParameter
    high: ByParameter
    centre: ByParameter
    scale: ByParameter
    key: UInt32[Values, "2"]

    @property
    def is_exact(self) -> bool:
        return isinstance(self.density, Posterior)


class Pending(NamedTuple):
    """Laplace's estimate and, unless that failed, the target and its interpolant's error in nats,
    which is NaN if the exact likelihood is used. With a second spectrum a quadrature has given the
    estimate, and `draw` gives any number of draws from it."""

    laplace: Estimate
    target: Target | None = None
    surrogate_error: float = np.nan
    draw: Callable[[int], np.ndarray] | None = None


def _past_faces(target: Target, z: Values) -> tuple[Values, Values]:
    """How far above the lower and the upper face a point lies, in widths of the bend."""
    low, high = ((target.centre - face) / target.scale for face in (target.low, target.high))
    return (z + low) / _BEND, (z + high) / _BEND


def constrain(
    target: Target, z: Float[Values, "*draws parameters"]
) -> Float[Values, "*draws parameters"]:
    """From (..., parameters) coordinates to physical values."""
    low, high = _past_faces(target, z)
    return target.low + _BEND * target.scale * (jax.nn.softplus(low) - jax.nn.softplus(high))


def log_density(target: Target, z: ByParameter) -> Scalar:
    """The log-posterior of the coordinates, but for a constant."""
    point, (low, high) = constrain(target, z), _past_faces(target, z)
    if isinstance(target.density, Posterior):
        value = map_fit.log_density(target.density, point)
    else:
        value = surrogate.evaluate(target.density, target.low, target.high, point, target.even)
    return value + (jax.nn.log_sigmoid(low) + jax.nn.log_sigmoid(-high)).sum()


def exact_density(compute: Compute, one: Posterior) -> Callable[[ByParameter], float]:
    """The log-density of a batch of one, which stays on its device."""
    single = compute.single()
    return lambda point: float(np.asarray(single.call(map_fit.log_density, one, point[None]))[0])


def keep(batch: Batch, settings: Settings) -> list[Pending]:
    def pending(row: int, estimate: Estimate) -> Pending:
        if estimate.flags:
            return Pending(estimate)
        if mixture := batch.mixture(row):
            random, even = np.random.default_rng(_key(batch, row, settings)), batch.even()
            return Pending(estimate, draw=partial(mixture.draws, random=random, even=even))
        return Pending(estimate, *_target(batch, row, settings))

    return [pending(*each) for each in enumerate(laplace.keep(batch, settings))]


def conclude_by(
    draw: Callable[[Sequence[Target], Settings], list[Estimate]],
    kept: Sequence[Pending],
    settings: Settings,
) -> list[Estimate]:
    targets = {index: item.target for index, item in enumerate(kept) if item.target}
    estimates = [item.laplace for item in kept]
    drawn = draw(list(targets.values()), settings) if targets else []
    for index, found in zip(targets, drawn, strict=True):
        columns = (found.columns or {}) | {"surrogate_error": kept[index].surrogate_error}
        estimates[index] = found._replace(columns=columns)
    like = next((each for each in drawn if each.draws is not None), None)
    for index, item in enumerate(kept):
        if item.draw and like:
            shape = np.asarray(like.draws).shape
            estimates[index] = item.laplace._replace(
                draws=item.draw(shape[0] * shape[1]).reshape(shape),
                statistics={k: np.zeros_like(v) for k, v in (like.statistics or {}).items()},
            )
    return estimates


def _target(batch: Batch, row: int, settings: Settings) -> tuple[Target, float]:
    one, gaussian = batch.compute.row(batch.posterior, row), batch.gaussians[row]
    box, even = batch.limits(row), batch.even()
    mean, sigma = np.asarray(gaussian.mean), np.sqrt(np.diag(gaussian.covariance))
    interpolant = settings.surrogate and surrogate.build_surrogate(
        exact_density(batch.compute, one), even, mean, sigma, box, settings.surrogate_tolerance
    )
    if interpolant:
        density, error = interpolant.coefficients, interpolant.error
        box = np.array([interpolant.low, interpolant.high])
    else:
        density, error = unstack(one, 1)[0], np.nan
    scale = np.minimum(sigma, (box[1] - box[0]) / 3)
    centre = np.clip(mean, box[0] + scale / 2, box[1] - scale / 2)
    return Target(density, even, box[0], box[1], centre, scale, _key(batch, row, settings)), error


def _key(batch: Batch, row: int, settings: Settings) -> np.ndarray:
    """From the date, so that an exposure's draws do not depend on its companions."""
    label = abs(round(batch.metas[row].bjd * 1e6))
    return np.random.SeedSequence([settings.seed, label]).generate_state(2)


def _padded_alike(targets: Sequence[Target]) -> list[Target]:
    """With zeros added to the interpolants, since each shape is compiled on its own."""
    shapes = [np.asarray(target.density).shape for target in targets if not target.is_exact]

    def padded(density: np.ndarray) -> np.ndarray:
        largest = np.max([shape for shape in shapes if len(shape) == density.ndim], axis=0)
        return np.pad(density, [(0, extra) for extra in largest - density.shape])

    return [t if t.is_exact else t._replace(density=padded(np.asarray(t.density))) for t in targets]


def chunks(targets: Sequence[Target]) -> Iterator[tuple[list[int], Target]]:
    """Targets of one form stacked for `vmap`, with their indices. The last fills a short chunk."""
    targets = _padded_alike(targets)
    forms = defaultdict(list)
    for index, target in enumerate(targets):
        leaves, structure = jax.tree.flatten(target)
        forms[structure, tuple(map(np.shape, leaves))].append(index)
    for indices in forms.values():
        size = 1 if targets[indices[0]].is_exact else _CHUNK
        for start in range(0, len(indices), size):
            own = indices[start : start + size]
            padded = [targets[index] for index in own + own[-1:] * (size - len(own))]
            yield own, jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *padded)


def on_chunk(
    settings: Settings, kernel: Callable[..., Any], targets: Target, *others: Any, **options: Any
) -> Any:
    """`kernel`, which takes one target, on a chunk. One device serves, since targets are small."""
    compute = Compute(choose_devices(settings.device)[:1], len(targets.key), 1)
    return compute.call(kernel, targets, *others, **options)
