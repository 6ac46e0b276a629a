"""From an era's measurements to the rows of the result's tables."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..analysis.corrections import drift_errors
from ..analysis.indicators import chromatic_index, differential_line_width
from ..analysis.line_indices import LINE_NAMES
from ..analysis.nights import guess_longitude, night_of
from ..constants import DAYS_PER_YEAR, SPEED_OF_LIGHT
from ..inference.estimate import Estimate
from .align import ccf_agrees
from .era import Era
from .measure import Measurement
from .prepare import Plan

FEWEST_IN_TEMPLATE = 3
_POOR_FIT = 10.0  # times the series' median χ²
_WIDE_POSTERIOR = 0.2  # of a resolution element
_LEAST_ERROR_RATIO = 0.85  # of the alignment's errors
_COPIED = ("ccf_fwhm", "ccf_contrast", "ccf_bisector")
_METHOD_COLUMNS = {
    "nuts": ("r_hat", "ess", "divergences", "surrogate_error"),
    "vi": ("pareto_k", "surrogate_error"),
}


class Row(NamedTuple):
    """One exposure: its line of rvs.csv, its (orders,) columns of orders.csv, and its draws."""

    values: dict[str, Any]
    orders: dict[str, np.ndarray]
    estimate: Estimate


def is_self_referential(plan: Plan, measurement: Measurement) -> bool:
    """Against a template that is mostly itself, an exposure returns its starting guess."""
    return measurement.in_template and plan.template.n_exposures < FEWEST_IN_TEMPLATE


def make_rows(
    era: Era,
    plan: Plan,
    measurements: dict[int, Measurement],
    estimates: dict[int, Estimate],
    secular_rate: float,
) -> list[Row]:
    metas = [era.metas[index] for index in measurements]
    drift_err, no_drift = drift_errors(metas)
    if no_drift.any():
        era.notices.append(
            f"{era.name}: drift was measured for {(~no_drift).sum()} exposures but not for "
            f"{no_drift.sum()}. Those are flagged no_drift, and their errors include "
            f"{drift_err[no_drift][0]:.2f} m/s for it."
        )
    longitude = metas[0].longitude
    if math.isnan(longitude):
        longitude = guess_longitude(np.array([meta.bjd for meta in metas]))
    usual_chi2 = np.median([_reduced_chi2(m) for m in measurements.values()])
    rows = []
    for position, (index, found) in enumerate(measurements.items()):
        meta, estimate, used = era.metas[index], estimates[index], plan.orders[index]
        rv, rv_err = estimate.mean[0], estimate.sigma[0]
        secular = secular_rate * (meta.bjd - plan.template._epoch) / DAYS_PER_YEAR
        ccf_offset = meta.ccf_rv - rv if plan.template.absolute else math.nan
        flags = {
            "partial_orders": (used != plan.common).any(),
            "relative": not plan.template.absolute,
            "no_drift": no_drift[position],
            "ccf_mismatch": math.isfinite(ccf_offset) and not ccf_agrees(ccf_offset, rv_err),
            "poor_fit": _reduced_chi2(found) > _POOR_FIT * max(usual_chi2, 1),
        }
        # Against the others alone, a departure from the series' mean is larger by 1 / (1 - share).
        kept = 1 - found.share if math.isfinite(rv) else math.nan
        order_rv = np.where(used & (found.orders.information > 0), found.orders.rv, np.nan)
        order_rv = rv + kept * (order_rv - rv)
        with np.errstate(divide="ignore"):
            order_err = np.where(np.isfinite(order_rv), found.orders.information**-0.5, np.nan)
            photon_limit = SPEED_OF_LIGHT / np.sqrt(found.tally.photon_information[used].sum())
        crx, crx_err = chromatic_index(plan.log_centres, order_rv, found.orders.information)
        dlw, dlw_err = differential_line_width(
            kept * found.orders.width, used * found.orders.width_information
        )
        values = {
            "bjd": meta.bjd,
            "rv": rv - secular,
            "rv_err": math.hypot(rv_err, drift_err[position]),
            "instrument": era.name,
            "drift": np.nan_to_num(meta.drift),
            "drift_err": drift_err[position],
            "secular": secular,
            "ccf_rv": meta.ccf_rv - secular,
            "ccf_rv_err": meta.ccf_rv_err,
            "berv": meta.berv,
            "airmass": meta.airmass,
            "snr": meta.snr,
            "crx": crx,
            "crx_err": crx_err,
            "dlw": dlw,
            "dlw_err": dlw_err,
            **found.indices,
            **{name + end: getattr(meta, name + end) for name in _COPIED for end in ("", "_err")},
            "reduced_chi2": _reduced_chi2(found) if math.isfinite(rv) else math.nan,
            "photon_limit": photon_limit if math.isfinite(rv) else math.nan,
            "n_orders": int(used.sum()),
            "n_outliers": int(found.tally.outliers.sum()),
            "in_template": int(found.in_template),
            "night": int(night_of(meta.bjd, longitude)),
            **_method_columns(era, estimate),
            "flags": " ".join(
                [*estimate.flags, *(flag for flag, raised in flags.items() if raised)]
            ),
            "file": meta.file,
        }
        orders = {
            "bjd": np.full(len(used), meta.bjd),
            "instrument": np.full(len(used), era.name),
            "order": np.arange(len(used)),
            "wavelength": np.where(plan.log_centres > 0, np.exp(plan.log_centres), np.nan),
            "rv": order_rv - secular,
            "rv_err": order_err,
            "status": np.select([used, plan.common], ["used", "rejected"], "unused"),
        }
        rows.append(Row(values, orders, estimate))
    _notice_missing_lines(era, plan, rows)
    _notice_wide_posteriors(era, rows)
    _notice_noisy_mean(era, plan, measurements)
    return rows


def _reduced_chi2(found: Measurement) -> float:
    used = found.tally.used
    return float(found.orders.chi2.sum() / max(np.maximum(used - 2, 0).sum() - 1, 1))


def _method_columns(era: Era, estimate: Estimate) -> dict[str, float]:
    columns: dict[str, float] = {}
    for position, name in list(enumerate(era.settings._parameters))[1:]:
        columns |= {name: estimate.mean[position], f"{name}_err": estimate.sigma[position]}
    for name in _METHOD_COLUMNS.get(era.settings.method, ()):
        columns[name] = float((estimate.columns or {}).get(name, math.nan))
    return columns


def _notice_wide_posteriors(era: Era, rows: list[Row]) -> None:
    limit = _WIDE_POSTERIOR * SPEED_OF_LIGHT / era.resolution
    if count := sum(row.estimate.sigma[0] > limit for row in rows):
        era.notices.append(
            f"{era.name}: {count} exposures have errors above {limit:.0f} m/s. So weak a signal "
            "can give a skewed posterior, or several peaks, and the true error can be larger."
        )


def _notice_noisy_mean(era: Era, plan: Plan, measurements: dict[int, Measurement]) -> None:
    """The alignment's errors come from a smoothed template, in which noise makes no lines."""
    if plan.template.kind != "mean":
        return
    ratios = np.array([m.rv_err / plan.alignments[i].rv_err for i, m in measurements.items()])
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) and np.median(ratios) < _LEAST_ERROR_RATIO:
        era.notices.append(
            f"{era.name}: the mean template's noise passes for lines, so the errors are too small, "
            f"by a factor of about {1 / np.median(ratios):.1f}. Use --template smooth."
        )


def _notice_missing_lines(era: Era, plan: Plan, rows: list[Row]) -> None:
    missing = [
        f"{line} ({name})"
        for name, line in LINE_NAMES.items()
        if all(math.isnan(row.values[name]) for row in rows)
    ]
    if not plan.template.absolute and era.settings.systemic_rv is None:
        era.notices.append(
            f"{era.name}: the line indices are empty, since the star's velocity is unknown. "
            "Give it, to within 1 km/s, with --systemic-rv."
        )
    elif missing:
        era.notices.append(
            f"{era.name}: out of range or masked, and left empty: {', '.join(missing)}."
        )
