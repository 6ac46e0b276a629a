"""Building the joint model of one era, from an ordinary reduction of its spectra."""

import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.forward import as_terms, parameters_of
from ..core.likelihood import Likelihood
from ..core.prediction import Term
from ..inference import laplace
from ..inference.estimate import Batch, Estimate
from ..joint.assemble import JointExposure, assemble, check_roles, compact
from ..joint.model import JointModel
from ..joint.smoothness import calibrated_prior
from ..spectra.discovery.catalog import Input
from ..support.compute import unstack
from ..support.constants import velocity_of
from ..support.errors import InputError
from ..support.findings import brief
from ..support.log import log
from ..support.settings import Settings, resolve_settings
from ..support.wording import inflect, listing, plural
from ..tables.record import findings_of
from .inputs import Inputs, read_inputs
from .plan import Plan
from .run import PathLike, reduce_eras
from .second_pass import Measured
from .tabulate.result import Reduced, conclude

_NOTABLE_ERROR = 0.3  # Of the photon error: a further error of this size adds 4% to it.


def joint_model(
    paths: Input | Iterable[Input],
    *,
    terms: Term | Sequence[Term] = (),
    shared: str | Sequence[str] = (),
    relative: str | Sequence[str] | None = None,
    orders: Iterable[int] | None = None,
    era: str | None = None,
    settings: Settings | PathLike | None = None,
    progress: bool = False,
    **options: Any,
) -> JointModel:
    """Build the fully Bayesian model of one era: all exposures, with the template integrated out.

    The spectra are first reduced as by `run`, which sets the masks, the telluric correction, the
    outliers and the template's prior. An exposure that `run` cannot measure, or finds faulty or
    contaminated, is left out with a warning. A whole HARPS spectrum takes 7 MB in the model.

    Args:
        paths: Files, folders, globs, text lists of paths, or `Exposure` objects.
        terms: Your own `sbart_jax.model.Term`s. Each exposure has its own parameters.
        shared: The parameters that have one value for all exposures instead.
        relative: The terms' parameters whose mean is fixed, as that of the RVs is. By default
            these are the parameters whose common change the template can absorb.
        orders: The orders to use, numbered from 0 as in `Result.orders`. By default all are used.
        era: The instrument era to model, if the spectra come from several.
        settings: A `Settings`, or a TOML file of them.
        progress: Whether to show progress bars on a terminal.
        **options: Any setting, such as `jitter=True` or `parallax=546.976`. `method` and
            `precision` have no effect.

    Raises:
        InputError: If an argument is wrong, or fewer than two exposures are usable.
    """
    chosen = replace(resolve_settings(settings, options), precision="float64", method="laplace")
    if chosen.template != ("smooth",):
        raise InputError(
            "template: the joint model integrates out its own smooth template, and cannot use "
            f"{listing(chosen.template)}. Leave this setting out."
        )
    wanted = _order_numbers(orders)
    shared = (shared,) if isinstance(shared, str) else tuple(shared)
    relative = (relative,) if isinstance(relative, str) else relative
    inputs = _one_era(read_inputs(paths, chosen), era)

    def keep(plan: Plan, batch: Batch) -> list[tuple[Estimate, Likelihood]]:
        pixels = _photon_likelihoods(batch, _rows(plan, wanted))
        check_roles([*parameters_of(pixels[0], batch.posterior.terms)], shared, relative)
        return list(zip(laplace.keep(batch, chosen), pixels, strict=True))

    (reduced,), rate, findings = reduce_eras(inputs, keep, as_terms(terms), progress)
    result = conclude(inputs.catalog, chosen, [_with_estimates_only(reduced)], rate, findings)
    for finding in findings_of(result):
        if finding.kind != "line_shapes":  # This is about `rv_corrected`, which is not used here.
            log.warning(brief(finding))

    plan = reduced.measured.plan
    rows, template = _rows(plan, wanted), plan.template
    table = result.tables["rvs"]
    reported = dict(zip(table["bjd"], zip(table["rv"], table["rv_err"], strict=True), strict=True))
    exposures = [
        _exposure(reduced.measured, index, rows, *reported[plan.era.metas[index].bjd])
        for index in _members(reduced, reported)
    ]
    with plan.era.compute.scope():
        model = assemble(
            exposures,
            np.asarray(template.curve.coefficients)[rows],
            calibrated_prior(template, rows),
            rows,
            shared=shared,
            relative=relative,
            devices=plan.era.compute.devices,
        )
    if notable := int(np.sum(model.extra_err > _NOTABLE_ERROR * model.start_err["rv"])):
        log.warning(
            f"For {plural(notable, 'exposure')}, `run` adds up to {model.extra_err.max():.2g} m/s "
            "to the RV error, for the drift or another effect that the pixels do not show. The "
            "joint model omits this. Add `model.extra_err` to its errors in quadrature."
        )
    return model


def _one_era(inputs: Inputs, era: str | None) -> Inputs:
    """Drop the spectra of the other eras, or say why the era is not clear."""
    names = [group.sources[0].meta.instrument for group in inputs.groups()[0]]
    if not names or (era is None and len(names) == 1):
        return inputs
    if era not in names:
        raise InputError(
            f"era: a joint model is for one era, and the spectra come from {listing(names)}. "
            f"Choose one, as in era={names[0]!r}."
        )
    sources = [source for source in inputs.catalog.sources if source.meta.instrument == era]
    return inputs._replace(catalog=replace(inputs.catalog, sources=sources))


