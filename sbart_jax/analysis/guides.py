"""Laplace's approximation and variational guides for a whole model, set beside NUTS."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from astropy.table import Table
from numpyro import handlers
from numpyro.infer import autoguide
from scipy import stats

from ..inference.any_model import sample_standardised
from ..inference.autoguide import PARTICLES, STEPS, fit_autoguide, is_autoguide
from ..inference.chains import NutsOptions
from ..inference.convergence import pareto_k
from ..inference.standardise import StandardisedModel, bind, standardise
from ..inference.vi import HARMLESS_SPREAD, MAX_PARETO_K
from ..support.columns import from_rows
from ..support.errors import InputError
from ..support.options import suggestion
from .methods import Methods, by_name

_GUIDES = {
    "laplace": None,
    "mean-field": autoguide.AutoDiagonalNormal,
    "full-rank": autoguide.AutoMultivariateNormal,
    "flow": partial(autoguide.AutoIAFNormal, num_flows=2, hidden_dims=[32]),
}
_CHAINS, _FEWEST_DRAWS, _LEAST_ESS = 4, 100, 400


class GuideComparison(NamedTuple):
    """What `compare_guides` found.

    Attributes:
        table: A row for each `method`, the first being `nuts`. `pareto_k` is that of PSIS: from
            0.7 the guide cannot be trusted, even reweighted. Of two guides, the one of higher
            `elbo` (nats) is closer to the posterior. `mean_error`, in NUTS's widths, and
            `width_ratio` are those of the parameter that is furthest from NUTS. The cost is in
            `gradients` of the model, and in `seconds` with compilation; the search for the mode,
            from which all start, counts for `laplace` alone. `flags` says what went wrong.
        moments: `mean`, `width` and `skew` for each `method` and `parameter`.
        draws: For each method, the draws of each of the model's sites.
    """

    table: Table
    moments: Table
    draws: dict[str, dict[str, np.ndarray]]


class _Fit(NamedTuple):
    z: np.ndarray
    gradients: int
    flags: str
    pareto_k: float = math.nan
    elbo: float = math.nan
    sites: dict | None = None


def compare_guides(
    model: Callable[[], Any],
    guides: Methods = tuple(_GUIDES),
    *,
    sites: Sequence[str] | None = None,
    draws: int = 4000,
    steps: int = STEPS,
    seed: int = 0,
) -> GuideComparison:
    """Set approximations of a numpyro model's posterior beside four chains of NUTS.

    Args:
        model: A model without arguments, such as `partial(keplerian_model, series, (3.7, 3.74))`.
        guides: Any of `laplace`, `mean-field`, `full-rank` and `flow` (two inverse
            autoregressive layers), and numpyro autoguide classes. A dictionary gives them names.
        sites: Those whose moments are compared. By default, all that the model samples.
        draws: How many each method gives. NUTS warms up for as many again.
        steps: Of Adam, for each guide, with 16 particles each.
        seed: Of all random numbers.
    """
    named = by_name(guides, taken="nuts")
    for guide in named.values():
        if not (is_autoguide(guide) or (isinstance(guide, str) and guide in _GUIDES)):
            raise InputError(f"unknown guide {guide!r}" + suggestion(str(guide), _GUIDES))
    if draws < _FEWEST_DRAWS or steps < 1:
        raise InputError(f"draws must be {_FEWEST_DRAWS} or more, and steps 1 or more")
    with jax.enable_x64(True):
        chosen = _chosen_sites(model, sites)
        mode_key, key = jax.random.split(jax.random.key(seed))
        started = time.perf_counter()
        posterior = standardise(bind(model), mode_key)
        search = time.perf_counter() - started
        on_draws = jax.jit(jax.vmap(posterior.log_density))
        # An inverse autoregressive flow needs a second dimension.
        lone = {"flow": autoguide.AutoBNAFNormal} if len(posterior.correlation) == 1 else {}
        methods = {"nuts": partial(_nuts, posterior)}
        for name, guide in named.items():
            make_guide = (_GUIDES | lone)[guide] if isinstance(guide, str) else guide
            methods[name] = partial(_approximate, posterior, on_draws, make_guide, steps)
        fits, seconds = {}, {}
        for name, method in methods.items():
            started = time.perf_counter() - search * (named.get(name) == "laplace")
            fits[name] = method(key, draws - draws % _CHAINS)
            seconds[name] = time.perf_counter() - started
        to_sites = jax.jit(jax.vmap(posterior.sites))
        drawn = {name: fit.sites or jax.device_get(to_sites(fit.z)) for name, fit in fits.items()}
    return _summarise(fits, seconds, drawn, chosen)


def _chosen_sites(model: Callable[[], Any], sites: Sequence[str] | None) -> list[str]:
    kinds = {}

    def note_sites() -> None:
        for name, site in handlers.trace(handlers.seed(model, 0)).get_trace().items():
            if site["type"] in ("sample", "deterministic") and not site.get("is_observed"):
                kinds[name] = site["type"]

    jax.eval_shape(note_sites)
    for name in set(sites or ()) - set(kinds):
        raise InputError(f"the model has no site {name!r}" + suggestion(name, kinds))
    return list(sites or (name for name, kind in kinds.items() if kind == "sample"))


def _nuts(posterior: StandardisedModel, key: Any, draws: int) -> _Fit:
    length = draws // _CHAINS
    found = sample_standardised(posterior, key, NutsOptions(length, 0.95), _CHAINS, length)
    sites = {name: np.concatenate(values) for name, values in found.draws.items()}
    return _Fit(np.empty((draws, 0)), found.gradients, " ".join(found.flags), sites=sites)


def _approximate(
    posterior: StandardisedModel,
    on_draws: Callable,
    make_guide: Any,
    steps: int,
    key: Any,
    draws: int,
) -> _Fit:
    """Without a guide, Laplace's approximation."""
    size = len(posterior.correlation)
    if make_guide is None:
        normal = stats.multivariate_normal(np.zeros(size), posterior.correlation)
        z = normal.rvs(draws, np.random.default_rng(jax.random.key_data(key).tolist()))
        z, log_guide, gradients = z.reshape(draws, size), normal.logpdf(z), posterior.gradients
    else:
        fit = partial(fit_autoguide, make_guide, posterior.log_density, size, steps=steps)
        z, log_guide = jax.device_get(jax.jit(partial(fit, draws=draws))(key))
        gradients = steps * PARTICLES
    log_weights = np.asarray(on_draws(z)) - log_guide
    k = pareto_k(log_weights)
    trusted = k < MAX_PARETO_K or (
        np.isfinite(log_weights).all() and log_weights.std() < HARMLESS_SPREAD
    )
    return _Fit(z, gradients, "" if trusted else "high_pareto_k", k, float(log_weights.mean()))


