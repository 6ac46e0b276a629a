"""Terms for light that is not the star's: a second spectrum, or a calibration comb."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ..support.constants import SPEED_OF_LIGHT
from .likelihood import Likelihood, Orders, continuum_level
from .prediction import Parameter, Parameters, Prediction, Term

FRACTION, OFFSET, BROADENING = "second_fraction", "second_offset", "second_broadening"
# The σΔσ in m²/s² by which HARPS spectra of quiet stars differ from their template.
USUAL_WIDTH_SCATTER = 4e3
_HARMONICS = 3  # A spectrograph that just resolves the lines of a comb passes no more.


class ShiftedCopy(Term):
    """The second spectrum alone, which is the part of `SecondLight` that is not the star's.

    The other parts, a change of line depth or width, may well be stellar. Only this part is
    therefore removed from an exposure before its activity indicators are measured.
    """

    frees_envelope = False

    def __call__(self, prediction: Prediction, order: Orders, parameters: Parameters) -> Prediction:
        fraction = jnp.asarray(parameters[FRACTION], order.phase.dtype)
        copy = fraction * prediction.gain * prediction.star(parameters[OFFSET])
        return prediction.plus(copy).times(1 / (1 + fraction))


class SecondLight(Term):
    """A second spectrum, modelled as a shifted copy of the template T.

        (T(v) + f T(v + Δ)) / (1 + f)

    The parameters are f (`second_fraction`) and Δ in m/s (`second_offset`). Both have truncated
    Cauchy priors, whose long tails let the data overrule them. Another star's lines are deeper or
    shallower than the template's, so a smooth veiling is marginalised in each order too.

    Attributes:
        offset: The most probable Δ, in m/s.
        offset_err: The half-width of the prior on Δ in m/s. By default that prior is nearly flat.
        reach: Δ lies within this many m/s of `offset`.
        typical: The median of the prior on f.
        most: The upper limit of f.
    """

    offset: Any = 0.0
    offset_err: Any = 1e6
    reach: Any = 1e4
    typical: Any = 0.005
    most: Any = 0.3
    frees_envelope = False

    @property
    def parameters(self) -> dict[str, Parameter]:  # type: ignore[override]
        from numpyro.distributions import TruncatedCauchy

        low, high = self.offset - self.reach, self.offset + self.reach
        on_fraction = TruncatedCauchy(0.0, self.typical, low=0.0, high=self.most)
        on_offset = TruncatedCauchy(self.offset, self.offset_err, low=low, high=high)
        return {
            FRACTION: Parameter(0.0, self.most, "", on_fraction),
            OFFSET: Parameter(low, high, "m / s", on_offset),
        }

    def __call__(self, prediction: Prediction, order: Orders, parameters: Parameters) -> Prediction:
        return ShiftedCopy()(prediction, order, parameters).with_columns(order.envelope)

    def start(self, likelihood: Likelihood) -> Parameters:
        # With no offset the copy equals the star, and the gradient would vanish.
        aside = jnp.minimum(self.offset_err, self.reach) / math.pi
        return {FRACTION: self.typical, OFFSET: self.offset + aside}


class Contamination(SecondLight):
    """The term that `run` adds to a contaminated exposure.

    It is `SecondLight`, together with two effects that could be mistaken for a close copy. One is
    a change of the line width, as by focus or activity. Its parameter is `second_broadening`,
    σΔσ in m²/s². The other is that every exposure is slightly sharper than the smoothed template.

    Attributes:
        width_scatter: The standard deviation of the Gaussian prior on `second_broadening`.
        sharpening: The amounts of the template's second, fourth, ... differences to add to it.
    """

    width_scatter: Any = USUAL_WIDTH_SCATTER
    sharpening: Any = ()

    @property
    def parameters(self) -> dict[str, Parameter]:  # type: ignore[override]
        from numpyro.distributions import Normal

        limit, prior = 20 * self.width_scatter, Normal(0.0, self.width_scatter)
        return super().parameters | {BROADENING: Parameter(-limit, limit, "m2 / s2", prior)}

    def __call__(self, prediction: Prediction, order: Orders, parameters: Parameters) -> Prediction:
        template = difference = prediction.order.template
        for amount in self.sharpening:
            difference = jnp.pad(jnp.diff(difference, 2), 1)
            template = template + jnp.asarray(amount, template.dtype) * difference
        prediction = replace(prediction, order=prediction.order._replace(template=template))
        prediction = super().__call__(prediction, order, parameters)
        broadening = parameters[BROADENING] * prediction.velocity_derivatives()[1]
        return prediction.plus((prediction.gain * broadening).astype(template.dtype))


class CalibrationComb(Term):
    """Light from an etalon or a laser comb, which has leaked in from the calibration fibre.

    Its lines are evenly spaced in frequency. Their amplitude and phase are marginalised in each
    order, which covers a comb in the exposure and in the template alike.

    Attributes:
        spacing: The spacing of the lines in GHz.
    """

    spacing: Any
    frees_envelope = False

    def __call__(self, prediction: Prediction, order: Orders, parameters: Parameters) -> Prediction:
        frequency = 10 * SPEED_OF_LIGHT / prediction.wavelength  # GHz
        angle = 2 * jnp.pi * frequency / self.spacing
        level = continuum_level(order) * order.envelope
        columns = []
        for harmonic in range(1, _HARMONICS + 1):
            for wave in (jnp.cos(harmonic * angle), jnp.sin(harmonic * angle)):
                # An amplitude that changes along the order allows for an error in the spacing.
                columns += [level * wave, level * order.abscissa * wave]
        return prediction.with_columns(*columns)
