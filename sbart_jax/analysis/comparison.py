"""Comparisons of inference methods with a reference, for exposures and for whole models."""

import math
import time
from collections import namedtuple
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from astropy.table import Table

from ..core.contamination import FRACTION
from ..core.forward import with_built_in
from ..core.likelihood import Likelihood
from ..inference.any_model import as_numpyro_model, is_joint_model, own_start
from ..inference.draws_for_arviz import by_element, draws_to_arviz
from ..inference.lockstep import Search, run_searches
from ..inference.map_fit import Posterior, log_density
from ..inference.quadrature import integrate_batch
from ..inference.standardise import (
    BoundModel,
    bind,
    check_priors,
    site_types,
    standardise,
    with_priors,
)
from ..support.columns import as_table
from ..support.compute import choose_compute
from ..support.errors import InputError
from ..support.programs import retrace_user_code
from ..support.settings import parameters, resolve_settings
from ..support.wording import listing
from . import distances
from .methods import (
    CHAINS,
    REFERENCE_DRAWS,
    ExposureRunner,
    GuideSettings,
    MethodRun,
    Methods,
    ModelRunner,
    name_methods,
    timed,
)

_GRID_POINTS, _COARSE_POINTS = 201, 25
_NEGLIGIBLE = 18.0  # nats below the maximum
_MAX_BEYOND_GRID = 1e-3  # as a fraction of the draws
_LONGER = 4  # A reference is this much longer, or finer, than what `run` would compute.
_FEWEST_DRAWS = 100


class _Comparison:
    """What all comparisons offer besides their tables.

    The tables stay the only fields of each named tuple, because users unpack them.
    """

    _runs: Mapping[str, list[MethodRun]] = {}

    @property
    def guides(self) -> dict[str, Any]:
        """For each variational method, the `FittedGuide` of each exposure."""
        fitted = {name: [run.guide for run in runs] for name, runs in self._runs.items()}
        return {name: guides for name, guides in fitted.items() if any(guides)}

    def to_arviz(self, method: str, exposure: int = 0) -> Any:
        """Return one method's draws as an object that the installed version of ArviZ accepts."""
        if method not in self._runs:
            raise InputError(f"{method!r} was not compared. Choose {listing(self._runs, 'or')}.")
        run = self._runs[method][exposure]
        if not run.draws:
            raise InputError(f"{method!r} gave no draws. Its flags are {listing(run.flags)}.")
        return draws_to_arviz(run.draws, run.statistics)


class PosteriorComparison(namedtuple("PosteriorComparison", "table grid density"), _Comparison):
    """The result of `compare_posteriors` for the velocity alone.

    Attributes:
        table: A row for each `exposure` and `method`, beginning with `quadrature`. It has the
            posterior's `mean` and `width` (m/s) and `skew`, the Kullback-Leibler divergence `kl`
            from the quadrature (nats), the `seconds` for each exposure with compilation, `flags`,
            and a guide's `pareto_k`. The MAP fit is timed with the first method only.
        grid: The (exposures, points) velocities, m/s.
        density: For each method, its (exposures, points) posterior density on that grid.
    """

    @property
    def draws(self) -> dict[str, list[dict[str, np.ndarray]]]:
        """The draws of the velocity, as `draws[method][exposure]["rv"]`."""
        return _flat_draws(self._runs)


class JointComparison(
    namedtuple("JointComparison", "table grid density marginals draws"), _Comparison
):
    """The result of `compare_posteriors` with terms.

    The first method is the reference. It is `quadrature` for a contamination term, and otherwise
    `long nuts`, which has four times the draws.

    Attributes:
        table: As in `PosteriorComparison`, for the velocity. `joint` says how well the method's
            draws of all parameters can be separated from the reference's: 0 never, 1 always.
        grid: The (exposures, points) velocities, m/s.
        density: For each method, the (exposures, points) density of its draws on that grid.
        marginals: `mean`, `width`, `skew` and `kl` for each `exposure`, `method` and `parameter`.
        draws: The draws, as `draws[method][exposure][parameter]`.
    """


