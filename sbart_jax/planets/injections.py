"""Inject circular orbits into the real RVs, to see which would be found and which survive."""

from itertools import pairwise

import numpy as np

from ..indicators.regression import Points, fit
from ..indicators.shape_correction import standardised
from ..model.periodogram import linear_fit
from ..results.result import Result
from ..support.columns import Columns, from_rows, where
from .search import SearchOutcome

_PERIOD_BINS, _INJECTIONS = 40, 100  # Injections in each bin, at random periods and phases.
_AMPLITUDES = np.geomspace(0.01, 100, 400)  # In units of the median error with jitter.
_SURVIVAL_PERIODS = 7  # Each costs two fits of the correction.


def detection_limits(outcome: SearchOutcome) -> Columns:
    """Return the K at which 50% and 90% of injected planets are detected, in bins of period.

    A planet is added to the residuals. It is detected if, after the whole model is refitted, the
    periodogram at its period passes the search's threshold. A limit that is never reached is NaN.
    """
    solution, found = outcome.solution, outcome.residual_periodogram
    rv, design, regressors = solution.linearised()
    refit = linear_fit(rv, solution.sigma, design, regressors)
    chi2 = refit.residual @ refit.residual
    threshold = found.level(solution.model.settings.fap)
    amplitudes = np.median(solution.sigma) * _AMPLITUDES
    random = np.random.default_rng(solution.model.settings.seed)
    edges = np.geomspace(1 / found.frequency[-1], 1 / found.frequency[0], _PERIOD_BINS + 1)
    rows = []
    for low, high in pairwise(edges):
        period = low * (high / low) ** random.uniform(size=(_INJECTIONS, 1))
        angle = 2 * np.pi * (solution.model.time / period + random.uniform(size=period.shape))
        sinusoids = refit.sinusoids(angle)
        # The planet is the cosine, so it adds the same to χ² and to the part that a sinusoid fits.
        planet = sinusoids[:, :1]
        added = 2 * planet @ refit.residual * amplitudes + np.vecdot(planet, planet) * amplitudes**2
        power = (refit.chi2_removed(sinusoids)[:, None] + added) / (chi2 + added)
        share = (power > threshold).mean(axis=0)
        limits = [np.append(amplitudes[share >= wanted], np.nan)[0] for wanted in (0.5, 0.9)]
        rows.append((np.sqrt(low * high), *limits))
    return from_rows(("period", "amplitude_50", "amplitude_90"), rows)


def surviving_shares(results: list[Result], periods: np.ndarray) -> Columns:
    """Return the share of an injected planet's K that is left in `rv_corrected`.

    The line-shape correction is fitted again with the planet added, in each era that was
    corrected. The planet's K is the scatter of `rv_corrected`. The share is the mean over two
    phases, at the given `periods` and on a grid.
    """
    rows = []
    for result in results:
        rvs = result.tables["rvs"]
        for era in np.unique(rvs["instrument"]):
            own = rvs["instrument"] == era
            change = (rvs.get("rv_corrected", rvs["rv"]) - rvs["rv"])[own]
            if np.nan_to_num(change).any():
                shapes = where(result.tables["shapes"], own)
                rows += [(era, *row) for row in _survival(where(rvs, own), shapes, periods)]
    return from_rows(("instrument", "period", "amplitude", "share"), rows)


def _survival(
    rvs: Columns, shapes: Columns, periods: np.ndarray
) -> list[tuple[float, float, float]]:
    scores, _, usable = standardised(rvs["bjd"], shapes)
    usable &= np.isfinite(rvs["rv"]) & (rvs["rv_err"] > 0)
    rvs, scores = where(rvs, usable), scores[usable]
    points = Points(rvs["bjd"], rvs["night"], rvs["rv"], rvs["rv_err"], scores)
    original = fit(points)
    # A trend is no measure of the planets that matter.
    trend = np.polynomial.Polynomial.fit(rvs["bjd"], rvs["rv_corrected"], 2)(rvs["bjd"])
    amplitude = np.std(rvs["rv_corrected"] - trend)
    rows = []
    for period in np.sort([*np.geomspace(1.5, np.ptp(rvs["bjd"]), _SURVIVAL_PERIODS), *periods]):
        angle = 2 * np.pi * (rvs["bjd"] - rvs["bjd"][0]) / period
        planets = amplitude * np.array([np.cos(angle), np.sin(angle)])
        planets -= planets.mean(axis=1, keepdims=True)
        absorbed = 0.0
        for planet in planets:
            refitted = fit(points._replace(rv=points.rv + planet), original)
            absorbed += planet @ scores @ (refitted.mean - original.mean)
        rows.append((period, amplitude, 1 - absorbed / (planets**2).sum()))
    return rows
