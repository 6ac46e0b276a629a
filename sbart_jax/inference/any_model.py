"""The posterior of any numpyro model as a function of one vector, its mode, and NUTS on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float
from numpyro import handlers
from numpyro.infer import NUTS, init_to_sample
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy
from scipy.optimize import minimize

from ..support.errors import InputError

_PRIOR_DRAWS, _CLIMBS = 512, 8


class Posterior(NamedTuple):
    """In unbounded coordinates that are 0 at the mode, and in which Laplace's widths are 1.

    Attributes:
        log_density: Of a point. It integrates to the model's evidence.
        sites: From a point to the model's sampled and deterministic sites.
        correlation: Of Laplace's approximation.
        gradients: How many the search for the mode took.
    """

    log_density: Callable[[Array], Array]
    sites: Callable[[Array], dict[str, Array]]
    correlation: Float[np.ndarray, "size size"]
    gradients: int


def standardise(model: Callable[[], Any], key: Any) -> Posterior:
    """Climb from the best of many draws of the prior, and keep the highest mode."""

    def draw(key: Any) -> dict[str, Array]:
        return initialize_model(key, model, init_strategy=init_to_sample, validate_grad=False)[0].z

    starts = jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(key, _PRIOR_DRAWS)))
    unravel = ravel_pytree({name: values[0] for name, values in starts.items()})[1]
    points = np.hstack([values.reshape(_PRIOR_DRAWS, -1) for values in jax.tree.leaves(starts)])

    @jax.jit
    def potential(point: Any) -> Array:
        with handlers.block():  # A guide's handlers must not see this model's sites.
            return potential_energy(model, (), {}, unravel(point))

    with_gradient = jax.jit(jax.value_and_grad(potential))
    heights = [float(with_gradient(point)[0]) for point in points]
    with np.errstate(all="ignore"):
        climbs = [
            minimize(lambda x: jax.device_get(with_gradient(x)), start, jac=True, method="BFGS")
            for start in points[np.argsort(heights)[:_CLIMBS]]
        ]
    mode = min(climbs, key=lambda maximise_in_box: np.nan_to_num(maximise_in_box.fun, nan=np.inf)).x
    hessian = np.asarray(jax.jit(jax.hessian(potential))(mode))
    if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() > 0):
        raise InputError(
            "the posterior has no smooth peak: try narrower priors or other parameters"
        )
    covariance = np.linalg.inv(hessian)
    scale = np.sqrt(np.diag(covariance))
    return Posterior(
        lambda z: np.log(scale).sum() - potential(mode + scale * z),
        lambda z: constrain_fn(model, (), {}, unravel(mode + scale * z), return_deterministic=True),
        covariance / np.outer(scale, scale),
        len(points) + sum(maximise_in_box.nfev for maximise_in_box in climbs) + len(mode),
    )


def run_chain(
    log_density: Callable[[Array], Array], start: Array, key: Any, warmup: int, draws: int
) -> tuple[Float[Array, "draws size"], Array, Array]:
    """One chain of NUTS: its draws, how many of them diverged, and the gradients taken in all."""
    kernel = NUTS(potential_fn=lambda z: -log_density(z), dense_mass=True, target_accept_prob=0.95)

    def step(state: Any, _: None) -> tuple[Any, tuple]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging, state.num_steps)

    first = kernel.init(key, warmup, start, (), {})
    _, (z, diverging, steps) = jax.lax.scan(step, first, length=warmup + draws)
    return z[warmup:], diverging[warmup:].sum(), steps.sum()
