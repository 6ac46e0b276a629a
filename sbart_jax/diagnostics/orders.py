"""Test how well each exposure fits the template, and whether its orders give the same RV."""

import warnings
from typing import NamedTuple

import numpy as np

from ..support.findings import Finding, velocity_text, warning
from ..support.wording import plural, these
from .broadening import shape_changes, transforms
from .inputs import DiagnosticInputs
from .order_groups import (
    SIGNIFICANT,
    OrderStep,
    chi2_significance,
    group_offsets,
    largest_step,
    varying_group,
)

_FEWEST_ORDERS = 3
_FEWEST_EXPOSURES = 4  # to measure each order's usual offset and scatter
_BY_CHANCE = 3.3  # the significance of the largest step that noise typically makes
_WIDEST_TAIL = 4.5  # times the median absolute value, which is 3σ of a Gaussian
_LEAST_BIAS = 1.0  # the least shift of an exposure's RV that is flagged, in units of its error
_LEAST_SERIES_BIAS = 1.5  # the same for the rms shift in a series, as for the trends
_DIFFERENT = 3.0  # σ from which two exposures have different offsets of a group
_NOISIER = 1.5  # the ratio of RV scatters from which the noisier set of orders is blamed
_LEAK = 0.04  # the fraction of a line-shape change that leaks into an order's RV, both in σ
_SERIES_SCATTER = 3.0  # the orders' typical scatter over their errors, from which a series is bad
_SCATTERED = 2.5  # an exposure's χ² between orders, over the series' median
_POOR_FIT = 10.0  # an exposure's χ² against the template, over the series' median
# A series shows what is normal only as precisely as its typical exposure measures it. A brighter
# exposure is therefore tested as if it had at most this many times the median information.
_MOST_INFORMATION = 2.0
# The explanation and the advice for each cause of disagreeing orders.
_CAUSES = {
    "shared": (
        "The other exposures of the same night show the same pattern, so the likely cause is the "
        "wavelength solution that they share.",
        "Reduce the night again with another wavelength calibration, or leave out {these} "
        "(sbart-jax export RESULT_FOLDER --drop-flagged).",
    ),
    "own": (
        "The other exposures of the same night do not show the pattern, so the cause lies in the "
        "exposure itself: guiding, the dispersion corrector, clouds, stray light or a flare.",
        "Leave out {these} (sbart-jax export RESULT_FOLDER --drop-flagged).",
    ),
    "unknown": (
        "No other exposure of the same night shows whether the cause is the wavelength solution or "
        "the exposure itself.",
        "Leave out {these} (sbart-jax export RESULT_FOLDER --drop-flagged), unless another "
        "wavelength calibration removes the disagreement.",
    ),
}


class _OrderRVs(NamedTuple):
    """The orders of the exposures that can be tested. Arrays are (exposures, orders) or stated.

    Attributes:
        positions: (exposures,), the position of each exposure in the diagnostic inputs.
        rv: Each order's RV in m/s, and NaN if the order is not used.
        information: Each order's weight 1/σ² in the exposure's RV.
        residual: `rv` minus the exposure's mean and the order's usual offset, and 0 if not used.
        weight: The inverse variance of `residual`, allowing for the order's usual scatter.
    """

    positions: np.ndarray
    rv: np.ndarray
    information: np.ndarray
    residual: np.ndarray
    weight: np.ndarray


def judge(inputs: DiagnosticInputs) -> list[Finding]:
    """Flag exposures that lack orders, fit the template poorly, or have inconsistent orders."""
    poor = fits_poorly(inputs.reduced_chi2, inputs.order_information.sum(axis=1))
    return [
        *inputs.flag("partial_orders", (inputs.used != inputs.common).any(axis=1)),
        *inputs.flag("poor_fit", poor),
        *on_orders(inputs),
    ]


