"""Reasons why a signal may not be a planet, or not at that period, and checks of the whole fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..model.periodogram import OVERSAMPLING, RIVAL_LOG_ODDS, Periodogram, periodogram
from ..support.columns import Columns, from_rows, where
from ..support.constants import DAYS_PER_YEAR
from ..support.findings import Finding, note, warning
from ..support.wording import inflect, listing, plural, these
from .orbit_model import OrbitModel
from .posterior import LEAST_ESS, MAX_R_HAT, OrbitDraws
from .search import STRONG_EVIDENCE, SearchOutcome

# The periods in days with which observations from the ground repeat.
_WINDOWS = {"sidereal day": 0.99726957, "day": 1.0, "month": 29.530589, "year": DAYS_PER_YEAR}
# The least and most relative distance that counts as near a year. Such peaks are broad.
_YEARLY_TOLERANCE = 0.05, 0.2
# At one frequency. With ten indicators and two harmonics, about 1% of planets match by chance.
_INDICATOR_FAP = 1e-4
_FEWEST_INDICATOR_VALUES = 8
_MOST_DIVERGENT = 0.02  # Fewer divergent steps hardly change a 68% interval.
_MOST_EXCESS = 8  # The brightest quiet stars scatter by about five times their photon noise.
_RANGE_EDGE = 0.1  # The outer share of a range of periods. An unconstrained median lies at 0.5.
_HARMLESS_SMEARING = 0.02  # A share of K that is below the error of nearly every planet's K.


def indicator_periodograms(model: OrbitModel, frequency: np.ndarray) -> dict[str, Periodogram]:
    """Return the periodogram of each indicator, with an offset for each era."""
    found = {}
    for name, values in model.visits.indicators.items():
        known = np.isfinite(values) & ~model.visits.secondary
        time, era, values = model.time[known], model.era[known], values[known]
        for each in np.unique(era):
            values[era == each] -= np.median(values[era == each])
        if len(values) < _FEWEST_INDICATOR_VALUES or not values.any():
            continue
        # One flare would otherwise hide the rotation.
        limit = 3 * np.percentile(np.abs(values), 80) or np.abs(values).max()
        values, offsets = np.clip(values / limit, -1, 1), era[:, None] == np.unique(era)
        found[name] = periodogram(time, values, np.ones(len(time)), offsets, frequency)
    return found


def alias_table(outcome: SearchOutcome) -> Columns:
    """Return each signal's aliases and its best other peak, with ln L relative to the signal."""
    rows = []
    span = np.ptp(outcome.solution.model.time)
    for k, found in enumerate(outcome.periodograms):
        signal, gain = 1 / outcome.solution.elements["period"][k], found.log_likelihood()
        own = _peak_near(found, signal)
        causes: dict[int, str] = {}
        for name, window in _WINDOWS.items():
            for alias in np.abs([signal - 1 / window, signal + 1 / window]):
                if span > window and found.frequency[0] < alias < found.frequency[-1]:
                    causes.setdefault(_peak_near(found, alias), name)
        shortest, longest = outcome.solution.model.periods[k]
        periods = 1 / found.frequency[found.peaks()]
        for peak in found.peaks()[(periods < shortest) | (periods > longest)][:1]:
            causes.setdefault(peak, "other")
        for peak in sorted(causes.keys() - {own}, key=lambda peak: -gain[peak]):
            rows.append((k + 1, 1 / found.frequency[peak], causes[peak], gain[peak] - gain[own]))
    return from_rows(("planet", "period", "window", "delta_log_likelihood"), rows)


