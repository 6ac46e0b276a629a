"""The telluric fit of one exposure, by robust Gauss-Newton steps."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..core.arrays import Values
from ..core.elimination import eliminated, inverse
from .transmittance import State, Tables, TelluricParameters, absorption_and_derivatives
from .windows import SLOTS, Cutout, OnSlots

_MAX_STEPS = 15
_CONVERGED = 0.015  # A step that changes no absorption by more than this is the last.
_LINE_ERROR = 0.04  # of a line's depth, for weighting
_PIXELS_IN_ELEMENT = 4  # About this many pixels share an error of the model.
_OUTLIER = 3.0  # standard deviations at which a pixel has half its weight
WIDE_SHIFT_PRIOR = 3000.0  # m/s, about half the slit of a slit spectrograph
_LIMITS = TelluricParameters(
    water=(0.0, 500.0),
    dry=(0.0, 50.0),
    wet_pressure=(-0.55, 0.45),
    dry_pressure=(-0.55, 0.45),
    wet_warming=(-40.0, 40.0),
    dry_warming=(-40.0, 40.0),
    shift=(-4e3, 4e3),
    log_width=(np.log(700), np.log(15e3)),
    log_exponent=(np.log(1.2), np.log(6)),
)
_SHIFT = TelluricParameters._fields.index("shift")
_IS_GAS_AMOUNT = np.isin(TelluricParameters._fields, ["water", "dry"])
_SATURATED = 0.4  # Deeper absorption is masked in the correction, so its misfit does not count.
_ALONG = np.linspace(-1, 1, SLOTS)


class TelluricFit(NamedTuple):
    """The result of one exposure's telluric fit.

    Attributes:
        state: The values of `TelluricParameters`.
        water_err: The error of the PWV along the line of sight, mm.
        dry_err: The error of `TelluricParameters.dry`.
        misfit: The model's error that the residuals show, as a fraction of a line's depth.
        misfit_err: The misfit that the noise could hide.
        free_shift: The shift in m/s under `WIDE_SHIFT_PRIOR`, to first order. It reveals an
            unstable spectrograph. It is NaN in a fit that was read from a file.
        free_shift_err: Its error, m/s.
    """

    state: State
    water_err: Any
    dry_err: Any
    misfit: Any
    misfit_err: Any
    free_shift: Any = math.nan
    free_shift_err: Any = math.nan

    @property
    def parameters(self) -> TelluricParameters:
        """The fitted values by name."""
        return TelluricParameters(*self.state.tolist())

    @property
    def significant_misfit(self) -> float:
        """The part of the misfit that noise cannot explain."""
        return max(self.misfit**2 - 2 * self.misfit_err**2, 0) ** 0.5


# The fields after `state` that templates and results store.
STORED_FIELDS = ("water_err", "dry_err", "misfit", "misfit_err")


class TelluricPrior(NamedTuple):
    """The prior on the atmospheric parameters. A spread of 0 holds a parameter fixed."""

    mean: State
    spread: State


class _Iteration(NamedTuple):
    """The fit after one Gauss-Newton step. `free_shift` holds the value and its error."""

    state: Array
    number: Any
    largest_change: Any
    errors: Array
    free_shift: Array
    residual: Values
    variance: Values
    absorbed: Array


def fit_tellurics(
    tables: Tables, cutout: Cutout, star: OnSlots, prior: TelluricPrior, start: State
) -> TelluricFit:
    """Fit the atmospheric parameters to the windows of one exposure.

    `tables` holds the windows' blocks. `star` is the stellar spectrum in any unit, and NaN where
    it is unknown. If it is flat, the stellar lines count as noise. The nuisance parameters are a
    linear continuum in each window and a small shift of the star.
    """
    good, star, star_slope = _star_terms(cutout, star)
    lowest, highest = np.transpose(_LIMITS)
    # Each step is solved twice: under the prior, and with the shift set free.
    is_freed = np.outer([False, True], np.arange(len(lowest)) == _SHIFT)
    spreads = jnp.where(is_freed, WIDE_SHIFT_PRIOR, prior.spread)

    def advance(last: _Iteration) -> _Iteration:
        state = last.state
        terms = absorption_and_derivatives(tables, state, cutout.position).astype(float)
        absorbed, derivatives = terms[0], terms[1:]
        model = star * (1 - absorbed)
        weight, level = _robust_weights(cutout, good, model, absorbed)
        residual = cutout.flux / level - model
        continuum = jnp.stack([model, _ALONG * model], axis=1)
        star_shift_and_residual = jnp.stack([star_slope * (1 - absorbed), residual], axis=1)
        by_state = jnp.moveaxis(-star * derivatives, 0, 1)
        rows = jnp.concatenate([continuum, by_state, star_shift_and_residual], axis=1)
        rows *= (jnp.sqrt(weight) * level)[:, None]
        normal = eliminated(rows @ rows.mT, 2)[0][:, 2:, 2:].sum(axis=0) / _PIXELS_IN_ELEMENT
        (step, free_step), (errors, free_errors) = jax.vmap(_step, (None, None, 0))(
            normal, state - prior.mean, spreads
        )
        # Absorption saturates, so a step down from too much of a gas overshoots.
        step = jnp.where(_IS_GAS_AMOUNT, jnp.maximum(step, -0.75 * state), step)
        step = jnp.clip(state + step, lowest, highest) - state
        change = jnp.tensordot(step, derivatives, 1)
        return _Iteration(
            state=state + step,
            number=last.number + 1,
            largest_change=jnp.abs(good * change).max(),
            errors=errors,
            free_shift=jnp.stack([state[_SHIFT] + free_step[_SHIFT], free_errors[_SHIFT]]),
            residual=residual + star * change,
            variance=cutout.variance / level**2,
            absorbed=absorbed,
        )

    first = _Iteration(
        state=jnp.clip(start, lowest, highest),
        number=0,
        largest_change=jnp.inf,
        errors=jnp.zeros_like(start),
        free_shift=jnp.zeros(2),
        residual=jnp.zeros_like(star),
        variance=jnp.zeros_like(star),
        absorbed=jnp.zeros_like(star),
    )
    last = jax.lax.while_loop(
        lambda last: (last.number < _MAX_STEPS) & (last.largest_change >= _CONVERGED),
        advance,
        first,
    )
    unsaturated = good * (last.absorbed < _SATURATED)
    misfit, misfit_err = _misfit(last.residual, last.variance, star * last.absorbed, unsaturated)
    return TelluricFit(
        state=last.state,
        water_err=last.errors[0],
        dry_err=last.errors[1],
        misfit=misfit,
        misfit_err=misfit_err,
        free_shift=last.free_shift[0],
        free_shift_err=last.free_shift[1],
    )


def _star_terms(cutout: Cutout, star: OnSlots) -> tuple[OnSlots, OnSlots, OnSlots]:
    """Return 1 in the slots to use, the star scaled to a mean of 1, and its slope per pixel."""
    slots = np.arange(SLOTS)
    left, right = np.maximum(slots - 1, 0), np.minimum(slots + 1, SLOTS - 1)
    slope = (star[:, right] - star[:, left]) / (right - left)
    good = cutout.good & jnp.isfinite(star + slope)
    star, slope, good = (jnp.where(good, values, 0.0) for values in (star, slope, 1.0))
    level = star.sum(axis=1, keepdims=True) / jnp.maximum(good.sum(axis=1, keepdims=True), 1)
    scale = 1 / jnp.where(level > 0, level, jnp.inf)
    return good * (level > 0), star * scale, slope * scale


def _robust_weights(
    cutout: Cutout, good: OnSlots, model: OnSlots, absorbed: OnSlots
) -> tuple[OnSlots, OnSlots]:
    """Return weights that follow each window's scatter and fall for outliers, and the continuum."""
    variance = cutout.variance + (_LINE_ERROR * absorbed) ** 2
    count = jnp.maximum(good.sum(axis=1, keepdims=True), 1)
    noise = (good * jnp.sqrt(cutout.variance)).sum(axis=1, keepdims=True) / count
    powers = _ALONG[:, None] ** np.arange(3)

    def reweigh(_: Array, carry: tuple) -> tuple:
        weight = carry[0]
        # The linear continuum solves [[a, b], [b, d]] · coefficients = [p, q].
        a, b, d = ((weight * model**2) @ powers).T[..., None]
        p, q = ((weight * model * cutout.flux) @ powers[:, :2]).T[..., None]
        determinant = jnp.maximum(a * d - b * b, 1e-9 * a * d + 1e-300)
        level = jnp.clip((d * p - b * q + (a * q - b * p) * _ALONG) / determinant, 0.05, 20)
        residual = good * (cutout.flux - level * model)
        scatter = 1.25 * jnp.abs(residual).sum(axis=1, keepdims=True) / count
        total = variance + jnp.maximum(scatter**2 - noise**2, 0)
        return good / (total + (residual / _OUTLIER) ** 2), level

    return jax.lax.fori_loop(0, 2, reweigh, (good / (variance + 1e-3), model))


