"""The posterior of any numpyro model, as a function of one vector that is near 0 ± 1.

Samplers and guides work without tuning in these coordinates, whatever the model's units are.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to
from numpyro.infer import init_to_sample
from numpyro.infer.util import constrain_fn, potential_energy
from numpyro.primitives import Messenger
from scipy.linalg import block_diag
from scipy.optimize import minimize

from ..support.errors import InputError
from ..support.options import suggestion
from ..support.wording import listing

# The MAP is sought from the best few of many draws of the prior. A given start needs fewer.
_PRIOR_DRAWS, _MAP_FITS = 512, 8
_PRIOR_DRAWS_WITH_START = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class BoundModel:
    """A numpyro model with its arguments, as a pytree whose leaves are the arguments' arrays.

    Passed to a jitted function, the arrays stay on their devices and are not compiled in.
    """

    arrays: list
    rebuild: Callable[[list], tuple] = field(metadata={"static": True})

    def __call__(self) -> Any:
        function, *arguments = self.rebuild(self.arrays)
        return function(*arguments)


def bind(model: Callable[..., Any], *arguments: Any) -> BoundModel:
    """Attach arguments to a model, which may be a pytree too. Only their arrays are traced."""
    leaves, structure = jax.tree.flatten((model, *arguments))
    places = [k for k, leaf in enumerate(leaves) if _is_numeric_array(leaf)]

    def rebuild(arrays: list) -> tuple:
        replaced = dict(zip(places, arrays, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(k, x) for k, x in enumerate(leaves)])

    return BoundModel([jnp.asarray(leaves[k]) for k in places], rebuild)


def with_priors(model: BoundModel, priors: Mapping[str, Any]) -> BoundModel:
    """Return the model with these distributions in place of the priors of some of its sites."""
    check_priors(priors, [name for name, kind in site_types(model).items() if kind == "sample"])
    return bind(lambda inner: _ReplacePriors(inner, priors)(), model)


class _ReplacePriors(Messenger):
    def __init__(self, model: BoundModel, priors: Mapping[str, Any]) -> None:
        super().__init__(model)
        self.priors = priors

    def process_message(self, site: dict) -> None:
        if site["type"] != "sample" or site["name"] not in self.priors:
            return
        prior, old = self.priors[site["name"]], site["fn"]
        if not prior.event_shape:  # One number's prior applies to each element of the site.
            prior = prior.expand(old.shape()).to_event(old.event_dim)
        site["fn"] = prior


def check_priors(priors: Any, names: Sequence[str]) -> None:
    """Refuse a prior that is not a numpyro distribution for one of these parameters."""
    if not isinstance(priors, Mapping):
        raise InputError("priors must be a dictionary of numpyro distributions, by parameter name.")
    for name, prior in priors.items():
        if name not in names:
            raise InputError(
                f"priors: there is no parameter {name!r}. The parameters are {listing(names)}."
            )
        if not isinstance(prior, Distribution):
            raise InputError(
                f"priors: the prior of {name!r} must be a numpyro distribution, not {prior!r}."
            )


def _is_numeric_array(leaf: Any) -> bool:
    return isinstance(leaf, Array) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class StandardisedModel:
    """A posterior in unbounded coordinates z, which are 0 at the start and have widths of about 1.

    Attributes:
        model: The model and its arguments.
        centre: The (size,) start, in numpyro's unconstrained coordinates.
        scale: The (size,) widths in those coordinates.
        correlation: The (size, size) correlation of z in Laplace's approximation.
        unravel: A function from a vector of unconstrained coordinates to those of each site.
        gradients: The number of gradients that the MAP fit and its Hessian took.
    """

    model: BoundModel
    centre: Any
    scale: Any
    correlation: Any
    unravel: Callable[[Array], dict[str, Array]] = field(metadata={"static": True})
    gradients: int = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return len(self.centre)

    def log_density(self, z: Array) -> Array:
        """Return the log-density of z. Its integral is the model's marginal likelihood."""
        unconstrained = self.unravel(self.centre + self.scale * z)
        return jnp.log(self.scale).sum() - _potential(self.model, unconstrained)

    def sites(self, z: Array) -> dict[str, Array]:
        """Return the values of the model's sampled and deterministic sites at z."""
        unconstrained = self.unravel(self.centre + self.scale * z)
        return constrain_fn(self.model, (), {}, unconstrained, return_deterministic=True)


