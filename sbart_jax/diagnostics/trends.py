"""Whether the velocities follow the conditions of observing instead of the star."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..support.findings import Finding, warning
from .inputs import DiagnosticInputs

_FEWEST_POINTS = 7  # With fewer, two clumps of points pass for a line.
_FALSE_ALARM = 1e-3  # for each cause: one series in 200 is flagged by chance
_WITHOUT_ONE = 0.02  # the false alarm that must remain without any one point
_LEAST_SIZE = 1.5  # the trend's rms over the median error
_BETTER = 0.7  # of the variance that a line in time leaves
_TOO_ALIKE = 0.8  # in correlation with time
_LOCKED = (0.5, 1.5)  # m/s of velocity for each of BERV
_BRIEF = 3e3  # m/s: BERV moves less in a night
_SHARED = 0.5  # of our slope, which the CCF has to show
_LEAST_DIMMING = 1.3  # in S/N: an error changes less than that with the lines' depth
_SEASONAL = ("follows_berv", "follows_water")  # An orbit of about a year follows these too.


class _Cause(NamedTuple):
    """What the velocities may follow: its flag, (exposures,) values, and one unit of those."""

    flag: str
    values: np.ndarray
    unit: str


class _Trend(NamedTuple):
    """Its slope, and how often noise would show as clear a one."""

    slope: float = math.nan
    chance: float = 1.0


def judge(evidence: DiagnosticInputs) -> list[Finding]:
    """One finding at most, since the causes go together: the one that fits best is named."""
    if locked := _on_locked(evidence):
        return locked
    rv, found = evidence.rv - evidence.secular, []
    for cause in _causes(evidence):
        trend = _trend(evidence, cause, rv)
        if trend.chance < _FALSE_ALARM:
            size = abs(trend.slope) * float(np.nanstd(cause.values + 0 * rv))
            if size > _LEAST_SIZE * np.nanmedian(evidence.rv_err):
                found.append((trend, size, cause))
    if not found:
        return []
    trend, size, cause = min(found, key=lambda each: each[0].chance)
    fact = f"the velocities change by {trend.slope:+.3g} m/s {cause.unit}, or {size:.1f} m/s rms."
    of_ccf = _trend(evidence, cause, evidence.of_headers("ccf_rv") - evidence.secular)
    if cause.flag in _SEASONAL and of_ccf.slope / trend.slope > _SHARED:
        advice = "So do the CCF's, and it may be the star's own doing."
        return [warning(cause.flag, fact, era=evidence.era, size=size, advice=advice)]
    return evidence.flag(cause.flag, np.isfinite(rv), summary=fact, size=size)


def _causes(evidence: DiagnosticInputs) -> Iterator[_Cause]:
    yield _Cause("follows_berv", evidence.of_headers("berv") / 1e3, "for each km/s of BERV")
    yield _Cause("follows_water", evidence.water, "for each mm of water")
    yield _Cause("follows_airmass", evidence.of_headers("airmass"), "for each airmass")
    # A detector's shifts grow as the counts fall. So does the error, which stands in for them.
    snr = evidence.of_headers("snr")
    faintness = 1 / np.where(snr > 0, snr, np.nan) if (snr > 0).any() else evidence.rv_err
    known = faintness[np.isfinite(faintness)]
    if len(known) and known.max() > _LEAST_DIMMING * known.min():
        relative = faintness / np.median(known)
        yield _Cause("follows_snr", relative, "from the median S/N to half of it")


def _trend(evidence: DiagnosticInputs, cause: _Cause, rv: np.ndarray) -> _Trend:
    """A night counts once, since a star has signals of its own."""
    known = np.isfinite(cause.values + rv + evidence.rv_err)
    time, night = evidence.of_headers("bjd")[known], evidence.night[known]
    series = np.array([rv[known], cause.values[known], time - time[:1]])
    variance, index = evidence.rv_err[known] ** 2, np.unique(night, return_inverse=True)[1]
    weight = np.bincount(index, 1 / variance)
    means = np.array([np.bincount(index, row / variance) / weight for row in series])
    trends = [_robust_line(means, 1 / weight)]
    if cause.flag == "follows_snr":
        # Only the S/N jumps from one exposure to the next, as the star cannot. The others change
        # smoothly through a night, like a transit.
        order = np.argsort(time)
        first, middle, last = order[:-2], order[1:-1], order[2:]
        along = (time[middle] - time[first]) / np.maximum(time[last] - time[first], 1e-9)
        jumps = series[:, middle] - (1 - along) * series[:, first] - along * series[:, last]
        jumps[2], inner = series[2, middle], night[first] == night[last]
        # Neighbouring jumps share two exposures, which halves their worth (Bartlett's formula).
        trends.append(_robust_line(jumps[:, inner], variance[middle][inner], worth=0.5))
    return min(trends, key=lambda trend: trend.chance)


def _robust_line(points: np.ndarray, variance: np.ndarray, worth: float = 1.0) -> _Trend:
    """`points` is (3, n): velocity, cause and time. No single one may make the trend."""
    if len(variance) < _FEWEST_POINTS:
        return _Trend()
    # What the errors leave of the scatter is the star's, and the same in every point.
    spread = (1.4826 * np.median(np.abs(points[0] - np.median(points[0])))) ** 2
    weight = 1 / (variance + max(spread - np.median(variance), 0))
    trend = _line(points, weight, worth)
    if trend.chance < _FALSE_ALARM:
        for keep in ~np.eye(len(weight), dtype=bool):
            if not _line(points[:, keep], weight[keep], worth).chance < _WITHOUT_ONE:
                return _Trend(trend.slope)
    return trend


def _line(points: np.ndarray, weight: np.ndarray, worth: float) -> _Trend:
    """It has to beat a line in time, as a wide orbit makes. Its error is the scatter."""
    if not np.ptp(points, axis=1).all():
        return _Trend()
    covariance = np.cov(points, aweights=weight)
    sigma, count = np.sqrt(np.diag(covariance)), worth * len(weight)
    (_, with_x, with_time), (_, _, alike), _ = covariance / np.outer(sigma, sigma)
    trends = [_Trend(with_x * sigma[0] / sigma[1])]
    if abs(alike) < _TOO_ALIKE:
        beyond = with_x - with_time * alike
        partial = beyond / math.sqrt(max((1 - with_time**2) * (1 - alike**2), 1e-12))
        slope = beyond / (1 - alike**2) * sigma[0] / sigma[1]
        trends.append(_Trend(slope, false_alarm(partial, count - 3)))
    # In one season the two are too alike to be fitted together.
    if 1 - with_x**2 < _BETTER * (1 - with_time**2):
        trends.append(trends[0]._replace(chance=false_alarm(with_x, count - 2)))
    return min(trends, key=lambda trend: trend.chance)


def false_alarm(correlation: float, freedom: float) -> float:
    """How often noise correlates as well, either way: Student's t, without importing SciPy."""
    angle = np.linspace(0, np.pi / 2, 2001)
    density = np.sin(angle) ** max(freedom - 1, 0)
    below = np.cumsum(np.concatenate([[0], density[1:] + density[:-1]]))
    return float(np.interp(math.acos(min(abs(correlation), 1)), angle, below) / below[-1])


