"""Searching a posterior that may have several modes for its highest one.

Newton's method finds the mode nearest to its start. That is enough for an amplitude, but not for
a position such as the velocity of a second star. So the likelihood is first evaluated along each
parameter. If it does not rise to a single peak, the parameter's whole range is searched.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..core.arrays import ByParameter, Values
from ..core.newton import Status, maximise_in_box
from ..support.compute import Compute, unstack
from .map_fit import ParameterFit, Posterior, fit_from, log_prior, order_log_likelihoods

# A likelihood that follows the stellar lines has a single peak at this many points only by a
# chance of about 2¹⁶/17!, which is 2 in 10¹⁰.
_PROBES = 17
_CELLS = 64  # Over ±100 km/s, each is 3 km/s wide, which is less than a stellar line.
_STEPS_IN_CELL = 2
_SCANNED_ORDERS = 8  # The scan needs only to rank the cells, since the best are fitted in full.
_STARTS = 3
_NO_EFFECT = 1e-3  # nats over a parameter's whole range
_RIVAL_WITHIN = np.log(100)  # nats: a mode that is 100 times lower does not matter
_DISTINCT = 5.0  # errors between two modes


def find_best_mode(
    compute: Compute, posterior: Posterior, start: Values, count: int
) -> tuple[list[ParameterFit], list[bool]]:
    """Fit the first `count` exposures of a batch, from several starts where that is needed.

    Args:
        compute: The devices that hold the batch.
        posterior: The batch.
        start: The (batch, parameters) points from which to begin.
        count: The number of exposures in the batch.

    Returns:
        Each exposure's highest mode, and whether another mode is nearly as high.
    """
    first = compute.call(fit_from, posterior, start)
    probed = compute.call(_probe, posterior, first.point, start)
    fitted, (axes, profiles) = unstack(first, count), jax.device_get(probed)
    modes = [[fit] for fit in fitted]
    for k in range(axes.shape[1]):
        if all(_has_one_peak(profile.sum(axis=1)) for profile in profiles[:count, k]):
            continue
        # The orders that depend on the parameter most strongly are the ones to scan.
        rows = np.argsort(-np.ptp(profiles[:count, k], axis=1))[:, :_SCANNED_ORDERS]
        chosen = compute.stack([(axes[0, k], own) for own in rows])
        scans = unstack(compute.call(_scan, posterior, first.point, *chosen), count)
        peaks = [points[_highest_peaks(values)] for points, values in scans]
        for rank in range(_STARTS):
            starts = compute.stack([points[rank] for points in peaks])
            for row, fit in enumerate(unstack(compute.call(fit_from, posterior, starts), count)):
                modes[row].append(fit)
    best = [max(found, key=_height) for found in modes]
    return best, [_has_rival(fit, found) for fit, found in zip(best, modes, strict=True)]


def _probe(
    posterior: Posterior, best: ByParameter, start: ByParameter
) -> tuple[Int[Array, " axes"], Float[Array, "axes probes orders"]]:
    """Evaluate each order's log-likelihood along each scalar parameter of the terms.

    Returns:
        The positions of those parameters in a point, and the log-likelihoods.
    """
    positions = posterior.named(np.arange(len(best), dtype=float))
    axes = [
        int(positions[name])
        for name, parameter in posterior.declared.items()
        if name != "rv" and not parameter.shape and not parameter.even
    ]
    low, high = posterior.limits()
    # A fit that misses a feature can end with its amplitude at 0, which hides its position.
    centre = jnp.asarray((best + start) / 2).at[0].set(best[0])

    def along(axis: Array) -> Array:
        values = low[axis] + (high - low)[axis] * (jnp.arange(_PROBES) + 0.5) / _PROBES
        return jax.lax.map(
            lambda value: order_log_likelihoods(posterior, centre.at[axis].set(value)), values
        )

    return jnp.array(axes, int), jax.lax.map(along, jnp.array(axes, int))


def _scan(
    posterior: Posterior, point: ByParameter, axis: Int[Values, ""], rows: Int[Values, " rows"]
) -> tuple[Float[Array, "cells parameters"], Float[Array, " cells"]]:
    """Return the best point, and its log-density, in each of equal cells along one parameter."""
    low, high = posterior.limits()
    width = (high - low)[axis] / _CELLS

    def log_density(at: Array) -> Array:
        return order_log_likelihoods(posterior, at, rows).sum() + log_prior(posterior, at)

    def in_cell(edge: Array) -> tuple[Values, Array]:
        start = jnp.asarray(point).at[axis].set(edge + width / 2)
        limits = low.at[axis].set(edge), high.at[axis].set(edge + width)
        best = maximise_in_box(log_density, start, *limits, most_steps=_STEPS_IN_CELL)
        return best.x, best.value

    return jax.lax.map(in_cell, low[axis] + width * jnp.arange(_CELLS))


def _has_one_peak(values: np.ndarray) -> bool:
    if not np.ptp(values) > _NO_EFFECT:
        return True
    steps, peak = np.diff(values), values.argmax()
    # A plateau beside the peak means that a feature has moved off the pixels that show it.
    return bool((steps[:peak] > 0).all() and (steps[peak:] < 0).all())


def _highest_peaks(values: np.ndarray) -> np.ndarray:
    """Return the indices of the `_STARTS` highest local maxima, repeated if there are fewer."""
    padded = np.pad(np.nan_to_num(values, nan=-np.inf), 1, constant_values=-np.inf)
    peaks = np.flatnonzero((padded[1:-1] >= padded[:-2]) & (padded[1:-1] >= padded[2:]))
    return np.resize(peaks[np.argsort(-values[peaks])], _STARTS)


def _height(fit: ParameterFit) -> float:
    return float(np.nan_to_num(fit.log_density, nan=-np.inf))


def _has_rival(best: ParameterFit, modes: Sequence[ParameterFit]) -> bool:
    errors = np.sqrt(np.diag(best.gaussian.covariance))
    return any(
        mode.gaussian.status == Status.CONVERGED
        and mode.log_density > best.log_density - _RIVAL_WITHIN
        and (abs(mode.point - best.point) > _DISTINCT * errors).any()
        for mode in modes
    )
