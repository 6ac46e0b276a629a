"""Finding both stars without an orbit, a mask or a synthetic spectrum.

The spectra are first aligned as if they showed one star. Several guesses at the second star are
then refined, and the marginal likelihood chooses among them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .correlation import REACH, Correlations, correlate, find_peaks, leave_one_out
from .fit import THIRD, Disentangling, fill_gaps, refine, reject_outliers, start_fit, update_spectra
from .model import frequency_bands, squared
from .segments import SegmentedSpectra
from .wilson import WilsonLine, robust_line

_SEARCH_SEGMENTS = 12  # The guesses are compared on this many of the most informative segments.
_LEAST_MASS_RATIO = 0.05
_REFERENCES = 8  # exposures, each of which starts one alignment
_ROUNDS = 4
_LEAST_SCATTER = 0.01  # of the line width, about the Wilson line


def fit_one_star(spectra: SegmentedSpectra, fixed: np.ndarray, threshold: float) -> Disentangling:
    """Fit the strongest moving spectrum, beside components with (count, exposures) velocities."""
    fit = start_fit(spectra, np.vstack([np.zeros(len(spectra.berv)), fixed]), stars=1)
    fit = update_spectra(fit.moved_to(_align(fit)[None]), 2)
    for _ in range(2):
        fit = refine(reject_outliers(fill_gaps(fit), threshold), 2)
        lags, correlation = correlate(spectra.grid, leave_one_out(fit).data[0])
        best = lags[correlation.argmax(axis=1)]
        is_far = np.abs(best - fit.velocities[0]) > fit.line_widths()[0] / 2
        fit = fit.moved_to(np.where(is_far, best, fit.velocities))
    return refine(fit, 3)


def _align(fit: Disentangling) -> np.ndarray:
    """Return the (exposures,) velocities at which the spectra correlate best with one another."""
    model = fit.model
    weight, data = model.spectra.exposure_weight[..., None], model.data
    if THIRD in fit.roles():
        data = data - (weight * data).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    data = data * np.sqrt(weight)
    lags, pairs = _pair_correlations(fit, data)
    exposures, middle = np.arange(len(pairs)), len(lags) // 2
    best_total, best = -np.inf, np.zeros(len(pairs), int)
    for reference in np.argsort(pairs.max(axis=2).sum(axis=1))[-_REFERENCES:]:
        shifts = pairs[:, reference].argmax(axis=1) - middle
        shifts[reference] = 0
        for exposure in np.tile(exposures, 3):
            places = np.clip(np.arange(len(lags)) - shifts[:, None], 0, len(lags) - 1)
            shifts[exposure] = pairs[exposure, exposures[:, None], places].sum(0).argmax() - middle
        apart = np.clip(shifts[:, None] - shifts + middle, 0, len(lags) - 1)
        total = pairs[exposures[:, None], exposures, apart].sum()
        if total > best_total:
            best_total, best = total, shifts
    return (best - best.mean()) * (lags[1] - lags[0])


def _pair_correlations(fit: Disentangling, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return lags in m/s, and the (exposures, exposures, lags) correlations of whitened data.

    Each frequency is weighted by its excess over the noise, which the finest modes measure.
    """
    bands = frequency_bands(fit.spectra.grid)
    power = squared(data).mean(axis=1) @ bands / bands.sum(axis=0) @ bands.T
    noise = np.median(power[:, power.shape[1] // 2 :], axis=1, keepdims=True)
    emphasis = np.maximum(power - noise, 0) / (power**2 + 1e-30)
    by_mode = (data * np.sqrt(emphasis)[:, None]).astype(np.complex64).transpose(2, 1, 0)
    products = (by_mode @ by_mode.conj().transpose(0, 2, 1)).transpose(1, 2, 0)
    products[np.diag_indices(len(products))] = 0
    correlations = [correlate(fit.spectra.grid, row) for row in products]
    return correlations[0][0], np.array([values for _, values in correlations])


def residual_correlation(single: Disentangling) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Correlate the residuals of a one-star fit with the star's own template.

    Returns:
        Lags in m/s, the (exposures, lags) correlations, and the (exposures,) value that a second
        star with equally strong lines would reach.
    """
    model, sums = single.model, leave_one_out(single)
    lags, correlation = correlate(model.grid, sums.data[0] - sums.overlap * model.phases[0])
    return lags, correlation, sums.norm[0]


def _guesses(single: Disentangling) -> Iterator[tuple[np.ndarray, float]]:
    """Yield (2, exposures) velocities, each with the secondary's strength relative to the primary.

    The secondary is sought along v2 = offset − v1 / q, as a copy of the primary's lines, and as
    any spectrum at all. The last guess is a pair of twins.
    """
    primary, width = single.velocities[0], single.line_widths()[0]
    moved = primary - (primary.max() + primary.min()) / 2
    steepest = min(1 / _LEAST_MASS_RATIO, 1.5 * REACH / (np.ptp(primary) + 1))
    slopes = np.linspace(0, steepest, 2 + int(6 * steepest * np.ptp(primary) / width))
    lags, correlation, norm = residual_correlation(single)
    stacked = np.zeros((len(slopes), len(lags)))
    for shift, row in zip(moved, correlation, strict=True):
        stacked += np.interp(lags - slopes[:, None] * shift, lags, row, left=0, right=0)
    _, pairs = _pair_correlations(single, single.model.residuals * np.sqrt(single.model.weight))
    alike = np.zeros(len(slopes))
    for i, j in zip(*np.triu_indices(len(primary), 1), strict=True):
        alike += np.interp(slopes * (moved[j] - moved[i]), lags, pairs[i, j], left=0, right=0)
    as_copy, as_any = stacked.max(axis=1).argmax(), alike.argmax()
    for slope in [as_copy] if abs(as_copy - as_any) < 4 else [as_copy, as_any]:
        secondary = lags[stacked[slope].argmax()] - slopes[slope] * moved
        yield np.stack([primary, secondary]), float(stacked[slope].max() / norm.sum())
    sums = leave_one_out(single)
    share = 0.6  # A template that is aligned on either twin holds little more than half the light.
    twins = Correlations(share * sums.data[[0, 0]], share**2 * sums.overlap, sums.norm[[0, 0]])
    peaks = find_peaks(_with_secondary(single, np.stack([primary, primary]), 1), twins)
    yield peaks.velocities[..., 0], 1.0


def _with_secondary(single: Disentangling, velocities: np.ndarray, copy: float) -> Disentangling:
    spectra = single.model.spectra
    own = 0.2 * copy**2 * spectra.power[0] + 0.3 * spectra.template_noise
    spectra = replace(
        spectra, power=np.insert(spectra.power, 1, own, axis=0), copy=np.full(own.shape, copy)
    )
    velocities = np.concatenate([velocities, single.model.velocities[1:]])
    return single.with_model(velocities=velocities, spectra=spectra)


def wilson_line(fit: Disentangling) -> WilsonLine:
    """Return the line on which most of a fit's velocities lie."""
    return robust_line(fit.velocities, _LEAST_SCATTER * fit.line_widths().min())


def merit(fit: Disentangling) -> float:
    """Return the ln evidence of a two-star fit, with the Wilson line as the velocities' prior."""
    return fit.model.log_evidence() + float(wilson_line(fit).log_prior(*fit.velocities).sum())


def settle(fit: Disentangling) -> Disentangling:
    """Refine a two-star fit, and move each exposure to its highest peak until none moves."""
    for _ in range(_ROUNDS):
        fit = refine(fit, 3)
        peaks = find_peaks(fit, leave_one_out(fit), wilson_line(fit))
        best = peaks.velocities[..., 0]
        moves = (np.abs(best - fit.velocities) > fit.line_widths()[:, None] / 4).any(axis=0)
        if not moves.any():
            return fit
        moved = fit.moved_to(np.where(moves, best, fit.velocities))
        if merit(moved) < merit(fit):
            # Two exposures can each move to where the other was, so only the surest moves.
            surest = np.where(moves, peaks.height[:, 0] - peaks.height[:, 1], -1).argmax()
            moved = fit.moved_to(np.where(np.arange(len(moves)) == surest, best, fit.velocities))
        fit = moved
    return refine(fit, 3)


def _sorted_twins(fit: Disentangling) -> np.ndarray:
    """Return the velocities with the two stars assigned afresh in all exposures at once.

    Fitted with two equal stars, each exposure leaves the difference of the true spectra as its
    residual. The sign says which star is which, and the leading eigenvector gives all signs.
    """
    model = fit.model
    is_star = np.arange(len(model.templates)) < 2
    starlight = model.residuals + model.shifted(model.templates * is_star[:, None, None])
    total, difference = model.phases[0] + model.phases[1], model.phases[0] - model.phases[1]
    mean = (model.weight * starlight * total.conj()).sum(axis=1)
    mean /= (model.weight * squared(total)).sum(axis=1) + 1 / model.spectra.power[0]
    residuals = model.weight * (starlight - mean[:, None] * total) * difference.conj()
    contrast = squared(model.templates[0] - model.templates[1]) + model.spectra.power[1]
    bands = frequency_bands(model.grid)
    contrast = contrast @ bands / bands.sum(axis=0) @ bands.T
    residuals *= np.sqrt(1 / (1 / contrast + 1 / model.spectra.template_noise))[:, None]
    agreement = (residuals @ residuals.conj().transpose(0, 2, 1)).real.sum(axis=0)
    np.fill_diagonal(agreement, 0)
    signs = np.linalg.eigh(agreement)[1][:, -1]
    return np.where(signs * signs.sum() >= 0, fit.velocities, fit.velocities[::-1])


def best_segments(fit: Disentangling) -> np.ndarray:
    """Return the indices of the segments that say most about the primary's velocity."""
    model = fit.model
    information = model.signal[0, 0].real / model.spectra.template_noise @ model.grid.frequency**2
    return np.sort(np.argsort(model.filling * information)[-_SEARCH_SEGMENTS:])


def fit_two_stars(single: Disentangling, segments: np.ndarray) -> Disentangling:
    """Return the best two-star fit to some segments that can be reached from a one-star fit."""
    part = single.subset(segments)
    fits = [
        settle(update_spectra(_with_secondary(part, velocities, strength), 3))
        for velocities, strength in _guesses(single)
    ]
    best = max(fits, key=merit)
    velocities = _sorted_twins(best)
    if np.abs(velocities - best.velocities).max() > best.line_widths().min() / 2:
        fits.append(settle(update_spectra(_with_secondary(part, velocities, 1.0), 3)))
    return max(fits, key=merit)
