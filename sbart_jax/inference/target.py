"""The posterior of one exposure, in the form that NUTS and variational inference work on."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt32

from ..core.arrays import ByParameter, Scalar, Values
from ..support.compute import Compute, choose_compute, unstack
from ..support.devices import choose_devices
from ..support.settings import Settings
from . import laplace, map_fit, surrogate
from .estimate import Batch, Estimate
from .lockstep import Search, run_searches
from .map_fit import Posterior
from .surrogate import Surrogate

# Interpolants are tiny, so one device takes this many at once. One compilation serves any number.
_INTERPOLANTS_PER_CALL = 12
_BEND = 0.5  # The width of the bend at each face of the box, in standard deviations.


class Target(NamedTuple):
    """A posterior over a box, in coordinates z that are unbounded and near 0 ± 1.

    The map from z to the box is linear, except for a soft bend at each face. It therefore keeps
    the posterior's shape.

    Attributes:
        density: The exact `Posterior`, or the coefficients of its interpolant.
        even: Whether the density depends only on the square of each parameter.
        low: The lower corner of the box.
        high: The upper corner.
        centre: The parameters at z = 0.
        scale: The change of each parameter for a unit of z.
        key: The exposure's own random key.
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

    @property
    def size(self) -> int:
        return len(self.centre)

    def constrain(self, z: Float[Values, "*draws size"]) -> Float[Values, "*draws size"]:
        """Return the parameters at z, in their own units."""
        low, high = self._above_faces(z)
        return self.low + _BEND * self.scale * (jax.nn.softplus(low) - jax.nn.softplus(high))

    def log_density(self, z: ByParameter) -> Scalar:
        """Return the log-posterior of z, up to a constant."""
        point, (low, high) = self.constrain(z), self._above_faces(z)
        if isinstance(self.density, Posterior):
            value = map_fit.log_density(self.density, point)
        else:
            value = surrogate.evaluate(self.density, self.low, self.high, point, self.even)
        return value + (jax.nn.log_sigmoid(low) + jax.nn.log_sigmoid(-high)).sum()

    def _above_faces(self, z: Values) -> tuple[Values, Values]:
        """Return how far z lies above the lower and the upper face, in widths of the bend."""
        low, high = ((self.centre - face) / self.scale for face in (self.low, self.high))
        return (z + low) / _BEND, (z + high) / _BEND


class SamplingTask(NamedTuple):
    """What a sampler keeps of one exposure. Nothing in it is on a device.

    Attributes:
        laplace: Laplace's estimate or, for a contaminated exposure, that of the quadrature.
        target: The posterior to sample. It is None if the MAP fit failed or `draw` is given.
        surrogate_error: The interpolant's error in nats, or NaN if the exact posterior is used.
        draw: For a contaminated exposure, a function that gives draws from its quadrature.
    """

    laplace: Estimate
    target: Target | None = None
    surrogate_error: float = np.nan
    draw: Callable[[int], np.ndarray] | None = None


def keep(batch: Batch, settings: Settings) -> list[SamplingTask]:
    """Prepare each exposure of a batch for a sampler."""
    estimates = laplace.keep(batch, settings)
    searches: list[Search[Surrogate | None] | None] = [None] * len(estimates)
    for row, estimate in enumerate(estimates):
        if settings.surrogate and not estimate.flags and batch.mixture(row) is None:
            searches[row] = surrogate.build_surrogate(
                mean=np.asarray(estimate.mean),
                sigma=estimate.sigma,
                limits=batch.limits(row),
                even=batch.even(),
                tolerance=settings.surrogate_tolerance,
            )
    interpolants = run_searches(batch.compute, map_fit.log_density, batch.posterior, searches)
    return [
        _task(batch, row, estimate, interpolants[row], settings.seed)
        for row, estimate in enumerate(estimates)
    ]


