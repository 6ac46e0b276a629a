"""Guides that users choose or write: how they are checked, fitted and handed back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer.autoguide import AutoGuide

from ..support.errors import InputError
from ..support.wording import inflect, listing
from .svi import SITE, DensityModel, NumpyroFunction, SviOptions, draw_guide, fit_guide, is_latent


class GuideProblem(NamedTuple):
    """A guide and its model, as functions of a pytree `data` so that its arrays stay traced.

    Attributes:
        build: A function from the data to the numpyro model and the guide.
        to_sites: A function from the data and one draw of the guide to the parameters by name.
    """

    build: Callable[[Any], tuple[NumpyroFunction, NumpyroFunction]]
    to_sites: Callable[[Any, dict], dict]


def standardised_problem(
    make_guide: Callable[[DensityModel], Any], to_sites: Callable[[Any, Any], dict]
) -> GuideProblem:
    """Return the problem of a guide for the vector z. The data have `log_density` and `size`."""

    def build(data: Any) -> tuple[NumpyroFunction, NumpyroFunction]:
        model = DensityModel(data.log_density, data.size)
        return model, make_guide(model)

    return GuideProblem(build, lambda data, values: to_sites(data, values[SITE]))


def is_autoguide_class(method: Any) -> bool:
    """Return whether this is an autoguide class, or a `functools.partial` of one."""
    made = method.func if isinstance(method, partial) else method
    return isinstance(made, type) and issubclass(made, AutoGuide)


@dataclass(frozen=True, eq=False, repr=False)
class FittedGuide:
    """A variational guide after its fit.

    A hand-written guide is fitted in the model's own units. Any other guide is fitted to one
    vector site `z`, which is scaled so that Laplace's approximation is 0 ± 1. `sample` always
    returns the model's own parameters. Pickling keeps only `parameters` and `elbo`.

    Attributes:
        parameters: The fitted values of the guide's `numpyro.param` sites.
        elbo: The (steps,) evidence lower bound at each step of the fit, in nats.
    """

    parameters: dict[str, Any]
    elbo: np.ndarray
    _problem: GuideProblem | None = None
    _data: Any = None

    @cached_property
    def guide(self) -> Any:
        """The numpyro guide, which takes no arguments. Use it with `parameters`."""
        with jax.enable_x64(True):
            _, guide = self._kept_problem().build(self._data)
            handlers.block(handlers.seed(guide, 0))()  # An autoguide sets itself up when called.
        return guide

    def sample(self, draws: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Return new (draws, ...) values of each parameter."""
        problem = self._kept_problem()

        @jax.jit
        def draw(data: Any, parameters: dict) -> dict:
            model, guide = problem.build(data)
            handlers.seed(guide, 0)()
            values, _ = draw_guide(model, guide, parameters, jax.random.key(seed), draws, False)
            return jax.lax.map(partial(problem.to_sites, data), values)

        with jax.enable_x64(True):
            return jax.device_get(draw(self._data, self.parameters))

    def _kept_problem(self) -> GuideProblem:
        if self._problem is None:
            raise InputError("A pickled guide has only `parameters` and `elbo`. Fit it again.")
        return self._problem

    def __reduce__(self) -> tuple:
        return FittedGuide, (self.parameters, self.elbo)

    def __repr__(self) -> str:
        return f"FittedGuide({', '.join(self.parameters)}; {len(self.elbo)} steps)"


def guide_fitter(
    problem: GuideProblem, options: SviOptions, draws: int, tests: int
) -> Callable[[Any, Any], tuple[FittedGuide, dict[str, np.ndarray], np.ndarray]]:
    """Return a function of the data and a key that fits the guide, compiling only once.

    The function returns the fitted guide, the `draws` values of each parameter, and the
    log-weights ln(model / guide) of `tests` further draws.
    """

    @jax.jit
    def on_device(data: Any, key: Any) -> tuple:
        model, guide = problem.build(data)
        fit_key, draw_key, test_key = jax.random.split(key, 3)
        fit = fit_guide(model, guide, fit_key, options)
        draw = partial(draw_guide, model, guide, fit.parameters, vectorise=options.vectorise)
        values, log_weights = draw(draw_key, draws)[0], draw(test_key, tests)[1]
        return fit, jax.lax.map(partial(problem.to_sites, data), values), log_weights

    def fit_to(data: Any, key: Any) -> tuple[FittedGuide, dict[str, np.ndarray], np.ndarray]:
        fit, sites, log_weights = jax.device_get(on_device(data, key))
        return FittedGuide(fit.parameters, fit.elbo, problem, data), sites, log_weights

    return fit_to


def check_guide_sites(name: str, problem: GuideProblem, data: Any) -> None:
    """Refuse a hand-written guide unless it samples exactly the model's sites.

    numpyro would draw a missing site from its prior, and would broadcast a wrong shape.
    """

    def latent_sites(data: Any) -> list[dict]:
        traces = [handlers.trace(handlers.seed(f, 0)).get_trace() for f in problem.build(data)]
        return [{key: s["value"] for key, s in trace.items() if is_latent(s)} for trace in traces]

    needed, sampled = jax.eval_shape(latent_sites, data)
    if needed.keys() != sampled.keys():
        raise InputError(
            f"The guide {name!r} samples {listing(sampled) or 'nothing'}, but the model has the "
            f"{inflect(len(needed), 'site')} {listing(needed)}. Sample each of the model's sites "
            "with numpyro.sample, and mark any other with infer={'is_auxiliary': True}."
        )
    for site, value in needed.items():
        if sampled[site].shape != value.shape:
            raise InputError(
                f"The guide {name!r} samples {site!r} with the shape {sampled[site].shape}. Give "
                f"it the model's shape, {value.shape}."
            )
