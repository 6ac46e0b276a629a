"""Reusing compiled programs without ever reusing an outdated trace of a user's code.

JAX traces a function once for each set of shapes. In a notebook, however, a term's `__call__` or
a global variable that it reads can change between two calls. Such code is therefore traced again
on each call, and a compiled program is reused only if the new trace equals the old one.
"""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from .traces import is_package_code

_MOST_KEPT = 32  # compiled programs; each holds the arrays of the terms that it was traced with
_compiled: OrderedDict[str, Callable[..., Any]] = OrderedDict()


def fingerprint(traced: jax.stages.Traced) -> str:
    """Return a digest of everything that a traced function computes, including its constants."""
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for constant in traced.jaxpr.consts:
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def call_compiled(function: Callable[..., Any], terms: Any, *arguments: Any) -> Any:
    """Return `function(terms, *arguments)`, and compile it only when it has changed.

    Args:
        function: A function at the top level of one of the package's modules.
        terms: A pytree that may contain users' classes.
        *arguments: Pytrees of arrays.
    """
    if _is_inside_jit():
        return function(terms, *arguments)
    if is_package_code(jax.tree.structure(terms)):
        return _jitted(function)(terms, *arguments)
    fresh = jax.jit(partial(function, terms))
    traced = fresh.trace(*arguments)
    # The terms hold values that are being differentiated or mapped over, which cannot be reused.
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.jaxpr.consts):
        return function(terms, *arguments)
    key = f"{fingerprint(traced)} {jax.tree.structure(arguments)}"
    _compiled[key] = program = _compiled.pop(key, fresh)
    if len(_compiled) > _MOST_KEPT:
        _compiled.popitem(last=False)
    return program(*arguments)


@cache
def _jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function)


def _is_inside_jit() -> bool:
    """Under `jit`, even an operation on constants is traced."""
    return isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer)
