"""Turning an era's measurements into rows of the result's tables."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...atmosphere.fit import STORED_FIELDS, TelluricFit
from ...atmosphere.transmittance import TelluricParameters
from ...core.contamination import FRACTION, OFFSET
from ...diagnostics.drift import drift_errors
from ...indicators.order_indicators import OrderValues, error_from_scatter
from ...indicators.registry import ORDER_INDICATORS, indicator_columns
from ...indicators.shape_correction import corrected
from ...indicators.shapes import Products, shape_scores
from ...inference.estimate import Estimate
from ...spectra.exposure import Metadata
from ...spectra.nights import nights
from ...support.columns import Columns
from ...support.constants import SPEED_OF_LIGHT
from ...support.errors import InputError
from ...support.estimators import ESTIMATORS
from ...support.findings import Finding
from ..second_pass import Measured
from ..secular import secular_shift
from .lines import LineRow

_COPIED = ("ccf_fwhm", "ccf_contrast", "ccf_bisector")


class ExposureRows(NamedTuple):
    """One exposure's part of each table of a result.

    Attributes:
        values: Its row of rvs.csv.
        orders: Its rows of orders.csv.
        estimate: Its posterior, with any draws.
        units: The unit of each of the estimate's parameters.
        air: Its row of air.csv.
        lines: Its rows of lines.csv, if those were asked for.
        shapes: The sums from which its row of shapes.csv is computed.
    """

    values: dict[str, Any]
    orders: Columns
    estimate: Estimate
    units: dict[str, str]
    air: dict[str, Any]
    lines: LineRow | None
    shapes: Products


def make_rows(
    measured: Measured,
    estimates: dict[int, Estimate],
    diagnosed: Columns,
    secular_rate: float,
) -> list[ExposureRows]:
    """Return the rows of each exposure of an era.

    Args:
        measured: The era after the second pass.
        estimates: The posterior of each exposure, by its index.
        diagnosed: The (exposures,) columns that the diagnostics add.
        secular_rate: The secular acceleration in m/s per year.
    """
    metas = [measured.plan.era.metas[index] for index in estimates]
    drift_err, night = drift_errors(metas)[0], nights(metas)
    rows = []
    for position, ((index, estimate), meta) in enumerate(
        zip(estimates.items(), metas, strict=True)
    ):
        secular = secular_shift(meta, measured.plan.template.epoch, secular_rate)
        orders = order_values(measured, index, estimate.mean[0])
        trend_err = measured.plan.era.recipe.trend.error_at(meta.berv)
        moon_err = diagnosed["moon_err"][position]
        own = _parameter_columns(list(measured.measurements[index].parameters), estimate)
        values = {
            "bjd": meta.bjd,
            "rv": estimate.mean[0] - secular,
            "rv_err": math.hypot(estimate.sigma[0], drift_err[position], trend_err, moon_err),
            "instrument": meta.instrument,
            "drift": np.nan_to_num(meta.drift),
            "drift_err": drift_err[position],
            "secular": secular,
            "ccf_rv": meta.ccf_rv - secular,
            **{name: getattr(meta, name) for name in ("ccf_rv_err", "berv", "airmass", "snr")},
            **indicator_columns(ORDER_INDICATORS, orders),
            **measured.measurements[index].columns,
            **{name + end: getattr(meta, name + end) for name in _COPIED for end in ("", "_err")},
            **_fit_columns(measured, index, estimate),
            "bjd_tdb": meta.bjd_tdb,
            "exposure_time": meta.exposure_time,
            "rv_err_orders": error_from_scatter(orders),
            "night": int(night[position]),
            **dict.fromkeys(("rv_corrected", "rv_corrected_err")),  # once the era's rows are known
            **{name: column[position] for name, column in diagnosed.items()},
        }
        last = {"flags": "", "file": meta.file}  # The flags wait until all findings are known.
        # A term may take over the columns of contamination, which is then not fitted twice.
        for name in (own.keys() & (values | last)) - {FRACTION, OFFSET}:
            raise InputError(
                f"terms: the parameter name {name!r} is already a column of the result. Choose "
                "another name."
            )
        values |= own | _method_columns(measured.plan.era.settings.method, estimate) | last
        lines = None
        if spooled := measured.measurements[index].lines:
            share, used = measured.measurements[index].share, measured.plan.orders[index]
            lines = LineRow(meta.bjd, meta.instrument, values["rv"], share, used, spooled)
        units = {name: each.unit for name, each in measured.measurements[index].parameters.items()}
        by_order = _order_columns(measured, index, orders, secular)
        air = air_values(meta, measured.plan.alignments[index].air)
        shapes = measured.measurements[index].shapes
        row = ExposureRows(
            values=values,
            orders=by_order,
            estimate=estimate,
            units=units,
            air=air,
            lines=lines,
            shapes=shapes,
        )
        rows.append(row)
    return rows


def correct_for_shapes(era: str, rows: list[ExposureRows]) -> tuple[Columns, Finding]:
    """Fill in `rv_corrected` in one era's rows. Return its part of shapes.csv, and a note."""
    rows = sorted(rows, key=lambda row: row.values["bjd"])
    names = "bjd", "instrument", "night", "rv", "rv_err"
    rvs = {name: np.array([row.values[name] for row in rows]) for name in names}
    gram = np.array([row.shapes.gram for row in rows])
    projection = np.array([row.shapes.projection for row in rows])
    projection[np.isnan(rvs["rv"])] = np.nan
    scores = shape_scores(Products(gram, projection))
    columns, finding = corrected(era, rvs, scores)
    for position, row in enumerate(rows):
        row.values.update({name: values[position] for name, values in columns.items()})
    return {name: rvs[name] for name in names[:2]} | scores, finding


