"""Choosing the estimator, and what it does with each batch and with the series."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..compute import unstack
from ..core.likelihood import Likelihood
from ..inference import methods
from ..inference.classical import order_velocities
from ..inference.estimate import Estimate, failure
from ..inference.laplace import Mode
from ..inference.order_fits import weighted_mean
from ..settings import Settings
from .era import Era
from .measure import Collector, Measurement
from .prepare import Plan, choose_orders
from .rows import is_self_referential


class Measured(NamedTuple):
    era: Era
    plan: Plan
    measurements: dict[int, Measurement]


def collector(era: Era) -> Collector:
    settings = era.settings
    if settings.method != "classical":
        return partial(methods.begin, era.compute, settings)

    def per_order(likelihood: Likelihood, mode: Mode, bjds: list[float]) -> list[Any]:
        found = era.compute.call(
            order_velocities,
            likelihood,
            rv_step=settings.rv_step or (0.1 if era.name.startswith("ESPRESSO") else 0.5),
            edge_steps=settings.edge_steps,
            retry_window=settings.retry_window,
        )
        return unstack(found, len(bjds))

    return per_order


def estimate_all(
    eras: list[Measured], settings: Settings
) -> list[tuple[Measured, dict[int, Estimate]]]:
    """Samplers take all eras together, so that every exposure ends with as many draws."""
    if settings.method == "classical":
        outcomes = [_combine_orders(measured) for measured in eras]
    else:
        pending = [m.collected for measured in eras for m in measured.measurements.values()]
        with eras[0].era.compute.scope():
            found = iter(methods.finish(pending, settings))
        outcomes = [(each, {index: next(found) for index in each.measurements}) for each in eras]
    size = len(settings._parameters)
    for (_, plan, measurements), estimates in outcomes:
        for index, measurement in measurements.items():
            if is_self_referential(plan, measurement):
                estimates[index] = failure(size, "template_too_small")
            elif not plan.orders[index].any():
                estimates[index] = failure(size, "no_orders")
            elif "slope" in settings._parameters:
                position = settings._parameters.index("slope")
                estimates[index] = _about_the_series(estimates[index], position, measurement.share)
    return outcomes


def _about_the_series(estimate: Estimate, position: int, share: float) -> Estimate:
    """Move a parameter from the other exposures' zero point to that of them all."""
    offset = -share * estimate.mean * (np.arange(len(estimate.mean)) == position)
    draws = None if estimate.draws is None else estimate.draws + offset
    return estimate._replace(mean=estimate.mean + offset, draws=draws)


def _combine_orders(measured: Measured) -> tuple[Measured, dict[int, Estimate]]:
    """The weighted mean over the orders that are left once the window has rejected some."""
    era, plan, measurements = measured
    indices = list(measurements)
    rv, rv_err = np.stack([m.collected for m in measurements.values()], axis=1)
    accepted = np.isfinite(rv) & np.array([plan.orders[index] for index in indices])
    information = np.where(accepted, rv_err**-2, 0)
    common = choose_orders(era, indices, accepted, information)
    updated, estimates = {}, {}
    for row, (index, measurement) in enumerate(measurements.items()):
        fits = measurement.orders._replace(rv=rv[row], information=information[row])
        updated[index] = measurement._replace(orders=fits)
        mean, sigma = weighted_mean(rv[row], common * information[row])
        estimates[index] = Estimate(np.array([mean]), np.array([sigma]))
    plan = replace(plan, common=common, orders=dict(zip(indices, accepted & common, strict=True)))
    return Measured(era, plan, updated), estimates