def _task(
    batch: Batch, row: int, estimate: Estimate, interpolant: Surrogate | None, seed: int
) -> SamplingTask:
    if estimate.flags:
        return SamplingTask(estimate)
    # The key comes from the date, so that an exposure's draws do not depend on the others.
    date = abs(round(batch.metas[row].bjd * 1e6))
    key = np.random.SeedSequence([seed, date]).generate_state(2)
    if mixture := batch.mixture(row):
        draw = partial(mixture.draws, random=np.random.default_rng(key), even=batch.even())
        return SamplingTask(estimate, draw=draw)
    if interpolant is None:
        density, error = unstack(batch.compute.row(batch.posterior, row), 1)[0], np.nan
        low, high = batch.limits(row)
    else:
        density, low, high, error = interpolant
    scale = np.minimum(estimate.sigma, (high - low) / 3)
    centre = np.clip(estimate.mean, low + scale / 2, high - scale / 2)
    target = Target(density, batch.even(), low=low, high=high, centre=centre, scale=scale, key=key)
    return SamplingTask(estimate, target, error)


def complete_tasks(
    sampler: Callable[[Sequence[Target], Settings], list[Estimate]],
    tasks: Sequence[SamplingTask],
    settings: Settings,
) -> list[Estimate]:
    """Run the sampler on every target, and draw as many values from each quadrature."""
    targets = {index: task.target for index, task in enumerate(tasks) if task.target is not None}
    sampled = sampler(list(targets.values()), settings) if targets else []
    estimates = [task.laplace for task in tasks]
    for index, estimate in zip(targets, sampled, strict=True):
        columns = (estimate.columns or {}) | {"surrogate_error": tasks[index].surrogate_error}
        estimates[index] = estimate._replace(columns=columns)

    chains, length, statistics = 1, settings.target_ess, {}
    for estimate in sampled:
        if estimate.draws is not None:
            (chains, length, _), statistics = estimate.draws.shape, estimate.statistics or {}
    for index, task in enumerate(tasks):
        if task.draw is not None:
            estimates[index] = task.laplace._replace(
                draws=task.draw(chains * length).reshape(chains, length, -1),
                # The sampler did not run on this exposure, so its statistics are missing.
                statistics={name: np.full((chains, length), np.nan) for name in statistics},
            )
    return estimates


def map_targets(
    kernel: Callable[..., Any],
    targets: Sequence[Target],
    settings: Settings,
    *others: Sequence[Any],
    **options: Any,
) -> list[Any]:
    """Apply `kernel(target, *others, **options)` to each target, and return the outcomes.

    Each of `others` has an item for each target. Only one batch is on the devices at a time.
    """
    targets = _padded_alike(targets)
    groups = defaultdict(list)
    for index, target in enumerate(targets):
        leaves, structure = jax.tree.flatten(target)
        groups[structure, tuple(np.shape(leaf) for leaf in leaves)].append(index)
    outcomes: dict[int, Any] = {}
    for group in groups.values():
        compute = _compute_for(targets[group[0]], len(group), settings)
        for start in range(0, len(group), compute.batch):
            indices = group[start : start + compute.batch]
            arguments = [(targets[i], *(items[i] for items in others)) for i in indices]
            found = compute.call(kernel, *compute.stack(arguments), **options)
            outcomes.update(zip(indices, unstack(found, len(indices)), strict=True))
    return [outcomes[index] for index in range(len(targets))]


def _compute_for(target: Target, count: int, settings: Settings) -> Compute:
    if not isinstance(target.density, Posterior):
        return Compute(choose_devices(settings.device)[:1], _INTERPOLANTS_PER_CALL, 1)
    compute = choose_compute(settings, target.density.likelihood.orders.flux.size)
    # A few exposures would leave most of a batch as padding, which is costly to sample.
    return compute if 2 * count > compute.batch else compute.single()


def _padded_alike(targets: Sequence[Target]) -> list[Target]:
    """Pad the interpolants with zeros to one shape, because each shape is compiled separately."""
    shapes = [np.asarray(target.density).shape for target in targets if not target.is_exact]
    padded = []
    for target in targets:
        if not target.is_exact:
            coefficients = np.asarray(target.density)
            largest = np.max([shape for shape in shapes if len(shape) == target.size], axis=0)
            widths = [(0, extra) for extra in largest - coefficients.shape]
            target = target._replace(density=np.pad(coefficients, widths))
        padded.append(target)
    return padded