class GuideComparison(namedtuple("GuideComparison", "table moments draws"), _Comparison):
    """The result of `compare_guides`.

    Attributes:
        table: A row for each `method`, beginning with `nuts`. A `pareto_k` of 0.7 or more means
            that the guide is unreliable, even after importance sampling. A higher `elbo` (nats)
            means a closer guide. `mean_error`, in standard deviations of NUTS, and `width_ratio`
            are those of the worst parameter. The cost is in `gradients` of the model, and in
            `seconds` with compilation. The MAP fit, from which all methods start, counts only
            for `laplace`, and a joint model's is not in `gradients`. `flags` names any problems.
        moments: `mean`, `width` and `skew` for each `method` and `parameter`.
        draws: The (draws, ...) values of each of the model's sites, as `draws[method][site]`.
    """

    @property
    def guides(self) -> dict[str, Any]:
        """The `FittedGuide` of each variational method."""
        return {name: guide for name, (guide,) in super().guides.items()}


def compare_posteriors(
    likelihoods: Mapping[Any, Likelihood] | Sequence[Likelihood] | Any,
    methods: Methods = ("laplace", "nuts", "vi", "vi-skewed"),
    *,
    terms: Any = (),
    priors: Any = None,
    optimiser: Any = None,
    steps: int | None = None,
    particles: int | None = None,
    **options: Any,
) -> PosteriorComparison | JointComparison | GuideComparison:
    """Compare inference methods with the exact posterior of each exposure.

    Args:
        likelihoods: The result of `sbart_jax.likelihoods`, or a list of some of them. A joint
            model is handed on to `compare_guides`, where NUTS is the reference.
        methods: Any of the names `laplace`, `nuts`, `vi`, `vi-skewed`, `mean-field` and `flow`, a
            numpyro autoguide class, a numpyro guide `guide(likelihood)`, or a function
            `(likelihood, key)` that returns draws of the velocity in m/s. A dictionary names them.
        terms: Instances of `sbart_jax.model.Term`. Their parameters are then compared too, in a
            `JointComparison`. A function may return a dictionary with the draws of each.
        priors: numpyro distributions by parameter name, or a function that returns them for a
            likelihood. Each is truncated at its parameter's limits.
        optimiser: The optax or numpyro optimiser of the guides. The default is Adam.
        steps: The optimiser's number of steps. The default is 2,000 on the interpolated
            likelihood, and 500 on the exact one.
        particles: The number of draws in each step. The defaults are 16 and 4.
        **options: Settings of the samplers, such as `seed` or `target_ess`. `jitter` and
            `chromatic` add their terms. For a joint model, the arguments of `compare_guides`.
    """
    fitting: dict[str, Any] = {"optimiser": optimiser, "steps": steps, "particles": particles}
    if is_joint_model(likelihoods) or callable(likelihoods):
        if terms:
            raise InputError("terms: a joint model has its own. Give them to joint_model instead.")
        others = {k: m for k, m in name_methods(methods, "").items() if (k, m) != ("nuts", "nuts")}
        return compare_guides(likelihoods, others, priors=priors, **fitting, **options)

    if isinstance(likelihoods, Likelihood):
        likelihoods = [likelihoods]
    labelled = likelihoods if isinstance(likelihoods, Mapping) else dict(enumerate(likelihoods))
    if not labelled or not all(isinstance(each, Likelihood) for each in labelled.values()):
        raise InputError("likelihoods: give at least one of those from sbart_jax.likelihoods.")
    named = name_methods(methods, reference="quadrature")
    settings, first = resolve_settings(None, options), next(iter(labelled.values()))
    compute = choose_compute(settings, first.orders.flux.size).single()
    retrace_user_code()
    with compute.scope():
        terms = with_built_in(first, terms, parameters(settings))
        posteriors = [_posterior(each, terms, priors) for each in labelled.values()]
        runner = ExposureRunner(compute, posteriors, settings, GuideSettings(**fitting))
        runs = {name: timed(runner.run, name, method) for name, method in named.items()}
        if terms:
            return _compare_all_parameters(runner, list(labelled), runs)
        return _compare_velocity(runner, list(labelled), runs)


