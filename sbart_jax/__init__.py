"""Precise stellar radial velocities by semi-Bayesian template matching, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = ["Exposure", "InputError", "Settings"]

if TYPE_CHECKING:
    from .errors import InputError
    from .settings import Settings
    from .spectra.exposure import Exposure

# Loaded on first use, so that `sbart-jax --help` imports neither jax nor astropy.
_HOMES = {
    "Exposure": "spectra.exposure",
    "InputError": "errors",
    "Settings": "settings",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
