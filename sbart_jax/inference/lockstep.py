"""Adaptive searches that advance together, so that one device call serves a batch of exposures.

A search is a generator for one exposure. It yields a (points, size) array of the points that it
needs, is sent the values there, and finally returns its outcome. It therefore reads as a plain
loop, and knows nothing of batches or devices.
"""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..support.compute import Compute

Outcome = TypeVar("Outcome")
Search: TypeAlias = Generator[np.ndarray, Any, Outcome]

# Each call has room for this many points of each exposure. Unused room costs no computation.
_POINTS_PER_CALL = 64


def run_searches(
    compute: Compute,
    function: Callable[[Any, Array], Any],
    batch: Any,
    searches: Sequence[Search[Outcome] | None],
) -> list[Outcome | None]:
    """Run one search for each exposure of a batch, and return their outcomes.

    Args:
        compute: The devices that hold the batch.
        function: A function of one exposure and one (size,) point. It may return any pytree.
        batch: The exposures, stacked on the devices.
        searches: The search of each row, or None for a row that needs none.
    """
    outcomes: list[Outcome | None] = [None] * len(searches)
    running = {row: search for row, search in enumerate(searches) if search is not None}
    replies: dict[int, Any] = dict.fromkeys(running)
    while True:
        requests = {}
        for row, reply in replies.items():
            try:
                requests[row] = running[row].send(reply)
            except StopIteration as finished:
                outcomes[row] = finished.value
        if not requests:
            return outcomes
        replies = _evaluate(compute, function, batch, requests)


def _evaluate(
    compute: Compute, function: Callable[..., Any], batch: Any, requests: dict[int, np.ndarray]
) -> dict[int, Any]:
    """Return the values at each row's points. The host waits for the devices only once."""
    counts = np.zeros(compute.batch, int)
    counts[list(requests)] = [len(points) for points in requests.values()]
    calls = -(-counts.max() // _POINTS_PER_CALL)
    size = next(iter(requests.values())).shape[1]
    padded = np.zeros((compute.batch, calls * _POINTS_PER_CALL, size))
    for row, points in requests.items():
        padded[row, : len(points)] = points
    parts = []
    for first in range(0, padded.shape[1], _POINTS_PER_CALL):
        part = np.ascontiguousarray(padded[:, first : first + _POINTS_PER_CALL])
        used = np.clip(counts - first, 0, _POINTS_PER_CALL)
        parts.append(compute.call(_at_points, batch, part, used, function=function))
    values = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *jax.device_get(parts))

    def values_of(row: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[row, : counts[row]], values)

    return {row: values_of(row) for row in requests}


def _at_points(exposure: Any, points: Any, count: Any, *, function: Callable[..., Any]) -> Any:
    """Evaluate the first `count` points in turn, which takes no more memory than one point."""
    # The shapes and the loop share one trace. `partial` keeps JAX from reusing an outdated one.
    function = jax.jit(partial(function))
    shapes = jax.eval_shape(function, exposure, points[0])
    empty = jax.tree.map(lambda one: jnp.zeros((len(points), *one.shape), one.dtype), shapes)

    def store(index: Array, values: Any) -> Any:
        new = function(exposure, points[index])
        return jax.tree.map(lambda whole, one: whole.at[index].set(one), values, new)

    return jax.lax.fori_loop(0, count, store, empty)
