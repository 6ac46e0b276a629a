"""Test whether the RVs follow the observing conditions, and not the star.

The conditions are correlated: a humid night is often also a cloudy one. They are therefore fitted
together, and every condition that explains the RVs about equally well is named.

The fits use nightly means, because a star's own signals are correlated within a night. Only the
S/N is also tested within nights. It jumps from one exposure to the next, which the star cannot,
whereas the other conditions change as smoothly as a transit does.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..support.findings import Finding, note, velocity_text, warning
from ..support.wording import listing
from .inputs import DiagnosticInputs

_FEWEST_POINTS = 7  # With fewer, two clumps of points look like a line.
_LEAST_FREEDOM = 4  # degrees of freedom, as `_FEWEST_POINTS` leave to one condition and the time
_FEWEST_NIGHTS = 4  # An offset, the time and the S/N leave no freedom in fewer nights.
_FALSE_ALARM = 1e-3  # for each condition, so that white noise flags about one series in 200
_WITHOUT_ONE = 0.02  # the false-alarm probability that must remain without any single point
_PLAUSIBLE = 0.05  # the false-alarm probability that an alternative explanation must reach
_DISTINCT = 9.0  # the difference in 2 ln L (3σ) that rules out an alternative explanation
_LEAST_SIZE = 1.5  # the rms that a trend must remove, in units of the median RV error
_BETTER_THAN_TIME = 0.7  # the largest fraction of a line in time's variance that a trend may leave
_TOO_ALIKE = 0.8  # Two terms with a higher correlation can imitate a curved orbit together.
_SHARED = 0.5  # the fraction of our slope from which the CCF RVs count as showing the same trend
_LEAST_DIMMING = 1.3  # the least range of S/N. Changes of line depth alter rv_err by less.
_EARTHS_SLOPE = (0.5, 1.5)  # the slopes against BERV that mean the observatory's frame
_BERV_IN_A_NIGHT = 3e3  # m/s, more than BERV changes in one night


class _Condition(NamedTuple):
    """The words for an observing condition, and for one unit of its values."""

    name: str
    unit: str


_TIME, _SNR = "time", "follows_snr"
# The keys are the flags, and also name the terms of a fit.
_CONDITIONS = {
    "follows_berv": _Condition("BERV", "per km/s of BERV"),
    "follows_water": _Condition("the precipitable water vapour (PWV)", "per mm of PWV"),
    "follows_airmass": _Condition("the airmass", "per unit of airmass"),
    _SNR: _Condition("the S/N", "when the S/N falls from its median to half of that"),
}
_SEASONAL = ("follows_berv", "follows_water")  # An orbit of about a year also follows these.
_NOT_FLAGGED = "This trend is still in the RVs, and no exposure was flagged."


class _Sample(NamedTuple):
    """RVs to fit: single exposures, nightly means, or differences between neighbours.

    Attributes:
        rv: (points,), in m/s.
        variance: (points,), the variance of `rv`.
        terms: The (points,) values of the time and of each condition.
        worth: The number of independent points that each point is worth.
    """

    rv: np.ndarray
    variance: np.ndarray
    terms: dict[str, np.ndarray]
    worth: float = 1.0

    def where(self, chosen: np.ndarray) -> "_Sample":
        terms = {name: values[chosen] for name, values in self.terms.items()}
        return _Sample(self.rv[chosen], self.variance[chosen], terms, self.worth)


class _Trend(NamedTuple):
    """A weighted linear fit. Its errors come from the scatter of the residuals.

    Attributes:
        slopes: The slope of each term.
        errors: The error of each slope.
        false_alarms: The probability that noise gives as clear a slope, given the other terms.
        chi2: The weighted sum of the squared residuals.
        freedom: The degrees of freedom.
    """

    slopes: dict[str, float]
    errors: dict[str, float]
    false_alarms: dict[str, float]
    chi2: float
    freedom: float


class _Gain(NamedTuple):
    """The RV scatter in m/s before and after a trend is removed."""

    before: float
    after: float

    @property
    def size(self) -> float:
        """The rms that is removed, in m/s, or 0 if the scatter grows."""
        return math.sqrt(max(self.before**2 - self.after**2, 0))

    def __str__(self) -> str:
        return f"from {velocity_text(self.before)} to {velocity_text(self.after)}"


def judge(inputs: DiagnosticInputs) -> list[Finding]:
    """Return a finding for each observing condition that the RVs follow."""
    if in_observatory_frame := _on_observatory_frame(inputs):
        return in_observatory_frame
    has_rv = np.isfinite(inputs.rv + inputs.rv_err)
    if has_rv.sum() < _FEWEST_POINTS:
        return []
    exposures = _Sample(inputs.rv - inputs.secular, inputs.rv_err**2, _terms(inputs))
    exposures, night = exposures.where(has_rv), inputs.night[has_rv]
    within = _on_neighbours(inputs, exposures, night)
    if any(finding.flagged for finding in within):
        return within + _on_nightly_means(inputs, exposures, night, established=(_SNR,))
    between = _on_nightly_means(inputs, exposures, night)
    return between if any(finding.kind == _SNR for finding in between) else between + within


def false_alarm(correlation: float, freedom: float) -> float:
    """Return the probability that noise gives a correlation as strong, of either sign.

    This is Student's t test, integrated here because SciPy is slow to import.
    """
    angle = np.linspace(0, np.pi / 2, 2001)
    density = np.sin(angle) ** max(freedom - 1, 0)
    below = np.cumsum(np.concatenate([[0], density[1:] + density[:-1]]))
    return float(np.interp(math.acos(min(abs(correlation), 1)), angle, below) / below[-1])


def _terms(inputs: DiagnosticInputs) -> dict[str, np.ndarray]:
    """Return the time and each known condition. A missing value is replaced by the median."""
    bjd, snr = inputs.of_headers("bjd"), inputs.of_headers("snr")
    terms = {
        _TIME: bjd - bjd[0],
        "follows_berv": inputs.of_headers("berv") / 1e3,
        "follows_water": inputs.water,
        "follows_airmass": inputs.of_headers("airmass"),
    }
    # A detector's shifts grow as the counts fall. So does rv_err, which can stand in for the S/N.
    faintness = 1 / np.where(snr > 0, snr, np.nan) if (snr > 0).any() else inputs.rv_err
    if np.nanmax(faintness) > _LEAST_DIMMING * np.nanmin(faintness):
        terms[_SNR] = faintness / np.nanmedian(faintness)
    return {
        name: np.where(np.isfinite(values), values, np.nanmedian(values))
        for name, values in terms.items()
        if np.isfinite(values).any()
    }


def _on_nightly_means(
    inputs: DiagnosticInputs,
    exposures: _Sample,
    night: np.ndarray,
    established: tuple[str, ...] = (),
) -> list[Finding]:
    """Report the trends between nights. `established` terms are fitted, but not reported."""
    nights = _nightly_means(exposures, night)
    best = _best_trend(nights, established)
    if best is None:
        return []
    findings: dict[str, Finding] = {}
    for term in _conditions_in(best, established):
        explanations = {term: best} | _alternatives(nights, best, term)
        for kind, trend in explanations.items():
            gain = _gain(exposures, nights, trend, kind)
            if gain.size > _LEAST_SIZE * np.nanmedian(inputs.rv_err):
                rivals = [name for name in explanations if name != kind]
                findings[kind] = _trend_finding(inputs, kind, trend, gain, rivals)
    return list(findings.values())


def _trend_finding(
    inputs: DiagnosticInputs, kind: str, trend: _Trend, gain: _Gain, rivals: Sequence[str]
) -> Finding:
    """Describe one condition's trend. `rivals` are the conditions that explain it as well."""
    summary = f"{_slope_sentence(kind, trend)} Removing this trend would lower the scatter {gain}"
    if others := [name for name in _conditions_in(trend) if name != kind]:
        summary += f", after allowing for {_names(others)}"
    summary += "."
    if rivals:
        summary += f" The data cannot tell this from a trend with {_names(rivals, 'or')}."
    if kind in _SEASONAL and _ccf_slope(inputs, trend, kind) / trend.slopes[kind] > _SHARED:
        return warning(
            kind,
            f"{summary} The pipeline's CCF RVs show the same trend, so it may be real: an orbit of "
            "about a year looks the same.",
            era=inputs.era,
            action=_NOT_FLAGGED,
            advice="Before you trust a period near a year, look for it in other stars observed "
            "with this instrument.",
        )
    return _flag_era(inputs, kind, summary, gain)


