"""The telluric fit of an era's best exposures, before there is a template of the star.

In the first fit, the stellar lines count as noise. In the later fits, each exposure takes its
stellar spectrum from the mean of the others.
"""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...atmosphere import priors
from ...atmosphere.fit import TelluricFit, TelluricPrior
from ...atmosphere.tables import depths_between
from ...atmosphere.transmittance import State
from ...atmosphere.windows import choose_windows
from ...spectra.exposure import Metadata
from ...spectra.pixels import Pixels
from ...support.compute import unstack
from ...support.constants import log_factor
from ...support.findings import Finding, note
from ..batches import corrected_alone, load
from ..era import Era


class InitialTellurics(NamedTuple):
    """An era that is set up for the telluric fit, its `fits`, and the corrected `pixels`."""

    era: Era
    fits: dict[int, TelluricFit]
    pixels: dict[int, Pixels]


def first_telluric_fit(era: Era, examples: dict[int, Pixels]) -> InitialTellurics | None:
    """Choose the windows and fit them without a star. Return None if the tables do not cover them.

    `examples` are deblazed, with the best first. `era` must take one exposure at a time.
    """
    if (depths := depths_between(*era.span)) is None:
        return None
    best = next(iter(examples))
    windows = choose_windows(depths, examples[best], log_factor(era.metas[best].berv))
    era = era.with_recipe(windows=windows)

    def fit(index: int) -> TelluricFit:
        prior = priors.initial_prior(era.metas[index], era.resolution)
        return fit_exposure(era, index, examples[index], _flat_star, prior, prior.mean)

    fits = dict(zip(examples, era.compute.map(fit, examples), strict=True))
    return _corrected(_with_typical_parameters(era, fits), examples, fits)


def refined_telluric_fit(
    tellurics: InitialTellurics, examples: dict[int, Pixels], velocities: dict[int, float]
) -> InitialTellurics:
    """Fit the exposures that have `velocities` (m/s) again, with the star in the model."""
    era = tellurics.era
    if len(velocities) < 2:
        return tellurics

    def refitted(
        last: InitialTellurics, prior: Callable[[Metadata], TelluricPrior]
    ) -> dict[int, TelluricFit]:
        def refit(index: int) -> TelluricFit:
            others = [(last.pixels[i], rv) for i, rv in velocities.items() if i != index]
            star = partial(_mean_star, others, velocities[index])
            start = last.fits[index].state
            return fit_exposure(era, index, examples[index], star, prior(era.metas[index]), start)

        return dict(zip(velocities, era.compute.map(refit, velocities), strict=True))

    # The fit is judged under wide priors. Only then is the era's LSF held fixed.
    free = refitted(tellurics, partial(priors.initial_prior, resolution=era.resolution))
    tellurics = _corrected(_with_typical_parameters(era, free), examples, free)
    if fallback_reason(tellurics) or (typical := tellurics.era.recipe.air) is None:
        return tellurics
    held = refitted(tellurics, partial(priors.exposure_prior, typical=typical))
    return _corrected(tellurics.era, examples, held)


def fallback_reason(tellurics: InitialTellurics) -> str:
    """Return the reason to mask the era's tellurics instead of fitting them, or ""."""
    metas, fits = tellurics.era.metas, tellurics.fits
    reasons = Counter(priors.failure(fit, metas[index]) for index, fit in fits.items())
    if 2 * reasons.pop("", 0) <= len(fits):
        return reasons.most_common(1)[0][0]
    detected = sum(priors.is_detected(fit) for fit in fits.values())
    return "" if 2 * detected > len(fits) else priors.UNSEEN


def fallback_note(era: Era, reason: str) -> Finding:
    """Return the note that an era's tellurics are masked, given the `fallback_reason`."""
    advice = {
        priors.ABSENT: "No action is needed if the spectra are already corrected for tellurics. "
        "Otherwise check the BERV, and whether the wavelengths are in air or in vacuum.",
        priors.UNMATCHED: "Check the resolving power and the wavelength solution of the spectra.",
        priors.UNSEEN: "No action is needed.",
    }
    summary = f"The tellurics are masked, not fitted, because {reason}."
    action = "The mask leaves fewer pixels, so the RVs can be less precise."
    return note("tellurics_masked", summary, era=era.name, action=action, advice=advice[reason])


def fit_exposure(
    era: Era,
    index: int,
    pixels: Pixels,
    star: Callable[[np.ndarray, np.ndarray], np.ndarray],
    prior: TelluricPrior,
    start: State,
) -> TelluricFit:
    """Fit one exposure. `star` returns the stellar flux, given the windows' orders and ln λ."""
    assert era.atmosphere is not None
    assert era.recipe.windows is not None
    cutouts = era.atmosphere.cutouts(load(era, {index: pixels}).spectra, [era.metas[index].berv])
    flux = star(np.asarray(era.recipe.windows.order), unstack(cutouts.log_wavelength, 1)[0])
    return era.atmosphere.fit(cutouts, era.compute.stack([flux]), [prior], [start])[0]


def _with_typical_parameters(era: Era, fits: dict[int, TelluricFit]) -> Era:
    metas = [era.metas[index] for index in fits]
    return era.with_recipe(air=priors.typical_parameters(list(fits.values()), metas))


def _corrected(
    era: Era, examples: dict[int, Pixels], fits: dict[int, TelluricFit]
) -> InitialTellurics:
    corrected = era.compute.map(lambda i: corrected_alone(era, i, examples[i], fits[i]), fits)
    return InitialTellurics(era, fits, dict(zip(fits, corrected, strict=True)))


def _flat_star(_orders: np.ndarray, log_wavelength: np.ndarray) -> np.ndarray:
    return np.ones(log_wavelength.shape)


def _mean_star(
    others: list[tuple[Pixels, float]], rv: float, orders: np.ndarray, log_wavelength: np.ndarray
) -> np.ndarray:
    """Return the weighted mean of other exposures, each given with its RV, shifted to `rv`."""
    total, weight = np.zeros((2, *log_wavelength.shape))
    for pixels, other_rv in others:
        wanted = log_wavelength + log_factor(other_rv) - log_factor(rv)
        flux, error, level = _in_windows(pixels, orders, wanted)
        total += level * flux / error**2
        weight += (level / error) ** 2
    return total / np.where(weight > 0, weight, np.nan)


def _in_windows(
    pixels: Pixels, orders: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Interpolate the flux and its error at (windows, slots) ln λ.

    The third array is each window's mean flux, and is 0 in the slots where the flux is unknown.
    """
    columns, level = np.arange(pixels.flux.shape[1], dtype=float), np.zeros((len(orders), 1))
    position = np.empty(wanted.shape)
    for row, order in enumerate(orders):
        position[row] = np.interp(wanted[row], pixels.log_wavelength[order], columns)
        first, last = math.ceil(position[row, 0]), math.ceil(position[row, -1])
        near = np.s_[order, max(first - 1, 0) : last + 1]
        level[row] = pixels.flux[near] @ pixels.good[near] / max(pixels.good[near].sum(), 1)
    below = np.minimum(position.astype(int), len(columns) - 2)
    index, phase = below + len(columns) * orders[:, None], position - below

    def interpolated(values: np.ndarray) -> np.ndarray:
        return values.take(index) * (1 - phase) + values.take(index + 1) * phase

    known = (interpolated(pixels.good) > 1 - 1e-12) & (position > 0) & (position < columns[-1])
    return interpolated(pixels.flux), interpolated(pixels.error), level.clip(0) * known
