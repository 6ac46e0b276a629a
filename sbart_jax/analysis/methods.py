"""Running one inference method, built in or a user's own, on exposures or on a numpyro model."""

import inspect
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from numpyro import handlers
from numpyro.infer.autoguide import AutoGuide
from numpyro.primitives import Messenger
from scipy import stats

from ..core.likelihood import Likelihood
from ..inference import laplace, nuts, target, vi
from ..inference.any_model import sample_standardised
from ..inference.chains import FULL_WARMUP, NutsOptions
from ..inference.convergence import check_guide
from ..inference.estimate import Batch, Estimate
from ..inference.fitted_guide import (
    FittedGuide,
    GuideProblem,
    check_guide_sites,
    guide_fitter,
    is_autoguide_class,
    standardised_problem,
)
from ..inference.map_fit import (
    Gaussian,
    Posterior,
    as_gaussian,
    fit_parameters,
    fit_velocity,
    starting_point,
)
from ..inference.multistart import find_best_mode
from ..inference.standardise import BoundModel, StandardisedModel
from ..inference.svi import GUIDES, SviOptions, clipped_adam
from ..model.posterior import numpyro_model
from ..spectra.exposure import Metadata
from ..support.compute import Compute, unstack
from ..support.errors import InputError
from ..support.settings import Settings
from ..support.wording import listing

Methods = Sequence[Any] | Mapping[str, Any]

REFERENCE_DRAWS = 40_000
CHAINS = 4
_ESTIMATOR_GUIDES = {"vi": "gaussian", "vi-skewed": "skewed"}  # as --guide names them
_GUIDES = GUIDES | {name: GUIDES[vi.GUIDE_NAMES[own]] for name, own in _ESTIMATOR_GUIDES.items()}
BUILT_IN = ("laplace", "nuts", *_GUIDES)
_TEST_DRAWS = 1000  # for the Pareto k of a guide for one exposure
_FIRST_RATE = 0.02


class MethodRun(NamedTuple):
    """What one method found for one posterior.

    Attributes:
        draws: The (chains, draws, ...) values of each parameter, or nothing if the method failed.
        flags: The names of any problems.
        statistics: The (chains, draws) statistics of NUTS.
        guide: The fitted guide of a variational method.
        gaussian: The velocity's mean and standard deviation, if the draws are of that Gaussian.
        pareto_k: The Pareto k of an approximation.
        elbo: Its evidence lower bound, in nats.
        gradients: The number of gradients of the model that the method took, if it is known.
        seconds: The time that it took, with compilation.
    """

    draws: dict[str, np.ndarray]
    flags: tuple[str, ...] = ()
    statistics: dict[str, np.ndarray] | None = None
    guide: FittedGuide | None = None
    gaussian: tuple[float, float] | None = None
    pareto_k: float = math.nan
    elbo: float = math.nan
    gradients: int = 0
    seconds: float = math.nan

    def flat_draws(self) -> dict[str, np.ndarray]:
        """Return the (draws, ...) values of each parameter, with the chains joined."""
        return {name: values.reshape(-1, *values.shape[2:]) for name, values in self.draws.items()}


@dataclass(frozen=True)
class GuideSettings:
    """The user's settings for fitting guides. None stands for the default."""

    optimiser: Any = None
    steps: int | None = None
    particles: int | None = None

    def __post_init__(self) -> None:
        for name, value in {"steps": self.steps, "particles": self.particles}.items():
            if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
                raise InputError(f"{name} must be a whole number of 1 or more, not {value!r}.")
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise InputError(
                "optimiser must be an optax or numpyro optimiser, such as optax.adam(0.01), not "
                f"{self.optimiser!r}."
            )

    def options(self, reads_pixels: bool) -> SviOptions:
        """Fill in the defaults. They are smaller if every gradient has to read the pixels."""
        steps = self.steps or (500 if reads_pixels else 2000)
        default = clipped_adam(optax.cosine_decay_schedule(_FIRST_RATE, steps, 1e-3))
        return SviOptions(
            optimiser=self.optimiser or default,
            steps=steps,
            particles=self.particles or (4 if reads_pixels else 16),
            vectorise=not reads_pixels,
        )


def name_methods(methods: Methods, reference: str) -> dict[str, Any]:
    """Check the methods and name them. A name that is already in use gets a number."""
    if isinstance(methods, str) or callable(methods):
        methods = [methods]
    pairs = methods.items() if isinstance(methods, Mapping) else [(_name(m), m) for m in methods]
    named: dict[str, Any] = {}
    for name, method in pairs:
        if isinstance(method, AutoGuide):
            raise InputError(
                f"The guide {name!r} is an instance. Give its class, {type(method).__name__}, and "
                "set any of its arguments with functools.partial."
            )
        if not (callable(method) or (isinstance(method, str) and method in BUILT_IN)):
            raise InputError(
                f"There is no method {method!r}. Give a function, a numpyro guide, or one of "
                f"{listing(BUILT_IN, 'or')}."
            )
        free, count = str(name), 1
        while free in named or free == reference:
            count += 1
            free = f"{name} {count}"
        named[free] = method
    return named


