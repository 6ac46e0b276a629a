"""Find the periodic signals one at a time, and refit all of them after each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import median_abs_deviation

from ..model.periodogram import OVERSAMPLING, Periodogram, frequency_grid
from ..support.errors import InputError
from ..support.wording import plural
from .best_fit import Solution
from .orbit_model import OrbitModel
from .settings import FitSettings
from .visits import Visits

STRONG_EVIDENCE = 3.0  # ln of a Bayes factor of 20, which Kass & Raftery (1995) call strong.
# The widths tried for the prior on the scores' weights, in units of the residuals' scatter.
_SCORE_WIDTHS = np.geomspace(0.01, 2, 8)
# A sinusoid ranks the peaks of an eccentric orbit poorly, so Keplerians are fitted to several.
_MOST_PEAKS, _PEAK_MARGIN = 5, 8.0
_STARTING_SHAPES = ((0.05, 0.0), *((0.5, omega) for omega in np.arange(4) * np.pi / 2))  # e, ω
# Transit surveys find about equally many planets in each interval of ln P above this period in
# days. Below it their number falls roughly as P².
_OCCURRENCE_BREAK = 10.0
_KNOWN_PERIOD_TOLERANCE = 0.02  # Enough for a period given to two digits.
_MOST_FREQUENCIES = 2_000_000  # A periodogram then needs about a gigabyte.
_EXPLAINED = 0.25  # A peak that falls to this share of its power has lost half its amplitude.
_MOST_SHIFTS = 6  # Of a range of periods, each by half of its width.
_FEWEST_TO_CLIP = 15  # Fewer residuals give no usable robust scatter.


class SearchOutcome(NamedTuple):
    """What the search found.

    Attributes:
        solution: The MAP fit, with the orbits in order of period.
        known: Whether each orbit was given by the user.
        periodograms: For each orbit, that of the RVs with only this orbit left in. For a binary
            they are the primary's.
        residual_periodogram: That of the RVs with every orbit removed.
        outliers: The visits that were left out.
        score_evidence: ln of the Bayes factor for the line-shape scores, or NaN without scores.
    """

    solution: Solution
    known: np.ndarray
    periodograms: list[Periodogram]
    residual_periodogram: Periodogram
    outliers: Visits
    score_evidence: float

    def faps(self) -> np.ndarray:
        """Return each orbit's false-alarm probability, from the highest peak that it explains.

        That peak can be an alias, which the orbit removes along with its own peak.
        """
        faps = []
        for k, found in enumerate(self.periodograms):
            shortest, longest = self.solution.model.periods[k]
            step = found.frequency[1] - found.frequency[0]
            own = (found.frequency > 1 / longest - step) & (found.frequency < 1 / shortest + step)
            if not self.known[k]:
                own |= self.residual_periodogram.power < _EXPLAINED * found.power
            faps.append(found.fap(found.power[own].max()))
        return np.array(faps)


def search(visits: Visits, settings: FitSettings) -> SearchOutcome:
    """Fit the known planets, then add signals for as long as a peak is significant."""
    is_binary, known = visits.secondary.any(), settings.known_periods()
    primary = visits.where(~visits.secondary)
    model = OrbitModel(primary, settings, epoch=primary.bjd.mean(), periods=np.zeros((0, 2)))
    _check_size(model, max(len(known), int(is_binary)))
    frequency = _frequencies(model)
    solution = Solution.without_orbits(model)
    for periods in known:
        solution = _add_known(solution, periods, frequency)
    if is_binary and not known:
        solution = _add_best(solution, solution.periodogram(frequency))
    if not is_binary:
        solution = _add_significant(solution, frequency)
    # A choice made early, among signals not yet fitted, can be an alias or no signal at all.
    reviewed = _review(solution, frequency, len(known), prune=not is_binary)
    if reviewed is not solution and not is_binary:
        reviewed = _review(_add_significant(reviewed, frequency), frequency, len(known), prune=True)
    for k in range(len(known), len(reviewed)):
        reviewed = _centred(reviewed, k, frequency)
    solution, evidence = _choose_scores(reviewed)

    order = np.argsort(solution.elements["period"])
    solution = solution.keeping(order.tolist())
    periodograms = [solution.without(k).periodogram(frequency) for k in range(len(solution))]
    residual = _new_signals(solution, frequency)
    outliers = visits.where(~np.isin(visits.bjd, solution.model.visits.bjd))
    if is_binary:
        solution = solution.with_model(replace(solution.model, visits=visits))
    return SearchOutcome(solution, order < len(known), periodograms, residual, outliers, evidence)


def _check_size(model: OrbitModel, orbits: int) -> None:
    parameters = model.design.shape[1] if np.ptp(model.time) else len(model.eras)
    needed = parameters + max(orbits * (3 if model.settings.circular else 5), 4)
    if len(model.time) < needed or not np.ptp(model.time):
        raise InputError(
            f"This fit needs RVs at {needed} or more different times, but the input has "
            f"{plural(len(np.unique(model.time)), 'visit')}. Give --bin-hours 0 to keep the "
            "exposures of a night apart, or --circular to fit fewer parameters."
        )


def _frequencies(model: OrbitModel) -> np.ndarray:
    settings, span = model.settings, np.ptp(model.time)
    given = np.ravel(settings.known_periods())
    shortest = min([settings.min_period, *(0.9 * given)])
    longest = max([settings.max_period or 3 * span, *(1.1 * given)])
    if longest <= shortest:
        raise InputError(
            f"The RVs span {span:.2g} d, which is too little to search for periods above "
            f"{shortest:g} d. Give a shorter --min-period."
        )
    if OVERSAMPLING * span / shortest > _MOST_FREQUENCIES:
        raise InputError(
            f"The RVs span {span:.0f} d, which is too long to search down to {shortest:g} d. Give "
            f"--min-period {1.1 * OVERSAMPLING * span / _MOST_FREQUENCIES:.2g} or more."
        )
    return frequency_grid(model.time, shortest, longest)


def _new_signals(solution: Solution, frequency: np.ndarray) -> Periodogram:
    """Return the residuals' periodogram, without frequencies too close to an orbit to resolve."""
    found = solution.periodogram(frequency)
    distance = np.abs(frequency[:, None] - 1 / solution.elements["period"])
    resolved = (distance > 1 / np.ptp(solution.model.time)).all(axis=1)
    return found._replace(power=found.power * resolved)