def site_types(model: BoundModel) -> dict[str, str]:
    """Return `sample` or `deterministic` for each site of the model that is not observed."""
    types = {}

    def note_sites(model: BoundModel) -> None:
        for name, site in _trace_from_prior(model, jax.random.key(0), {}).items():
            if site["type"] in ("sample", "deterministic") and not site.get("is_observed"):
                types[name] = site["type"]

    jax.eval_shape(note_sites, model)
    return types


def standardise(
    model: BoundModel,
    key: Any,
    start: Mapping[str, Any] | None = None,
    inverse_mass_matrix: Any = None,
) -> StandardisedModel:
    """Centre and scale a model's coordinates. See `run_nuts` for the last two arguments.

    Without an inverse mass matrix, the centre is the MAP and the scales come from its Hessian.
    """
    start = dict(start or {})
    names = _ordered_sites(model, start, inverse_mass_matrix)
    count = _PRIOR_DRAWS
    if start:
        count = 1 if len(start) == len(names) else _PRIOR_DRAWS_WITH_START
    points, unravel = _starting_points(model, jax.random.split(key, count), start, names)
    if inverse_mass_matrix is None:
        centre, covariance, gradients = _laplace(model, unravel, points, has_start=bool(start))
    else:
        centre, gradients = points[0], 0
        covariance = _checked_matrix(inverse_mass_matrix, len(centre))
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    return StandardisedModel(model, centre, scale, correlation, unravel, gradients)


def _potential(model: BoundModel, unconstrained: dict[str, Array]) -> Array:
    with handlers.block():  # A guide's handlers must not see this model's sites.
        return potential_energy(model, (), {}, unconstrained)


def _trace_from_prior(model: BoundModel, key: Any, values: Mapping[str, Any]) -> dict[str, dict]:
    """Run the model with these values, and with the other sites drawn from their priors."""

    def value_of(site: dict) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["name"] not in values:
            return init_to_sample(site)
        value, shape = jnp.asarray(values[site["name"]], float), site["fn"].shape()
        if value.shape not in ((), shape):
            raise InputError(
                f"The start of {site['name']!r} has the shape {value.shape}, but the site has "
                f"the shape {shape}."
            )
        return jnp.broadcast_to(value, shape)

    substituted = handlers.substitute(handlers.seed(model, key), substitute_fn=value_of)
    return handlers.trace(substituted).get_trace()


def _ordered_sites(model: BoundModel, start: Mapping[str, Any], matrix: Any) -> list[str]:
    """Return the sampled sites in the order of the matrix's rows."""
    sampled = [name for name, kind in site_types(model).items() if kind == "sample"]
    if not sampled:
        raise InputError("The model has no parameter. Declare one with numpyro.sample.")
    for name in start:
        if name not in sampled:
            raise InputError(
                f"A start is given for {name!r}, but the model samples no such site"
                + suggestion(name, sampled)
            )
    missing = [name for name in sampled if name not in start]
    if matrix is not None and missing:
        raise InputError(
            f"An inverse mass matrix needs a start for every site. Add {', '.join(missing)} to "
            "`start`, or leave the matrix out."
        )
    if not isinstance(matrix, Mapping):
        return [*start, *missing]
    names = [name for block in matrix for name in block]
    if sorted(names) != sorted(sampled):
        raise InputError(
            f"The blocks of the inverse mass matrix name the sites {names}. They must name each "
            f"of {sampled} once."
        )
    return names


