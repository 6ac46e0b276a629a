"""Precise stellar radial velocities by semi-Bayesian template matching, in JAX."""

from typing import TYPE_CHECKING

from .support.lazy import lazy_names
from .support.version import __version__ as __version__

__all__ = [
    "Exposure",
    "InputError",
    "PlanetFit",
    "Result",
    "Series",
    "Settings",
    "Simulation",
    "Template",
    "fit",
    "joint_model",
    "likelihoods",
    "load",
    "map_velocity",
    "run",
    "series",
    "survey",
]

if TYPE_CHECKING:
    from .inference.differentiable import map_velocity
    from .pipeline.joint import joint_model
    from .pipeline.likelihoods import likelihoods, series
    from .pipeline.run import run
    from .planets.fit import fit
    from .planets.planet_fit import PlanetFit
    from .results.result import Result, load
    from .results.series import Series
    from .simulate.simulation import Simulation
    from .spectra.exposure import Exposure
    from .support.errors import InputError
    from .support.settings import Settings
    from .surveys.survey import survey
    from .template.template import Template

# Loaded on first use, so that `sbart-jax --help` imports neither jax nor astropy.
_HOMES = {
    "Exposure": "spectra.exposure",
    "InputError": "support.errors",
    "PlanetFit": "planets.planet_fit",
    "Result": "results.result",
    "Series": "results.series",
    "Settings": "support.settings",
    "Simulation": "simulate.simulation",
    "Template": "template.template",
    "fit": "planets.fit",
    "joint_model": "pipeline.joint",
    "likelihoods": "pipeline.likelihoods",
    "load": "results.result",
    "map_velocity": "inference.differentiable",
    "run": "pipeline.run",
    "series": "pipeline.likelihoods",
    "survey": "surveys.survey",
}
__getattr__, __dir__ = lazy_names(__name__, _HOMES, modules=("analysis", "model", "plots"))
