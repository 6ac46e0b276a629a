"""Running the estimator on what it kept of each exposure, to give the series' estimates."""

from dataclasses import replace

import numpy as np

from ...inference.estimate import Estimate, estimator, failure
from ...support.findings import Finding
from ...support.settings import Settings
from ...support.statistics import weighted_mean
from ..plan import choose_orders
from ..second_pass import Measured, why_none


def estimate(
    eras: list[Measured], settings: Settings
) -> list[tuple[Measured, dict[int, Estimate], list[Finding]]]:
    """Return each era's estimates. Samplers take all eras together, to give equally many draws."""
    kept = [m.kept for measured in eras for m in measured.measurements.values()]
    with eras[0].plan.era.compute.scope():
        found = iter(estimator(settings.method).conclude(kept, settings))
    outcomes = []
    for measured in eras:
        estimates = {index: next(found) for index in measured.measurements}
        findings: list[Finding] = []
        if any(each.orders is not None for each in estimates.values()):
            measured, estimates, findings = _combine_orders(measured, estimates)
        checked = {index: _checked(measured, index, each) for index, each in estimates.items()}
        outcomes.append((measured, checked, findings))
    return outcomes


def _checked(measured: Measured, index: int, found: Estimate) -> Estimate:
    measurement = measured.measurements[index]
    names = list(measurement.parameters)
    if flag := why_none(measured, index):
        return failure(len(names), flag)
    if "slope" in names:
        return _about_the_series(found, names.index("slope"), measurement.share)
    return found


def _about_the_series(estimate: Estimate, position: int, share: float) -> Estimate:
    """Move a parameter from the other exposures' zero point to that of them all."""
    offset = -share * estimate.mean * (np.arange(len(estimate.mean)) == position)
    draws = None if estimate.draws is None else estimate.draws + offset
    return estimate._replace(mean=estimate.mean + offset, draws=draws)


def _combine_orders(
    measured: Measured, by_order: dict[int, Estimate]
) -> tuple[Measured, dict[int, Estimate], list[Finding]]:
    """Average each exposure's orders, over those that the search window has left to the series."""
    plan, measurements = measured
    indices = list(measurements)
    rv, rv_err = np.stack([np.asarray(each.orders) for each in by_order.values()], axis=1)
    accepted = np.isfinite(rv) & np.array([plan.orders[index] for index in indices])
    information = np.where(accepted, rv_err**-2, 0)
    common, findings = choose_orders(plan.era, indices, accepted, information)
    updated, estimates = {}, {}
    for row, (index, measurement) in enumerate(measurements.items()):
        fits = measurement.orders._replace(rv=rv[row], information=information[row])
        updated[index] = measurement._replace(orders=fits)
        mean, sigma = weighted_mean(rv[row], common * information[row])
        estimates[index] = Estimate(np.array([mean]), np.array([sigma]))
    plan = replace(plan, common=common, orders=dict(zip(indices, accepted & common, strict=True)))
    return Measured(plan, updated), estimates, findings
