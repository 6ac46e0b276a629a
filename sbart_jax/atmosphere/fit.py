"""Fitting the state of the air to one exposure's windows, by robust Gauss-Newton steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..core.elimination import eliminated, inverse
from .transmittance import State, Tables, TelluricParameters, absorption_and_derivatives
from .windows import SLOTS, Cutout, OnSlots

_MAX_STEPS = 15
_SETTLED = 0.015  # A step that changes no absorption by more than this is the last.
_LINE_ERROR = 0.04  # of a line's depth, for weighting
_PIXELS_IN_ELEMENT = 4  # Errors of the model are shared by about this many.
_OUTLYING = 3.0  # standard deviations at which a pixel has half its weight
_LOWEST = TelluricParameters(0.0, 0.0, -0.55, -0.55, -40, -40, -2e3, np.log(700), np.log(1.2))
_HIGHEST = TelluricParameters(500.0, 50.0, 0.45, 0.45, 40, 40, 2e3, np.log(15e3), np.log(6))
_ALONG = np.linspace(-1, 1, SLOTS)


class TelluricFit(NamedTuple):
    """
    Attributes:
        state: The values of `TelluricParameters`.
        water_err: mm along the line of sight.
        dry_err: In the unit of `TelluricParameters.dry`.
        misfit: What the residuals show of the model's error, as a fraction of a line's depth.
        misfit_err: How large a misfit the noise could hide.
    """

    state: State
    water_err: Any
    dry_err: Any
    misfit: Any
    misfit_err: Any

    @property
    def air(self) -> TelluricParameters:
        return TelluricParameters(*self.state.tolist())

    @property
    def sure_misfit(self) -> float:
        """The part of the misfit that noise cannot explain."""
        return max(self.misfit**2 - 2 * self.misfit_err**2, 0) ** 0.5


class TelluricPrior(NamedTuple):
    """A prior on the state. A spread of 0 holds a value fixed."""

    mean: State
    spread: State


def fit_tellurics(
    tables: Tables, cutout: Cutout, star: OnSlots, prior: TelluricPrior, start: State
) -> TelluricFit:
    """`tables` has the windows' blocks. `star` is its spectrum in any unit, NaN where unknown; if
    it is flat, its lines count as noise.

    Each window has a straight continuum of its own, and the star may move a little.
    """
    good, star, star_slope = _star_terms(cutout, star)
    lowest, highest = np.array(_LOWEST), np.array(_HIGHEST)

    def advance(carry: tuple) -> tuple:
        state, _, _, steps, _ = carry
        terms = absorption_and_derivatives(tables, state, cutout.position).astype(float)
        absorbed, derivatives = terms[0], terms[1:]
        model = star * (1 - absorbed)
        weight, level = _robust_weights(cutout, good, model, absorbed)
        residual = cutout.flux / level - model
        own, further = [model, _ALONG * model], [star_slope * (1 - absorbed), residual]
        rows = jnp.concatenate([jnp.stack(own), -star * derivatives, jnp.stack(further)])
        products = jnp.einsum("iws,jws->wij", rows * (weight * level**2), rows)
        normal = eliminated(products, 2)[0][:, 2:, 2:].sum(axis=0) / _PIXELS_IN_ELEMENT
        step, errors = _step(normal, state - prior.mean, prior.spread)
        # Absorption saturates, so a step down from too much of a gas overshoots.
        step = step.at[:2].max(-0.75 * state[:2])
        step = jnp.clip(state + step, lowest, highest) - state
        change = jnp.tensordot(step, derivatives, 1)
        left = residual + star * change, cutout.variance / level**2, absorbed
        return state + step, errors, left, steps + 1, jnp.abs(good * change).max()

    state, errors, (residual, variance, absorbed), _, _ = jax.lax.while_loop(
        lambda carry: (carry[3] < _MAX_STEPS) & (carry[4] >= _SETTLED),
        advance,
        (jnp.clip(start, lowest, highest), start, (star,) * 3, 0, jnp.inf),
    )
    misfit = _misfit(residual, variance, star * absorbed, good & (absorbed < 0.4))
    return TelluricFit(state, errors[0], errors[1], *misfit)


def _star_terms(cutout: Cutout, star: OnSlots) -> tuple[Array, OnSlots, OnSlots]:
    """The slots to use, and the star about 1 with its slope."""
    slope = jnp.asarray(jnp.gradient(star, axis=1))
    good = cutout.good & jnp.isfinite(star + slope)
    star, slope = jnp.where(good, star, 0), jnp.where(good, slope, 0)
    level = star.sum(axis=1, keepdims=True) / jnp.maximum(good.sum(axis=1, keepdims=True), 1)
    scale = 1 / jnp.where(level > 0, level, jnp.inf)
    return jnp.logical_and(good, level > 0), star * scale, slope * scale


def _robust_weights(
    cutout: Cutout, good: Array, model: OnSlots, absorbed: OnSlots
) -> tuple[OnSlots, OnSlots]:
    """Weights that follow each window's own scatter and fall for outliers, and its continuum."""
    variance = cutout.variance + (_LINE_ERROR * absorbed) ** 2
    count = jnp.maximum(good.sum(axis=1, keepdims=True), 1)
    noise = (good * jnp.sqrt(cutout.variance)).sum(axis=1, keepdims=True) / count
    powers = _ALONG[:, None] ** np.arange(3)

    def reweigh(_: Array, carry: tuple) -> tuple:
        weight = carry[0]
        a, b, d = ((weight * model**2) @ powers).T[..., None]
        p, q = ((weight * model * cutout.flux) @ powers[:, :2]).T[..., None]
        determinant = jnp.maximum(a * d - b * b, 1e-9 * a * d + 1e-300)
        level = jnp.clip((d * p - b * q + (a * q - b * p) * _ALONG) / determinant, 0.05, 20)
        residual = good * (cutout.flux - level * model)
        scatter = 1.25 * jnp.abs(residual).sum(axis=1, keepdims=True) / count
        total = variance + jnp.maximum(scatter**2 - noise**2, 0)
        return good / (total + (residual / _OUTLYING) ** 2), level

    return jax.lax.fori_loop(0, 2, reweigh, (good / (variance + 1e-3), model))