def _order_numbers(orders: Iterable[int] | None) -> list[int] | None:
    if orders is None:
        return None
    try:
        numbers = list(orders)
        if numbers and not any(isinstance(number, bool) for number in numbers):
            return sorted({operator.index(number) for number in numbers})
    except TypeError:
        pass
    raise InputError(f"orders: {orders!r} is no list of orders. Give one such as [40, 41].")


def _rows(plan: Plan, wanted: list[int] | None) -> np.ndarray:
    """Return the orders of the model: those that are wanted, if the series can use them."""
    usable = np.flatnonzero(plan.common)
    if not len(usable):
        raise InputError("No order is usable in every exposure. `run` gives the reasons.")
    if unusable := [row for row in wanted or () if row not in usable]:
        runs = np.split(usable, np.flatnonzero(np.diff(usable) > 1) + 1)
        spans = [f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs]
        raise InputError(
            f"orders: {inflect(len(unusable), 'order')} {listing(unusable, most=5)} cannot be "
            f"used with these spectra. Choose from {listing(spans)}."
        )
    return usable if wanted is None else np.array(wanted)


def _photon_likelihoods(batch: Batch, rows: np.ndarray) -> list[Likelihood]:
    assert batch.spectra is not None, "the second pass hands over its spectra"
    on_devices = batch.posterior.likelihood, batch.spectra.log_wavelength, batch.spectra.error
    return [
        compact(likelihood._replace(start=_placed_at(likelihood, log_wavelength)), error, rows)
        for likelihood, log_wavelength, error in unstack(on_devices, len(batch.metas))
    ]


def _placed_at(likelihood: Likelihood, log_wavelength: np.ndarray) -> np.float64:
    """Return the RV in m/s at which the pixels were placed on the template's knots.

    The batch's own `start` includes a leave-one-out correction, which the joint model does not
    need.
    """
    orders = likelihood.orders
    origin = likelihood.log_pivot + orders.colour[:, None]
    shifts = (log_wavelength - origin) - likelihood.step * (orders.knot + orders.phase)
    used = orders.weight > 0
    return np.float64(velocity_of(shifts[used].mean()) if used.any() else likelihood.start)


def _with_estimates_only(reduced: Reduced) -> Reduced:
    """Return the era as `run` would have it, without the pixels that `joint_model` keeps."""
    plan, measurements = reduced.measured
    plain = {index: each._replace(kept=each.kept[0]) for index, each in measurements.items()}
    return reduced._replace(measured=Measured(plan, plain))


def _members(reduced: Reduced, reported: dict[float, tuple[float, float]]) -> list[int]:
    """Return the exposures that enter the model, and warn of the others."""
    plan, measurements = reduced.measured

    def warn(indices: list[int], action: str, reason: str) -> None:
        if indices:
            files = listing((plan.era.metas[index].file for index in indices), most=3)
            count = plural(len(indices), "exposure")
            log.warning(f"The joint model {action} {count} {reason}: {files}.")

    unmeasured, contaminated, faulty, good = [], [], [], []
    for index, each in measurements.items():
        rv, _ = reported[plan.era.metas[index].bjd]
        if not (math.isfinite(rv) and each.kept[1].orders.weight.any()):
            unmeasured.append(index)
        elif each.contamination:
            contaminated.append(index)
        elif index in reduced.diagnosis.unreliable:
            faulty.append(index)
        else:
            good.append(index)
    warn(unmeasured, "leaves out", "without an RV in its orders")
    warn(contaminated, "leaves out", "whose contamination would enter the template")
    # A fault that half of the exposures share belongs to the era, as in `run`.
    if len(good) > max(len(faulty), 1):
        warn(faulty, "leaves out", "whose faults would enter the template")
    else:
        warn(faulty, "keeps", "with faults that may bias all RVs, because few others would remain")
        good += faulty
    if len(good) < 2:
        raise InputError(
            f"The joint model has {plural(len(good), 'usable exposure')}, which is too few. Give "
            "at least 3 good spectra of one era."
        )
    return sorted(good)


def _exposure(
    measured: Measured, index: int, rows: np.ndarray, rv: float, rv_err: float
) -> JointExposure:
    """Return one exposure of the model. `rv` and `rv_err` are what `run` reports for it."""
    plan, found = measured.plan, measured.measurements[index]
    likelihood = found.kept[1]
    information = found.orders.information * plan.orders[index]
    variances = np.diag(found.gaussian.covariance) * information.sum() / information[rows].sum()
    errors, first = {}, 0
    for name, parameter in parameters_of(likelihood, found.terms).items():
        size = math.prod(parameter.shape)
        own = np.sqrt(variances[first : first + size]).reshape(parameter.shape)
        errors[name] = own if name == "rv" else np.fmin(own, (parameter.high - parameter.low) / 2)
        first += size
    return JointExposure(
        bjd=plan.era.metas[index].bjd,
        likelihood=likelihood,
        start={name: found.best_fit[name] for name in errors} | {"rv": rv},
        start_err=errors,
        terms=found.terms,
        rv_correction=found.rv - rv,
        extra_err=math.sqrt(max(rv_err**2 - found.rv_err**2, 0)),
    )