def compare_guides(
    model: Any,
    guides: Methods = ("laplace", "mean-field", "full-rank", "flow"),
    *,
    sites: Sequence[str] | None = None,
    draws: int = 4000,
    steps: int | None = None,
    seed: int = 0,
    priors: Mapping[str, Any] | None = None,
    optimiser: Any = None,
    particles: int | None = None,
) -> GuideComparison:
    """Compare approximations of a model's posterior with four chains of NUTS.

    Args:
        model: A joint model, or a numpyro model without arguments, such as
            `partial(keplerian_model, series, (3.7, 3.74))`.
        guides: Any of the names `laplace`, `mean-field`, `full-rank`, `skewed` and `flow` (two
            inverse autoregressive layers), a numpyro autoguide class, a numpyro guide without
            arguments, or a function `(model, key)` that returns a dictionary with the draws of
            each site. A dictionary names them.
        sites: The sites whose moments are compared. By default, all of the model's parameters.
        draws: The number of draws of each method.
        steps: The optimiser's number of steps. The default is 2,000, or 500 for a joint model.
        seed: The seed of all random numbers.
        priors: numpyro distributions, by name, that replace the model's priors.
        optimiser: The optax or numpyro optimiser of the guides. The default is Adam.
        particles: The number of draws in each step. The default is 16, or 4 for a joint model.
    """
    named = name_methods(guides, reference="nuts")
    guide_settings = GuideSettings(optimiser, steps, particles)
    if draws < _FEWEST_DRAWS:
        raise InputError(f"draws must be {_FEWEST_DRAWS} or more, not {draws}.")
    with jax.enable_x64(True):
        started = time.perf_counter()
        function = as_numpyro_model(model, priors)
        bound, (start, matrix) = bind(function), own_start(function)
        if priors and not is_joint_model(model):
            bound = with_priors(bound, priors)
        chosen = _chosen_sites(bound, sites, is_joint=matrix is not None)
        map_key, key = jax.random.split(jax.random.key(seed))
        posterior = standardise(bound, map_key, start, matrix)
        map_seconds = time.perf_counter() - started
        example = jax.eval_shape(posterior.sites, np.zeros(posterior.size))
        runner = ModelRunner(
            given=model,
            posterior=posterior,
            is_joint=matrix is not None,
            shapes={site: example[site].shape for site in chosen},
            guide_settings=guide_settings,
            draws=draws - draws % CHAINS,
            key=key,
        )
        # The reference runs last, so that a fault in a user's method shows without a long wait.
        runs = {name: timed(runner.run, name, method) for name, method in named.items()}
        runs = {"nuts": timed(runner.run, "nuts", "nuts")} | runs
    for name in named:
        if named[name] == "laplace":
            runs[name] = [run._replace(seconds=run.seconds + map_seconds) for run in runs[name]]
    return _compare_with_nuts(runs, chosen)


def _posterior(likelihood: Likelihood, terms: tuple, priors: Any) -> Posterior:
    posterior = Posterior(likelihood, terms)
    if not priors:
        return posterior
    priors = priors(likelihood) if callable(priors) else priors
    check_priors(priors, list(posterior.declared))
    narrowed = posterior._replace(priors=dict(priors))
    for name, own in narrowed.parameters.items():
        if not own.low < own.high:
            allowed = posterior.parameters[name]
            raise InputError(
                f"priors: the prior of {name!r} lies outside that parameter's limits, "
                f"{float(allowed.low):.6g} to {float(allowed.high):.6g}. Make them overlap."
            )
    return narrowed


def _chosen_sites(model: BoundModel, sites: Sequence[str] | None, is_joint: bool) -> list[str]:
    types = site_types(model)
    if not sites:
        # The joint model samples one standardised vector, from which its parameters are derived.
        wanted = "deterministic" if is_joint else "sample"
        return [name for name, kind in types.items() if kind == wanted]
    sites = [sites] if isinstance(sites, str) else list(sites)
    for name in sites:
        if name not in types:
            raise InputError(f"sites: the model has no site {name!r}. It has {listing(types)}.")
    return sites


