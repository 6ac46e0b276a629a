"""The posterior of one exposure in the form that NUTS and VI work on."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt32

from ..core.arrays import (
    ByParameter,
    Scalar,
    Values,
)
from ..core.likelihood import Likelihood, log_likelihood
from ..model.posterior import prior_bounds
from ..support.settings import Settings, parameters
from . import surrogate
from .joint import Gaussian

_CHUNK = 12  # Interpolated exposures in one call, so that one compilation serves any number.
_BEND = 0.5  # in units of the coordinates


class Target(NamedTuple):
    """A posterior over a box, in coordinates that are unbounded and near 0 ± 1.

    The map to the box is linear but for a soft bend at each face, so it keeps the shape.

    Attributes:
        density: The `Likelihood` itself, or the coefficients of its interpolant.
        low: (parameters,) corner of the box.
        high: The opposite corner.
        centre: Where the coordinates are 0.
        scale: What one unit of each coordinate is.
        key: This exposure's own random stream.
    """

    density: Likelihood | Float[Values, "*degrees"]
    low: ByParameter
    high: ByParameter
    centre: ByParameter
    scale: ByParameter
    key: UInt32[Values, "2"]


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


def log_density(target: Target, z: ByParameter, names: tuple[str, ...]) -> Scalar:
    """The log-posterior of the coordinates, but for a constant."""
    point, (low, high) = constrain(target, z), _past_faces(target, z)
    if isinstance(target.density, Likelihood):
        value = exact_log_likelihood(target.density, point, names)
    else:
        value = surrogate.evaluate(target.density, target.low, target.high, point, names)
    return value + (jax.nn.log_sigmoid(low) + jax.nn.log_sigmoid(-high)).sum()


@partial(jax.jit, static_argnames="names")
def exact_log_likelihood(
    likelihood: Likelihood, point: ByParameter, names: tuple[str, ...]
) -> Scalar:
    return log_likelihood(likelihood, **dict(zip(names, point, strict=True)))


def make_target(
    likelihood: Likelihood, laplace: Gaussian, label: int, settings: Settings
) -> tuple[Target, float]:
    """The target, and its interpolant's error in nats (NaN if the exact likelihood is used)."""
    names = parameters(settings)
    box = np.transpose([prior_bounds(likelihood, name) for name in names])
    mean, sigma = np.asarray(laplace.mean), np.sqrt(np.diag(laplace.covariance))
    density: Likelihood | np.ndarray = likelihood
    error = np.nan
    if settings.surrogate:
        on_device = jax.device_put(likelihood)
        interpolant = surrogate.build_surrogate(
            lambda point: float(exact_log_likelihood(on_device, np.array(point), names)),
            names, mean, sigma, box, settings.surrogate_tolerance,
        )  # fmt: skip
        if interpolant:
            density, error = interpolant.coefficients, interpolant.error
            box = np.array([interpolant.low, interpolant.high])
    scale = np.minimum(sigma, (box[1] - box[0]) / 3)
    centre = np.clip(mean, box[0] + scale / 2, box[1] - scale / 2)
    key = np.random.SeedSequence([settings.seed, label]).generate_state(2)
    return Target(density, box[0], box[1], centre, scale, key), error


def _padded_alike(targets: Sequence[Target]) -> list[Target]:
    """With zeros added to the interpolants, since each shape is compiled on its own."""
    shapes = [t.density.shape for t in targets if not isinstance(t.density, Likelihood)]
    largest = np.max(shapes or [(0,)], axis=0)

    def padded(density: Any) -> Any:
        if isinstance(density, Likelihood):
            return density
        return np.pad(density, [(0, extra) for extra in largest - density.shape])

    return [target._replace(density=padded(target.density)) for target in targets]


def chunks(targets: Sequence[Target]) -> Iterator[tuple[list[int], Target]]:
    """Targets of one form stacked for `vmap`, with their indices. The last fills a short chunk."""
    targets = _padded_alike(targets)
    forms = defaultdict(list)
    for index, target in enumerate(targets):
        forms[tuple(map(np.shape, jax.tree.leaves(target)))].append(index)
    for indices in forms.values():
        size = 1 if isinstance(targets[indices[0]].density, Likelihood) else _CHUNK
        for start in range(0, len(indices), size):
            own = indices[start : start + size]
            padded = [targets[index] for index in own + own[-1:] * (size - len(own))]
            yield own, jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *padded)
