"""Fitting any of numpyro's autoguides to a density whose coordinates are near 0 ± 1."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array
from jaxtyping import Float
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO, util
from numpyro.infer.autoguide import AutoGuide, AutoLaplaceApproximation

STEPS, PARTICLES = 2000, 16
_FIRST_RATE = 0.02


def is_autoguide(method: Any) -> bool:
    """Whether it is an autoguide class, or one with some of its arguments given by `partial`."""
    made = method.func if isinstance(method, partial) else method
    return isinstance(made, type) and issubclass(made, AutoGuide)


def fit_autoguide(
    make_guide: Callable[..., Any],
    log_density: Callable[[Array], Array],
    size: int,
    key: Any,
    draws: int,
    *,
    steps: int = STEPS,
    vectorise: bool = True,
) -> tuple[Float[Array, "draws size"], Float[Array, " draws"]]:
    """Draws of the fitted guide, and its log-density at them. Call it under `jit`."""

    def model() -> None:
        z: Any = numpyro.sample("z", dist.Normal().expand([size]).to_event(1).mask(False))
        numpyro.factor("density", log_density(z))

    guide, (fit_key, draw_key) = make_guide(model), jax.random.split(key)
    rate = optax.cosine_decay_schedule(_FIRST_RATE, steps, 1e-3)
    optimiser = optax.chain(optax.clip_by_global_norm(10.0), optax.adam(rate))
    svi = SVI(model, guide, optimiser, Trace_ELBO(PARTICLES, vectorize_particles=vectorise))
    first = svi.init(fit_key)
    state, _ = jax.lax.scan(lambda state, _: svi.stable_update(state), first, length=steps)
    parameters = svi.get_params(state)
    if isinstance(guide, AutoLaplaceApproximation):  # It is fitted as a point.
        posterior = guide.get_posterior(parameters)
        z = posterior.sample(draw_key, (draws,))
        return z, posterior.log_prob(z)

    def draw(key: Array) -> tuple[Array, Array]:
        log_guide, trace = util.log_density(handlers.seed(guide, key), (), {}, parameters)
        return trace["z"]["value"], jnp.asarray(log_guide)

    return jax.vmap(draw)(jax.random.split(draw_key, draws))
