"""From spectra to the joint model of one era."""

import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.forward import as_terms, with_built_in
from ..core.likelihood import Likelihood
from ..core.prediction import Term
from ..diagnostics.drift import drift_errors
from ..inference.estimate import Batch
from ..joint.assemble import JointExposure, assemble, check_roles, compact
from ..joint.equations import smoothness_prior
from ..joint.model import JointModel
from ..spectra.discovery.catalog import Input
from ..support.compute import unstack
from ..support.errors import InputError
from ..support.findings import brief
from ..support.log import log
from ..support.settings import Settings, parameters, resolve_settings
from ..support.wording import listing, plural
from .batches import corrected_alone
from .inputs import read_inputs
from .plan import Plan
from .run import PathLike, reduce_eras
from .tabulate.result import Reduced
from .tabulate.secular import secular_shift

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
    outliers and the template's prior. An exposure that `run` cannot measure, or whose spectrum it
    flags as faulty, is left out with a warning. A whole HARPS spectrum takes 7 MB in the model.

    Args:
        paths: Files, folders, globs, text lists of paths, or `Exposure` objects.
        terms: Your own `sbart_jax.model.Term`s. Each exposure has its own parameters.
        shared: The parameters that have one value for all exposures instead.
        relative: The terms' parameters whose mean is fixed, as that of the velocities is. By
            default these are the parameters whose common change the template can absorb.
        orders: The orders to use, numbered as in `Result.orders`. By default all usable ones.
        era: The instrument era to model, if the spectra come from several.
        settings: A `Settings`, or a TOML file of them.
        progress: Whether to show progress bars on a terminal.
        **options: Any setting, such as `jitter=True` or `parallax=546.976`.

    Raises:
        InputError: If an argument is wrong, or fewer than two exposures are usable.
    """
    chosen = replace(resolve_settings(settings, options), precision="float64")
    terms, wanted = as_terms(terms), _order_numbers(orders)
    shared = (shared,) if isinstance(shared, str) else tuple(shared)
    relative = (relative,) if isinstance(relative, str) else relative
    inputs = read_inputs(paths, chosen)
    names = [group.sources[0].meta.instrument for group in inputs.groups()[0]]
    if names and (era not in names if era else len(names) > 1):
        raise InputError(
            f"a joint model has one template, and so one era. The spectra come from "
            f"{listing(names)}: choose one, as in era={names[0]!r}"
        )

    def keep(plan: Plan, batch: Batch) -> list[Likelihood | None]:
        if era not in (None, plan.era.name):
            return [None] * len(batch.metas)
        check_roles([*batch.parameters[0]], shared, relative)
        return _photon_likelihoods(plan, batch, _rows(plan, wanted))

    eras, rate, findings = reduce_eras(inputs, keep, terms, progress)
    reduced = next((each for each in eras if era in (None, each.measured.plan.era.name)), None)
    if reduced is None:
        raise InputError(f"no spectrum of {era} is usable")
    for finding in findings + reduced.diagnosis.findings:
        log.warning(brief(finding))
    plan = reduced.measured.plan
    rows, template = _rows(plan, wanted), plan.template
    assert template.fit is not None, "_rows refuses a template without a smoothness prior"
    penalty = template.fit.regularisation[rows, None] * template.fit.density[rows]
    with plan.era.compute.scope():
        model = assemble(
            _exposures(reduced, terms, rows, rate),
            np.asarray(template.curve.coefficients)[rows],
            smoothness_prior(penalty),
            rows,
            shared=shared,
            relative=relative,
            devices=plan.era.compute.devices,
        )
    if notable := int(np.sum(model.extra_err > _NOTABLE_ERROR * model.start_err["rv"])):
        log.warning(
            f"The drift or the learnt blaze adds an error of up to {model.extra_err.max():.2g} m/s "
            f"to {plural(notable, 'exposure')}. The joint model omits that error: add "
            "`model.extra_err` in quadrature."
        )
    return model


def _order_numbers(orders: Iterable[int] | None) -> list[int] | None:
    try:
        return None if orders is None else sorted({*map(operator.index, orders)})
    except TypeError:
        raise InputError(
            f"orders must be whole numbers, such as range(40, 44), got {orders!r}"
        ) from None


def _rows(plan: Plan, wanted: list[int] | None) -> np.ndarray:
    """Return the orders of the model: those that are wanted, if the series can use them."""
    if plan.template.fit is None:
        raise InputError("a joint model needs the smooth template, and not the mean")
    usable = np.flatnonzero(plan.common)
    rows = usable if wanted is None else np.array(wanted, int)
    if not len(rows) or not np.isin(rows, usable).all():
        unusable = np.setdiff1d(rows, usable)
        cause = f"{listing(unusable)} cannot be used" if len(unusable) else "none is chosen"
        raise InputError(f"orders: {cause}. The usable ones are {listing(usable) or 'none'}")
    return rows


def _photon_likelihoods(plan: Plan, batch: Batch, rows: np.ndarray) -> list[Likelihood | None]:
    era, found = plan.era, []
    likelihoods = unstack(batch.posterior.likelihood, len(batch.metas))
    for meta, likelihood in zip(batch.metas, likelihoods, strict=True):
        index = era.metas.index(meta)
        pixels, air = era.pixels(index), plan.alignments[index].air
        error = corrected_alone(era, index, pixels, air).error if pixels else None
        found.append(None if error is None else compact(likelihood, error, rows))
    return found


def _members(reduced: Reduced) -> list[int]:
    """Return the exposures that enter the model, and warn of the others."""
    plan, measurements = reduced.measured
    usable = [
        index
        for index, each in measurements.items()
        if each.kept is not None and math.isfinite(each.rv) and each.kept.orders.weight.any()
    ]
    faulty = [
        i for i in usable if i in reduced.diagnosis.unreliable or measurements[i].contamination
    ]
    members = [index for index in usable if index not in faulty]

    def warn(indices: list[int], text: str) -> None:
        if indices:
            files = listing((plan.era.metas[index].file for index in indices), most=3)
            log.warning(text.format(plural(len(indices), "exposure")) + f": {files}.")

    absent = [index for index in measurements if index not in usable]
    warn(absent, "The joint model leaves out {} without a velocity in its orders")
    if len(members) > max(len(faulty), 1):
        warn(faulty, "The joint model leaves out {} whose faults would enter the template")
    else:
        members = usable
        warn(faulty, "The joint model keeps {} with uncorrected faults, as few others would remain")
    if len(members) < 2:
        raise InputError(f"a joint model needs two usable exposures, and there are {len(members)}")
    return sorted(members)


def _exposures(
    reduced: Reduced, terms: tuple[Term, ...], rows: np.ndarray, rate: float
) -> list[JointExposure]:
    plan, measurements = reduced.measured
    era, exposures = plan.era, []
    drift_err = drift_errors([era.metas[index] for index in measurements])[0]
    for index in _members(reduced):
        meta, found = era.metas[index], measurements[index]
        secular = secular_shift(meta, plan.template.epoch, rate)
        start = dict(zip(found.parameters, found.gaussian.mean, strict=True))
        information = found.orders.information * plan.orders[index]
        inflation = information.sum() / information[rows].sum()
        errors = np.sqrt(inflation * np.diag(found.gaussian.covariance))
        own_terms = [term.for_exposure(meta) for term in terms]
        drift = drift_err[[*measurements].index(index)]
        exposure = JointExposure(
            bjd=meta.bjd,
            likelihood=found.kept._replace(start=np.float64(plan.alignments[index].best_fit["rv"])),
            start=start | {"rv": start["rv"] - secular},
            start_err=dict(zip(start, errors, strict=True)),
            terms=with_built_in(found.kept, own_terms, parameters(era.settings)),
            secular=secular,
            extra_err=math.hypot(drift, era.recipe.trend.error_at(meta.berv)),
        )
        exposures.append(exposure)
    return exposures