def _step(normal: Float[Array, "rows rows"], offset: State, spread: State) -> tuple[Array, Array]:
    """The step and the errors. `normal` ends with the star's shift in pixels and the residual."""
    # Heavy tails, so that clear data overrule a wrong header.
    spread = jnp.where(spread > 0, jnp.hypot(spread, offset / _OUTLYING), 0)
    scale = jnp.append(spread, 1.0)
    pull = jnp.append(jnp.where(spread > 0, offset / spread, 0), 0)
    covariance = inverse(normal[:-1, :-1] * jnp.outer(scale, scale) + jnp.eye(len(scale)))
    step = scale * (covariance @ (scale * normal[:-1, -1] - pull))
    return step[:-1], spread * jnp.sqrt(jnp.abs(jnp.diag(covariance)[:-1]))


def _misfit(
    residual: OnSlots, variance: OnSlots, depth: OnSlots, use: Array
) -> tuple[Array, Array]:
    """How the residuals' square grows with the depth's, beside each window's own scatter."""
    typical = (use * jnp.abs(residual)).sum(axis=1) / jnp.maximum(use.sum(axis=1), 1)
    expected = jnp.maximum(variance, typical[:, None] ** 2) + (0.1 * depth) ** 2
    weight = use / expected**2
    # No more than a whole line can be missing; beyond that it is a cosmic ray.
    square = jnp.minimum(residual**2, 16 * expected + depth**2)
    total = jnp.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    excess = depth**2 - (weight * depth**2).sum(axis=1, keepdims=True) / total
    information = jnp.maximum((weight * excess**2).sum(), 1e-12)
    slope = (weight * excess * square).sum() / information
    return jnp.maximum(slope, 0) ** 0.5, (2 * _PIXELS_IN_ELEMENT / information) ** 0.25
