"""Precise stellar radial velocities by semi-Bayesian template matching, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "Exposure",
    "InputError",
    "Result",
    "Settings",
    "Simulation",
    "Template",
    "likelihoods",
    "load",
    "run",
    "survey",
]

if TYPE_CHECKING:
    from .spectra.exposure import Exposure
    from .errors import InputError
    from .results.result import Result
    from .settings import Settings
    from .simulate.options import Simulation
    from .template.template import Template
    from .pipeline import likelihoods
    from .results.storage import load
    from .pipeline import run
    from .surveys.survey import survey

# Loaded on first use, so that `sbart-jax --help` imports neither jax nor astropy.
_HOMES = {
    "Exposure": "spectra.exposure",
    "InputError": "errors",
    "Result": "results.result",
    "Settings": "settings",
    "Simulation": "simulate.options",
    "Template": "template.template",
    "likelihoods": "pipeline",
    "load": "results.storage",
    "run": "pipeline",
    "survey": "surveys.survey",
}
_MODULES = ("analysis", "model", "plots")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
