"""Handing an era's measurements to the diagnostics."""

import math
from typing import NamedTuple

import numpy as np

from ...diagnostics.binary import on_binary
from ...diagnostics.gas_cell import on_gas_cell
from ...diagnostics.inputs import DiagnosticInputs
from ...diagnostics.residuals import Residuals
from ...diagnostics.screening import excluded_exposures, run_diagnostics, unreliable_exposures
from ...support.columns import Columns
from ...support.constants import SPEED_OF_LIGHT
from ...support.findings import Finding, subjects
from ..inputs import Group
from ..measure import Measured
from ..store import Store
from .estimates import why_none
from .rows import nights
from .secular import secular_shift

_EXAMPLES = 8


class Diagnosis(NamedTuple):
    """
    Attributes:
        columns: (exposures,), for rvs.csv.
        unreliable: The exposures whose spectrum has a fault.
        excluded_exposures: Those that the template had better do without.
    """

    findings: list[Finding]
    columns: Columns
    unreliable: list[int]
    excluded_exposures: list[int]
    evidence: DiagnosticInputs


def diagnose(measured: Measured, rate: float) -> Diagnosis:
    """It rests on Laplace's velocities under any method. `rate` is the secular acceleration."""
    evidence = _evidence(measured, rate)
    findings, columns = run_diagnostics(evidence)
    unreliable, chosen = (
        np.compress(choose(evidence, findings), list(measured.measurements)).tolist()
        for choose in (unreliable_exposures, excluded_exposures)
    )
    return Diagnosis(findings, columns, unreliable, chosen, evidence)


def diagnose_spectra(group: Group, store: Store) -> list[Finding]:
    """What the spectra show by themselves, so also where no template could be made of them."""
    metas = [group.sources[index].meta for index in group.wanted]
    places = np.unique(np.linspace(0, len(metas) - 1, _EXAMPLES).astype(int))
    loaded = {place: store.pixels(group.wanted[place]) for place in places}
    examples = {metas[place]: pixels for place, pixels in loaded.items() if pixels}
    findings = on_binary(metas[0].instrument, subjects(metas), list(examples.values()))
    return findings + on_gas_cell(list(examples), list(examples.values()))


def _evidence(measured: Measured, rate: float) -> DiagnosticInputs:
    plan, measurements = measured
    template, found = plan.template, list(measurements.values())
    metas = [plan.era.metas[index] for index in measurements]
    used = np.array([plan.orders[index] for index in measurements])
    valid = np.array([math.nan if why_none(measured, index) else 1.0 for index in measurements])
    is_placed = template.absolute or template.rough_rv != 0
    return DiagnosticInputs(
        era=plan.era.name,
        metas=metas,
        rv=valid * [each.rv for each in found],
        rv_err=valid * [each.rv_err for each in found],
        reduced_chi2=np.array([each.reduced_chi2 for each in found]),
        used=used,
        common=plan.common,
        absolute=template.absolute,
        rough_rv=template.rough_rv if is_placed else math.nan,
        secular=np.array([secular_shift(meta, template.epoch, rate) for meta in metas]),
        share=np.array([each.share for each in found]),
        in_template=np.array([each.in_template for each in found]),
        night=nights(metas),
        water=np.array([each.columns.get("water", math.nan) for each in found]),
        order_rv=np.array([each.orders.rv for each in found]),
        order_information=used * np.array([each.orders.information for each in found]),
        residuals=Residuals(*map(np.array, zip(*(each.residuals for each in found), strict=True))),
        knot=template.knots.step * SPEED_OF_LIGHT,
    )