def _compare_with_nuts(runs: dict[str, list[MethodRun]], sites: list[str]) -> GuideComparison:
    draws = {name: run.flat_draws() for name, (run,) in runs.items()}
    elements = {
        name: by_element({site: own[site] for site in sites if site in own})
        for name, own in draws.items()
    }
    moments = Table(
        [
            {"method": name, "parameter": label, **distances.moments(own.get(label))}
            for name, own in elements.items()
            for label in elements["nuts"]
        ]
    )
    mean, width = (np.reshape(moments[key].data, (len(runs), -1)) for key in ("mean", "width"))
    with np.errstate(all="ignore"):
        errors, ratios = np.abs(mean - mean[0]) / width[0], width / width[0]
        worst = np.argmax(np.abs(np.log(ratios)), axis=1)
    rows = [
        {
            "method": name,
            "pareto_k": run.pareto_k,
            "elbo": run.elbo,
            "mean_error": errors[row].max(),
            "width_ratio": ratios[row, worst[row]],
            "gradients": run.gradients,
            "seconds": run.seconds,
            "flags": " ".join(run.flags),
        }
        for row, (name, (run,)) in enumerate(runs.items())
    ]
    return _with_runs(GuideComparison(Table(rows), moments, draws), runs)


def _compare_velocity(
    runner: ExposureRunner, labels: list, runs: dict[str, list[MethodRun]]
) -> PosteriorComparison:
    """Compare each method with the exact posterior of the velocity on a grid."""
    started = time.perf_counter()
    grid, exact = np.stack([_velocity_grid(runner, own) for own in runner.posteriors], axis=1)
    seconds = (time.perf_counter() - started) / len(labels)
    random = np.random.default_rng(runner.settings.seed)
    density = {"quadrature": exact} | {name: np.full_like(exact, np.nan) for name in runs}
    reference, rows = [], []
    for index, label in enumerate(labels):
        x, p = grid[index], exact[index]
        drawn = random.choice(x, (1, REFERENCE_DRAWS), p=p / p.sum())
        drawn += (x[1] - x[0]) * random.uniform(-0.5, 0.5, drawn.shape)
        reference.append(MethodRun({"rv": drawn}, seconds=seconds))
        rows.append(_row(label, "quadrature", reference[-1], **distances.moments(x, p), kl=0.0))
        for name, own in runs.items():
            run, density[name][index], figures = _against_grid(own[index], x, p)
            rows.append(_row(label, name, run, **figures))
    runs = {"quadrature": reference} | runs
    return _with_runs(PosteriorComparison(_table(rows), grid, density), runs)


def _velocity_grid(runner: ExposureRunner, posterior: Posterior) -> np.ndarray:
    """Return the midpoints of even cells that hold the posterior, and its density there."""

    def search(low: float, high: float) -> Search[np.ndarray]:
        while True:
            x = low + (high - low) * (np.arange(_COARSE_POINTS) + 0.5) / _COARSE_POINTS
            values = yield x[:, None]
            if not np.isfinite(values.max()):
                raise InputError("likelihoods: one is not finite. Check its flux and weights.")
            kept, cell, width = x[values > values.max() - _NEGLIGIBLE], x[1] - x[0], high - low
            low, high = max(kept[0] - cell, low), min(kept[-1] + cell, high)
            if high - low > 0.6 * width:
                break
        x = low + (high - low) * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
        values = yield x[:, None]
        density = np.exp(values - values.max())
        return np.array([x, density / density.sum() / (x[1] - x[0])])

    searches = [search(*np.asarray(posterior.limits())[:, 0])]
    batch = runner.compute.stack([posterior])
    return np.asarray(run_searches(runner.compute, log_density, batch, searches)[0])


