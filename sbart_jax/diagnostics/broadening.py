"""Search the residuals for contamination, modelled as a shifted copy of the stellar lines.

The residuals are treated as the template convolved with a broadening function (Rucinski 1992), and
are fitted in Fourier space. Changes of the line depth, position, width and skewness multiply the
template's transform by 1, ik, k² and ik³. A copy multiplies it by exp(−ik · offset).

Throughout, σ is the Gaussian width of a stellar line, and a lag is an offset in knots.
"""

import math
from typing import NamedTuple

import numpy as np

from .residuals import LAGS, Residuals

_HALF_LAG = 0.885  # σ, at which the autocorrelation of a Gaussian line's slope falls to half
_LOWEST_FREQUENCY = 0.15  # 1/σ. Slower changes belong to the continuum.
_UNRESOLVED = 3e3  # m/s, the σ of lines that rotation has not broadened
_NEAREST = 0.7  # σ. A closer copy only shifts and broadens the lines.
DISTANT = 8.0  # σ. A copy beyond this overlaps the stellar lines only by chance.
# Chance overlaps pass a few percent of a distant copy's signal to the RV. From this significance
# on, that is half of the RV's error.
_BIASING = 15.0
_SIDE_LOBE = 0.5  # the highest side lobe of a peak, as a fraction of the peak
_ECHO = 0.25  # the autocorrelation of the lines above which a peak is only their echo
_BRIGHTEST_SPOT = 0.015  # the largest fraction of the light that a spot is taken to imitate
_PREFERRED, _DECISIVE = 4.0, 9.0  # differences in χ², which are 2 and 3 standard deviations
_SUSPECT = 4.5  # a significance that noise seldom reaches at any lag
_FEWEST_FOR_SCATTER = 7  # exposures that are needed to measure the scatter at each lag
SIGNIFICANT = 6.0  # the significance at which a copy counts as detected


class Transforms(NamedTuple):
    """The Fourier transforms of the stellar lines and of each exposure's residuals.

    Attributes:
        frequency: (frequencies,), in radians per knot.
        power: (frequencies,), the power spectrum of the lines, with a sum of 1.
        change: (exposures, frequencies), `power` times the transform of the broadening function.
        information: (exposures,), the inverse variance of a fractional change of the line depth.
        width: The σ of a line, in knots.
    """

    frequency: np.ndarray
    power: np.ndarray
    change: np.ndarray
    information: np.ndarray
    width: float


class Copies(NamedTuple):
    """The best-fitting copy in each exposure. Every field has the shape (exposures,).

    Attributes:
        fraction: The strength of the copy's lines, as a fraction of the star's.
        offset: The copy's velocity relative to the star, in m/s.
        significance: `fraction` in units of the scatter that such fits show in this series.
        pulls: Whether the copy is near or strong enough to bias the RV.
        fades: Whether the next exposure clearly has less than half as much light at that offset.
    """

    fraction: np.ndarray
    offset: np.ndarray
    significance: np.ndarray
    pulls: np.ndarray
    fades: np.ndarray


