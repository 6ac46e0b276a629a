"""Whether an exposure fits the template, and its orders agree, as well as the others' do."""

import warnings
from typing import NamedTuple

import numpy as np

from ..support.findings import Finding, warning
from .broadening import shape_changes, transforms
from .inputs import DiagnosticInputs

_FEWEST_ORDERS = 3
_FEWEST_FOR_HABIT = 4
_SIGNIFICANT = 6.0
_BY_CHANCE = 3.3  # the largest step that noise usually makes, in errors
_WIDEST_TAIL = 4.5  # times the median: 3σ of a Gaussian
_LEAST_PULL = 1.0  # errors of the exposure's velocity
_LEAK = 0.04  # of a change of the lines' shape, into an order's velocity; both in errors
_BAD_HABIT = 3.0  # times the errors
_SCATTERED = 2.5  # times the usual χ²
_POOR_FIT = 10.0  # times the series' median χ²
# A series shows its habits only as finely as its usual exposure measures them. So a brighter one
# is judged as if it had no more than this, times the median information.
_FINEST = 2.0
_CAUSES = {
    "shared": (
        "The night's other exposures show the same, so the likely cause is the wavelength "
        "solution that they share.",
        "Reduce them again with another calibration, or leave them out.",
    ),
    "own": (
        "The night's other exposures do not, so the cause lies in the exposure itself: guiding, "
        "the dispersion corrector, clouds, stray light or a flare.",
        "Leave them out.",
    ),
    "unknown": (
        "No other exposure of the night tells whether the cause is the wavelength solution or "
        "the exposure itself.",
        "Leave them out, unless another calibration mends them.",
    ),
}


class _Step(NamedTuple):
    """Adjacent orders, from `first` to `last`, whose velocity lies `size` m/s from the rest's."""

    first: int
    last: int
    size: float
    significance: float
    pull: float


def judge(evidence: DiagnosticInputs) -> list[Finding]:
    chi2, information = evidence.reduced_chi2, evidence.order_information.sum(axis=1)
    excess = (chi2 - 1) * np.fmin(_fair(information) / np.where(information, information, 1), 1)
    return [
        *evidence.flag("partial_orders", (evidence.used != evidence.common).any(axis=1)),
        *evidence.flag("poor_fit", 1 + excess > _POOR_FIT * max(float(np.median(chi2)), 1)),
        *on_orders(evidence),
    ]


def _fair(information: np.ndarray) -> np.ndarray:
    """Exposures lie along the first axis."""
    usual = np.ma.median(np.ma.masked_where(~(information > 0), information), axis=0)
    return np.minimum(information, _FINEST * np.ma.filled(usual, 0))


def on_orders(evidence: DiagnosticInputs) -> list[Finding]:
    counts = np.isfinite(evidence.order_rv) & (evidence.order_information > 0)
    judged = np.flatnonzero(np.isfinite(evidence.rv) & (counts.sum(axis=1) >= _FEWEST_ORDERS))
    if not len(judged):
        return []
    information = np.where(counts, evidence.order_information, 0)[judged]
    raw = np.where(counts, evidence.order_rv, np.nan)[judged]
    rv, weight = _beyond_habit(raw, _fair(information))
    weight = weight / _reshaped(evidence)[judged, None]
    steps = [_largest_step(*each) for each in zip(rv, weight, information, strict=True)]
    significance, pull = np.array([(step.significance, step.pull) for step in steps]).T
    freedom = counts[judged].sum(axis=1) - 1
    chi2, bar = ((weight * rv**2).sum(axis=1) - significance**2) / freedom, _SIGNIFICANT
    if len(judged) >= _FEWEST_FOR_HABIT:
        # An active star tilts its orders in every exposure, and in some more than in most.
        usual = np.sqrt(max(np.median(significance) ** 2 - _BY_CHANCE**2, 0))
        bar = np.hypot(_SIGNIFICANT, _WIDEST_TAIL * usual)
        chi2 /= max(np.median(chi2), 1)
    stepped = (significance > bar) & (pull > _LEAST_PULL)
    # Wilson and Hilferty's cube root makes χ² Gaussian.
    scattered = (chi2 > _SCATTERED) & ((np.cbrt(chi2) - 1) * np.sqrt(4.5 * freedom) > _SIGNIFICANT)
    details: dict[str, dict[int, str]] = {cause: {} for cause in _CAUSES}
    night = evidence.night[judged]
    for k in np.flatnonzero(stepped | scattered):
        mates = (night == night[k]) & (np.arange(len(night)) != k)
        details[_cause(rv[k], weight[k], rv[mates], weight[mates])][int(judged[k])] = (
            _described(steps[k], 1 - evidence.share[judged[k]])
            if stepped[k]
            else f"they scatter {np.sqrt(chi2[k]):.1f} times as much as usual"
        )
    findings = _on_the_series(evidence.era, raw, information)
    for cause, (explanation, advice) in _CAUSES.items():
        findings += evidence.flag(
            "orders_disagree", details[cause], explanation=explanation, advice=advice
        )
    return findings


