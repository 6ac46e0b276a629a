"""Fitting the state of the air to one exposure's windows, by robust Gauss-Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .transmittance import Air
from .windows import SLOTS, Cutout, OnSlots

HostState = Float[np.ndarray, f"{len(Air._fields)}"]
# From a state to the absorption in each slot, followed by its derivatives.
Absorption = Callable[[HostState], Float[np.ndarray, "terms windows slots"]]

_MAX_STEPS = 15
_SETTLED = 0.015  # A step that changes no absorption by more than this is the last.
_LINE_ERROR = 0.04  # of a line's depth, for weighting
_PIXELS_IN_ELEMENT = 4  # Errors of the model are shared by about this many.
_OUTLYING = 3.0  # standard deviations at which a pixel has half its weight
_LOWEST = Air(0.0, 0.0, -0.55, -0.55, -40, -40, -2e3, np.log(700), np.log(1.2))
_HIGHEST = Air(500.0, 50.0, 0.45, 0.45, 40, 40, 2e3, np.log(15e3), np.log(6))
_ALONG = np.linspace(-1, 1, SLOTS)


class AirFit(NamedTuple):
    """
    Attributes:
        state: The values of `Air`.
        water_err: mm along the line of sight.
        dry_err: In the unit of `Air.dry`.
        misfit: What the residuals show of the model's error, as a fraction of a line's depth.
        misfit_err: How large a misfit the noise could hide.
    """

    state: HostState
    water_err: float
    dry_err: float
    misfit: float
    misfit_err: float

    @property
    def air(self) -> Air:
        return Air(*self.state.tolist())

    @property
    def sure_misfit(self) -> float:
        """The part of the misfit that noise cannot explain."""
        return max(self.misfit**2 - 2 * self.misfit_err**2, 0) ** 0.5


class Belief(NamedTuple):
    """A prior on the state. A spread of 0 holds a value fixed."""

    mean: Air
    spread: Air


def fit_air(
    absorption: Absorption,
    cutout: Cutout,
    star: OnSlots | None,
    belief: Belief,
    start: HostState | None = None,
) -> AirFit:
    """`star` is its spectrum in any unit, NaN where unknown. Without it, its lines count as noise.

    Each window has a straight continuum of its own, and the star may move a little.
    """
    good, star, star_slope = _star_terms(cutout, star)
    mean, spread = np.array(belief.mean), np.array(belief.spread)
    state = np.clip(mean if start is None else start, _LOWEST, _HIGHEST)
    for _ in range(_MAX_STEPS):
        absorbed, *derivatives = terms = absorption(state)
        model = star * (1 - absorbed)
        weight, level = _robust_weights(cutout, good, model, absorbed)
        columns = [-star * each for each in derivatives] + [star_slope * (1 - absorbed)]
        rows = np.stack([model, _ALONG * model, *columns, cutout.flux / level - model], axis=1)
        normal = _without_continua(rows, weight * level**2) / _PIXELS_IN_ELEMENT
        step, errors = _step(normal, state - mean, spread)
        # Absorption saturates, so a step down from too much of a gas overshoots.
        step[:2] = np.maximum(step[:2], -0.75 * state[:2])
        step = np.clip(state + step, _LOWEST, _HIGHEST) - state
        state = state + step
        change = np.tensordot(step, terms[1:], 1)
        if np.abs(good * change).max() < _SETTLED:
            break
    residual = cutout.flux / level - model + star * change
    misfit = _misfit(residual, cutout.variance / level**2, star * absorbed, good & (absorbed < 0.4))
    return AirFit(state, float(errors[0]), float(errors[1]), *misfit)


def _star_terms(cutout: Cutout, star: OnSlots | None) -> tuple[np.ndarray, OnSlots, OnSlots]:
    """The slots to use, and the star about 1 with its slope."""
    if star is None:
        return cutout.good, np.ones_like(cutout.flux), np.zeros_like(cutout.flux)
    slope = np.gradient(star, axis=1)
    good = cutout.good & np.isfinite(star + slope)
    star, slope = np.where(good, star, 0), np.where(good, slope, 0)
    level = star.sum(axis=1, keepdims=True) / np.maximum(good.sum(axis=1, keepdims=True), 1)
    scale = 1 / np.where(level > 0, level, np.inf)
    return good & (level > 0), star * scale, slope * scale


def _robust_weights(
    cutout: Cutout, good: np.ndarray, model: OnSlots, absorbed: OnSlots
) -> tuple[OnSlots, OnSlots]:
    """Weights that follow each window's own scatter and fall for outliers, and its continuum."""
    variance = cutout.variance + (_LINE_ERROR * absorbed) ** 2
    weight = good / (variance + 1e-3)
    count = np.maximum(good.sum(axis=1, keepdims=True), 1)
    for _ in range(2):
        a, b, d = ((weight * model**2) @ _ALONG[:, None] ** np.arange(3)).T
        p, q = ((weight * model * cutout.flux) @ _ALONG[:, None] ** np.arange(2)).T
        determinant = np.maximum(a * d - b * b, 1e-9 * a * d + 1e-300)
        line = np.stack([d * p - b * q, a * q - b * p]) / determinant
        level = np.clip(line[0, :, None] + line[1, :, None] * _ALONG, 0.05, 20)
        residual = good * (cutout.flux - level * model)
        scatter = 1.25 * np.abs(residual).sum(axis=1, keepdims=True) / count
        noise = (good * np.sqrt(cutout.variance)).sum(axis=1, keepdims=True) / count
        total = variance + np.maximum(scatter**2 - noise**2, 0)
        weight = good / (total + (residual / _OUTLYING) ** 2)
    return weight, level


