"""Handing an era's measurements to the diagnostics."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..diagnostics.inputs import DiagnosticInputs
from ..diagnostics.screening import run_diagnostics, unreliable_exposures
from ..spectra.air import vacuum_to_air
from ..spectra.nights import nights
from ..support.columns import Columns
from ..support.constants import SPEED_OF_LIGHT
from ..support.findings import Finding
from .second_pass import Measured, why_none
from .secular import secular_shift


class Diagnosis(NamedTuple):
    """What the diagnostics found in an era.

    Attributes:
        columns: The (exposures,) columns that they add to rvs.csv.
        unreliable: The indices of the exposures whose spectrum has a fault.
        inputs: What the diagnostics were given.
    """

    findings: list[Finding]
    columns: Columns
    unreliable: list[int]
    inputs: DiagnosticInputs


def diagnose(measured: Measured, rate: float) -> Diagnosis:
    """Run all diagnostics. `rate` is the secular acceleration in m/s per year.

    They use the RVs of Laplace's approximation, whichever method gives the final ones.
    """
    inputs = diagnostic_inputs(measured, rate)
    findings, columns = run_diagnostics(inputs)
    unreliable = np.compress(unreliable_exposures(inputs, findings), list(measured.measurements))
    return Diagnosis(findings, columns, unreliable.tolist(), inputs)


def diagnostic_inputs(measured: Measured, rate: float) -> DiagnosticInputs:
    """Gather the measurements of either pass into arrays."""
    plan, measurements = measured
    template, found = plan.template, list(measurements.values())
    metas = [plan.era.metas[index] for index in measurements]
    used = np.array([plan.orders[index] for index in measurements])
    valid = np.array([math.nan if why_none(measured, index) else 1.0 for index in measurements])
    is_placed = template.absolute or template.rough_rv != 0
    wavelength = np.where(np.isfinite(template.flux), template.wavelength, np.nan)
    limits = np.column_stack([np.fmin.reduce(wavelength, 1), np.fmax.reduce(wavelength, 1)])
    return DiagnosticInputs(
        era=plan.era.name,
        metas=metas,
        rv=valid * [each.rv for each in found],
        rv_err=valid * [each.rv_err for each in found],
        reduced_chi2=np.array([m.reduced_chi2(plan.orders[i]) for i, m in measurements.items()]),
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
        residuals=jax.tree.map(lambda *rows: np.array(rows), *(each.residuals for each in found)),
        knot=template.knots.step * SPEED_OF_LIGHT,
        order_limits=vacuum_to_air(limits / (1 + template.rough_rv / SPEED_OF_LIGHT)),
    )
