"""The forward model: from terms to a prediction, and from that to the marginal likelihood."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..support.errors import InputError
from .arrays import Number, OnPixels, Scalar
from .blocks import map_orders
from .doppler import require_float64
from .elimination import least_squares
from .likelihood import Likelihood, Orders, continuum_level, gram, polynomial
from .prediction import Parameter, Parameters, Prediction, Term
from .terms import Continuum, built_in


def predict(
    likelihood: Likelihood, order: Orders, index: Any, parameters: Parameters, terms: Sequence[Term]
) -> Prediction:
    """One order under `terms` that are prepared, and then the continuum."""
    if any(term.frees_envelope for term in terms):
        further = max(likelihood.degree + 1 - len(order.continuum), 0)
        order = order._replace(continuum=jnp.pad(order.continuum, (0, further)))
    prediction = Prediction(likelihood, order, index, jnp.asarray(parameters["rv"], jnp.float64))
    for term in (*terms, Continuum()):
        prediction = term(prediction, order, parameters)
        if not isinstance(prediction, Prediction):
            raise InputError(f"{type(term).__name__} must return the prediction that it changed")
    return prediction


def map_predictions(
    function: Callable[[Prediction], Any],
    likelihood: Likelihood,
    parameters: Parameters,
    terms: Sequence[Term] = (),
    rows: Array | None = None,
) -> Any:
    """`function` of the prediction for each order, or for those in `rows`."""
    prepared = [term.prepared(parameters) for term in terms]

    def one_order(order: Orders, index: Array) -> Any:
        return function(predict(likelihood, order, index, parameters, prepared))

    orders = likelihood.orders
    if rows is None:
        return map_orders(one_order, orders, jnp.arange(len(orders.flux)))
    return map_orders(lambda row: one_order(jax.tree.map(lambda a: a[row], orders), row), rows)


def gram_matrix(prediction: Prediction) -> Float[Array, "rows rows"]:
    """The weighted products of the columns and, last, the residual."""
    weight = prediction.weight
    root = jnp.where(weight > 0, jnp.sqrt(jnp.where(weight > 0, weight, 1)), 0)
    return gram([*prediction.columns, prediction.residual], root)


def at_best_columns(prediction: Prediction) -> tuple[Float[Array, " columns"], OnPixels]:
    """The amounts of the columns that fit best, and the residual that they leave."""
    amounts = least_squares(gram_matrix(prediction))[0]
    return amounts, prediction.residual - amounts @ jnp.stack(prediction.columns)


def _log_marginal(prediction: Prediction) -> Scalar:
    """The Gaussian integral over the columns."""
    _, chi2, log_determinant = least_squares(gram_matrix(prediction))
    used = prediction.order.weight > 0
    log_weights = jnp.log(jnp.where(used, prediction.weight, 1)).sum(dtype=jnp.float64)
    freedom = jnp.maximum(used.sum() - len(prediction.columns), 0)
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
    """ln P(spectrum | parameters), integrated over each order's continuum with a flat prior.

    A pure function: it works under `jit`, `grad` and `vmap`, in every argument.

    Args:
        likelihood: One exposure against its template.
        rv: Velocity at the pivot wavelength, m/s.
        jitter: Extra white noise, as a fraction of the model flux.
        slope: Change of the velocity with ln λ, m/s per neper.
        water: Precipitable water at the zenith, mm. Without it, the fitted value holds.
        terms: Your own, which act in this order.
        **parameters: The value of each of their parameters.
    """
    require_float64(rv, "rv")
    optional = {"jitter": jitter, "slope": slope, "water": water}
    values = {"rv": rv, **{k: v for k, v in optional.items() if v is not None}, **parameters}
    terms = with_built_in(likelihood, terms, values)
    check_names(values, parameters_of(likelihood, terms))
    return map_predictions(_log_marginal, likelihood, values, terms).sum()


def as_terms(given: Any) -> tuple[Term, ...]:
    """Users give one term, or several."""
    terms = tuple(given) if isinstance(given, list | tuple) else (given,)
    for term in terms:
        if not isinstance(term, Term):
            raise InputError(f"terms must be instances of sbart_jax.model.Term, got {term!r}")
    return terms


def with_built_in(likelihood: Likelihood, given: Any, names: Any) -> tuple[Term, ...]:
    """Users' terms, and then ours for the `names` that those leave. So water dims their light."""
    terms = as_terms(given)
    return terms + built_in(likelihood, {*names} - {n for term in terms for n in term.parameters})


def parameters_of(likelihood: Likelihood, terms: Sequence[Term]) -> dict[str, Parameter]:
    """The velocity's, and then the terms'."""
    start, half = likelihood.start, likelihood.half_window
    found = {"rv": Parameter(start - half, start + half, "m / s")}
    for term in terms:
        for name, parameter in term.parameters.items():
            if name in found:
                raise InputError(f"{type(term).__name__} has a parameter {name!r}, which is taken")
            found[name] = parameter
    return found


def check_names(given: Parameters, expected: Parameters) -> None:
    for name in given.keys() - expected.keys():
        raise InputError(
            f"unknown parameter {name!r}: the model has rv, jitter, slope, water, and those of "
            "the `terms` that it is given"
        )
    for name in expected.keys() - given.keys():
        raise InputError(f"the parameter {name!r} needs a value")


def with_terms_held(
    likelihood: Likelihood, parameters: Parameters, terms: Sequence[Term]
) -> Likelihood:
    """The exposure with the terms taken out of it at these values, and its columns at their best.

    Under no term it then leaves the same residuals, so what reads those need not know of terms.
    """

    def one_order(prediction: Prediction) -> Orders:
        order, count = prediction.order, len(prediction.order.continuum)
        amounts, rest = at_best_columns(prediction)
        level = continuum_level(order)
        level = jnp.where(level == 0, 1, level)
        gain = prediction.gain * (1 + polynomial(amounts[:count], order.abscissa) / level)
        moved_alone = Prediction(likelihood, order, None, parameters["rv"]).phase
        return order._replace(
            flux=rest + gain * prediction.star(),
            envelope=gain / level,
            continuum=order.continuum[: likelihood.orders.continuum.shape[1]],
            weight=prediction.weight,
            phase=order.phase + prediction.phase - moved_alone,
        )

    return likelihood._replace(orders=map_predictions(one_order, likelihood, parameters, terms))