def _starting_points(
    model: BoundModel, keys: Array, start: Mapping[str, Any], names: Sequence[str]
) -> tuple[np.ndarray, Callable[[Array], dict[str, Array]]]:
    """Return an unconstrained point for each key, and the function that splits one into sites."""

    def draw(model: BoundModel, key: Array) -> list[Array]:
        trace = _trace_from_prior(model, key, start)
        return [biject_to(trace[name]["fn"].support).inv(trace[name]["value"]) for name in names]

    @jax.jit
    def draw_all(model: BoundModel, keys: Array) -> list[Array]:
        return jax.lax.map(lambda key: draw(model, key), keys)

    drawn = jax.device_get(draw_all(model, keys))
    for name, values in zip(names, drawn, strict=True):
        if name in start and not np.isfinite(values).all(axis=tuple(range(1, values.ndim))).any():
            raise InputError(f"The start of {name!r} is not inside the support of its prior.")
    split = ravel_pytree([values[0] for values in drawn])[1]
    points = np.hstack([values.reshape(len(keys), -1) for values in drawn])
    return points, lambda point: dict(zip(names, split(point), strict=True))


def _laplace(
    model: BoundModel, unravel: Callable, points: np.ndarray, has_start: bool
) -> tuple[np.ndarray, np.ndarray, int]:
    """Fit the MAP from the best points. Return it, its covariance, and the gradients taken."""

    def potential(point: Array, model: BoundModel) -> Array:
        return _potential(model, unravel(point))

    with_gradient = jax.jit(jax.value_and_grad(potential))

    @jax.jit
    def hessian_row(point: Array, direction: Array, model: BoundModel) -> Array:
        return jax.jvp(lambda x: with_gradient(x, model)[1], (point,), (direction,))[1]

    def objective(point: np.ndarray) -> tuple:
        return jax.device_get(with_gradient(point, model))

    def hessian_at(point: np.ndarray) -> np.ndarray:
        # One row at a time, so that a large model needs no more memory than for two gradients.
        return np.array([hessian_row(point, direction, model) for direction in np.eye(len(point))])

    best_first = np.argsort([objective(point)[0] for point in points])
    starts = points[best_first[: 1 if has_start else _MAP_FITS]]
    with np.errstate(all="ignore"):
        minima = [minimize(objective, x, jac=True, method="BFGS") for x in starts]
    centre = min(minima, key=lambda minimum: np.nan_to_num(minimum.fun, nan=np.inf)).x
    hessian = hessian_at(centre)
    gradients = len(points) + sum(minimum.nfev for minimum in minima) + len(centre)
    if has_start and not _is_positive_definite(hessian):
        # A hierarchical model can have no peak, since its density grows without limit as a scale
        # shrinks. The curvature along each axis at the start then sets the first widths.
        centre, gradients = starts[0], gradients + len(centre)
        hessian = np.diag(np.abs(np.diag(hessian_at(centre))))
    if not _is_positive_definite(hessian):
        raise InputError(
            "The MAP fit found no smooth peak of the posterior. Narrow the priors, and remove "
            "parameters that the data do not constrain. Write a hierarchical model in its "
            "non-centred form, or give run_nuts a `start` where the posterior has its mass."
        )
    return centre, np.linalg.inv(hessian), gradients


def _checked_matrix(given: Any, size: int) -> np.ndarray:
    """Return a dense matrix from a matrix, a diagonal, or numpyro's dictionary of blocks."""
    blocks = given.values() if isinstance(given, Mapping) else [given]
    arrays = [np.asarray(block, float) for block in blocks]
    matrix = block_diag(*(np.diag(block) if block.ndim == 1 else block for block in arrays))
    if matrix.shape != (size, size):
        raise InputError(
            f"The inverse mass matrix has the shape {matrix.shape}, but the model has {size} "
            "unconstrained coordinates."
        )
    if not _is_positive_definite(matrix):
        raise InputError("The inverse mass matrix must be symmetric and positive definite.")
    return matrix


def _is_positive_definite(matrix: np.ndarray) -> bool:
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        return False
    # Scaling to a unit diagonal keeps the test independent of the parameters' units.
    scaled = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    return bool(np.allclose(scaled, scaled.T, atol=1e-3) and np.linalg.eigvalsh(scaled).min() > 0)