def _without_continua(rows: Float[np.ndarray, "windows rows slots"], weight: OnSlots) -> np.ndarray:
    """Summed products of all rows but the first two, which each window fits for itself."""
    products = (rows * weight[:, None]) @ rows.mT
    own, mixed = products[:, :2, :2], products[:, :2, 2:]
    own = own + (1e-9 * own[:, :1, :1] + 1e-30) * np.eye(2)
    return (products[:, 2:, 2:] - mixed.mT @ np.linalg.solve(own, mixed)).sum(axis=0)


def _step(normal: np.ndarray, offset: HostState, spread: HostState) -> tuple[HostState, HostState]:
    """The step and the errors. `normal` ends with the star's shift in pixels and the residual."""
    # Heavy tails, so that clear data overrule a wrong header.
    spread = np.where(spread > 0, np.hypot(spread, offset / _OUTLYING), 0)
    scale = np.append(spread, 1.0)
    pull = np.append(np.divide(offset, spread, out=np.zeros_like(offset), where=spread > 0), 0)
    covariance = np.linalg.inv(normal[:-1, :-1] * np.outer(scale, scale) + np.eye(len(scale)))
    step = scale * (covariance @ (scale * normal[:-1, -1] - pull))
    return step[:-1], spread * np.sqrt(np.abs(np.diag(covariance)[:-1]))


def _misfit(
    residual: OnSlots, variance: OnSlots, depth: OnSlots, use: np.ndarray
) -> tuple[float, float]:
    """How the residuals' square grows with the depth's, beside each window's own scatter."""
    typical = (use * np.abs(residual)).sum(axis=1) / np.maximum(use.sum(axis=1), 1)
    expected = np.maximum(variance, typical[:, None] ** 2) + (0.1 * depth) ** 2
    weight = use / expected**2
    # No more than a whole line can be missing; beyond that it is a cosmic ray.
    square = np.minimum(residual**2, 16 * expected + depth**2)
    total = np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    excess = depth**2 - (weight * depth**2).sum(axis=1, keepdims=True) / total
    information = max(float((weight * excess**2).sum()), 1e-12)
    slope = float((weight * excess * square).sum()) / information
    return max(slope, 0) ** 0.5, (2 * _PIXELS_IN_ELEMENT / information) ** 0.25
