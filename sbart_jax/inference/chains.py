"""The NUTS driver: one chain of numpyro's sampler on any log-density, as pure functions.

The functions work under `jit` and `vmap`. The `nuts` estimator uses them for batches of exposures,
and `run_nuts` for any numpyro model. Both first scale the coordinates to about 0 ± 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jaxtyping import Float

LogDensity = Callable[[Array], Array]

# numpyro's schedule takes this many steps. With fewer, it learns a mass matrix from too few draws.
FULL_WARMUP = 150


class ChainState(NamedTuple):
    """A chain between two calls, as plain arrays, so that a kernel's trace can be stored.

    Attributes:
        z: Its (size,) position.
        arrays: The leaves of numpyro's state.
    """

    z: Any
    arrays: list


class NutsOptions(NamedTuple):
    """The settings of a chain.

    Attributes:
        warmup: The number of first steps, during which the sampler adapts.
        target_accept: The acceptance rate for which the step size is adapted.
        max_tree_depth: A step takes fewer than 2 to this power of gradients.
        adapt_mass_matrix: Whether a dense mass matrix is learnt. Otherwise it is the identity.
    """

    warmup: int
    target_accept: float = 0.9
    max_tree_depth: int = 10
    adapt_mass_matrix: bool = True


def start_chain(
    log_density: LogDensity, start: Float[Array, " size"], key: Any, options: NutsOptions
) -> ChainState:
    """Return the state of a new chain."""
    _, state = _kernel_and_state(log_density, start, key, options)
    return ChainState(state.z, jax.tree.leaves(state))


def advance_chain(
    log_density: LogDensity, state: ChainState, steps: int, options: NutsOptions
) -> tuple[ChainState, dict[str, Array]]:
    """Take some steps, and return the new state and a record of each step.

    The record has the (steps, size) positions `z`, and the sampler's statistics under ArviZ's
    names. The first `options.warmup` steps of a chain are not draws from the posterior.
    """
    # Only the structure of this example is used, so the compiler discards its computation.
    kernel, example = _kernel_and_state(log_density, state.z, jax.random.key(0), options)
    first = jax.tree.unflatten(jax.tree.structure(example), state.arrays)
    last, record = _scan(kernel, first, steps)
    return ChainState(last.z, jax.tree.leaves(last)), record


def run_chain(
    log_density: LogDensity,
    start: Float[Array, " size"],
    key: Any,
    options: NutsOptions,
    draws: int,
) -> dict[str, Array]:
    """Warm up a chain and draw from it.

    Returns:
        The record of the draws as in `advance_chain`, and the total number of `gradients`.
    """
    kernel, first = _kernel_and_state(log_density, start, key, options)
    _, record = _scan(kernel, first, options.warmup + draws)
    kept = {name: values[options.warmup :] for name, values in record.items()}
    return kept | {"gradients": record["n_steps"].sum()}


def _kernel_and_state(
    log_density: LogDensity, start: Array, key: Any, options: NutsOptions
) -> tuple[Any, Any]:
    from numpyro.infer import NUTS  # A stored trace spares this import.

    kernel = NUTS(
        potential_fn=lambda z: -log_density(z),
        dense_mass=options.adapt_mass_matrix and len(start) > 1,
        adapt_mass_matrix=options.adapt_mass_matrix,
        target_accept_prob=options.target_accept,
        max_tree_depth=options.max_tree_depth,
    )
    return kernel, kernel.init(key, options.warmup, start, (), {})


def _scan(kernel: Any, first: Any, steps: int) -> tuple[Any, dict[str, Array]]:
    def step(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        return state, {
            "z": state.z,
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "acceptance_rate": state.accept_prob,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }

    return jax.lax.scan(step, first, length=steps)
