"""The likelihood of all exposures of an era, integrated over the template and the continua."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from ..core import blocks
from ..core.arrays import Scalar
from ..core.doppler import require_float64
from ..core.forward import predict
from ..core.likelihood import Likelihood, Orders
from ..core.prediction import Parameters, Term
from ..support.errors import InputError
from ..support.wording import listing
from .equations import (
    ExposureEquations,
    OrderSystem,
    exposure_equations,
    log_marginal,
    order_system,
)
from .smoothness import TemplatePrior

ORDER_AXIS = "orders"
# Pixels that one vmap takes. A CPU is fastest while they fit its cache. An accelerator wants many,
# and a gradient needs about 1 kB for each.
_CPU_PIXELS, _ACCELERATOR_PIXELS = 2**12, 2**20


class JointOrders(NamedTuple):
    """The spectra of an era, order by order. Every array has the orders as its first axis.

    Attributes:
        pixels: An `Orders` of (orders, exposures, ...) arrays, without `template` and `colour`.
            Its weights hold the photon noise alone.
        reference: (orders, knots), the template about which the model is linearised.
        prior: The prior on the template.
        constraint: (orders, exposures), from `continuum_constraint`.
        colour: (orders,), ln(λ / λ_pivot) of each order's first knot.
        number: (orders,), each order's row in the spectra.
    """

    pixels: Any
    reference: Any
    prior: TemplatePrior
    constraint: Any
    colour: Any
    number: Any


class ExposureState(NamedTuple):
    """All that the model needs of an exposure but its pixels. Stacked, it is all exposures."""

    frame: Likelihood
    terms: tuple[Term, ...]
    values: Parameters

    def prepared(self) -> "ExposureState":
        """Do the work of the terms that all orders share."""
        return self._replace(terms=tuple(term.prepared(self.values) for term in self.terms))


@dataclass(frozen=True, eq=False, repr=False)
class JointLikelihood:
    """The data of the joint model. `JointModel` documents the public fields.

    Attributes:
        spectra: The pixels, the reference template and its prior.
        frames: A stacked `Likelihood` without `orders`, which says where the pixels were placed.
        terms: The terms of all exposures, stacked.
        mean_weights: For each parameter that is not shared, the weights of the mean that is held
            fixed. They sum to 1 over the exposures, or are 0 if the mean is free.
        mesh: The devices that share the orders, or None for one device. Empty orders are appended
            until all devices have equally many.
        code_identity: A unique object if any term is a user's, and otherwise None. Such code may
            have changed since an earlier model was built, so JAX must not reuse that one's trace.
    """

    spectra: JointOrders
    frames: Likelihood
    terms: tuple[Term, ...]
    bjd: Any
    rv_correction: Any
    extra_err: Any
    start: dict[str, Any]
    start_err: dict[str, Any]
    mean_weights: dict[str, Any]
    names: tuple[str, ...] = field(metadata={"static": True})
    shared: tuple[str, ...] = field(metadata={"static": True})
    orders: tuple[int, ...] = field(metadata={"static": True})
    mesh: Any = field(metadata={"static": True})
    code_identity: Any = field(metadata={"static": True})

    @property
    def relative(self) -> tuple[str, ...]:
        """The parameters whose mean is fixed, because the template would absorb a change of it."""
        return tuple(name for name in self.names if np.any(self.mean_weights.get(name, 0)))

    def log_likelihood(self, rv: ArrayLike, **parameters: ArrayLike) -> Scalar:
        """Return ln p(all spectra | rv, parameters), integrated over the template and continua.

        This is a pure function, and works under `jit`, `grad`, `hessian` and `vmap`. A shift of
        all velocities cannot be told from a shift of the template, so only their differences
        count. The same holds for the other parameters in `relative`.

        Args:
            rv: (exposures,) velocities in m/s, without secular acceleration.
            **parameters: For each parameter of the terms, its value in each exposure, or one
                value for all.
        """
        return _log_likelihood(self, self.checked({"rv": rv, **parameters}))

    def checked(self, given: Parameters) -> dict[str, Any]:
        """Return one value for each exposure and parameter, or say what is wrong with `given`."""
        require_float64(jnp.asarray(given["rv"]), "rv")
        if given.keys() != {*self.names}:
            raise InputError(
                f"The joint model needs a value for {listing(self.names)}, but it was given "
                f"{listing(given)}."
            )
        values = {}
        for name in self.names:
            value, shape = jnp.asarray(given[name], jnp.float64), np.shape(self.start[name])
            if name in self.shared:
                shape = (len(self.bjd), *shape)
            if value.shape != shape and (name == "rv" or value.shape != shape[1:]):
                raise InputError(
                    f"{name}: the shape is {value.shape}, but the joint model has {shape[0]} "
                    f"exposures and needs {shape}. Their dates are in `model.bjd`."
                )
            values[name] = jnp.broadcast_to(value, shape)
        return values

    def centred(self, values: Parameters) -> dict[str, Any]:
        """Move the weighted mean of each relative parameter to that of its starting values.

        The weights are the inverse variances from `start_err`, so that a poor exposure does not
        add its error to those of the others.
        """
        centred = dict(values)
        for name in values.keys() - self.shared:
            centred[name] = values[name] - self.mean_offset(name, values[name])
        return centred

    def mean_offset(self, name: str, value: Any) -> Any:
        """Return what `centred` subtracts from the values of a parameter that is not shared."""
        return (self.mean_weights[name] * (value - self.start[name])).sum(axis=0)

    def states(self, values: Parameters) -> ExposureState:
        """Return the exposures' states at these values, as `checked` gives them."""
        values = self.centred(values)
        return ExposureState(
            self.frames, self.terms, values | {"rv": values["rv"] + self.rv_correction}
        )

    def sum_orders(self, function: Callable[[JointOrders, Any], Any], common: Any) -> Any:
        """Sum `function(order, common)` over the orders, which are independent of each other.

        Each device takes its orders a batch at a time. A gradient computes each batch again, and
        so it never holds the intermediate arrays of more than one.
        """

        def on_one_device(spectra: JointOrders, common: Any) -> Any:
            one_order = jax.checkpoint(lambda order: function(order, common), prevent_cse=False)
            results = map_in_batches(one_order, spectra, math.prod(spectra.pixels.flux.shape[1:]))
            return jax.tree.map(lambda result: result.sum(axis=0, keepdims=True), results)

        on_all_devices: Callable[..., Any] = on_one_device
        if self.mesh is not None:
            split, whole = PartitionSpec(ORDER_AXIS), PartitionSpec()
            on_all_devices = jax.shard_map(
                on_one_device,
                mesh=self.mesh,
                in_specs=(split, whole),
                out_specs=split,
                check_vma=False,
            )
        return jax.tree.map(partial(jnp.sum, axis=0), on_all_devices(self.spectra, common))


