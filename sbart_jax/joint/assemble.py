"""Assembling the joint model from the exposures of an era."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..core.forward import parameters_of
from ..core.likelihood import Likelihood, Orders
from ..core.prediction import Term
from ..support.errors import InputError
from ..support.log import log
from ..support.traces import is_package_code
from ..support.wording import listing
from .curvature import flatten, hessian_times, value_and_gradient
from .equations import continuum_constraint
from .likelihood import ORDER_AXIS, JointOrders
from .model import JointModel
from .smoothness import TemplatePrior

# A change that is common to all exposures is as well measured as one that alternates between them
# if the template cannot follow it, and hardly at all if it can. This ratio lies half-way.
_ABSORBED = 0.5
# If an alternating change has less than this share of the information that `start_err` implies,
# that error comes from the prior, and the ratio means nothing.
_MEASURED = 0.01


class JointExposure(NamedTuple):
    """One exposure as it enters the joint model. `JointModel` documents the other fields.

    Attributes:
        likelihood: Its pixels, as `compact` leaves them.
        terms: Its terms, which are of the same types in all exposures.
    """

    bjd: float
    likelihood: Likelihood
    start: dict[str, Any]
    start_err: dict[str, Any]
    terms: tuple[Term, ...] = ()
    rv_correction: float = 0.0
    extra_err: float = 0.0


def compact(likelihood: Likelihood, error: np.ndarray, rows: np.ndarray) -> Likelihood:
    """Keep the orders in `rows`, weighted by the (orders, pixels) photon `error` alone.

    The pixels are stored in float32, which halves the memory. It rounds the flux as the files do,
    and a pixel's position by less than 0.1 mm/s. All arithmetic on them is in float64. The
    exposure's own template is dropped.
    """
    orders = Orders(*(np.asarray(array)[rows] for array in likelihood.orders))
    used = orders.weight > 0
    weight = used / np.where(used, error[rows].astype(float), 1) ** 2
    # A pixel that is not used must still be finite, since it is multiplied by its weight of 0.
    small = orders._replace(
        flux=np.where(used, orders.flux, 0).astype(np.float32),
        weight=weight.astype(np.float32),
        phase=orders.phase.astype(np.float32),
        abscissa=orders.abscissa.astype(np.float32),
        envelope=orders.envelope.astype(np.float32),
        template=np.empty((len(rows), 0)),
    )
    return likelihood._replace(orders=small, sky=None)


def assemble(
    exposures: Sequence[JointExposure],
    reference: np.ndarray,
    prior: TemplatePrior,
    rows: np.ndarray,
    *,
    shared: Sequence[str] = (),
    relative: Sequence[str] | None = None,
    devices: Sequence[Any] = (),
) -> JointModel:
    """Stack the exposures, and share their orders among the devices.

    Args:
        exposures: At least two, in order of time.
        reference: (orders, knots), a template that fits them, on the knots that they refer to.
        prior: The prior on the template.
        rows: (orders,), the row of each of those orders in the spectra.
        shared: The parameters that have one value for all exposures.
        relative: The terms' parameters whose mean is fixed. By default they are found by trial.
        devices: Those to use. By default it is JAX's first.
    """
    names = tuple(exposures[0].start)
    check_roles(names, shared, relative)
    _check_alike(exposures)
    start = _stacked([each.start for each in exposures])
    start_err = _stacked([each.start_err for each in exposures])
    for name in shared:
        weights = start_err[name] ** -2
        start[name] = np.average(start[name], axis=0, weights=weights)
        start_err[name] = weights.sum(axis=0) ** -0.5

    devices = list(devices or jax.local_devices()[:1])[: len(rows)]
    mesh = Mesh(np.array(devices), (ORDER_AXIS,)) if len(devices) > 1 else None
    everywhere = NamedSharding(mesh, PartitionSpec()) if mesh else devices[0]
    model = JointModel(
        spectra=_spectra_on(mesh or devices[0], exposures, reference, prior, rows),
        frames=_stacked([each.likelihood._replace(orders=None) for each in exposures]),
        terms=jax.device_put(_stacked([each.terms for each in exposures]), everywhere),
        bjd=np.array([each.bjd for each in exposures]),
        rv_correction=np.array([each.rv_correction for each in exposures]),
        extra_err=np.array([each.extra_err for each in exposures]),
        start=start,
        start_err=start_err,
        mean_weights={
            name: _mean_weights(start_err[name], name in ("rv", *(relative or ())))
            for name in names
            if name not in shared
        },
        names=names,
        shared=tuple(name for name in names if name in shared),
        orders=tuple(int(row) for row in rows),
        mesh=mesh,
        code_identity=None if is_package_code(jax.tree.structure(exposures[0].terms)) else object(),
    )
    # The template cannot absorb an amount of noise, which is what `even` stands for.
    declared = parameters_of(exposures[0].likelihood, exposures[0].terms)
    candidates = [name for name in names[1:] if not declared[name].even]
    if relative is not None:
        candidates = [name for name in candidates if name in shared]
    return _with_absorbed_means_fixed(model, candidates) if candidates else model


def check_roles(
    names: Sequence[str], shared: Sequence[str], relative: Sequence[str] | None
) -> None:
    """Refuse a choice of `shared` or `relative` parameters that is not among the terms'."""
    of_terms = [name for name in names if name != "rv"]
    for argument, given, allowed in ("shared", shared, of_terms), ("relative", relative, names):
        for name in given or ():
            if name not in allowed:
                raise InputError(
                    f"{argument}: no term has a parameter {name!r}. The terms have "
                    f"{listing(of_terms) or 'no parameters'}."
                )
    if both := [name for name in relative or () if name in shared]:
        raise InputError(f"relative: {listing(both)} cannot be both relative and shared.")