def _add_significant(solution: Solution, frequency: np.ndarray) -> Solution:
    settings = solution.model.settings
    while True:
        solution = _choose_scores(solution)[0]
        found = _new_signals(solution, frequency)
        if _has_room(solution) and found.fap(found.power.max()) < settings.fap:
            solution = _add_best(solution, found)
        # Outliers go last, since the periastron of an orbit not yet fitted looks like one.
        elif (outliers := _outliers(solution)).any():
            kept = solution.model.visits.where(~outliers)
            solution = solution.with_model(replace(solution.model, visits=kept))
        else:
            return solution


def _has_room(solution: Solution) -> bool:
    """Return whether another orbit is allowed, and would leave a degree of freedom."""
    model, (count, each) = solution.model, solution.point.orbits.shape
    parameters = (count + 1) * each + len(model.eras) + model.settings.trend
    return count < model.settings.max_planets and parameters < len(model.time)


def _candidates(found: Periodogram) -> np.ndarray:
    """Return the peaks that are worth a Keplerian fit, with the most probable first."""
    probability = found.log_likelihood() + _log_prior(found.frequency)
    peaks = found.peaks()
    peaks = peaks[np.argsort(-probability[peaks])]
    return peaks[probability[peaks] > probability[peaks[0]] - _PEAK_MARGIN][:_MOST_PEAKS]


def _add_best(solution: Solution, found: Periodogram) -> Solution:
    """Add the most probable Keplerian among the highest peaks."""
    peaks = _candidates(found)
    trials = [_add(solution, 1 / found.frequency[k], found.period_range(k)) for k in peaks]
    return max(trials, key=_merit)


def _merit(solution: Solution) -> float:
    return solution.log_posterior() + _log_prior(1 / solution.elements["period"]).sum()


def _log_prior(frequency: np.ndarray) -> np.ndarray:
    """Return ln of the prior probability of a peak, by which aliases are ranked.

    A peak's width in ln P grows with its period, and planets of short period are rare. So a peak
    near one day has to fit clearly better than the slow signal of which it may be an alias.
    """
    return -np.log(frequency) - np.log1p((_OCCURRENCE_BREAK * frequency) ** 2)


def _add(solution: Solution, period: float, periods: tuple[float, float]) -> Solution:
    shapes = _STARTING_SHAPES[:1] if solution.model.settings.circular else _STARTING_SHAPES
    trials = [solution.with_orbit(period, periods, *shape).refitted(2) for shape in shapes]
    return max(trials, key=Solution.log_posterior).refitted()