def transforms(residuals: Residuals, chosen: np.ndarray) -> Transforms | None:
    """Return the transforms of the `chosen` exposures, or None if the template shows no lines.

    `chosen` holds indices of exposures with usable residuals.
    """
    if not len(chosen):
        return None
    cross, auto = (np.asarray(a[chosen], float) for a in (residuals.cross, residuals.auto))
    shape = auto.sum(axis=0) / auto[:, 0].sum()
    beyond = int(np.argmax(shape[: LAGS // 2] < 0.5))
    if not beyond:
        return None
    width = (beyond - (0.5 - shape[beyond]) / (shape[beyond - 1] - shape[beyond])) / _HALF_LAG
    frequency = 2 * np.pi * np.fft.rfftfreq(LAGS)
    band = (frequency > max(_LOWEST_FREQUENCY / width, frequency[1])) & (frequency < 2)
    frequency = frequency[band]
    power = np.maximum(np.fft.rfft(shape).real[band], 0) / frequency**2
    change = 1j * np.fft.rfft(cross / auto[:, :1])[:, band] / frequency
    total = power.sum()
    if not total > 0:
        return None
    return Transforms(
        frequency=frequency,
        power=power / total,
        change=change / total,
        information=2 / LAGS * total * auto[:, 0],
        width=width,
    )


def find_copies(spectra: Transforms, knot: float) -> Copies:
    """Find the best-fitting copy in each exposure. `knot` is the knot spacing in m/s."""
    sigma, rows = spectra.width, np.arange(len(spectra.change))
    lags = np.arange(-0.45 * LAGS, 0.45 * LAGS, 1 / 3)
    lags = lags[np.abs(lags) > sigma / 3]
    apart = np.abs(lags) > min(3 * sigma, LAGS / 4)
    distant = np.abs(lags) > DISTANT * sigma
    copies = _copies_at(spectra, lags)
    spectra = spectra._replace(change=spectra.change - _usual_change(spectra, copies, apart))
    fixed_width, free_width = _scan(spectra, copies, 2), _scan(spectra, copies, 3)
    noise = np.maximum(_spread(free_width.score[:, apart], axis=1), 1)
    score = free_width.score / noise[:, None]

    near, explains, is_sure = _overlapping(spectra, fixed_width, lags * knot, sigma * knot, noise)
    # A well-separated copy is fitted with the line width free, in case the focus changed too.
    far = np.where(apart, score, -np.inf).argmax(axis=1)
    lead = score[rows, far] / np.maximum(np.abs(score).max(axis=1), 1)
    is_separate = (lead >= 1) | (distant[far] & ~explains & (lead > _SIDE_LOBE))

    best = np.where(is_separate, far, near)
    if len(rows) >= _FEWEST_FOR_SCATTER:
        # Activity changes the line cores in all exposures, so the threshold is higher there.
        scatter = np.maximum(_spread(score, axis=0) / (1 + len(rows) ** -0.5), 1)
        score /= np.where(apart | is_sure[:, None], 1, scatter)
    fraction = np.where(
        is_separate, free_width.fraction[rows, far], fixed_width.fraction[rows, near]
    )
    # Evenly spaced lines match themselves at their spacing, so any change in them echoes there.
    echoes = distant[best] & (np.cos(lags[best, None] * spectra.frequency) @ spectra.power > _ECHO)
    is_copy = (is_separate | explains) & ~echoes
    pulls = ~distant[best] | (free_width.score[rows, best] > _BIASING)
    following = np.minimum(rows + 1, rows[-1]), best
    later = free_width.fraction[following] + free_width.error[following] * noise[following[0]]
    significance = np.where(is_copy, score[rows, best], 0)
    return Copies(
        fraction=fraction,
        offset=knot * lags[best],
        significance=significance,
        pulls=pulls,
        fades=later < fraction / 2,
    )


def at_offsets(spectra: Transforms, lags: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit a copy at a known lag in each exposure.

    Returns:
        The copy's fraction, its error including the scatter of the series at that lag, and the RV
        shift in knots that a fraction of 1 would cause. Each has the shape (exposures,).
    """
    fraction, error = _scan(spectra, _copies_at(spectra, lags), 2)
    fraction = fraction - np.median(fraction, axis=0)
    scatter = np.maximum(_spread(fraction / error, axis=0), 1)
    k, power = spectra.frequency, spectra.power
    shift = np.sin(lags[:, None] * k) @ (k * power) / (k**2 @ power)
    return np.diag(fraction), np.diag(error) * scatter, shift


class _Scan(NamedTuple):
    """The fitted fraction of a copy and its formal error, each (exposures, lags)."""

    fraction: np.ndarray
    error: np.ndarray

    @property
    def score(self) -> np.ndarray:
        return self.fraction / self.error


def _overlapping(
    spectra: Transforms, fixed_width: _Scan, offsets: np.ndarray, sigma: float, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Test for a copy that overlaps the stellar lines. Velocities are in m/s.

    Such a copy must also explain the change of line width. It must fit better than a shadow (a
    negative copy, as from a transit), and better than a free change of width and skewness.

    Returns:
        For each exposure, the index of the best lag, whether a copy there passes the test, and
        whether the copy is certain. A certain copy lies outside the rotational profile, and leaves
        almost no change of line shape unexplained.
    """
    best = fixed_width.score.argmax(axis=1)
    at, by_shape = (np.arange(len(best)), best), shape_changes(spectra) ** 2
    gained, offset = fixed_width.score[at] ** 2, np.abs(offsets[best])
    lead = gained - np.maximum(by_shape[:, :2].sum(axis=1), fixed_width.score.min(axis=1) ** 2)
    left = by_shape.sum(axis=1) - gained - by_shape.shape[1] * noise**2
    is_decisive = lead > _DECISIVE * np.maximum(left, noise**2)
    # Within the star's rotational profile, a faint copy is more probably a spot.
    off_the_disc = offset > 3 * math.sqrt(max(sigma**2 - _UNRESOLVED**2, 0))
    is_light = off_the_disc | (is_decisive & (fixed_width.fraction[at] > _BRIGHTEST_SPOT))
    explains = is_light & (offset > _NEAREST * sigma) & (lead > _PREFERRED * noise**2)
    return best, explains, is_decisive & off_the_disc


def _shapes(spectra: Transforms, terms: int) -> np.ndarray:
    """Return (terms, frequencies) orthonormal changes of depth, position, width and so on."""
    powers = (1j * spectra.width * spectra.frequency) ** np.arange(terms)[:, None]
    shapes = np.zeros_like(powers)
    for term, power in enumerate(powers):
        rest = power - (shapes.conj() @ (spectra.power * power)).real @ shapes
        shapes[term] = rest / max(math.sqrt(np.abs(rest) ** 2 @ spectra.power), 1e-6)
    return shapes


def _copies_at(spectra: Transforms, lags: np.ndarray) -> np.ndarray:
    """Return the transform of a copy at each lag: real parts above imaginary, a column for each."""
    angles = np.outer(spectra.frequency, lags)
    return np.vstack([np.cos(angles), -np.sin(angles)])


def _scan(spectra: Transforms, copies: np.ndarray, terms: int) -> _Scan:
    """Fit each of the `copies` in turn, together with the first `terms` changes of line shape."""
    shapes = _shapes(spectra, terms)
    others = np.vstack([spectra.power * shapes, spectra.change])
    products = np.hstack([others.real, others.imag]) @ copies
    overlap, projection = products[:terms], products[terms:]
    norm = np.maximum(1 - (overlap**2).sum(axis=0), 1e-12)
    fraction = (projection - (spectra.change @ shapes.conj().T).real @ overlap) / norm
    return _Scan(fraction, (norm * spectra.information[:, None]) ** -0.5)


def shape_changes(spectra: Transforms) -> np.ndarray:
    """Return the changes of line width, skewness and five higher moments, shape (exposures, 7).

    The changes are independent, and are in units of their errors.
    """
    amplitudes = (spectra.change @ _shapes(spectra, 9)[2:].conj().T).real
    return np.sqrt(spectra.information)[:, None] * amplitudes


def _usual_change(spectra: Transforms, copies: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Return the mean change of the uncontaminated exposures.

    The mean is not zero, because the template contains part of every exposure's contamination,
    which the uncontaminated exposures lack.
    """
    if len(spectra.change) < 3:
        return np.zeros_like(spectra.power)
    fraction, error = _scan(spectra, copies, 3)
    score = (fraction - np.median(fraction, axis=0)) / error
    score /= np.maximum(_spread(score[:, apart], axis=1), 1)[:, None]
    # Light cannot be negative. If some exposures seem to have negative light, most have a copy.
    clean = -score[:, apart].min(axis=1) > np.maximum(score.max(axis=1), SIGNIFICANT)
    if clean.sum() < 2:
        worst = np.abs(score).max(axis=1)
        clean = worst <= max(_SUSPECT, np.quantile(worst, 1 / 3))
    return np.average(spectra.change[clean], axis=0, weights=spectra.information[clean])


def _spread(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the robust standard deviation about zero, from the median absolute value."""
    return 1.4826 * np.median(np.abs(values), axis=axis)