def _name(method: Any) -> str:
    if isinstance(method, partial):
        return _name(method.func)
    return method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)


def timed(work: Callable[..., list[MethodRun]], *arguments: Any) -> list[MethodRun]:
    """Call `work`, and give each of its runs an equal share of the time."""
    started = time.perf_counter()
    runs = work(*arguments)
    return [run._replace(seconds=(time.perf_counter() - started) / len(runs)) for run in runs]


@dataclass(frozen=True)
class ExposureRunner:
    """Runs methods on the posteriors of single exposures."""

    compute: Compute
    posteriors: Sequence[Posterior]
    settings: Settings
    guide_settings: GuideSettings
    _map_fits: dict[int, tuple[Gaussian, bool]] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        """The names of the parameters, with each vector split into its elements."""
        return list(self.posteriors[0].parameters)

    def run(self, name: str, method: Any) -> list[MethodRun]:
        """Return the method's result for each exposure."""
        runs = self._run(name, method)
        for index, run in enumerate(runs):
            _, has_second_mode = self._map_fit(index)
            if has_second_mode:
                runs[index] = run._replace(flags=(*run.flags, "several_modes"))
        return runs

    def _run(self, name: str, method: Any) -> list[MethodRun]:
        if method == "laplace":
            return [self._laplace(index) for index in range(len(self.posteriors))]
        if method == "nuts":
            return [self.from_estimate(e) for e in nuts.conclude(self._tasks(), self.settings)]
        if isinstance(method, str) or is_autoguide_class(method):
            return self._standardised_guide(method)
        try:
            return [self._function(name, method, i) for i in range(len(self.posteriors))]
        except _IsAGuide:
            return self._own_guide(name, method)

    def _map_fit(self, index: int) -> tuple[Gaussian, bool]:
        """Return Laplace's approximation at the highest mode, and whether there is a second."""
        if index not in self._map_fits:
            compute, posterior = self.compute, self.compute.stack([self.posteriors[index]])
            fit, has_second_mode = compute.call(fit_velocity, posterior.likelihood), False
            if posterior.terms:
                start = compute.call(starting_point, posterior, {"rv": fit.rv})
                (best,), (has_second_mode,) = find_best_mode(compute, posterior, start, 1)
                gaussian = best.gaussian
            elif posterior.priors:
                (gaussian,) = unstack(compute.call(fit_parameters, posterior, fit.rv), 1)
            else:
                (gaussian,) = unstack(as_gaussian(fit), 1)
            self._map_fits[index] = gaussian, has_second_mode
        return self._map_fits[index]

    def _batch(self, index: int) -> Batch:
        return Batch(
            compute=self.compute,
            posterior=self.compute.stack([self.posteriors[index]]),
            gaussians=[self._map_fit(index)[0]],
            parameters=[self.posteriors[index].parameters],
            metas=[Metadata(bjd=index)],
        )

    def from_estimate(self, estimate: Estimate) -> MethodRun:
        """Name the parameters of an estimate's draws."""
        draws = {} if estimate.draws is None else self.named(estimate.draws)
        return MethodRun(draws, estimate.flags, estimate.statistics)

    def named(self, draws: Any) -> dict[str, Any]:
        """Split (..., parameters) values by name."""
        return {name: draws[..., k] for k, name in enumerate(self.names)}

    def _tasks(self) -> list[target.SamplingTask]:
        return [target.keep(self._batch(i), self.settings)[0] for i in range(len(self.posteriors))]

    def _key(self, index: int) -> Any:
        return jax.random.fold_in(jax.random.key(self.settings.seed), index)

    def _laplace(self, index: int) -> MethodRun:
        batch = self._batch(index)
        ((mean, sigma, flags, *_),) = laplace.keep(batch, self.settings)
        if flags:
            return MethodRun({}, flags)
        correlation = batch.gaussians[0].covariance / np.outer(sigma, sigma)
        random = np.random.default_rng([self.settings.seed, index])
        noise = random.multivariate_normal(np.zeros(len(mean)), correlation, (1, REFERENCE_DRAWS))
        return MethodRun(self.named(mean + sigma * noise), gaussian=(mean[0], sigma[0]))

    def _standardised_guide(self, method: Any) -> list[MethodRun]:
        make_guide = _GUIDES[method] if isinstance(method, str) else method
        problem = standardised_problem(make_guide, lambda own, z: self.named(own.constrain(z)))
        tasks = self._tasks()
        targets = [task.target for task in tasks if task.target is not None]
        if method in _ESTIMATOR_GUIDES and self.guide_settings == GuideSettings():
            runs = self._as_the_vi_estimator(problem, targets, _ESTIMATOR_GUIDES[method])
        else:
            fitters = {
                exact: _guide_runner(problem, self.guide_settings.options(exact), vi.DRAWS)
                for exact in (False, True)
            }
            runs = [fitters[own.is_exact](own, own.key) for own in targets]
        return [runs.pop(0) if task.target else self.from_estimate(task.laplace) for task in tasks]

    def _as_the_vi_estimator(
        self, problem: GuideProblem, targets: list[target.Target], guide: str
    ) -> list[MethodRun]:
        outcomes = target.map_targets(vi.fit_target, targets, self.settings, guide=guide)
        runs = []
        for own, (fit, draws, log_weights) in zip(targets, outcomes, strict=True):
            run = self.from_estimate(vi.summarise_fit(fit, draws, log_weights))
            steps = len(np.trim_zeros(np.isfinite(fit.elbo), "b"))
            fitted = FittedGuide(fit.parameters, fit.elbo[:steps], problem, own)
            runs.append(run._replace(guide=fitted, pareto_k=check_guide(log_weights)[0]))
        return runs

    def _own_guide(self, name: str, guide: Callable[[Likelihood], Any]) -> list[MethodRun]:
        def build(own: Posterior) -> tuple[Any, Any]:
            model = partial(numpyro_model, own.likelihood, own.priors, terms=own.terms)
            return model, partial(guide, own.likelihood)

        _require_arguments(name, guide, "likelihood")
        problem = GuideProblem(build, lambda _, values: values)
        check_guide_sites(name, problem, self.posteriors[0])
        fit = _guide_runner(problem, self.guide_settings.options(reads_pixels=True), vi.DRAWS)
        runs = [fit(own, self._key(index)) for index, own in enumerate(self.posteriors)]
        return [self._split_vectors(run) for run in runs]

    def _function(self, name: str, function: Callable[..., Any], index: int) -> MethodRun:
        likelihood = jax.device_put(self.posteriors[index].likelihood)
        drawn = _call_sampler(function, likelihood, self._key(index))
        shapes: dict[str, tuple[int, ...]] = {"rv": ()}
        if isinstance(drawn, Mapping):
            shapes = {key: own.shape for key, own in self.posteriors[index].declared.items()}
        return self._split_vectors(_from_function(name, drawn, shapes))

    def _split_vectors(self, run: MethodRun) -> MethodRun:
        """Give each element of a vector its own draws, under the name that `run` gives it."""
        declared = self.posteriors[0].declared
        if run.draws.keys() != declared.keys():
            return run
        parts = [run.draws[key].reshape(*run.draws["rv"].shape, -1) for key in declared]
        return run._replace(draws=self.named(np.concatenate(parts, axis=-1)))


