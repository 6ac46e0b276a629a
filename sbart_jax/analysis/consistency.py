"""A check of an exposure's RV error against redrawn noise (Silva et al. 2022, section 5.2.4)."""

import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Values
from ..core.likelihood import Likelihood
from ..inference.estimate import Batch
from ..inference.map_fit import fit_velocity
from ..pipeline.inputs import read_inputs
from ..pipeline.plan import Plan
from ..pipeline.run import reduce_eras
from ..spectra.discovery.catalog import Input
from ..support.compute import Compute, unstack
from ..support.errors import InputError
from ..support.findings import rejections
from ..support.settings import Settings, resolve_settings
from ..support.wording import plural


class SelfConsistency(NamedTuple):
    """The result of `self_consistency`. Velocities are in m/s.

    Attributes:
        rv: The velocity of each noise draw.
        scatter: Their standard deviation.
        sigma: The error of the exposure itself.
        ratio: `scatter / sigma`, which is 1 if the error describes the noise.
    """

    rv: np.ndarray
    scatter: float
    sigma: float
    ratio: float


def self_consistency(
    paths: Input | Iterable[Input],
    *,
    exposure: int = 0,
    draws: int = 400,
    settings: Settings | str | os.PathLike[str] | None = None,
    **options: Any,
) -> SelfConsistency:
    """Redraw one exposure's pixels from their errors, and measure the velocity of each draw.

    The errors include the template's, because the velocity's error does.

    Args:
        paths: The whole series, as for `sbart_jax.run`, from which the template is built.
        exposure: The exposure's number, counted from 0 in order of time.
        draws: The number of noisy copies to measure.
        settings: As for `sbart_jax.run`.
        **options: As for `sbart_jax.run`. `seed` seeds the noise.
    """
    inputs = read_inputs(paths, resolve_settings(settings, options))
    sources = inputs.catalog.sources
    if not -len(sources) <= exposure < len(sources):
        raise InputError(
            f"exposure: there is no number {exposure} among {plural(len(sources), 'exposure')}. "
            "Count from 0, in order of time."
        )
    if draws < 2:
        raise InputError(f"draws must be 2 or more, not {draws}.")
    chosen = sources[exposure].meta

    def keep(plan: Plan, batch: Batch) -> list[Likelihood | None]:
        return [
            unstack(batch.compute.row(batch.posterior.likelihood, row), 1)[0]
            if (meta.file, meta.bjd) == (chosen.file, chosen.bjd)
            else None
            for row, meta in enumerate(batch.metas)
        ]

    eras, _, findings = reduce_eras(inputs, keep)
    for (plan, measurements), _, _ in eras:
        for found in measurements.values():
            if found.kept is not None:
                rv = _redraw(plan.era.compute.single(), found.kept, draws, inputs.settings.seed)
                scatter = float(rv.std(ddof=1))
                return SelfConsistency(rv, scatter, found.rv_err, scatter / found.rv_err)
    reason = dict(rejections(findings)).get(chosen.file, "no velocity was measured").rstrip(".")
    raise InputError(f"{chosen.file}: {reason}. Choose another exposure.")


def _velocity_with_noise(likelihood: Likelihood, key: jax.Array) -> Values:
    flux, weight = likelihood.orders.flux, likelihood.orders.weight
    error = jnp.where(weight > 0, weight**-0.5, 0)
    flux += error * jax.random.normal(key, flux.shape, flux.dtype)
    return fit_velocity(likelihood._replace(orders=likelihood.orders._replace(flux=flux))).rv


def _redraw(compute: Compute, likelihood: Likelihood, draws: int, seed: int) -> np.ndarray:
    with compute.scope():
        batch = compute.stack([likelihood])
    keys = np.random.SeedSequence(seed).generate_state(2 * draws).reshape(draws, 1, 2)

    def measure(key: np.ndarray) -> float:
        return float(compute.call(_velocity_with_noise, batch, key)[0])

    return np.array(list(compute.map(measure, keys)))
