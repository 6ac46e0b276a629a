"""Traced kernels on disk, under a name that is known without tracing them.

JAX's cache spares the compiling but not the tracing, which is a quarter of a short run.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache as memoised
from importlib.metadata import version
from inspect import isclass, isfunction
from pathlib import Path
from typing import Any

import jax
import numpy as np

from . import cache
from .version import changed_since_import, code_fingerprint

_TRACED_LIBRARIES = ("jax", "jaxlib", "jaxoplanet", "numpy", "numpyro", "optax", "scipy")
_PLAIN = (type(None), bool, int, float, str, np.bool_, np.int64, np.float64)


def stored(
    function: Callable[..., Any], shapes: tuple, identity: Any, folder: Path
) -> Callable[..., Any]:
    """A function that does the same on a CPU, from the stored trace if there is one.

    Args:
        function: It comes back as it is if any of its code is not the package's.
        shapes: Its arguments, with a `ShapeDtypeStruct` for each array.
        identity: Every function and value, beside its arguments, that decides what it computes.
        folder: The cache.
    """
    leaves, structure = jax.tree.flatten(shapes)
    # An error of the function itself shows again when the caller traces it.
    with suppress(Exception):
        described = _described((identity, structure)), [(x.shape, x.dtype.name) for x in leaves]
        settings = {k: v for k, v in jax.config.values.items() if "cache" not in k}
        key = repr((described, sorted(settings.items()), _libraries(), code_fingerprint()))
        path = folder / f"{cache.MARK}{hashlib.sha256(key.encode()).hexdigest()}-trace"
        if changed_since_import():
            return function
        if (content := cache.read(path)) is None:
            cache.write(path, content := _traced(function, leaves, structure))
        serialised, results = pickle.loads(content)
        call = jax.export.deserialize(serialised).call
        return lambda *arguments: results.unflatten(call(*jax.tree.leaves(arguments)))
    return function


def is_package_code(value: Any) -> bool:
    """Return whether all functions and classes in `value` belong to this package."""
    try:
        _described(value)
    except LookupError:
        return False
    return True


def _traced(function: Callable[..., Any], leaves: list, structure: Any) -> bytes:
    """The trace over flat arrays, since `jax.export` knows few containers, and the results' own."""
    results = []

    def flat(*arrays: Any) -> list:
        outcome, containers = jax.tree.flatten(function(*structure.unflatten(arrays)))
        results.append(containers)
        return outcome

    exported = jax.export.export(jax.jit(flat), platforms=["cpu"])(*leaves)
    return pickle.dumps((exported.serialize(), *results))


def _described(value: Any) -> Any:
    """Plain values that tell this one from all others, given the package's source."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isclass(value) or isfunction(value):
        home = value.__module__.partition(".")[0]
        if home in ("builtins", __name__.partition(".")[0]) and "<" not in value.__qualname__:
            return value.__module__, value.__qualname__
    elif isinstance(value, tuple | list):
        return _described(type(value)), [_described(item) for item in value]
    elif is_dataclass(value):
        return _described((type(value), [getattr(value, field.name) for field in fields(value)]))
    raise LookupError(f"the package's source does not say what {value!r} does")


@memoised
def _libraries() -> list[str]:
    return [version(name) for name in _TRACED_LIBRARIES]
