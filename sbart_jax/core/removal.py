"""Removing the effect of fitted terms from an exposure, so that only the star remains."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from .arrays import Scalar
from .blocks import map_orders
from .doppler import log_shift
from .forward import apply_terms, at_best_columns, map_predictions, with_continuum
from .likelihood import Likelihood, Orders, continuum_level, polynomial
from .placement import Spectrum
from .prediction import Parameters, Prediction, Term

# Where a term transmits less than this, nothing of the star can be recovered.
_LEAST_GAIN = 1e-3


def without_terms(
    spectrum: Spectrum, likelihood: Likelihood, values: Parameters, terms: Sequence[Term]
) -> Spectrum:
    """Return the spectrum as it would have been observed without the terms.

    Added light and the best-fitting columns are subtracted, gains are divided out, shifts are
    undone in the wavelengths, and added variance goes into the errors. The continuum stays.

    Args:
        spectrum: The exposure.
        likelihood: The same exposure, placed on a template.
        values: The value of `rv` and of each of the terms' parameters.
        terms: The terms to remove.
    """
    prepared = [term.prepared(values) for term in terms]

    def one_order(pixels: Spectrum, order: Orders, index: Array) -> Spectrum:
        model = apply_terms(likelihood, order, index, values, prepared)
        coefficients = at_best_columns(with_continuum(model))[0]
        count = len(model.order.continuum)
        level = continuum_level(model.order) + polynomial(coefficients[:count], order.abscissa)
        added = order.envelope * level * model.light + model.background
        for k, column in enumerate(model.columns):
            added += coefficients[count + k] * column
        variance = pixels.error.astype(jnp.float64) ** 2
        if model.variance is not None:
            variance += model.variance
        flux, error = (pixels.flux - added) / model.gain, jnp.sqrt(variance) / model.gain
        shift = log_shift(model.velocity) - log_shift(values["rv"])
        valid = (model.gain > _LEAST_GAIN) & jnp.isfinite(flux + error + shift)
        return Spectrum(
            log_wavelength=pixels.log_wavelength - jnp.nan_to_num(shift),
            flux=jnp.where(valid, flux, 0).astype(pixels.flux.dtype),
            error=jnp.where(valid, error, 1).astype(pixels.error.dtype),
            use=pixels.use & valid,
        )

    return map_orders(one_order, spectrum, likelihood.orders, jnp.arange(len(spectrum.flux)))


def with_clipping_of(likelihood: Likelihood, corrected: Likelihood) -> Likelihood:
    """Give an exposure the outlier mask and the continuum found with its terms removed.

    Args:
        likelihood: The exposure as observed, placed without clipping.
        corrected: The same exposure without its terms, placed with clipping.
    """
    orders = likelihood.orders._replace(
        weight=jnp.where(corrected.orders.weight > 0, likelihood.orders.weight, 0),
        envelope=corrected.orders.envelope,
        continuum=corrected.orders.continuum,
    )
    return likelihood._replace(orders=orders)


def mean_shift(likelihood: Likelihood, values: Parameters, terms: Sequence[Term]) -> Scalar:
    """Return by how many m/s the terms shift the stellar lines, as a mean over the pixels."""

    def one_order(prediction: Prediction) -> Array:
        weight = prediction.order.weight * prediction.order.flux**2
        return jnp.stack([(weight * (prediction.velocity - values["rv"])).sum(), weight.sum()])

    moment, weight = map_predictions(one_order, likelihood, values, terms).sum(axis=0)
    return jnp.nan_to_num(moment / weight)