def fits_poorly(chi2: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return which exposures have a far larger reduced χ² than the series, given their 1/σ²."""
    leniency = np.fmin(_capped(information) / np.where(information, information, 1), 1)
    return 1 + (chi2 - 1) * leniency > _POOR_FIT * max(float(np.median(chi2)), 1)


def on_orders(inputs: DiagnosticInputs) -> list[Finding]:
    """Test the agreement of the orders, in single exposures and across the series."""
    used = np.isfinite(inputs.order_rv) & (inputs.order_information > 0)
    index = np.flatnonzero(np.isfinite(inputs.rv) & (used.sum(axis=1) >= _FEWEST_ORDERS))
    if not len(index):
        return []
    information = np.where(used, inputs.order_information, 0)[index]
    rv = np.where(used, inputs.order_rv, np.nan)[index]
    residual, weight = _residuals(rv, _capped(information))
    orders = _OrderRVs(index, rv, information, residual, weight)
    on_exposures = _on_exposures(inputs, orders)
    flagged = np.zeros(len(index), bool)
    for finding in on_exposures:
        flagged |= inputs.named_by(finding)[index]
    return _on_scatter(inputs.era, orders) + on_exposures + _on_group(inputs, orders, flagged)


def _capped(information: np.ndarray) -> np.ndarray:
    """Limit the information of unusually bright exposures, which lie along the first axis."""
    typical = np.ma.median(np.ma.masked_where(~(information > 0), information), axis=0)
    return np.minimum(information, _MOST_INFORMATION * np.ma.filled(typical, 0))


def _centred(rv: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Subtract each exposure's weighted mean from its orders' RVs."""
    return rv - np.average(np.nan_to_num(rv), axis=1, weights=weight, keepdims=True)


def _residuals(rv: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `residual` and `weight` of `_OrderRVs`."""
    residual, weight = _centred(rv, information), information
    if len(rv) >= _FEWEST_EXPOSURES:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # about orders that are never used
            residual = residual - np.nanmedian(residual, axis=0)
            scatter = 1.4826 * np.nanmedian(np.abs(residual) * np.sqrt(information), axis=0)
        # A few exposures measure a scatter poorly, so an excess that chance explains is ignored.
        weight = information / np.fmax(scatter / (1 + 1 / np.sqrt(len(rv))), 1) ** 2
    return np.nan_to_num(_centred(residual, weight)), weight


def _on_exposures(inputs: DiagnosticInputs, orders: _OrderRVs) -> list[Finding]:
    """Flag the exposures whose orders disagree much more than in the rest of the series."""
    residual = orders.residual
    weight = orders.weight / _line_shape_inflation(inputs)[orders.positions, None]
    steps = [
        largest_step(residual[row], weight[row], orders.information[row])
        for row in range(len(residual))
    ]
    significance = np.array([step.significance for step in steps])
    bias = np.array([step.bias for step in steps])
    freedom = (orders.information > 0).sum(axis=1) - 1
    chi2 = ((weight * residual**2).sum(axis=1) - significance**2) / freedom
    threshold = SIGNIFICANT
    if len(residual) >= _FEWEST_EXPOSURES:
        # An active star has a chromatic slope in every exposure, and a larger one in some.
        typical = np.sqrt(max(np.median(significance) ** 2 - _BY_CHANCE**2, 0))
        threshold = np.hypot(SIGNIFICANT, _WIDEST_TAIL * typical)
        chi2 /= max(np.median(chi2), 1)
    stepped = (significance > threshold) & (bias > _LEAST_BIAS)
    scattered = (chi2 > _SCATTERED) & (chi2_significance(chi2, freedom) > SIGNIFICANT)

    details: dict[str, dict[int, str]] = {cause: {} for cause in _CAUSES}
    night = inputs.night[orders.positions]
    for row in np.flatnonzero(stepped | scattered):
        index = int(orders.positions[row])
        same_night = (night == night[row]) & (np.arange(len(night)) != row)
        cause = _cause(residual[row], weight[row], residual[same_night], weight[same_night])
        if stepped[row]:
            detail = _step_detail(steps[row], 1 - inputs.share[index])
        else:
            detail = f"the orders scatter {np.sqrt(chi2[row]):.1f} times as much as usual"
        details[cause][index] = detail
    findings = []
    for cause, (explanation, advice) in _CAUSES.items():
        advice = advice.format(these=these(len(details[cause])))
        findings += inputs.flag(
            "orders_disagree", details[cause], explanation=explanation, advice=advice
        )
    return findings


def _line_shape_inflation(inputs: DiagnosticInputs) -> np.ndarray:
    """Return the factor on each exposure's variances that allows for its change of line shape.

    A spot or a transit shifts each line by a different amount, and therefore each order too.
    """
    factor, judged = np.ones(len(inputs.rv)), inputs.with_residuals()
    if spectra := transforms(inputs.residuals, judged):
        factor[judged] += _LEAK**2 * (shape_changes(spectra) ** 2).sum(axis=1)
    return factor


def _cause(rv: np.ndarray, weight: np.ndarray, others: np.ndarray, weights: np.ndarray) -> str:
    """Return the key of `_CAUSES`, from how much of an exposure's pattern `others` also show."""
    # The pattern includes the exposure's own noise, which no other exposure can share.
    noise = np.divide(1, weight, where=weight > 0, out=np.zeros_like(weight))
    shared, total = (weights * others * rv).sum(), (weights * rv**2).sum()
    signal, error = total - (weights * noise).sum(), np.sqrt(total)
    if signal <= SIGNIFICANT * error:
        return "unknown"
    return "shared" if shared > signal / 2 else "own"


def _step_detail(step: OrderStep, scale: float) -> str:
    verb = "lies" if step.first == step.last else "lie"
    names = _order_names(np.arange(step.first, step.last + 1))
    return f"{names} {verb} {scale * step.size:+.1f} m/s from the rest"


def _runs(orders: np.ndarray) -> list[np.ndarray]:
    """Split ascending order numbers into runs of consecutive ones."""
    return np.split(orders, np.flatnonzero(np.diff(orders) > 1) + 1)


def _order_names(orders: np.ndarray) -> str:
    """Name some ascending orders, such as "order 3" or "orders 0 to 9 and 40 to 71"."""
    names = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in _runs(orders)]
    return f"{'order' if len(orders) == 1 else 'orders'} {' and '.join(names)}"


def _on_scatter(era: str, orders: _OrderRVs) -> list[Finding]:
    """Warn if the orders scatter too much in most exposures, so that none of them stands out."""
    information = orders.information
    chi2 = np.nansum(information * _centred(orders.rv, information) ** 2, axis=1)
    excess = np.sqrt(np.median(chi2 / ((information > 0).sum(axis=1) - 1)))
    if excess < _SERIES_SCATTER:
        return []
    finding = warning(
        "orders_scatter",
        f"In most exposures, the RVs of the orders scatter {excess:.1f} times as much as their "
        "errors predict, so rv_err is probably too small.",
        era=era,
        action="rv_err was not enlarged for this.",
        explanation="The likely cause is stellar activity, telluric lines or an unstable "
        "wavelength calibration. Activity also shows in the column crx.",
        advice="Use the column rv_err_orders in place of rv_err, or fit a jitter term.",
    )
    return [finding]


def _on_group(inputs: DiagnosticInputs, orders: _OrderRVs, flagged: np.ndarray) -> list[Finding]:
    """Flag a group of orders whose offset from the rest changes in many exposures.

    The exposures that are `flagged` on their own take no part in the search, so that one bad
    exposure cannot pass for a fault of the series.
    """
    searched = ~flagged
    if searched.sum() < _FEWEST_EXPOSURES:
        return []
    found = varying_group(orders.residual[searched], orders.weight[searched])
    if found is None:
        return []
    group, degree = found
    group = _suspect_side(inputs, orders, group)
    offset, error = group_offsets(orders.residual, _capped(orders.information), group, degree)
    # The leave-one-out template magnifies a difference from the series' mean by 1 / (1 - share).
    scale = 1 - inputs.share[orders.positions]
    offset, error = scale * offset, scale * error
    weight_in_rv = orders.information[:, group].sum(axis=1) / orders.information.sum(axis=1)
    rv_err = inputs.rv_err[orders.positions]

    about_mean = offset - np.average(offset[searched], weights=error[searched] ** -2)
    excess = np.mean((weight_in_rv**2 * (about_mean**2 - error**2))[searched])
    offset -= _commonest_value(offset, error)
    bias = weight_in_rv * offset
    affected = (np.abs(offset) > _DIFFERENT * error) & (np.abs(bias) > _LEAST_BIAS * rv_err)
    if excess < (_LEAST_SERIES_BIAS * np.median(rv_err)) ** 2 or (affected & searched).sum() < 2:
        return []

    used = np.flatnonzero(orders.information.any(axis=0))
    named = np.intersect1d(np.flatnonzero(group), np.arange(used[0], used[-1] + 1))
    names = _order_names(named)
    details = {
        int(orders.positions[row]): f"{names}: {offset[row]:+.1f} ± {error[row]:.1f} m/s from the "
        f"rest, which shifts the RV by {bias[row]:+.1f} m/s"
        for row in np.flatnonzero(affected)
    }
    return inputs.flag(
        "order_group_offset",
        details,
        summary=f"In {plural(len(details), 'exposure')}, the RV of {names} differs from that of "
        f"the other orders by up to {velocity_text(np.abs(offset[affected]).max())}, compared with "
        "the rest of the series.",
        size=float(np.sqrt(np.mean(bias[affected] ** 2))),
        **_masking_advice(named, inputs.order_limits),
    )


def _masking_advice(orders: np.ndarray, limits: np.ndarray | None) -> dict[str, str]:
    """Return advice with the flag that masks these orders, if their wavelengths are known."""
    if limits is None:
        return {}
    flags = []
    for run in _runs(orders):
        start, end = np.floor(np.nanmin(limits[run])), np.ceil(np.nanmax(limits[run]))
        flags.append(f"--mask-ranges {start:.0f}:{end:.0f}")
    advice = (
        f"As a test, run again without {_order_names(orders)}: {' '.join(flags)}. Keep that run "
        "only if its RVs scatter less. If the offset changed only once, split the series on that "
        "date with --era-dates instead."
    )
    return {"advice": advice}


def _suspect_side(inputs: DiagnosticInputs, orders: _OrderRVs, group: np.ndarray) -> np.ndarray:
    """Return the group or the other orders, whichever is more probably at fault.

    The difference between the two is symmetric. The side with less weight in the RV is blamed,
    unless the RVs of the other side scatter clearly more.
    """
    information, rv = orders.information, np.nan_to_num(orders.rv)
    lighter = group if 2 * information[:, group].sum() < information.sum() else ~group
    has_both = information[:, lighter].any(axis=1) & information[:, ~lighter].any(axis=1)
    secular = inputs.secular[orders.positions]

    def scatter(side: np.ndarray) -> float:
        means = np.average(rv[has_both], axis=1, weights=side * information[has_both])
        return float(np.std(means - secular[has_both]))

    return ~lighter if scatter(~lighter) > _NOISIER * scatter(lighter) else lighter


def _commonest_value(values: np.ndarray, errors: np.ndarray) -> float:
    """Return the mean of the largest set of values that agree. The earliest set wins a tie."""

    def agreeing(level: float) -> np.ndarray:
        return np.abs(values - level) < _DIFFERENT * errors

    chosen = max(map(agreeing, values), key=np.count_nonzero)
    return float(np.average(values[chosen], weights=errors[chosen] ** -2))