def _on_locked(evidence: DiagnosticInputs) -> list[Finding]:
    """Whether the velocities' slope against BERV is about ±1, and explains them."""
    known = np.isfinite(evidence.rv)
    rv, (berv, ccf) = (
        evidence.rv[known],
        (evidence.of_headers(n)[known] for n in ("berv", "ccf_rv")),
    )
    if len(rv) < 3 or np.ptp(berv) < 10 * np.median(evidence.rv_err[known]) or not np.ptp(rv):
        return []
    slope, correlation = np.polyfit(berv - berv.mean(), rv, 1)[0], np.corrcoef(berv, rv)[0, 1]
    is_tight = abs(correlation) > 0.95 and false_alarm(correlation, len(rv) - 2) < 10 * _FALSE_ALARM
    # Within a night BERV is a line in time, and so is the orbit of a binary.
    is_binary = np.ptp(berv) < _BRIEF and np.std(ccf - rv) < 0.2 * np.std(rv)
    if is_binary or not (is_tight and _LOCKED[0] < abs(slope) < _LOCKED[1]):
        return []
    cause = "a template of telluric lines or of the detector's pattern, or BERV applied twice"
    return evidence.flag(
        "observatory_frame",
        known,
        summary=f"the velocities are {slope:+.2f} times BERV, so they are the Earth's.",
        size=float(np.std(rv)),
        explanation="The likely cause is "
        f"{cause if slope > 0 else 'wavelengths without the barycentric correction'}.",
    )