@dataclass(frozen=True)
class ModelRunner:
    """Runs methods on the posterior of a numpyro model.

    Attributes:
        given: The model as the user gave it, which a user's function is called with.
        posterior: Its posterior in standardised coordinates.
        is_joint: Whether it is the joint model, which is costly and has a good mass matrix.
        shapes: The shape of each site that is compared.
    """

    given: Any
    posterior: StandardisedModel
    is_joint: bool
    shapes: dict[str, tuple[int, ...]]
    guide_settings: GuideSettings
    draws: int
    key: Any

    def run(self, name: str, method: Any) -> list[MethodRun]:
        """Return the method's result, as a list of one."""
        if method == "laplace":
            return [self._laplace()]
        if method == "nuts":
            return [self._nuts(name)]
        if isinstance(method, str) or is_autoguide_class(method):
            make_guide = _GUIDES[method] if isinstance(method, str) else method
            problem = standardised_problem(make_guide, StandardisedModel.sites)
            return [self._guide(problem, self.posterior)]
        try:
            return [_from_function(name, _call_sampler(method, self.given, self.key), self.shapes)]
        except _IsAGuide:
            _require_arguments(name, method)
            problem = GuideProblem(lambda model: (model, method), _with_deterministic_sites)
            check_guide_sites(name, problem, self.posterior.model)
            return [self._guide(problem, self.posterior.model)]

    def _nuts(self, name: str) -> MethodRun:
        length = self.draws // CHAINS
        options = NutsOptions(
            warmup=length, target_accept=0.95, adapt_mass_matrix=length >= FULL_WARMUP
        )
        if self.is_joint:
            options = NutsOptions(warmup=min(length, FULL_WARMUP), adapt_mass_matrix=False)
        # A second run of NUTS has its own key, so that it shows the reference's sampling noise.
        key = self.key if name == "nuts" else jax.random.fold_in(self.key, 1)
        found = sample_standardised(self.posterior, key, options, CHAINS, length)
        return MethodRun(found.draws, found.flags, found.statistics, gradients=found.gradients)

    def _laplace(self) -> MethodRun:
        @jax.jit
        def evaluate(posterior: StandardisedModel, z: Any) -> tuple[dict, Any]:
            return jax.lax.map(lambda one: (posterior.sites(one), posterior.log_density(one)), z)

        normal = stats.multivariate_normal(cov=self.posterior.correlation, allow_singular=True)
        random = np.random.default_rng(jax.random.key_data(self.key).tolist())
        z = normal.rvs(self.draws, random).reshape(self.draws, -1)
        sites, log_density = jax.device_get(evaluate(self.posterior, z))
        run = _from_approximation(sites, log_density - normal.logpdf(z))
        return run._replace(gradients=self.posterior.gradients)

    def _guide(self, problem: GuideProblem, data: Any) -> MethodRun:
        options = self.guide_settings.options(reads_pixels=self.is_joint)
        return _guide_runner(problem, options, self.draws, tests=self.draws)(data, self.key)


