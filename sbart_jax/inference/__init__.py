"""Estimators: each goes from a likelihood to a velocity and its error.

An estimator's module has `keep(batch, settings)`, which takes what it needs of each exposure while
the pixels are in memory, and `conclude(kept, settings)`, which gives the series' `Estimate`s.
"""

from importlib import import_module
from types import ModuleType


def estimator(method: str) -> ModuleType:
    """Imported on demand, since the samplers' libraries are heavy."""
    return import_module(f".{method}", __name__)