def _add_known(solution: Solution, periods: tuple[float, float], frequency: np.ndarray) -> Solution:
    """Take a range's best peak. One period moves only to a significant peak close to it."""
    time, (low, high) = solution.model.time, periods
    if low < high:
        found = solution.periodogram(frequency_grid(time, low, high))
        peak = found.peaks()[0]
        return _add(solution, 1 / found.frequency[peak], found.period_range(peak))
    found = solution.periodogram(frequency)
    reach = max(_KNOWN_PERIOD_TOLERANCE / low, 1 / np.ptp(time))
    for peak in found.peaks():
        if abs(frequency[peak] - 1 / low) < reach:
            # Only the peaks within reach count as trials.
            if found.fap(found.power[peak], bandwidth=2 * reach) < solution.model.settings.fap:
                return _add(solution, 1 / frequency[peak], found.period_range(peak))
            break
    half_width = min(0.5 / np.ptp(time), 0.25 / low)
    return _add(solution, low, (1 / (1 / low + half_width), 1 / (1 / low - half_width)))


def _review(solution: Solution, frequency: np.ndarray, known: int, prune: bool) -> Solution:
    """Choose each orbit's peak again with the others fitted, and drop insignificant orbits."""
    settings = solution.model.settings
    for k in reversed(range(len(solution))):
        others = solution.without(k)
        if k < known:
            trial = _add_known(others, settings.known_periods()[k], frequency)
        else:
            found = _new_signals(others, frequency)
            if prune and found.fap(found.power.max()) > settings.fap:
                solution = others
                continue
            periods = 1 / frequency[_candidates(found)]
            shortest, longest = solution.model.periods[k]
            if np.all((shortest < periods) & (periods < longest)):
                continue
            trial = _add_best(others, found)
        if _merit(trial) > _merit(solution) + 0.1:
            solution = trial.keeping([*range(k), len(others), *range(k, len(others))])
    return solution


def _centred(solution: Solution, orbit: int, frequency: np.ndarray) -> Solution:
    """Shift an orbit's range of periods until the fitted period is well inside it.

    The offsets absorb part of a long orbit, so its periodogram peak can be far from its period.
    """
    for _ in range(_MOST_SHIFTS):
        if abs(solution.point.orbits[orbit, 0]) < 0.5:
            break
        half_width = np.ptp(1 / solution.model.periods[orbit]) / 2
        edges = 1 / solution.elements["period"][orbit] + np.array([half_width, -half_width])
        shortest, longest = 1 / np.clip(edges, frequency[0], frequency[-1])
        solution = solution.with_period_range(orbit, (shortest, longest))
    return solution


def _choose_scores(solution: Solution) -> tuple[Solution, float]:
    """Include the line-shape scores if the evidence is strong. Return also ln of that evidence."""
    if not solution.model.visits.scores.any():
        return solution, np.nan
    without = solution.with_model(replace(solution.model, score_width=0.0))
    widths = _SCORE_WIDTHS * np.sqrt(np.mean(without.sigma**2))
    trials = [without.with_model(replace(without.model, score_width=width)) for width in widths]
    gains = np.array([trial.log_evidence() for trial in trials]) - without.log_evidence()
    evidence = float(logsumexp(gains) - np.log(len(gains)))
    return trials[gains.argmax()] if evidence > STRONG_EVIDENCE else without, evidence


def _outliers(solution: Solution) -> np.ndarray:
    """Find single visits far from the fit, by a robust scatter that an outlier cannot inflate."""
    model = solution.model
    outliers = np.zeros(len(model.time), bool)
    # The fit absorbs part of the noise, so the residuals scatter less than the RVs.
    freedom = max(1 - solution.point.orbits.size / len(model.time), 0.1)
    for era in range(len(model.eras)):
        rows = np.flatnonzero(model.era == era)  # They are in order of time.
        if model.settings.clip and len(rows) >= _FEWEST_TO_CLIP:
            distance = solution.residual[rows] - np.median(solution.residual[rows])
            scatter = median_abs_deviation(distance, scale="normal") / np.sqrt(freedom)
            limit = model.settings.clip * np.maximum(scatter, model.visits.rv_err[rows])
            side = np.pad(np.sign(distance) * (np.abs(distance) > limit), 1)
            # Successive visits that agree with each other are more likely a signal than a fault.
            outliers[rows] = (
                (side[1:-1] != 0) & (side[1:-1] != side[:-2]) & (side[1:-1] != side[2:])
            )
    return outliers