def _with_deterministic_sites(model: BoundModel, values: dict) -> dict:
    trace = handlers.trace(handlers.substitute(model, values)).get_trace()
    derived = {name: s["value"] for name, s in trace.items() if s["type"] == "deterministic"}
    return values | derived


def _guide_runner(
    problem: GuideProblem, options: SviOptions, draws: int, tests: int = _TEST_DRAWS
) -> Callable[[Any, Any], MethodRun]:
    fit_to = guide_fitter(problem, options, draws, tests)

    def run(data: Any, key: Any) -> MethodRun:
        guide, sites, log_weights = fit_to(data, key)
        found = _from_approximation(sites, log_weights)
        return found._replace(guide=guide, gradients=options.steps * options.particles)

    return run


def _from_approximation(sites: dict[str, np.ndarray], log_weights: np.ndarray) -> MethodRun:
    k, flags = check_guide(log_weights)
    if np.isneginf(log_weights).any():
        flags += ("outside_prior",)
    run = _from_draws(sites)
    return run._replace(flags=run.flags + flags, pareto_k=k, elbo=float(log_weights.mean()))


def _from_draws(sites: Mapping[str, np.ndarray]) -> MethodRun:
    if not all(np.isfinite(values).all() for values in sites.values()):
        return MethodRun({}, ("draws_not_finite",))
    return MethodRun({name: values[None] for name, values in sites.items()})


def _from_function(name: str, drawn: Any, shapes: Mapping[str, tuple[int, ...]]) -> MethodRun:
    """Check what a user's function returned: an array for the only parameter, or a dictionary."""
    given = drawn if isinstance(drawn, Mapping) else {next(iter(shapes)): drawn}
    try:
        sites = {key: np.asarray(given[key], float).reshape(-1, *shapes[key]) for key in shapes}
        (count,) = {len(values) for values in sites.values()}
    except (KeyError, TypeError, ValueError):
        count = 0
    if count < 2:
        raise InputError(
            f"The method {name!r} returned {drawn!r:.60}. It must return an array of draws, or a "
            f"dictionary with equally many draws of {listing(shapes)}."
        )
    return _from_draws(sites)


class _IsAGuide(Exception):
    """A user's function has proved to be a numpyro guide, and not a sampler."""


class _StopAtUnseededSite(Messenger):
    """Only a guide draws from a numpyro site that it has not given a random key."""

    def process_message(self, site: dict) -> None:
        if site["type"] not in ("sample", "prng_key") or site["value"] is not None:
            return
        if site["kwargs"].get("rng_key") is None:
            raise _IsAGuide


def _call_sampler(function: Callable[..., Any], subject: Any, key: Any) -> Any:
    if not _takes(function, 2):
        raise _IsAGuide
    with _StopAtUnseededSite():
        return function(subject, key)


def _require_arguments(name: str, guide: Callable[..., Any], *arguments: str) -> None:
    if not _takes(guide, len(arguments)):
        subject = arguments[0] if arguments else "model"
        raise InputError(
            f"The method {name!r} takes the wrong arguments. Write a numpyro guide as "
            f"guide({', '.join(arguments)}). Write a sampler as sampler({subject}, key), and "
            "let it draw with that key."
        )


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True
