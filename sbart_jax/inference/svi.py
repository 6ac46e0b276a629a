"""The driver of stochastic variational inference (SVI), and the built-in guides.

The functions work under `jit` and `vmap`. The `vi` estimator uses them for batches of exposures,
and the comparisons of methods for any guide and any numpyro model.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_feasible
from numpyro.infer.util import log_density

NumpyroFunction = Callable[[], Any]  # a numpyro model or guide without arguments
SITE = "z"

_MAX_GRADIENT_NORM = 10.0
_MIN_BLOCKS = 4  # Before then, the ELBO can stall while the guide is still moving.
_ELBO_TOLERANCE = 1e-3  # nats between two blocks


class SviOptions(NamedTuple):
    """The settings of a fit.

    Attributes:
        optimiser: An optax or numpyro optimiser.
        steps: The number of steps in a block.
        particles: The number of draws over which each step averages the gradient.
        vectorise: Whether draws are evaluated all at once, which takes more memory.
        max_blocks: With more than one block, the fit stops once the ELBO has converged.
        test_particles: The number of draws with which the ELBO is tested after each block.
    """

    optimiser: Any
    steps: int
    particles: int
    vectorise: bool = True
    max_blocks: int = 1
    test_particles: int = 200


class SviFit(NamedTuple):
    """The outcome of `fit_guide`.

    Attributes:
        parameters: The fitted values of the guide's `numpyro.param` sites.
        elbo: The evidence lower bound at each step, in nats. It is NaN after an early stop.
        converged: Whether the fit stopped because the ELBO no longer changed.
    """

    parameters: dict[str, Any]
    elbo: Any
    converged: Any


def clipped_adam(rate: Any) -> Any:
    """Return Adam with clipped gradients, so that one draw far in a tail does no harm."""
    return optax.chain(optax.clip_by_global_norm(_MAX_GRADIENT_NORM), optax.adam(rate))


def fit_guide(
    model: NumpyroFunction, guide: NumpyroFunction, key: Any, options: SviOptions
) -> SviFit:
    """Fit a guide to a model by maximising the evidence lower bound (ELBO)."""
    loss = Trace_ELBO(options.particles, vectorize_particles=options.vectorise)
    svi = SVI(model, guide, options.optimiser, loss)
    fit_key, test_key = jax.random.split(key)

    def run_block(state: Any) -> tuple[Any, Array]:
        state, losses = jax.lax.scan(lambda s, _: svi.stable_update(s), state, length=options.steps)
        return state, -losses

    if options.max_blocks == 1:
        state, trace = run_block(svi.init(fit_key))
        return SviFit(svi.get_params(state), trace, converged=False)

    def advance(carry: tuple) -> tuple:
        blocks, _, previous, traces, state = carry
        state, trace = run_block(state)
        # The same draws test every block, so that a change of the ELBO is not their noise.
        _, log_weights = draw_guide(
            model, guide, svi.get_params(state), test_key, options.test_particles, options.vectorise
        )
        elbo = log_weights.mean()
        converged = (blocks + 1 >= _MIN_BLOCKS) & (jnp.abs(elbo - previous) <= _ELBO_TOLERANCE)
        return blocks + 1, converged, elbo, traces.at[blocks].set(trace), state

    def goes_on(carry: tuple) -> Array:
        blocks, converged, *_ = carry
        return (blocks < options.max_blocks) & ~converged

    empty = jnp.full((options.max_blocks, options.steps), jnp.nan)
    first = 0, jnp.asarray(False), -jnp.inf, empty, svi.init(fit_key)
    _, converged, _, traces, state = jax.lax.while_loop(goes_on, advance, first)
    return SviFit(svi.get_params(state), traces.ravel(), converged)


def draw_guide(
    model: NumpyroFunction,
    guide: NumpyroFunction,
    parameters: dict,
    key: Any,
    count: int,
    vectorise: bool = True,
) -> tuple[dict[str, Array], Array]:
    """Draw from a fitted guide.

    Returns:
        The (count, ...) draws of each site, and their (count,) log-weights ln(model / guide). The
        mean of the log-weights is the ELBO, and their upper tail gives the Pareto k.
    """
    if isinstance(guide, autoguide.AutoLaplaceApproximation):  # numpyro fits it as a point.
        guide = partial(numpyro.sample, SITE, guide.get_posterior(parameters))

    def draw(key: Array) -> tuple[dict[str, Array], Array]:
        log_guide, trace = log_density(handlers.seed(guide, key), (), {}, parameters)
        values = {name: site["value"] for name, site in trace.items() if is_latent(site)}
        return values, log_density(model, (), {}, parameters | values)[0] - log_guide

    keys = jax.random.split(key, count)
    return jax.vmap(draw)(keys) if vectorise else jax.lax.map(draw, keys)


def is_latent(site: dict) -> bool:
    """Return whether a site of a numpyro trace is a parameter of the posterior."""
    if site["type"] != "sample" or site["is_observed"]:
        return False
    return not site["infer"].get("is_auxiliary")


@dataclass(frozen=True, eq=False)
class DensityModel:
    """A numpyro model with the one site `z`, from the log-density of a vector near 0 ± 1."""

    log_density: Callable[[Array], Array]
    size: int

    def __call__(self) -> None:
        # The normal only tells a guide the scale. Its density is masked out.
        z: Any = numpyro.sample(SITE, dist.Normal().expand([self.size]).to_event(1).mask(False))
        numpyro.factor("density", self.log_density(z))


@dataclass(frozen=True, eq=False)
class SinhArcsinhGuide:
    """A full-rank Gaussian guide, with any number of layers that skew it and set its tails."""

    model: DensityModel
    layers: int

    def __call__(self) -> None:
        size = self.model.size
        shapes = {
            "location": size,
            "log_scale": size,
            "mixing": (size, size),
            "layers": (self.layers, 3, size),
        }
        parameters = {name: numpyro.param(name, jnp.zeros(shape)) for name, shape in shapes.items()}
        normal = dist.Normal().expand([size]).to_event(1)
        noise = numpyro.sample("noise", normal, infer={"is_auxiliary": True})
        z, log_determinant = self.transform(parameters, noise)
        numpyro.sample(SITE, dist.Delta(z, log_density=-log_determinant, event_dim=1))

    @staticmethod
    def transform(parameters: dict[str, Any], noise: Any) -> tuple[Array, Array]:
        """Return the point to which standard normal noise maps, and the map's log-determinant."""
        x, log_determinant = noise, parameters["log_scale"].sum()
        for skew, log_tail, offset in parameters["layers"]:
            inner = jnp.exp(log_tail) * jnp.arcsinh(x + offset) + skew
            log_slope = log_tail + jnp.log(jnp.cosh(inner)) - jnp.log1p((x + offset) ** 2) / 2
            log_determinant += log_slope.sum()
            x = jnp.sinh(inner) - jnp.sinh(jnp.exp(log_tail) * jnp.arcsinh(offset) + skew)
        factor = jnp.tril(parameters["mixing"], -1) + jnp.diag(jnp.exp(parameters["log_scale"]))
        return parameters["location"] + factor @ x, log_determinant


def _flow_guide(model: DensityModel) -> Any:
    if model.size == 1:  # An inverse autoregressive flow needs a second dimension.
        return autoguide.AutoBNAFNormal(model)
    return autoguide.AutoIAFNormal(model, num_flows=2, hidden_dims=[32])


# Each of these makes a guide from a `DensityModel`.
GUIDES: dict[str, Callable[[DensityModel], Any]] = {
    "mean-field": partial(
        autoguide.AutoDiagonalNormal, init_loc_fn=init_to_feasible, init_scale=0.5
    ),
    "full-rank": partial(SinhArcsinhGuide, layers=0),
    "skewed": partial(SinhArcsinhGuide, layers=2),
    "flow": _flow_guide,
}