def _on_neighbours(
    inputs: DiagnosticInputs, exposures: _Sample, night: np.ndarray
) -> list[Finding]:
    """Report a trend with the S/N between neighbouring exposures.

    Such a trend may come from the seeing or the guiding, and need not hold between nights. It
    flags the era only if removing it also lowers the scatter of the whole series.
    """
    if _SNR not in exposures.terms:
        return []
    differences = _neighbour_differences(exposures, night)
    trend = _best_trend(differences)
    if trend is None:
        return []
    slope, least = trend.slopes[_SNR], _LEAST_SIZE * np.nanmedian(inputs.rv_err)
    local = _gain(differences, differences, trend, _SNR)
    summary = (
        f"{_slope_sentence(_SNR, trend)} Removing this trend would lower the scatter between "
        f"neighbouring exposures {local}"
    )
    nights = _nightly_means(exposures, night)
    if len(nights.rv) < _FEWEST_NIGHTS:
        return [_flag_era(inputs, _SNR, f"{summary}.", local)] if local.size > least else []
    corrected = exposures._replace(rv=exposures.rv - slope * exposures.terms[_SNR])
    overall = _Gain(_scatter_about_line(exposures), _scatter_about_line(corrected))
    if overall.size > least:
        return [_flag_era(inputs, _SNR, f"{summary}, and overall {overall}.", overall)]
    if local.size <= least:
        return []
    summary += f", but not in the whole series, where the scatter would go {overall}."
    fields = {"era": inputs.era, "size": local.size, "action": _NOT_FLAGGED}
    if _fit(nights, (_TIME, _SNR)).errors[_SNR] > abs(slope):
        summary += " The RVs vary too much between nights to test the trend there."
        advice = "In a program such as juliet, compare orbits with and without a term in 1/snr."
        return [warning("snr_within_nights", summary, advice=advice, **fields)]
    advice = "Do not subtract this trend from the series. Nightly means reduce its effect."
    return [note("snr_within_nights", summary, advice=advice, **fields)]