def _summarise(
    fits: dict[str, _Fit], seconds: dict[str, float], drawn: dict[str, dict], sites: list[str]
) -> GuideComparison:
    labels = [
        site + (str(list(index)) if index else "")
        for site in sites
        for index in np.ndindex(drawn["nuts"][site].shape[1:])
    ]
    rows, moments, of_nuts = [], [], None
    for name, fit in fits.items():
        values = np.column_stack([drawn[name][site].reshape(len(fit.z), -1) for site in sites])
        with np.errstate(all="ignore"):
            mean, width = values.mean(axis=0), values.std(axis=0, ddof=1)
            skew = (((values - mean) / width) ** 3).mean(axis=0)
            of_nuts = of_nuts or (mean, width)
            error, ratio = np.abs(mean - of_nuts[0]) / of_nuts[1], width / of_nuts[1]
            worst = error.max(), ratio[np.argmax(np.abs(np.log(ratio)))]
        moments += [(name, *each) for each in zip(labels, mean, width, skew, strict=True)]
        rows.append((name, fit.pareto_k, fit.elbo, *worst, fit.gradients, seconds[name], fit.flags))
    names = "method pareto_k elbo mean_error width_ratio gradients seconds flags"
    return GuideComparison(
        Table(from_rows(names.split(), rows)),
        Table(from_rows(("method", "parameter", "mean", "width", "skew"), moments)),
        drawn,
    )