def _peak_near(found: Periodogram, frequency: float) -> int:
    """Return the index of the highest power within half of 1 / time span."""
    nearest = int(np.abs(found.frequency - frequency).argmin())
    first = max(nearest - OVERSAMPLING // 2, 0)
    return first + int(found.power[first : nearest + OVERSAMPLING // 2 + 1].argmax())


@dataclass(frozen=True)
class SignalChecks:
    """The checks of one signal, which is orbit number `k` of the search, counted from 0."""

    outcome: SearchOutcome
    draws: OrbitDraws
    aliases: Columns
    indicators: dict[str, Periodogram]
    k: int

    def warnings(self) -> list[Finding]:
        """Return the warnings about the signal. Their kinds are its flags in planets.csv."""
        return [*self._significance(), *self._aliases(), *self._origin(), *self._orbit()]

    @property
    def _model(self) -> OrbitModel:
        return self.outcome.solution.model

    @property
    def _period(self) -> float:
        return float(np.median(self.draws.posterior["period"][..., self.k]))

    @property
    def _name(self) -> str:
        return f"Signal {self.k + 1} ({self._period:.5g} d)"

    def _significance(self) -> Iterator[Finding]:
        fap = self.outcome.faps()[self.k]
        if fap > self._model.settings.fap:
            yield warning(
                "not_significant",
                f"{self._name} is not significant (false-alarm probability {fap:.2g}).",
                advice="Do not quote this orbit unless its period is known from other data.",
            )

    def _aliases(self) -> Iterator[Finding]:
        own = where(self.aliases, self.aliases["planet"] == self.k + 1)
        log_odds = own["delta_log_likelihood"] + np.log(own["period"] / self._period)
        if np.any(log_odds > -RIVAL_LOG_ODDS) and not self.outcome.known[self.k]:
            rival = log_odds.argmax()
            other, gain = own["period"][rival], own["delta_log_likelihood"][rival]
            verb = "fits better" if gain > 0.05 else "also fits"
            periods = np.array(self.outcome.solution.elements["period"])
            periods[self.k] = other
            flags = f"--period {','.join(f'{p:.6g}' for p in periods)} --max-planets {len(periods)}"
            yield warning(
                "alias",
                f"{self._name} may be an alias: a sinusoid of {other:.5g} d {verb} "
                f"(Δ ln L = {gain:+.1f}).",
                advice=f"To fit that period in its place, give {flags}. Prefer the fit with "
                "clearly less jitter. If the two are alike, these RVs cannot decide.",
            )
            return
        # The other alias of such a signal is too slow to be in the periodogram.
        cycles_a_day = max(round(1 / self._period), 1)
        if abs(1 / self._period - cycles_a_day) < 2 * cycles_a_day / DAYS_PER_YEAR:
            yield warning(
                "alias",
                f"{self._name} repeats every day, so it may be an alias of a slow or yearly drift.",
                advice="Fit again with --trend 2 or --min-period 1.2. If a slow signal then fits "
                "with no more jitter, prefer that fit.",
            )

    def _origin(self) -> Iterator[Finding]:
        """Look for causes other than a planet."""
        period, resolution = self._period, 0.5 / np.ptp(self._model.time)
        # Spots move the RVs at the rotation period and at half of it.
        for multiple, relation in ((1, "the same period"), (2, "twice this period")):
            shared = [
                n for n, found in self.indicators.items() if _varies(found, multiple * period)
            ]
            if shared and not self._model.visits.secondary.any():
                yield warning(
                    "activity",
                    f"{self._name} may be stellar activity: {listing(shared)} "
                    f"{inflect(len(shared), 'varies', 'vary')} with {relation}.",
                    advice="Look at the periodograms of the indicators in planets.html.",
                )
                break
        for fraction, name in ((1, "a year"), (2, "half a year")):
            yearly = fraction / DAYS_PER_YEAR
            if abs(1 / (period * yearly) - 1) < np.clip(resolution / yearly, *_YEARLY_TOLERANCE):
                yield warning(
                    "near_year",
                    f"{self._name} is near {name}, so telluric lines or the detector may cause it.",
                    advice="Plot the RVs against BERV before you call this signal a planet.",
                )
        orbits = self.outcome.solution.elements
        is_stronger = orbits["amplitude"] > orbits["amplitude"][self.k]
        for multiple, name in ((2, "half"), (3, "a third of")):
            matches = is_stronger & (np.abs(multiple / orbits["period"] - 1 / period) < resolution)
            if matches.any() and self._model.settings.circular:
                yield warning(
                    "harmonic",
                    f"{self._name} has {name} the period of signal {matches.argmax() + 1}, so the "
                    "two may be one eccentric orbit.",
                    advice="Fit again without --circular, and see whether this signal disappears.",
                )

    def _orbit(self) -> Iterator[Finding]:
        """Look for reasons why the orbit's elements may be wrong."""
        period, span = self._period, np.ptp(self._model.time)
        shortest, longest = self._model.periods[self.k]
        place = np.log(period / shortest) / np.log(longest / shortest)
        if period > span:
            yield warning(
                "beyond_span",
                f"{self._name} is longer than the time span of {span:.0f} d, so its elements "
                "depend on the priors.",
                advice="Do not quote this orbit. To fit a parabola in its place, give --trend 2 "
                f"--max-period {span:.0f}, and no --period for this signal.",
            )
        elif not _RANGE_EDGE < place < 1 - _RANGE_EDGE:
            yield warning(
                "period_at_limit",
                f"{self._name} is at the edge of the periods that were sampled, {shortest:.6g} to "
                f"{longest:.6g} d. The true period may lie outside.",
                advice="Give a wider range with --period FROM:TO, or with --max-period.",
            )
        visits, weight = self._model.visits, self.outcome.solution.sigma**-2
        variance = np.average(visits.bjd_variance, weights=weight)
        loss = -np.expm1(-2 * np.pi**2 * variance / period**2)
        if loss > _HARMLESS_SMEARING:
            yield warning(
                "smeared",
                f"{self._name} is so short that averaging the exposures of each visit lowered its "
                f"K by about {loss:.0%}.",
                advice="Fit again with --bin-hours 0.",
            )
        r_hat, ess = self.draws.convergence(self.k)
        if not (r_hat < MAX_R_HAT and ess > LEAST_ESS):
            yield warning(
                "not_converged",
                f"{self._name} has unreliable errors, because NUTS has not converged for it (R-hat "
                f"{r_hat:.2f}, effective sample size {ess:.0f}).",
                advice=f"Give --draws {4 * self._model.settings.draws}, or --circular.",
            )


def _varies(found: Periodogram, period: float) -> bool:
    if 1 / period < found.frequency[0]:
        return False
    power = found.power[_peak_near(found, 1 / period)]
    return found.fap(power, bandwidth=0) < _INDICATOR_FAP


def fit_findings(outcome: SearchOutcome, draws: OrbitDraws) -> list[Finding]:
    """Return the warnings and notes about the fit as a whole."""
    findings, settings = [], outcome.solution.model.settings
    divergent = draws.statistics["diverging"].mean()
    if divergent > _MOST_DIVERGENT:
        summary = f"{divergent:.0%} of the NUTS steps diverged, so the errors may be too small."
        advice = "Give --circular, or drop the weakest signal with a lower --max-planets."
        findings.append(warning("divergent", summary, advice=advice))
    if count := len(outcome.outliers.bjd):
        dates = listing([f"{bjd:.3f}" for bjd in outcome.outliers.bjd], most=5)
        findings.append(
            warning(
                "outliers",
                f"{plural(count, 'visit is', 'visits are')} more than {settings.clip:g}σ from the "
                f"fit, at BJD {dates}.",
                action=f"The fit leaves out {these(count, 'visit')}.",
                advice="A very eccentric orbit can look like outliers. Give --clip 0 to keep them.",
            )
        )
    if "msini" in draws.posterior and len(outcome.solution) and not settings.stellar_mass_err:
        summary = "The errors of m sin i and of the semi-major axis assume an exact stellar mass."
        advice = "Give --stellar-mass-err to include the error of that mass."
        findings.append(note("exact_mass", summary, advice=advice))
    return findings + _about_residuals(outcome) + _about_scores(outcome)


def _about_residuals(outcome: SearchOutcome) -> list[Finding]:
    solution, found, findings = outcome.solution, outcome.residual_periodogram, []
    fap, period = found.fap(found.power.max()), 1 / found.frequency[found.power.argmax()]
    summary = (
        f"The highest peak of the residuals is at {period:.5g} d (false-alarm probability "
        f"{fap:.2g})."
    )
    if fap < solution.model.settings.fap:
        advice = (
            f"This peak is significant, but was not fitted. Add --period {period:.6g} to fit it."
        )
        if solution.model.visits.secondary.any():
            advice = "This peak is significant, but only one orbit is fitted to a binary."
        findings.append(warning("remaining_peak", summary, advice=advice))
    else:
        findings.append(note("remaining_peak", summary))
    excess = np.median(solution.sigma / solution.model.visits.rv_err)
    if excess > _MOST_EXCESS and not solution.model.visits.secondary.any():
        findings.append(
            warning(
                "excess_scatter",
                f"The residuals scatter {excess:.0f} times more than their errors. The star may be "
                "active, or have a companion that the search missed.",
                action="The fitted jitter absorbs this scatter.",
                advice="The search can miss a very eccentric orbit. To test for one at the highest "
                f"peak of the residuals, add --period {period:.6g}.",
            )
        )
    rows = np.lexsort((solution.model.time, solution.model.era))
    z = (solution.residual / solution.sigma)[rows]
    correlation = z[1:] @ z[:-1] / max(z @ z, 1e-12)
    # For white noise this is 0 ± 1/√N.
    if correlation > 3 / np.sqrt(len(z)):
        summary = (
            f"Successive residuals are correlated (r = {correlation:.2f}), as stellar activity "
            "makes them. The errors and false-alarm probabilities assume white noise, so they are "
            "too small."
        )
        advice = "Confirm the weakest signals with a Gaussian process, as in RadVel or juliet."
        findings.append(warning("correlated_noise", summary, advice=advice))
    return findings


def _about_scores(outcome: SearchOutcome) -> list[Finding]:
    if np.isnan(outcome.score_evidence):
        return []
    evidence = f"ln Bayes factor {outcome.score_evidence:.1f}, threshold {STRONG_EVIDENCE:.0f}"
    summary = f"The RVs correlate with the line shape ({evidence})."
    action = (
        "That correlation was fitted together with the orbits, so K and its error allow for it."
    )
    if not outcome.solution.model.score_width:
        summary = f"The RVs do not clearly correlate with the line shape ({evidence})."
        action = "The orbits were fitted without a line-shape correction."
    return [note("line_shapes", summary, action=action)]