def _flag_era(inputs: DiagnosticInputs, kind: str, summary: str, gain: _Gain) -> Finding:
    (finding,) = inputs.flag(kind, np.isfinite(inputs.rv), summary=summary, size=gain.size)
    return finding


def _slope_sentence(kind: str, trend: _Trend) -> str:
    name, unit = _CONDITIONS[kind]
    return f"The RVs correlate with {name}: they change by {trend.slopes[kind]:+.3g} m/s {unit}."


def _names(kinds: Sequence[str], conjunction: str = "and") -> str:
    return listing((_CONDITIONS[kind].name for kind in kinds), conjunction)


def _conditions_in(trend: _Trend, established: Sequence[str] = ()) -> list[str]:
    return [name for name in trend.slopes if name != _TIME and name not in established]


def _nightly_means(exposures: _Sample, night: np.ndarray) -> _Sample:
    index, weight = np.unique(night, return_inverse=True)[1], 1 / exposures.variance
    total = np.bincount(index, weight)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(index, weight * values) / total

    terms = {name: means(values) for name, values in exposures.terms.items()}
    return _with_jitter(_Sample(means(exposures.rv), 1 / total, terms))


def _neighbour_differences(exposures: _Sample, night: np.ndarray) -> _Sample:
    """Return each exposure's difference from the line through its two neighbours in the night."""
    time = exposures.terms[_TIME]
    order = np.argsort(time)
    triples = np.array([order[:-2], order[1:-1], order[2:]])
    first, middle, last = triples[:, night[triples[0]] == night[triples[2]]]
    along = (time[middle] - time[first]) / np.maximum(time[last] - time[first], 1e-9)
    # This scale gives a difference the scatter of a single exposure.
    scale = np.sqrt(1 + along**2 + (1 - along) ** 2)

    def differences(values: np.ndarray) -> np.ndarray:
        return (values[middle] - (1 - along) * values[first] - along * values[last]) / scale

    terms = {_TIME: time[middle], _SNR: differences(exposures.terms[_SNR])}
    # Adjacent differences share two exposures, which halves their worth (Bartlett's formula).
    sample = _Sample(differences(exposures.rv), exposures.variance[middle], terms, worth=0.5)
    return _with_jitter(sample)


