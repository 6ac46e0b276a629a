"""The forward model, which leads from terms to a predicted spectrum and its marginal likelihood."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..support.errors import InputError
from ..support.retracing import call_compiled
from .arrays import Number, OnKnots, OnPixels, Scalar
from .blocks import map_orders
from .doppler import require_float64
from .elimination import least_squares
from .likelihood import Likelihood, Orders, gram
from .prediction import Parameter, Parameters, Prediction, Term
from .terms import Continuum, built_in


def apply_terms(
    likelihood: Likelihood, order: Orders, index: Any, parameters: Parameters, terms: Sequence[Term]
) -> Prediction:
    """Return one order's prediction under prepared `terms`, still without the continuum."""
    if any(term.frees_envelope for term in terms):
        further = max(likelihood.degree + 1 - len(order.continuum), 0)
        order = order._replace(continuum=jnp.pad(order.continuum, (0, further)))
    prediction = Prediction(likelihood, order, index, jnp.asarray(parameters["rv"], jnp.float64))
    for term in terms:
        prediction = term(prediction, order, parameters)
        if not isinstance(prediction, Prediction):
            raise InputError(
                f"{type(term).__name__}: __call__ returned {type(prediction).__name__}. It must "
                "return the prediction that it changed, such as prediction.times(factor)."
            )
    return prediction


def with_continuum(prediction: Prediction) -> Prediction:
    """Finish a prediction by applying the continuum, which is always the last term."""
    return Continuum()(prediction, prediction.order, {})


def predict(
    likelihood: Likelihood, order: Orders, index: Any, parameters: Parameters, terms: Sequence[Term]
) -> Prediction:
    """Return one order's finished prediction under prepared `terms`."""
    return with_continuum(apply_terms(likelihood, order, index, parameters, terms))


def map_predictions(
    function: Callable[[Prediction], Any],
    likelihood: Likelihood,
    parameters: Parameters,
    terms: Sequence[Term] = (),
    rows: Array | None = None,
) -> Any:
    """Apply `function` to the prediction of every order, or of the orders listed in `rows`."""
    prepared = [term.prepared(parameters) for term in terms]

    def one_order(order: Orders, index: Array) -> Any:
        return function(predict(likelihood, order, index, parameters, prepared))

    orders = likelihood.orders
    if rows is None:
        return map_orders(one_order, orders, jnp.arange(len(orders.flux)))
    return map_orders(lambda row: one_order(jax.tree.map(lambda a: a[row], orders), row), rows)


def summed_on_knots(
    prediction: Prediction, first: OnPixels, second: OnPixels
) -> tuple[OnKnots, OnKnots]:
    """Add each pixel's two values to the template's knot that is nearest to it, in float32."""
    # As one complex number, both take a single sweep.
    both = jax.lax.complex(jnp.float32(first), jnp.float32(second))
    empty = jnp.zeros(len(prediction.order.template), both.dtype)
    total = empty.at[prediction.nearest_knot].add(both)
    return total.real, total.imag


def gram_matrix(prediction: Prediction) -> Float[Array, "rows rows"]:
    """Return the weighted products of the columns and, in the last row, the residual.

    The precisions of the coefficients' Gaussian priors are added to the diagonal.
    """
    weight = prediction.weight
    root = jnp.where(weight > 0, jnp.sqrt(jnp.where(weight > 0, weight, 1)), 0)
    products = gram([*prediction.columns, prediction.residual], root)
    for column, sigma in enumerate(prediction.column_priors):
        if sigma is not None:
            products = products.at[column, column].add(sigma**-2)
    return products


def at_best_columns(prediction: Prediction) -> tuple[Float[Array, " columns"], OnPixels]:
    """Return the best-fitting coefficients of the columns, and the residual that they leave."""
    coefficients = least_squares(gram_matrix(prediction))[0]
    return coefficients, prediction.residual - coefficients @ jnp.stack(prediction.columns)


def log_marginal(prediction: Prediction) -> Scalar:
    """Return one order's log-likelihood, marginalised over the coefficients of its columns."""
    _, chi2, log_determinant = least_squares(gram_matrix(prediction))
    used = prediction.order.weight > 0
    log_weights = jnp.log(jnp.where(used, prediction.weight, 1)).sum(dtype=jnp.float64)
    sigmas = [sigma for sigma in prediction.column_priors if sigma is not None]
    for sigma in sigmas:
        log_determinant += 2 * jnp.log(sigma)
    flat_columns = len(prediction.columns) - len(sigmas)
    freedom = jnp.maximum(used.sum() - flat_columns, 0)
    return (log_weights - chi2 - log_determinant - freedom * jnp.log(2 * jnp.pi)) / 2


