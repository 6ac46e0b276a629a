"""Precise stellar radial velocities by semi-Bayesian template matching, in JAX."""

from typing import TYPE_CHECKING

from .lazy import lazy_names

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
    from .errors import InputError
    from .pipeline import likelihoods, run
    from .results.result import Result
    from .results.storage import load
    from .settings import Settings
    from .simulate.options import Simulation
    from .spectra.exposure import Exposure
    from .surveys.survey import survey
    from .template.template import Template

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
__getattr__, __dir__ = lazy_names(__name__, _HOMES, modules=("analysis", "model", "plots"))
