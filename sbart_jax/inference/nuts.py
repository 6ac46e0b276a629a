"""The `nuts` estimator: the No-U-Turn Sampler, vectorised over chains and exposures."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from ..support.settings import Settings
from .chains import ChainState, NutsOptions, advance_chain, start_chain
from .convergence import nuts_flags, worst_convergence
from .estimate import Estimate, from_draws
from .target import SamplingTask, Target, complete_tasks, map_targets
from .target import keep as keep

# The chains advance in blocks of this many steps. The first block is the warm-up.
_SHORTEST_BLOCK, _LONGEST_BLOCK = 100, 500
_MAX_TREE_DEPTH = 7  # A posterior that is near 0 ± 1 needs no longer trajectories.
_MAX_GROWTH = 4  # The largest factor by which the chains are lengthened between two checks.


def conclude(tasks: Sequence[SamplingTask], settings: Settings) -> list[Estimate]:
    """Sample each exposure's posterior."""
    return complete_tasks(_sample, tasks, settings)


def _sample(targets: Sequence[Target], settings: Settings) -> list[Estimate]:
    """Draw blocks until every exposure has converged, or `max_samples` is reached."""
    block = int(np.clip(settings.target_ess // settings.chains, _SHORTEST_BLOCK, _LONGEST_BLOCK))
    options = NutsOptions(warmup=block, max_tree_depth=_MAX_TREE_DEPTH)
    states = map_targets(_start_chains, targets, settings, chains=settings.chains, options=options)

    def advance() -> list[dict]:
        outcomes = map_targets(_advance_chains, targets, settings, states, options=options)
        states[:] = [state for state, _ in outcomes]
        return [record for _, record in outcomes]

    advance()
    blocks: list[list[dict]] = []
    wanted = math.ceil(settings.target_ess / settings.chains)
    while True:
        while len(blocks) * block < min(wanted, settings.max_samples):
            blocks.append(advance())
        estimates = [_summarise(records, settings) for records in zip(*blocks, strict=True)]
        length = len(blocks) * block
        flags = {flag for estimate in estimates for flag in estimate.flags}
        if length >= settings.max_samples or not flags & {"low_ess", "high_r_hat"}:
            return estimates
        least = np.nanmin([settings.target_ess, *((e.columns or {})["ess"] for e in estimates)])
        wanted = int(length * min(1.05 * settings.target_ess / least, _MAX_GROWTH)) + 1


def _start_chains(target: Target, *, chains: int, options: NutsOptions) -> ChainState:
    def start(key: Array) -> ChainState:
        start_key, chain_key = jax.random.split(key)
        z = jax.random.normal(start_key, (target.size,))
        return start_chain(target.log_density, z, chain_key, options)

    return jax.vmap(start)(jax.random.split(target.key, chains))


def _advance_chains(
    target: Target, states: ChainState, *, options: NutsOptions
) -> tuple[ChainState, dict]:
    """Take one block of steps, and record the draws and the sampler's statistics."""

    def advance(state: ChainState) -> tuple[ChainState, dict]:
        return advance_chain(target.log_density, state, options.warmup, options)

    states, record = jax.vmap(advance)(states)
    record["draws"] = target.constrain(record.pop("z"))
    return states, record


def _summarise(records: Sequence[dict], settings: Settings) -> Estimate:
    statistics = {}
    for name in records[0]:
        joined = np.concatenate([record[name] for record in records], axis=1)
        statistics[name] = joined[:, : settings.max_samples]
    draws = statistics.pop("draws")
    r_hat, ess = worst_convergence(draws)
    divergences = int(statistics["diverging"].sum())
    return from_draws(
        draws,
        flags=nuts_flags(r_hat, ess, divergences, settings.target_ess),
        columns={"r_hat": r_hat, "ess": ess, "divergences": divergences},
        statistics=statistics,
    )