def log_likelihood(
    likelihood: Likelihood,
    rv: Number,
    *,
    jitter: Number | None = None,
    slope: Number | None = None,
    water: Number | None = None,
    terms: Any = (),
    **parameters: Any,
) -> Scalar:
    """Return ln P(spectrum | parameters), marginalised over each order's continuum.

    This is a pure function, which works under `jit`, `grad` and `vmap` in every argument.

    Args:
        likelihood: One exposure and its template.
        rv: The RV at the pivot wavelength, in m/s.
        jitter: Extra white noise, as a fraction of the model flux.
        slope: The change of the RV with ln λ, in m/s per neper.
        water: The precipitable water vapour at the zenith, in mm. The default is the fitted value.
        terms: One `Term` or several, which are applied in this order.
        **parameters: The value of each of the terms' parameters.
    """
    require_float64(rv, "rv")
    optional = {"jitter": jitter, "slope": slope, "water": water}
    given = {name: value for name, value in optional.items() if value is not None}
    values = {"rv": rv, **given, **parameters}
    terms = with_built_in(likelihood, terms, values)
    check_values(values, parameters_of(likelihood, terms))
    return call_compiled(_summed_over_orders, terms, likelihood, values)


def _summed_over_orders(
    terms: Sequence[Term], likelihood: Likelihood, values: Parameters
) -> Scalar:
    return map_predictions(log_marginal, likelihood, values, terms).sum()


def as_terms(given: Any) -> tuple[Term, ...]:
    """Return a tuple of terms, whether the user gave one term or several."""
    terms = tuple(given) if isinstance(given, list | tuple) else (given,)
    for term in terms:
        if not isinstance(term, Term):
            raise InputError(
                f"terms: {term!r} is not a term. Give instances of sbart_jax.model.Term, such as "
                "terms=MyTerm() with the parentheses."
            )
    return terms


def with_built_in(likelihood: Likelihood, given: Any, names: Any) -> tuple[Term, ...]:
    """Return the given terms, followed by the built-in terms for any remaining parameter `names`.

    The built-in terms come last, so that the atmosphere also absorbs light that a term has added.
    """
    terms = as_terms(given)
    taken = {name for term in terms for name in term.parameters}
    return terms + built_in(likelihood, set(names) - taken)


def parameters_of(likelihood: Likelihood, terms: Sequence[Term]) -> dict[str, Parameter]:
    """Return the model's free parameters by name: the RV first, and then those of the terms."""
    start, half = likelihood.start, likelihood.half_window
    found = {"rv": Parameter(start - half, start + half, "m / s")}
    for term in terms:
        for name, parameter in term.parameters.items():
            if name in found:
                raise InputError(
                    f"{type(term).__name__}: the parameter name {name!r} is already taken in this "
                    "model. Choose another name."
                )
            found[name] = parameter
    return found


def scalar_parameters(parameters: dict[str, Parameter]) -> dict[str, Parameter]:
    """Split each vector into its elements, so that `shift` becomes `shift_0`, `shift_1` and so on.

    An element keeps its vector's prior only if that is the same for all elements.
    """
    scalars = {}
    for name, parameter in parameters.items():
        if not parameter.shape:
            scalars[name] = parameter
            continue
        low = (parameter.low + np.zeros(parameter.shape)).ravel()
        high = (parameter.high + np.zeros(parameter.shape)).ravel()
        prior = parameter.prior
        if prior is not None and prior.shape():
            prior = None
        for k in range(low.size):
            scalars[f"{name}_{k}"] = parameter._replace(low=low[k], high=high[k], prior=prior)
    return scalars


def check_values(values: Parameters, expected: dict[str, Parameter]) -> None:
    """Raise an `InputError` unless there is one value for each parameter, of a fitting shape."""
    for name in values.keys() - expected.keys():
        raise InputError(
            f"The model has no parameter {name!r}. It has rv, jitter, slope, water, and the "
            "parameters of the terms that you pass as terms=."
        )
    for name, parameter in expected.items():
        if name not in values:
            raise InputError(f"The parameter {name!r} needs a value.")
        shape = np.shape(values[name])
        # A term may use a vector of any length under limits and a prior that are single numbers.
        if (parameter.shape or name == "rv") and shape != parameter.shape:
            raise InputError(
                f"The parameter {name!r} needs a value of shape {parameter.shape}, not {shape}. "
                "Use jax.vmap to evaluate several values at once."
            )