def _with_jitter(sample: _Sample) -> _Sample:
    """Add the scatter that the errors do not explain to every point's variance."""
    if not len(sample.rv):
        return sample
    scatter = 1.4826 * np.median(np.abs(sample.rv - np.median(sample.rv)))
    jitter = max(scatter**2 - np.median(sample.variance), 0)
    return sample._replace(variance=sample.variance + jitter)


def _fit(sample: _Sample, terms: Sequence[str]) -> _Trend:
    """Fit an offset and the given terms by weighted least squares."""
    weight = 1 / sample.variance
    columns = np.column_stack([sample.rv, *(sample.terms[name] for name in terms)])
    columns = (columns - np.average(columns, axis=0, weights=weight)) * np.sqrt(weight)[:, None]
    rv, design = columns[:, 0], columns[:, 1:]
    # The small ridge gives a constant or duplicated term a huge error, and not a failure.
    gram = design.T @ design
    covariance = np.linalg.inv(gram + np.diag(1e-12 * gram.diagonal() + 1e-20))
    slopes = covariance @ design.T @ rv
    chi2 = max(float(np.sum((rv - design @ slopes) ** 2)), 1e-30)
    freedom = sample.worth * len(rv) - len(terms) - 1
    explained = slopes**2 / covariance.diagonal()
    partial_correlations = np.sqrt(explained / (explained + chi2))
    errors = np.sqrt(covariance.diagonal() * chi2 / max(freedom, 1))
    return _Trend(
        slopes=dict(zip(terms, slopes.tolist(), strict=True)),
        errors=dict(zip(terms, errors.tolist(), strict=True)),
        false_alarms={
            name: false_alarm(correlation, freedom)
            for name, correlation in zip(terms, partial_correlations, strict=True)
        },
        chi2=chi2,
        freedom=freedom,
    )


def _best_trend(sample: _Sample, established: tuple[str, ...] = ()) -> _Trend | None:
    """Return the best fit in which every condition is significant, or None if there is none.

    A wide orbit draws a line in time, so a fit must either include the time or clearly beat it.
    """
    if len(sample.rv) < _FEWEST_POINTS:
        return None
    time_alone = _fit(sample, (_TIME, *established))
    candidates = []
    for terms in _combinations(sample, established):
        trend = _fit(sample, terms)
        beats_time = _TIME in terms or trend.chi2 < _BETTER_THAN_TIME * time_alone.chi2
        if beats_time and _is_significant(trend, established, _FALSE_ALARM):
            candidates.append(trend)
    for trend in sorted(candidates, key=lambda each: each.chi2 / each.freedom):
        points = np.arange(len(sample.rv))
        refits = (_fit(sample.where(points != point), list(trend.slopes)) for point in points)
        if all(_is_significant(refit, established, _WITHOUT_ONE) for refit in refits):
            return trend
    return None


