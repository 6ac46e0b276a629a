"""The `vi` estimator: variational inference, vectorised over exposures."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..support.settings import Settings
from .convergence import check_guide
from .estimate import Estimate, from_draws
from .svi import GUIDES, DensityModel, SviFit, SviOptions, clipped_adam, draw_guide, fit_guide
from .target import SamplingTask, Target, complete_tasks, map_targets
from .target import keep as keep

DRAWS = 16_000
GUIDE_NAMES = {"gaussian": "full-rank", "skewed": "skewed"}  # by the value of --guide
_BLOCK, _MAX_BLOCKS = 150, 20


def conclude(tasks: Sequence[SamplingTask], settings: Settings) -> list[Estimate]:
    """Fit a guide to each exposure's posterior."""
    return complete_tasks(_fit_all, tasks, settings)


def default_options(is_exact: bool) -> SviOptions:
    """Return the estimator's settings. The exact posterior is costly, so it gets fewer draws."""
    return SviOptions(
        optimiser=clipped_adam(optax.exponential_decay(0.03, _BLOCK, 0.6)),
        steps=_BLOCK,
        particles=8 if is_exact else 128,
        vectorise=not is_exact,
        max_blocks=_MAX_BLOCKS,
        test_particles=200 if is_exact else 2000,
    )


def fit_target(target: Target, *, guide: str) -> tuple[SviFit, Any, Any]:
    """Fit the guide of `--guide`. Return the fit, its draws, and log-weights to test it with."""
    model, options = DensityModel(target.log_density, target.size), default_options(target.is_exact)
    program = GUIDES[GUIDE_NAMES[guide]](model)
    fit_key, test_key, draw_key = jax.random.split(target.key, 3)
    fit = fit_guide(model, program, fit_key, options)
    _, log_weights = draw_guide(
        model, program, fit.parameters, test_key, options.test_particles, options.vectorise
    )
    # Antithetic pairs remove most of the sampling noise from the mean.
    noise = jax.random.normal(draw_key, (DRAWS // 2, target.size))
    z, _ = jax.vmap(partial(program.transform, fit.parameters))(jnp.concatenate([noise, -noise]))
    return fit, target.constrain(z), log_weights


def summarise_fit(fit: SviFit, draws: np.ndarray, log_weights: np.ndarray) -> Estimate:
    """Return the estimate from what `fit_target` gave."""
    k, flags = check_guide(log_weights)
    if not fit.converged:
        flags = ("elbo_not_settled", *flags)
    return from_draws(draws[None], flags=flags, columns={"pareto_k": k})


def _fit_all(targets: Sequence[Target], settings: Settings) -> list[Estimate]:
    outcomes = map_targets(fit_target, targets, settings, guide=settings.guide)
    return [summarise_fit(*outcome) for outcome in outcomes]
