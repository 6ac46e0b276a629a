"""A Chebyshev interpolant of the log-posterior, which is checked against exact values.

The interpolant is a polynomial in each parameter, or in the square of a noise parameter. Its box
is widened until the posterior on the faces is negligible, so it keeps the skewness and the tails.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..core.arrays import ByParameter, Scalar, Values
from .lockstep import Search

_FIRST_REACH = 8.0  # standard deviations
_NEGLIGIBLE = 16.0  # nats below the maximum
_TOO_DEEP = 50.0  # nats; a Gaussian falls by 32 over the first reach
_FIRST_DEGREE, _LEAST_DEGREE = {1: 16, 2: 6}, 4  # by the number of parameters
_MAX_DEGREE, _MAX_NODES = 256, 3000
_CHECKS = 6  # points for each parameter


class Surrogate(NamedTuple):
    """A Chebyshev interpolant over a box.

    Attributes:
        coefficients: The coefficients, with one axis for each parameter.
        low: The lower corner of the box.
        high: The upper corner.
        error: The largest difference from an exact value that was found, in nats.
    """

    coefficients: Float[np.ndarray, "*degrees"]
    low: Float[np.ndarray, " parameters"]
    high: Float[np.ndarray, " parameters"]
    error: float


def evaluate(
    coefficients: Float[Values, "*degrees"],
    low: ByParameter,
    high: ByParameter,
    point: ByParameter,
    even: Bool[Values, " parameters"],
) -> Scalar:
    """Return the interpolant at a point inside its box."""
    value = jnp.asarray(coefficients)
    first, last, at = (jnp.where(even, each**2, each) for each in (low, high, point))
    for x in (2 * at - first - last) / (last - first):
        # The clip keeps the derivative of arccos finite on the box's faces.
        angle = jnp.arccos(jnp.clip(x, -1 + 1e-14, 1 - 1e-14))
        value = jnp.tensordot(jnp.cos(jnp.arange(len(value)) * angle), value, 1)
    return value


def build_surrogate(
    mean: Float[np.ndarray, " parameters"],
    sigma: Float[np.ndarray, " parameters"],
    limits: Float[np.ndarray, "2 parameters"],
    even: Bool[np.ndarray, " parameters"],
    tolerance: float,
) -> Search[Surrogate | None]:
    """Search for an interpolant of a log-density. The outcome is None if none is accurate enough.

    Args:
        mean: The approximate peak, about which the first box is placed.
        sigma: The approximate standard deviations.
        limits: The prior's lower and upper limits, which the box never exceeds.
        even: Whether the density depends only on the square of each parameter.
        tolerance: The largest acceptable error, in nats.
    """
    size, powers = len(mean), np.where(even, 2, 1)
    degrees = np.full(size, _FIRST_DEGREE.get(size, _LEAST_DEGREE))
    if np.prod(degrees + 1) > _MAX_NODES:
        return None
    known: dict[tuple, float] = {}

    def values_at(box: np.ndarray, units: np.ndarray) -> Search[np.ndarray]:
        """Ask for the values that are not known yet. `units` run from -1 to 1 across the box."""
        first, last = box**powers
        scaled = first + (units + 1) / 2 * (last - first)
        points = [tuple(p) for p in np.where(even, np.sqrt(np.abs(scaled)), scaled).tolist()]
        if new := [point for point in points if point not in known]:
            values = yield np.array(new)
            known.update(zip(new, values, strict=True))
        return np.array([known[point] for point in points])

    def values_on_grid(box: np.ndarray) -> Search[np.ndarray]:
        units = np.array(list(itertools.product(*(_nodes(degree) for degree in degrees))))
        return (yield from values_at(box, units)).reshape(degrees + 1)

    reach = yield from _first_reach(mean, sigma, limits)
    while True:
        box = np.clip(mean + reach, *limits)
        values = yield from values_on_grid(box)
        peak = values.max()
        faces = [[values.take(end, axis).max() for axis in range(size)] for end in (0, -1)]
        cut_short = (np.array(faces) > peak - _NEGLIGIBLE) & (box != limits)
        if not cut_short.any():
            break
        reach *= np.where(cut_short, 2 ** (1 / powers), 1)

    checks = np.random.default_rng(0).uniform(-1, 1, (_CHECKS * size, size))
    checks[::2] *= 0.3  # Half of the checks fall near the middle, where the posterior's mass is.
    exact = (yield from values_at(box, checks)) - peak
    while degrees.max() <= _MAX_DEGREE and np.prod(degrees + 1) <= _MAX_NODES:
        coefficients = _coefficients((yield from values_on_grid(box)) - peak)
        error = np.abs([_evaluate_on_host(coefficients, check) for check in checks] - exact).max()
        if error <= tolerance:
            return Surrogate(coefficients, box[0], box[1], error)
        last_terms = [np.abs(coefficients.take([-2, -1], axis)).sum() for axis in range(size)]
        degrees[np.argmax(last_terms)] *= 2
    return None


def _first_reach(mean: np.ndarray, sigma: np.ndarray, limits: np.ndarray) -> Search[np.ndarray]:
    """Find the (2, parameters) distances from the mean to the faces of the first box.

    A flat peak, such as that of a jitter near zero, makes `sigma` far too large. A face where the
    density is too low is therefore moved inwards.
    """
    reach = _FIRST_REACH * np.array([-sigma, sigma])
    while True:
        faces = np.clip(mean + np.vstack([np.diag(reach[0]), np.diag(reach[1])]), *limits)
        values = yield np.vstack([mean, faces])
        too_deep = values[1:].reshape(reach.shape) < values[0] - _TOO_DEEP
        if not too_deep.any():
            return reach
        reach[too_deep] *= 0.8


def _nodes(degree: int | np.integer) -> np.ndarray:
    """Return the Chebyshev-Lobatto points. Doubling the degree keeps the old ones."""
    return -np.cos(np.pi * (np.arange(degree + 1) / degree))


def _coefficients(values: np.ndarray) -> np.ndarray:
    """Transform values at the nodes into Chebyshev coefficients, one axis after another."""
    for length in values.shape:
        basis = np.polynomial.chebyshev.chebvander(_nodes(length - 1), length - 1)
        values = np.tensordot(values, np.linalg.inv(basis), (0, 1))
    return values


def _evaluate_on_host(coefficients: np.ndarray, units: np.ndarray) -> float:
    for x in units:
        coefficients = np.polynomial.chebyshev.chebval(x, coefficients)
    return float(coefficients)
