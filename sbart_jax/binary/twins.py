"""Telling twin stars apart by the times of the exposures, where their spectra cannot.

The distance between two sets of lines is known even when it is not known which star is which. If
one circular orbit fits those distances, and no other does, that orbit supplies their signs.
"""

from typing import NamedTuple

import numpy as np

_SHORTEST_PERIOD = 0.3  # days, at which two Sun-like stars touch
_PHASE_STEP = 0.02  # cycles over the whole series, between trial frequencies
_REFINED = 300  # trial frequencies
_LEAST_ERROR = 0.003  # of the amplitude, for spots and a slight eccentricity
_WORST_FIT = 4.0  # reduced χ²
_LEAST_PROBABILITY = 0.9
_FEWEST_EXPOSURES = 6  # An orbit has three parameters, and needs as many exposures again.


class CircularOrbit(NamedTuple):
    """A period in days, and for each exposure whether the stars must be exchanged to fit it."""

    period: float
    exchanged: np.ndarray


def circular_orbit(
    bjd: np.ndarray, separation: np.ndarray, error: np.ndarray, is_certain: np.ndarray
) -> CircularOrbit | None:
    """Return the circular orbit that decides the signs of v2 − v1, or None if none does.

    All arguments have the shape (exposures,). `separation` and its `error` are in m/s, and
    `is_certain` marks the exposures whose sign the spectra have already decided.
    """
    if len(bjd) < _FEWEST_EXPOSURES or not np.ptp(bjd):
        return None
    time, step = bjd - bjd.mean(), _PHASE_STEP / np.ptp(bjd)
    weight = 1 / (error**2 + (_LEAST_ERROR * np.abs(separation).max()) ** 2)

    def fit(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return χ² and the (frequencies, exposures) exchanges of each frequency's best orbit."""
        angle = 2 * np.pi * frequencies[:, None] * time
        # The squared separation is a sinusoid of twice the frequency, whatever the signs.
        squares = np.stack([np.ones_like(angle), np.cos(2 * angle), np.sin(2 * angle)], axis=2)
        _, cosine, sine = _least_squares(squares, separation**2, np.ones_like(weight)).T
        exchanged = np.cos(angle - np.arctan2(sine, cosine)[:, None] / 2) * separation < 0
        exchanged ^= (2 * exchanged[:, is_certain].sum(axis=1) > is_certain.sum())[:, None]
        exchanged &= ~is_certain
        signed = np.where(exchanged, -separation, separation)
        design = np.stack([np.cos(angle), np.sin(angle)], axis=2)
        orbit = np.einsum("fnp,fp->fn", design, _least_squares(design, signed, weight))
        return (signed - orbit) ** 2 @ weight, exchanged

    trials = np.arange(step, 1 / _SHORTEST_PERIOD, step)
    parts = np.array_split(trials, 1 + len(trials) * len(bjd) // 100_000)
    coarse = np.concatenate([fit(part)[0] for part in parts])
    offsets = step * (np.arange(40) / 40 - 0.5)
    trials = (trials[np.argsort(coarse)[:_REFINED], None] + offsets).ravel()
    chi_squared, exchanged = fit(trials)
    reduced = chi_squared.min() / (len(bjd) - 3)
    # The prior is uniform in the logarithm of the period.
    probability = np.exp(-0.5 * (chi_squared - chi_squared.min()) / max(reduced, 1)) / trials
    best = probability.argmax()
    differences = (exchanged != exchanged[best]).sum(axis=1)
    agrees = (differences == 0) | (differences == len(bjd))
    if reduced > _WORST_FIT or probability[agrees].sum() < _LEAST_PROBABILITY * probability.sum():
        return None
    is_reversed = not is_certain.any() and exchanged[best].mean() > 0.5
    return CircularOrbit(float(1 / trials[best]), exchanged[best] ^ is_reversed)


def _least_squares(design: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the (frequencies, parameters) fits of (frequencies, exposures, parameters) designs."""
    weighted = design.transpose(0, 2, 1) * (weight / weight.sum())
    normal = weighted @ design + 1e-12 * np.eye(design.shape[2])
    return np.linalg.solve(normal, weighted @ values[..., None])[..., 0]