def order_values(measured: Measured, index: int, rv: float) -> OrderValues:
    """Return the RV and line width of each order of an exposure whose own RV is `rv` m/s."""
    found, used = measured.measurements[index], measured.plan.orders[index]
    fits = found.orders
    # A template without this exposure enlarges its departure from the mean by 1 / (1 - share).
    kept = 1 - found.share if math.isfinite(rv) else math.nan
    order_rv = rv + kept * (np.where(used & (fits.information > 0), fits.rv, np.nan) - rv)
    return OrderValues(
        log_wavelength=measured.plan.log_centres,
        rv=order_rv,
        information=np.isfinite(order_rv) * fits.information,
        width=kept * fits.width,
        width_information=used * fits.width_information,
    )


def _order_columns(measured: Measured, index: int, orders: OrderValues, secular: float) -> Columns:
    plan, era, count = measured.plan, measured.plan.era, len(orders.rv)
    return {
        "bjd": np.full(count, era.metas[index].bjd),
        "instrument": np.full(count, era.name),
        "order": np.arange(count),
        "wavelength": np.where(plan.log_centres > 0, np.exp(plan.log_centres), np.nan),
        "rv": orders.rv - secular,
        "rv_err": np.where(orders.information > 0, orders.information, np.nan) ** -0.5,
        "status": np.select([plan.orders[index], plan.common], ["used", "rejected"], "unused"),
    }


def _fit_columns(measured: Measured, index: int, estimate: Estimate) -> dict[str, float]:
    found, used = measured.measurements[index], measured.plan.orders[index]
    has_velocity = math.isfinite(estimate.mean[0])
    with np.errstate(divide="ignore"):
        photon_limit = SPEED_OF_LIGHT / np.sqrt(found.counts.photon_information[used].sum())
    return {
        "reduced_chi2": found.reduced_chi2(used) if has_velocity else math.nan,
        "photon_limit": float(photon_limit) if has_velocity else math.nan,
        "n_orders": int(used.sum()),
        "n_outliers": int(found.counts.outliers.sum()),
        "in_template": int(found.in_template),
    }


def _parameter_columns(names: list[str], estimate: Estimate) -> dict[str, float]:
    columns: dict[str, float] = {}
    for name, mean, sigma in list(zip(names, estimate.mean, estimate.sigma, strict=True))[1:]:
        columns |= {name: mean, f"{name}_err": sigma}
    return columns


def _method_columns(method: str, estimate: Estimate) -> dict[str, float]:
    found = estimate.columns or {}
    return {name: float(found.get(name, math.nan)) for name in ESTIMATORS[method].columns}


def air_values(meta: Metadata, fit: TelluricFit | None) -> dict[str, Any]:
    """Return an exposure's row of air.csv, with NaN if its tellurics were not fitted."""
    names = (*TelluricParameters._fields, *STORED_FIELDS)
    values = [*fit.state, *fit[1 : 1 + len(STORED_FIELDS)]] if fit else [math.nan] * len(names)
    when = {"bjd": meta.bjd, "instrument": meta.instrument, "jd_utc": meta.jd_utc}
    return when | {"variant": meta.variant} | dict(zip(names, map(float, values), strict=True))