def _check_alike(exposures: Sequence[JointExposure]) -> None:
    """Refuse terms that cannot be stacked, since one compiled function serves all exposures."""

    def form(terms: tuple[Term, ...]) -> tuple:
        leaves, structure = jax.tree.flatten(terms)
        return structure, [np.shape(leaf) for leaf in leaves]

    for each in exposures:
        if form(each.terms) != form(exposures[0].terms):
            raise InputError(
                f"terms: the exposure of BJD {each.bjd:.5f} has other terms than the first one. "
                "In a joint model, `for_exposure` must return terms of the same class, static "
                "fields and array shapes for all exposures."
            )


def _mean_weights(errors: np.ndarray, is_fixed: Any) -> np.ndarray:
    return is_fixed * errors**-2 / (errors**-2).sum(axis=0)


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _spectra_on(
    target: Any,
    exposures: Sequence[JointExposure],
    reference: np.ndarray,
    prior: TemplatePrior,
    rows: np.ndarray,
) -> JointOrders:
    """Put the arrays on a device or a mesh, one at a time, so that only one is copied at once."""
    padding = 0
    if isinstance(target, Mesh):
        padding = -len(rows) % target.size
        target = NamedSharding(target, PartitionSpec(ORDER_AXIS))

    def put(array: np.ndarray, mode: Any = "edge") -> Any:
        if padding:
            array = np.pad(array, [(0, padding)] + [(0, 0)] * (array.ndim - 1), mode)
        return jax.device_put(array, target).block_until_ready()

    pixels: dict[str, Any] = {"template": None, "colour": None}
    for name in [name for name in Orders._fields if name not in pixels]:
        by_exposure = [getattr(each.likelihood.orders, name) for each in exposures]
        # An order without weight adds exactly 0 to the log-likelihood.
        pixels[name] = put(np.stack(by_exposure, 1), "constant" if name == "weight" else "edge")
    orders = [each.likelihood.orders for each in exposures]
    levels = np.transpose([each.continuum[:, 0] for each in orders])
    weights = np.transpose([each.weight.sum(axis=1, dtype=float) for each in orders])
    return JointOrders(
        pixels=Orders(**pixels),
        reference=put(reference),
        prior=jax.tree.map(put, prior),
        constraint=put(continuum_constraint(levels, weights), "constant"),
        colour=put(orders[0].colour),
        number=put(np.asarray(rows, np.int32)),
    )


def _with_absorbed_means_fixed(model: JointModel, candidates: list[str]) -> JointModel:
    """Fix the mean of each parameter whose common change the template can absorb.

    A veiling in all exposures, for example, looks like a star with shallower lines. Its mean would
    follow the smoothness prior, which says nothing about it.
    """
    point, errors = flatten(model, model.start), flatten(model, model.start_err)
    _, gradient = value_and_gradient(model, point)

    def information(name: str, change: np.ndarray) -> float:
        """Return the information on a change, as a share of what `start_err` implies."""
        direction = flatten(model, dict.fromkeys(model.names, 0.0) | {name: change})
        direction /= np.linalg.norm(direction / errors)
        return float(-direction @ hessian_times(model, point, gradient, direction))

    def elements(shape: tuple[int, ...]) -> np.ndarray:
        return np.eye(math.prod(shape)).reshape(-1, *shape)

    weights = dict(model.mean_weights)
    for name in candidates:
        own = model.start_err[name]
        if name in model.shared:
            if any(information(name, element) < _ABSORBED for element in elements(own.shape)):
                log.warning(
                    f"The spectra hardly constrain the shared parameter {name}, because the "
                    "template can absorb it or its effect is small. Its posterior may follow the "
                    "template's smoothness prior, and be wrong. Give it a narrow prior, or remove "
                    "it from `shared`."
                )
            continue
        is_fixed = np.zeros(own.shape[1:], bool)
        for element in elements(own.shape[1:]):
            pattern = _alternating(own) * element
            alternating, common = information(name, pattern), information(name, element)
            if alternating > _MEASURED and common < _ABSORBED * alternating:
                is_fixed |= element > 0
        weights[name] = _mean_weights(own, is_fixed)
    return replace(model, mean_weights=weights)


def _alternating(errors: np.ndarray) -> np.ndarray:
    """Return a change that alternates between the exposures, and whose weighted mean is zero."""
    signs = np.where(np.indices(errors.shape)[0] % 2, -1.0, 1.0)
    return signs - (_mean_weights(errors, True) * signs).sum(axis=0)
