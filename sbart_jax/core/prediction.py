"""Terms of the spectral model, and the predicted spectrum that they act on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..support.constants import SPEED_OF_LIGHT
from . import bspline
from .arrays import OnPixels, PixelKnots
from .likelihood import Likelihood, Orders, knot_shift

Parameters = Mapping[str, Any]


class Parameter(NamedTuple):
    """A free parameter of a term, which is fitted to each exposure.

    The parameter is a vector if its limits or its prior are. For example,
    `Parameter(np.full(72, -50.0), 50.0, "m / s")` has one element for each of 72 orders.

    Attributes:
        low: The lower limit. The two limits also set the scale of the search for the best fit.
        high: The upper limit.
        unit: The unit of the parameter's column, in astropy's spelling.
        prior: A numpyro distribution. By default the prior is uniform between the limits.
        even: Whether the model depends only on the parameter's square, as for an amount of noise.
            `low` is then 0.
    """

    low: Any
    high: Any
    unit: str = ""
    prior: Any = None
    even: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the parameter's value, which is () for a single number."""
        of_prior = () if self.prior is None else self.prior.shape()
        return np.broadcast_shapes(np.shape(self.low), np.shape(self.high), of_prior)


@dataclass(frozen=True, eq=False)
class Prediction:
    """The predicted spectrum of one order, with the terms that have been applied so far.

        flux = continuum × (gain × star + light) + background + Σ coefficient × column

    The columns form the design matrix. Their coefficients are nuisance parameters, which are
    marginalised analytically. The methods that change the prediction take a number or a
    (pixels,) array, and return a new prediction.

    Attributes:
        likelihood: The exposure.
        order: This order's row of each array in `likelihood.orders`.
        index: The number of that row. A term uses it to index its own arrays and vectors.
        velocity: The star's RV in m/s.
        column_priors: The standard deviation of each coefficient's prior, or None if it is flat.
    """

    likelihood: Any
    order: Any
    index: Any
    velocity: Any
    gain: Any = 1.0
    light: Any = 0.0
    background: Any = 0.0
    variance: Any = None
    columns: tuple = ()
    column_priors: tuple = ()

    def moved(self, by: ArrayLike) -> "Prediction":
        """Shift the stellar spectrum to the red by `by` m/s."""
        return replace(self, velocity=self.velocity + by)

    def times(self, factor: ArrayLike) -> "Prediction":
        """Multiply the star, and any light that has been added so far, by `factor`."""
        return replace(self, gain=self.gain * factor, light=self.light * factor)

    def plus(self, light: ArrayLike = 0.0, *, background: ArrayLike = 0.0) -> "Prediction":
        """Add `light` in the unit of `star`, or `background` in the unit of the flux."""
        return replace(self, light=self.light + light, background=self.background + background)

    def with_variance(self, variance: ArrayLike) -> "Prediction":
        """Add white noise with this variance, in the unit of the flux squared."""
        before = 0.0 if self.variance is None else self.variance
        return replace(self, variance=before + variance)

    def with_columns(self, *columns: OnPixels, sigma: ArrayLike | None = None) -> "Prediction":
        """Add (pixels,) columns to the design matrix, in the unit of the flux.

        Each order has its own coefficients. Their priors are flat, unless `sigma` gives the
        standard deviation of a Gaussian prior about 0, as one number or as one for each column.
        """
        priors: Any = [None] * len(columns)
        if sigma is not None:
            priors = jnp.broadcast_to(jnp.asarray(sigma, jnp.float64), len(columns))
        return replace(
            self,
            columns=(*columns, *self.columns),
            column_priors=(*priors, *self.column_priors),
        )

    def star(self, offset: ArrayLike | None = None) -> OnPixels:
        """Return the template, which is about 1, shifted to `velocity` plus `offset` m/s."""
        return (self if offset is None else self.moved(offset)).star_derivatives()[0]

    def velocity_derivatives(self) -> tuple[OnPixels, OnPixels]:
        """Return the first and second derivative of `star` by the RV, per m/s and per (m/s)².

        The first describes a small shift. The second, times σΔσ in m²/s², describes a small
        change Δσ of the line width σ.
        """
        _, slope, curvature = self.star_derivatives()
        step = self.likelihood.step
        knot_spacing = step * (SPEED_OF_LIGHT + self.velocity)
        return -slope / knot_spacing, (curvature + step * slope) / knot_spacing**2

    def star_derivatives(self) -> tuple[OnPixels, OnPixels, OnPixels]:
        """Return `star`, and its first two derivatives by the position in units of knots."""
        return bspline.derivatives(self.order.template, self.order.knot, self.phase)

    @property
    def phase(self) -> OnPixels:
        """The distance of each pixel beyond `order.knot` in knots, with the star at `velocity`."""
        phase = self.order.phase
        return phase - knot_shift(self.likelihood, self.velocity).astype(phase.dtype)

    @property
    def nearest_knot(self) -> PixelKnots:
        """The index of the template's knot that is nearest to each pixel."""
        knot = self.order.knot + jnp.round(self.phase).astype(self.order.knot.dtype)
        return jnp.clip(knot, 0, len(self.order.template) - 1)

    @property
    def colour(self) -> OnPixels:
        """The value of ln(λ / λ_pivot) at each pixel."""
        return self.order.colour + self.likelihood.step * (self.order.knot + self.order.phase)

    @property
    def wavelength(self) -> OnPixels:
        """Each pixel's wavelength in Å in vacuum, in the frame of the star at its starting RV."""
        return jnp.exp(self.likelihood.log_pivot + self.colour)

    @property
    def spectrum(self) -> OnPixels:
        """The predicted light, gain × star + light."""
        return self.gain * self.star() + self.light

    @property
    def residual(self) -> OnPixels:
        """The flux minus the finished prediction, with the columns' coefficients set to 0."""
        return self.order.flux - self.spectrum - self.background

    @property
    def weight(self) -> OnPixels:
        """The inverse of each pixel's total variance, or 0 for a pixel that is not used."""
        weight = self.order.weight
        return weight if self.variance is None else weight / (1 + weight * self.variance)


@dataclass_transform(frozen_default=True)
class Term:
    """One physical effect in the spectral model.

    A subclass lists its free `parameters`, and defines `__call__`. It becomes a frozen dataclass
    and a pytree, whose annotated fields hold its data. JAX traces these fields as arrays. Declare
    a field that must stay a Python value with `jax.tree.static()`, such as a name or a degree.

    Attributes:
        parameters: Each `Parameter` by its name, which is also the name of its column.
        frees_envelope: Whether the whole continuum polynomial is marginalised, and not only its
            level and slope. That is needed if the term resembles a change of the continuum. Set it
            to False for speed if the term adds nothing smooth.
    """

    parameters: ClassVar[Mapping[str, Parameter]] = {}
    frees_envelope: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))

    def __call__(self, prediction: Prediction, order: Orders, parameters: Parameters) -> Prediction:
        """Return one order's prediction with this term in it. `parameters` includes `rv`."""
        raise NotImplementedError(f"{type(self).__name__} defines no __call__")

    def prepared(self, parameters: Parameters) -> "Term":
        """Return the term to call on each order. Override this for work that all orders share."""
        return self

    def for_exposure(self, header: Any) -> "Term":
        """Return the term for one exposure. `header` has every field of `Exposure` but arrays."""
        return self

    def start(self, likelihood: Likelihood) -> Parameters:
        """Return starting values for the fit. Other parameters start midway between the limits."""
        return {}