def _combinations(sample: _Sample, established: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Yield each set of terms that holds a condition, and whose slopes the data can separate."""
    varying = [name for name, values in sample.terms.items() if np.ptp(values) > 1e-9]
    too_alike = [
        {one, other}
        for one, other in itertools.combinations(varying, 2)
        if abs(np.corrcoef(sample.terms[one], sample.terms[other])[0, 1]) > _TOO_ALIKE
    ]
    optional = [name for name in varying if name not in established]
    for count in range(1, len(optional) + 1):
        for chosen in itertools.combinations(optional, count):
            terms = (*chosen, *established)
            leaves_freedom = len(sample.rv) - len(terms) - 1 >= _LEAST_FREEDOM
            is_separable = not any(pair <= set(terms) for pair in too_alike)
            if chosen != (_TIME,) and leaves_freedom and is_separable:
                yield terms


def _is_significant(trend: _Trend, established: Sequence[str], level: float) -> bool:
    return all(trend.false_alarms[name] < level for name in _conditions_in(trend, established))


def _alternatives(sample: _Sample, best: _Trend, term: str) -> dict[str, _Trend]:
    """Return the conditions that can replace `term` with no clear loss, each with its fit."""
    others, alternatives = [name for name in best.slopes if name != term], {}
    for name in sample.terms:
        if name != _TIME and name not in best.slopes:
            trend = _fit(sample, (*others, name))
            loss = best.freedom * math.log(trend.chi2 / best.chi2)
            if loss < _DISTINCT and trend.false_alarms[name] < _PLAUSIBLE:
                alternatives[name] = trend
    return alternatives


def _gain(shown: _Sample, fitted: _Sample, trend: _Trend, term: str) -> _Gain:
    """Return the scatter of `shown` without and with one term of a trend fitted to `fitted`."""
    without = _fit(fitted, [name for name in trend.slopes if name != term])
    return _Gain(_scatter(shown, without), _scatter(shown, trend))


def _scatter(sample: _Sample, trend: _Trend) -> float:
    """Return the RVs' standard deviation about a trend, allowing for its fitted parameters."""
    model = sum(slope * sample.terms[name] for name, slope in trend.slopes.items())
    return float(np.std(sample.rv - model, ddof=1 + len(trend.slopes)))


def _scatter_about_line(sample: _Sample) -> float:
    unweighted = sample._replace(variance=np.ones(len(sample.rv)))
    return _scatter(sample, _fit(unweighted, (_TIME,)))


def _ccf_slope(inputs: DiagnosticInputs, trend: _Trend, term: str) -> float:
    """Return a term's slope when the same fit is made to the CCF RVs, or NaN with too few."""
    ccf = _Sample(inputs.of_headers("ccf_rv") - inputs.secular, inputs.rv_err**2, _terms(inputs))
    known = np.isfinite(ccf.rv + ccf.variance)
    if len(np.unique(inputs.night[known])) < _FEWEST_POINTS:
        return math.nan
    nights = _nightly_means(ccf.where(known), inputs.night[known])
    return _fit(nights, list(trend.slopes)).slopes[term]


def _on_observatory_frame(inputs: DiagnosticInputs) -> list[Finding]:
    """Flag the era if its RVs follow BERV closely, with a slope near +1 or −1."""
    known = np.isfinite(inputs.rv)
    rv, berv = inputs.rv[known], inputs.of_headers("berv")[known]
    if len(rv) < 3 or np.ptp(berv) < 10 * np.median(inputs.rv_err[known]) or not np.ptp(rv):
        return []
    slope, correlation = np.polyfit(berv - berv.mean(), rv, 1)[0], np.corrcoef(berv, rv)[0, 1]
    is_tight = abs(correlation) > 0.95 and false_alarm(correlation, len(rv) - 2) < 10 * _FALSE_ALARM
    # Within a night BERV is a line in time, and so is the orbit of a binary that the CCF confirms.
    ccf_agrees = np.std(inputs.of_headers("ccf_rv")[known] - rv) < 0.2 * np.std(rv)
    is_binary = np.ptp(berv) < _BERV_IN_A_NIGHT and ccf_agrees
    if is_binary or not (is_tight and _EARTHS_SLOPE[0] < abs(slope) < _EARTHS_SLOPE[1]):
        return []
    if slope > 0:
        cause = (
            "a template dominated by telluric lines or a detector pattern, or a barycentric "
            "correction that was applied twice"
        )
    else:
        cause = "wavelengths without the barycentric correction"
    return inputs.flag(
        "observatory_frame",
        known,
        summary=f"The RVs follow the Earth's motion, and not the star's: they equal {slope:+.2f} "
        "times BERV.",
        size=float(np.std(rv)),
        explanation=f"The likely cause is {cause}.",
    )