def _cause(rv: np.ndarray, weight: np.ndarray, others: np.ndarray, weights: np.ndarray) -> str:
    """By how much of an exposure's (orders,) pattern the night's `others` show."""
    # The pattern holds its own noise too, which no other exposure can share.
    noise = np.divide(1, weight, where=weight > 0, out=np.zeros_like(weight))
    moment, total = (weights * others * rv).sum(), (weights * rv**2).sum()
    whole, error = total - (weights * noise).sum(), np.sqrt(total)
    if whole <= _SIGNIFICANT * error:
        return "unknown"
    return "shared" if moment > whole / 2 else "own"


def _on_the_series(era: str, rv: np.ndarray, information: np.ndarray) -> list[Finding]:
    """A habit excuses the single exposure, but not the series."""
    chi2 = np.nansum(information * _centred(rv, information) ** 2, axis=1)
    excess = np.sqrt(np.median(chi2 / ((information > 0).sum(axis=1) - 1)))
    if excess < _BAD_HABIT:
        return []
    finding = warning(
        "orders_scatter",
        f"the orders scatter {excess:.1f} times as much as their errors in most exposures, "
        "so rv_err is likely too small.",
        era=era,
        explanation="Activity, tellurics or an unstable calibration can do that.",
        advice="Look at crx and orders.csv.",
    )
    return [finding]


def _beyond_habit(rv: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(exposures, orders) departures from each exposure's mean less the order's usual one, and
    weights that allow for each order's usual scatter. Both are 0 where `rv` is NaN."""
    departure, weight = _centred(rv, information), information
    if len(rv) >= _FEWEST_FOR_HABIT:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # about orders that are never used
            departure = departure - np.nanmedian(departure, axis=0)
            scatter = 1.4826 * np.nanmedian(np.abs(departure) * np.sqrt(information), axis=0)
        # Few exposures know a scatter poorly, so one that chance explains is not believed.
        weight = information / np.fmax(scatter / (1 + 1 / np.sqrt(len(rv))), 1) ** 2
    return np.nan_to_num(_centred(departure, weight)), weight


def _reshaped(evidence: DiagnosticInputs) -> np.ndarray:
    """The factor on each exposure's variances for a change of its lines' shape. A spot or a
    transit moves each line by its own amount, and so each order too."""
    factor, judged = np.ones(len(evidence.rv)), evidence.with_residuals()
    if spectra := transforms(evidence.residuals, judged):
        factor[judged] += _LEAK**2 * (shape_changes(spectra) ** 2).sum(axis=1)
    return factor


def _centred(rv: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return rv - np.average(np.nan_to_num(rv), axis=1, weights=weight, keepdims=True)


def _largest_step(rv: np.ndarray, weight: np.ndarray, information: np.ndarray) -> _Step:
    """`rv` has a weighted mean of 0. `information` is the weight in the exposure's velocity."""
    orders = np.flatnonzero(weight)
    sums = np.pad(np.cumsum(np.array([weight, weight * rv])[:, orders], axis=1), ((0, 0), (1, 0)))
    # The last order is never inside: such a step is that of the orders before it.
    start, stop = np.triu_indices(len(orders), 1)
    inside, moment = sums[:, stop] - sums[:, start]
    precision = np.maximum(inside * (1 - inside / sums[0, -1]), 1e-300)
    best = np.argmax(moment**2 / precision)
    moved, size = orders[start[best] : stop[best]], moment[best] / precision[best]
    share = information[moved].sum() / information.sum()
    if start[best] == 0 and len(moved) > 0.75 * len(orders):
        moved, size = orders[stop[best] :], -size
    pull = abs(size) * min(share, 1 - share) * np.sqrt(information.sum())
    return _Step(moved[0], moved[-1], size, abs(size) * np.sqrt(precision[best]), pull)


def _described(step: _Step, scale: float) -> str:
    orders = f"orders {step.first} to {step.last} lie"
    if step.first == step.last:
        orders = f"order {step.first} lies"
    return f"{orders} {scale * step.size:+.1f} m/s from the rest"