def _step(normal: Float[Array, "rows rows"], offset: State, spread: State) -> tuple[Array, Array]:
    """Return the Gauss-Newton step and the errors, given the `offset` from the prior's mean.

    The last two rows of the Gram matrix `normal` are the star's shift in pixels and the residual.
    """
    # The prior has heavy tails, so that clear data overrule a wrong header.
    spread = jnp.where(spread > 0, jnp.hypot(spread, offset / _OUTLIER), 0)
    scale = jnp.append(spread, 1.0)
    prior_score = jnp.append(jnp.where(spread > 0, offset / spread, 0), 0)
    covariance = inverse(normal[:-1, :-1] * jnp.outer(scale, scale) + jnp.eye(len(scale)))
    step = scale * (covariance @ (scale * normal[:-1, -1] - prior_score))
    return step[:-1], spread * jnp.sqrt(jnp.abs(jnp.diag(covariance)[:-1]))


def _misfit(
    residual: OnSlots, variance: OnSlots, depth: OnSlots, use: OnSlots
) -> tuple[Array, Array]:
    """Return the misfit and its error, from the slope of residual² against depth².

    Each window has an intercept of its own, which takes up its noise.
    """
    typical = (use * jnp.abs(residual)).sum(axis=1) / jnp.maximum(use.sum(axis=1), 1)
    expected = jnp.maximum(variance, typical[:, None] ** 2) + (0.1 * depth) ** 2
    weight = use / expected**2
    # A residual larger than the whole line is a cosmic ray.
    square = jnp.minimum(residual**2, 16 * expected + depth**2)
    total = jnp.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    excess = depth**2 - (weight * depth**2).sum(axis=1, keepdims=True) / total
    information = jnp.maximum((weight * excess**2).sum(), 1e-12)
    slope = (weight * excess * square).sum() / information
    return jnp.maximum(slope, 0) ** 0.5, (2 * _PIXELS_IN_ELEMENT / information) ** 0.25
