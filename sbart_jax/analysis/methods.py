"""Our methods and users' own: their names, and their estimates of single exposures."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ..core.forward import parameters_of
from ..core.likelihood import Likelihood
from ..core.prediction import Term
from ..inference import estimator
from ..inference.autoguide import fit_autoguide, is_autoguide
from ..inference.estimate import Batch, Estimate, failure, from_draws
from ..inference.map_fit import Posterior, as_gaussian, fit_parameters, fit_velocity
from ..inference.target import Target, conclude_by, constrain, keep, log_density
from ..spectra.exposure import Metadata
from ..support.compute import Compute, unstack
from ..support.errors import InputError
from ..support.estimators import ESTIMATORS
from ..support.settings import Settings, resolve_settings

Methods = Sequence[Any] | Mapping[str, Any]

BUILT_IN = {
    name: {"method": method, **settings}
    for method, entry in ESTIMATORS.items()
    for name, settings in entry.variants.items()
}
_GUIDE_DRAWS = 16_000


def by_name(methods: Methods, taken: str) -> dict[str, Any]:
    """A name that is met again, or is the one that is `taken`, gets a number."""
    if isinstance(methods, str) or callable(methods):
        methods = [methods]
    pairs = methods.items() if isinstance(methods, Mapping) else ((_name(m), m) for m in methods)
    named: dict[str, Any] = {}
    for name, method in pairs:
        free, count = str(name), 1
        while free in named or free == taken:
            count += 1
            free = f"{name} {count}"
        named[free] = method
    return named


def _name(method: Any) -> str:
    if isinstance(method, partial):
        return _name(method.func)
    return method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)


def batch_of(
    compute: Compute, likelihood: Likelihood, terms: tuple[Term, ...], index: int
) -> Batch:
    """One exposure, with its mode."""
    posterior = compute.stack([Posterior(likelihood, terms)])
    mode = compute.call(fit_velocity, posterior.likelihood)
    gaussian = compute.call(fit_parameters, posterior, mode.rv) if terms else as_gaussian(mode)
    own = parameters_of(likelihood, terms)
    return Batch(compute, posterior, unstack(gaussian, 1), [own], [Metadata(bjd=index)])


def estimates_by(
    compute: Compute,
    data: Sequence[Likelihood],
    terms: tuple[Term, ...],
    name: str,
    method: Any,
    settings: Settings,
) -> list[Estimate]:
    if isinstance(method, str):
        settings = resolve_settings(settings, BUILT_IN[method])
        take, conclude = estimator(settings.method).keep, estimator(settings.method).conclude
    elif is_autoguide(method):
        take, conclude = keep, partial(conclude_by, partial(by_autoguide, method))
    else:
        return by_function(name, method, data, [*parameters_of(data[0], terms)], settings.seed)
    batches = (batch_of(compute, each, terms, index) for index, each in enumerate(data))
    return conclude([item for batch in batches for item in take(batch, settings)], settings)


def by_function(
    name: str, function: Callable[..., Any], data: Sequence[Likelihood], names: list[str], seed: int
) -> list[Estimate]:
    """Of the parameters `names`, or of the velocity alone if the function gives one array."""
    estimates = []
    for index, likelihood in enumerate(data):
        drawn = function(
            jax.device_put(likelihood), jax.random.fold_in(jax.random.key(seed), index)
        )
        try:
            several = (
                [drawn[n] for n in names] if names[1:] and isinstance(drawn, dict) else [drawn]
            )
            draws = np.column_stack([np.asarray(each, float).ravel() for each in several])
        except (KeyError, TypeError, ValueError):
            draws = np.empty(0)
        if len(draws) < 2:
            wanted = f", or a dictionary of those of {', '.join(names)}" * (len(names) > 1)
            raise InputError(
                f"method {name} must return an array of draws of rv{wanted}, not {drawn!r:.60}"
            )
        estimates.append(_summarised(draws))
    return estimates


def by_autoguide(
    make_guide: Callable[..., Any], targets: Sequence[Target], settings: Settings
) -> list[Estimate]:
    @jax.jit
    def draw(target: Target) -> Any:
        z, _ = fit_autoguide(
            make_guide, partial(log_density, target), len(target.low), target.key, _GUIDE_DRAWS,
            vectorise=not target.is_exact,
        )  # fmt: skip
        return constrain(target, z)

    return [_summarised(np.asarray(draw(target))) for target in targets]


def _summarised(draws: np.ndarray) -> Estimate:
    if not np.isfinite(draws).all():
        return failure(draws.shape[1], "draws_not_finite")
    return from_draws(draws[None], {}, {})
