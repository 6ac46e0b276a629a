"""Searching residuals for a shifted copy of the star's lines.

Residuals are taken as the template convolved with a broadening function (Rucinski 1992), and
fitted in Fourier space. A change of the lines' depth, position, width and skewness multiplies
the template's transform by 1, ik, k² and ik³. A copy multiplies it by exp(−ik · offset).
"""

import math
from typing import NamedTuple

import numpy as np

from .residuals import LAGS, Residuals

_HALF_LAG = 0.885  # of σ: where a Gaussian line's slope keeps half its correlation with itself
_LOWEST_FREQUENCY = 0.15  # over the lines' σ: slower changes belong to the continuum
_UNRESOLVED = 3e3  # m/s: the σ of lines that rotation has not broadened
_NEAREST = 0.7  # of the lines' σ: a closer copy only moves and widens them
DISTANT = 8.0  # of the lines' σ: such a copy meets the star's lines only by chance
# Chance gives the velocity a few percent of a distant copy's signal: from here, half its error.
_PULLING = 15.0  # formal errors
_SIDE_LOBE = 0.5  # of a peak, at most
_ECHO = 0.25  # of the lines' correlation with themselves
_BRIGHTEST_SPOT = 0.015
_PREFERRED, _DECISIVE = 4.0, 9.0  # in χ²
_SUSPECT = 4.5  # errors, which noise seldom reaches at any lag
_FEWEST_FOR_HABIT = 7
SIGNIFICANT = 6.0


class Transforms(NamedTuple):
    """
    Attributes:
        frequency: (frequencies,), radians in a knot.
        power: (frequencies,), of the lines, with a sum of 1.
        change: (exposures, frequencies), `power` times the broadening function.
        information: (exposures,), 1/σ² of a change of the lines' depth, as a fraction.
        width: σ of a line, in knots.
    """

    frequency: np.ndarray
    power: np.ndarray
    change: np.ndarray
    information: np.ndarray
    width: float


class Copies(NamedTuple):
    """The best copy in each exposure. All are (exposures,).

    Attributes:
        fraction: Its lines' strength, as a fraction of the star's.
        offset: From the star, m/s.
        significance: In units of the scatter that such fits show in this series.
        pulls: Whether it is near or strong enough to move the velocity.
        fades: Whether the next exposure clearly holds less than half as much at that offset.
    """

    fraction: np.ndarray
    offset: np.ndarray
    significance: np.ndarray
    pulls: np.ndarray
    fades: np.ndarray


def transforms(residuals: Residuals, chosen: np.ndarray) -> Transforms | None:
    """Of the `chosen` exposures, which must have weight. None if the template shows no lines."""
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
        frequency, power / total, change / total, 2 / LAGS * total * auto[:, 0], width
    )


def find_copies(spectra: Transforms, knot: float) -> Copies:
    """`knot` is the template's spacing, m/s."""
    sigma, rows = spectra.width, np.arange(len(spectra.change))
    lags = np.arange(-0.45 * LAGS, 0.45 * LAGS, 1 / 3)
    lags = lags[np.abs(lags) > sigma / 3]
    apart = np.abs(lags) > min(3 * sigma, LAGS / 4)
    distant = np.abs(lags) > DISTANT * sigma
    spectra = spectra._replace(change=spectra.change - _usual_change(spectra, lags, apart))
    plain, free_width = _scan(spectra, lags, 2), _scan(spectra, lags, 3)
    noise = np.maximum(_spread(free_width.score[:, apart], axis=1), 1)
    score = free_width.score / noise[:, None]

    near, explains, is_sure = _overlapping(spectra, plain, lags * knot, sigma * knot, noise)
    # A copy that stands apart is judged with the width free: focus may be at work too.
    far = np.where(apart, score, -np.inf).argmax(axis=1)
    lead = score[rows, far] / np.maximum(np.abs(score).max(axis=1), 1)
    stands = (lead >= 1) | (distant[far] & ~explains & (lead > _SIDE_LOBE))

    best = np.where(stands, far, near)
    if len(rows) >= _FEWEST_FOR_HABIT:
        # Activity moves the cores in all exposures, and so raises the bar there.
        habit = np.maximum(_spread(score, axis=0) / (1 + len(rows) ** -0.5), 1)
        score /= np.where(apart | is_sure[:, None], 1, habit)
    fraction = np.where(stands, free_width.fraction[rows, far], plain.fraction[rows, near])
    # Evenly spaced lines resemble themselves at their spacing, so any change of theirs echoes.
    echoes = distant[best] & (np.cos(lags[best, None] * spectra.frequency) @ spectra.power > _ECHO)
    counts = (stands | explains) & ~echoes
    pulls = ~distant[best] | (free_width.score[rows, best] > _PULLING)
    following = np.minimum(rows + 1, rows[-1]), best
    later = free_width.fraction[following] + free_width.error[following] * noise[following[0]]
    significance = np.where(counts, score[rows, best], 0)
    return Copies(fraction, knot * lags[best], significance, pulls, later < fraction / 2)