def _against_grid(
    run: MethodRun, x: np.ndarray, exact: np.ndarray
) -> tuple[MethodRun, np.ndarray, dict[str, float]]:
    """Return the run with any further flag, its density on the grid, and its figures."""
    if not run.draws:
        return run, np.full_like(x, np.nan), distances.moments(None) | {"kl": math.nan}
    cell, draws = x[1] - x[0], run.draws["rv"].ravel()
    if run.gaussian:
        mean, sigma = run.gaussian
        density = np.exp(-0.5 * ((x - mean) / sigma) ** 2)
        kl = distances.kl_on_grid(density, exact)
        figures = {"mean": mean, "width": sigma, "skew": 0.0, "kl": kl}
        return run, density / density.sum() / cell, figures
    # Draws beyond the grid count as on its edge, so the divergence is then a lower limit.
    on_grid = np.clip(draws, x[0], x[-1])
    if np.mean(np.abs(draws - on_grid) > cell / 2) > _MAX_BEYOND_GRID:
        run = run._replace(flags=(*run.flags, "beyond_grid"))
    density = distances.density_on_grid(on_grid, x)
    kl = distances.kl_on_grid(density, exact, len(draws))
    return run, density, distances.moments(draws) | {"kl": kl}


def _compare_all_parameters(
    runner: ExposureRunner, labels: list, runs: dict[str, list[MethodRun]]
) -> JointComparison:
    """Compare each method's draws of all parameters with those of a reference."""
    # The quadrature would hold a noise parameter fixed.
    if FRACTION in runner.names and not runner.posteriors[0].even().any():
        reference, exact_runs = "quadrature", timed(_contamination_quadrature, runner)
    else:
        reference, exact_runs = "long nuts", timed(_long_nuts, runner)
    runs = {reference: exact_runs} | runs
    draws = _flat_draws(runs)
    grid = np.full((len(labels), _GRID_POINTS), np.nan)
    density = {name: grid.copy() for name in runs}
    rows, marginals = [], []
    for index, label in enumerate(labels):
        exact = draws[reference][index]
        if exact:
            edges = np.linspace(exact["rv"].min(), exact["rv"].max(), _GRID_POINTS + 1)
            grid[index] = (edges[1:] + edges[:-1]) / 2
        for name, own in runs.items():
            drawn, figures = draws[name][index], {}
            for key in runner.names:
                kl = distances.kl_between_draws(drawn.get(key), exact.get(key))
                figures[key] = distances.moments(drawn.get(key)) | {"kl": kl}
                marginals.append(
                    {"exposure": label, "method": name, "parameter": key} | figures[key]
                )
            joint = 0.0 if name == reference else distances.separability(drawn, exact)
            rows.append(_row(label, name, own[index], **figures["rv"], joint=joint))
            if drawn and exact:
                density[name][index] = distances.density_on_grid(drawn["rv"], grid[index])
    return _with_runs(JointComparison(_table(rows), grid, density, Table(marginals), draws), runs)


def _contamination_quadrature(runner: ExposureRunner) -> list[MethodRun]:
    random, runs = np.random.default_rng(runner.settings.seed), []
    for own in runner.posteriors:
        batch, start = runner.compute.stack([own]), {"rv": float(own.likelihood.start)}
        (mixture,) = integrate_batch(runner.compute, batch, [own.parameters], [start], _LONGER)
        if mixture is None:
            runs.append(MethodRun({}, ("not_converged",)))
        else:
            runs.append(MethodRun(runner.named(mixture.draws(REFERENCE_DRAWS, random)[None])))
    return runs


def _long_nuts(runner: ExposureRunner) -> list[MethodRun]:
    settings = replace(
        runner.settings,
        seed=runner.settings.seed ^ 1,
        target_ess=_LONGER * runner.settings.target_ess,
        max_samples=_LONGER * runner.settings.max_samples,
    )
    return replace(runner, settings=settings).run("long nuts", "nuts")


def _with_runs(comparison: Any, runs: Mapping[str, list[MethodRun]]) -> Any:
    vars(comparison)["_runs"] = runs
    return comparison


def _flat_draws(runs: Mapping[str, list[MethodRun]]) -> dict[str, list[dict[str, np.ndarray]]]:
    return {name: [run.flat_draws() for run in own] for name, own in runs.items()}


def _row(label: Any, name: str, run: MethodRun, **figures: float) -> dict[str, Any]:
    last = {"seconds": run.seconds, "flags": " ".join(run.flags), "pareto_k": run.pareto_k}
    return {"exposure": label, "method": name} | figures | last


def _table(rows: list[dict[str, Any]]) -> Table:
    return as_table({name: np.array([row[name] for row in rows]) for name in rows[0]})