def map_in_batches(function: Callable[[Any], Any], items: Any, pixels_each: int) -> Any:
    """Apply `function` along the first axis, with vmap over as many items as suit the device."""
    count = len(jax.tree.leaves(items)[0])
    size = (_CPU_PIXELS if blocks.on_cpu() else _ACCELERATOR_PIXELS) // pixels_each
    if size >= count:
        return jax.vmap(function)(items)
    return jax.lax.map(function, items, batch_size=size if size > 1 else None)


def equations_of(order: JointOrders, pixels: Orders, state: ExposureState) -> ExposureEquations:
    """Return the equations of one exposure's `pixels` in one order. Its terms are prepared."""
    widened = jax.tree.map(lambda a: a if a is pixels.knot else a.astype(jnp.float64), pixels)
    row = widened._replace(template=order.reference, colour=order.colour)
    prediction = predict(state.frame, row, order.number, state.values, state.terms)
    return exposure_equations(prediction, refit_continuum=bool(state.terms))


def all_equations(order: JointOrders, states: ExposureState) -> ExposureEquations:
    """Return the stacked equations of all exposures in one order."""
    one_exposure = jax.checkpoint(lambda pair: equations_of(order, *pair), prevent_cse=False)
    return map_in_batches(one_exposure, (order.pixels, states), order.pixels.flux.shape[1])


def system_of(
    order: JointOrders, states: ExposureState, equations: ExposureEquations
) -> OrderSystem:
    """Return the normal equations of one order, from those of its exposures."""
    powers = order.pixels.continuum.shape[1]
    if any(term.frees_envelope for term in states.terms):
        powers = max(powers, states.frame.degree + 1)
    return order_system(equations, order.prior, order.reference, order.constraint, powers)


def prepare_all(states: ExposureState) -> ExposureState:
    """Prepare the terms of all exposures, one at a time, since each may need much memory."""
    if not states.terms:
        return states
    return jax.lax.map(jax.checkpoint(ExposureState.prepared, prevent_cse=False), states)


@jax.jit
def _log_likelihood(model: JointLikelihood, values: Parameters) -> Scalar:
    def one_order(order: JointOrders, states: ExposureState) -> Scalar:
        return log_marginal(system_of(order, states, all_equations(order, states)))

    return model.sum_orders(one_order, prepare_all(model.states(values)))