def at_offsets(spectra: Transforms, lags: np.ndarray) -> tuple[np.ndarray, ...]:
    """For a copy at each exposure's own lag: its fraction, the error of that with the series'
    scatter there, and by how many knots a fraction of 1 would move the star."""
    fraction, error = _scan(spectra, lags, 2)
    fraction = fraction - np.median(fraction, axis=0)
    habit = np.maximum(_spread(fraction / error, axis=0), 1)
    k, power = spectra.frequency, spectra.power
    pull = np.sin(lags[:, None] * k) @ (k * power) / (k**2 @ power)
    return np.diag(fraction), np.diag(error) * habit, pull


class _Scan(NamedTuple):
    """(exposures, lags): a copy's fraction, and its formal error."""

    fraction: np.ndarray
    error: np.ndarray

    @property
    def score(self) -> np.ndarray:
        return self.fraction / self.error


def _overlapping(
    spectra: Transforms, plain: _Scan, offsets: np.ndarray, sigma: float, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A copy that overlaps the star's lines has to explain their change of width as well, and
    better than a shadow does, or any change of width and skewness. Velocities are in m/s.

    Returns each exposure's best lag, whether a copy there does so, and whether it is beyond
    doubt: off the disc, and leaving next to nothing for any change of shape to explain.
    """
    best = plain.score.argmax(axis=1)
    at, by_shape = (np.arange(len(best)), best), shape_changes(spectra) ** 2
    gained, offset = plain.score[at] ** 2, np.abs(offsets[best])
    lead = gained - np.maximum(by_shape[:, :2].sum(axis=1), plain.score.min(axis=1) ** 2)
    left = by_shape.sum(axis=1) - gained - by_shape.shape[1] * noise**2
    is_plain = lead > _DECISIVE * np.maximum(left, noise**2)
    # Within reach of the star's own rotation, a faint copy is a spot.
    off_the_disc = offset > 3 * math.sqrt(max(sigma**2 - _UNRESOLVED**2, 0))
    is_light = off_the_disc | (is_plain & (plain.fraction[at] > _BRIGHTEST_SPOT))
    explains = is_light & (offset > _NEAREST * sigma) & (lead > _PREFERRED * noise**2)
    return best, explains, is_plain & off_the_disc


def _shapes(spectra: Transforms, terms: int) -> np.ndarray:
    """(terms, frequencies): changes of depth, position, width, ..., made orthonormal."""
    powers = (1j * spectra.width * spectra.frequency) ** np.arange(terms)[:, None]
    shapes = np.zeros_like(powers)
    for term, power in enumerate(powers):
        rest = power - (shapes.conj() @ (spectra.power * power)).real @ shapes
        shapes[term] = rest / max(math.sqrt(np.abs(rest) ** 2 @ spectra.power), 1e-6)
    return shapes


def _scan(spectra: Transforms, lags: np.ndarray, terms: int) -> _Scan:
    """Fit a copy at each lag, together with the first `terms` changes of shape."""
    shapes, copies = _shapes(spectra, terms), np.exp(-1j * lags[:, None] * spectra.frequency)
    copies -= (copies * spectra.power @ shapes.conj().T).real @ shapes
    norm = np.maximum(np.abs(copies) ** 2 @ spectra.power, 1e-12)
    fraction = (spectra.change @ copies.conj().T).real / norm
    return _Scan(fraction, (norm * spectra.information[:, None]) ** -0.5)


def shape_changes(spectra: Transforms) -> np.ndarray:
    """(exposures, 7) independent changes of width, skewness and higher moments, in errors."""
    amplitudes = (spectra.change @ _shapes(spectra, 9)[2:].conj().T).real
    return np.sqrt(spectra.information)[:, None] * amplitudes


def _usual_change(spectra: Transforms, lags: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """The mean change of the exposures that hold no copy. It is not zero: the template has its
    share of every copy, which these exposures then lack."""
    if len(spectra.change) < 3:
        return np.zeros_like(spectra.power)
    fraction, error = _scan(spectra, lags, 3)
    score = (fraction - np.median(fraction, axis=0)) / error
    score /= np.maximum(_spread(score[:, apart], axis=1), 1)[:, None]
    # No light is negative: if some seem to hold less than none, most of the others hold a copy.
    clean = -score[:, apart].min(axis=1) > np.maximum(score.max(axis=1), SIGNIFICANT)
    if clean.sum() < 2:
        worst = np.abs(score).max(axis=1)
        clean = worst <= max(_SUSPECT, np.quantile(worst, 1 / 3))
    return np.average(spectra.change[clean], axis=0, weights=spectra.information[clean])


def _spread(values: np.ndarray, axis: int) -> np.ndarray:
    return 1.4826 * np.median(np.abs(values), axis=axis)
