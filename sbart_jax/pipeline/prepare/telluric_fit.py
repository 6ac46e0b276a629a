"""The atmosphere over the seed's exposures, before there is a template of the star.

First the star's lines count as noise. Then each exposure takes its star from the others.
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
from ...atmosphere.windows import SLOTS, WINDOWS, Cutout, choose_windows
from ...core.arrays import Values
from ...spectra.exposure import Metadata
from ...spectra.pixels import Pixels
from ...support.compute import unstack
from ...support.constants import log_factor
from ..batches import corrected_alone, load
from ..era import Era


class InitialTellurics(NamedTuple):
    """`era` is set up for the fit, and `pixels` are divided by `fits`."""

    era: Era
    fits: dict[int, TelluricFit]
    pixels: dict[int, Pixels]


def first_telluric_fit(era: Era, examples: dict[int, Pixels]) -> InitialTellurics | None:
    """From deblazed pixels, the best first, for an era that takes one exposure at a time.

    None if the tables do not reach these spectra.
    """
    if (depths := depths_between(*era.span)) is None:
        return None
    best = next(iter(examples))
    windows = choose_windows(depths, examples[best], log_factor(era.metas[best].berv))
    era = era.with_recipe(windows=windows)

    def fit(index: int) -> TelluricFit:
        prior = priors.initial_prior(era.metas[index], era.resolution)
        flat = np.ones((WINDOWS, SLOTS))
        return _fit(era, index, examples[index], lambda _: flat, prior, prior.mean)

    fits = dict(zip(examples, era.compute.map(fit, examples), strict=True))
    return _corrected(_expecting(era, fits), examples, fits)


def refined_telluric_fit(
    tellurics: InitialTellurics, examples: dict[int, Pixels], velocities: dict[int, float]
) -> InitialTellurics:
    """For the exposures that have `velocities` (m/s)."""
    era, windows = tellurics.era, tellurics.era.recipe.windows
    if windows is None or len(velocities) < 2:
        return tellurics

    def refitted(
        last: InitialTellurics, prior: Callable[[Metadata], TelluricPrior]
    ) -> dict[int, TelluricFit]:
        def refit(index: int) -> TelluricFit:
            others = [(last.pixels[i], rv) for i, rv in velocities.items() if i != index]
            star = partial(_star, others, windows.order, velocities[index])
            start = last.fits[index].state
            return _fit(era, index, examples[index], star, prior(era.metas[index]), start)

        return dict(zip(velocities, era.compute.map(refit, velocities), strict=True))

    # The verdict rests on a fit that expects little. Then the era's profile is held.
    free = refitted(tellurics, partial(priors.initial_prior, resolution=era.resolution))
    tellurics = _corrected(_expecting(era, free), examples, free)
    if why_not(tellurics) or (typical := tellurics.era.recipe.air) is None:
        return tellurics
    held = refitted(tellurics, partial(priors.exposure_prior, typical=typical))
    return _corrected(tellurics.era, examples, held)


def why_not(tellurics: InitialTellurics) -> str:
    """Why the era's tellurics had better be masked, or ""."""
    metas, fits = tellurics.era.metas, tellurics.fits
    reasons = Counter(priors.failure(fit, metas[index]) for index, fit in fits.items())
    if 2 * reasons.pop("", 0) <= len(fits):
        return reasons.most_common(1)[0][0]
    return "" if 2 * sum(map(priors.is_seen, fits.values())) > len(fits) else priors.UNSEEN


def _fit(
    era: Era,
    index: int,
    pixels: Pixels,
    star: Callable[[Cutout], np.ndarray],
    prior: TelluricPrior,
    start: State,
) -> TelluricFit:
    assert era.atmosphere is not None
    cutouts = era.atmosphere.cutouts(load(era, {index: pixels}).spectra, [era.metas[index].berv])
    stars = era.compute.stack([star(unstack(cutouts, 1)[0])])
    return era.atmosphere.fit(cutouts, stars, [prior], [start])[0]


def _expecting(era: Era, fits: dict[int, TelluricFit]) -> Era:
    metas = [era.metas[index] for index in fits]
    return era.with_recipe(air=priors.typical_parameters(list(fits.values()), metas))


def _corrected(
    era: Era, examples: dict[int, Pixels], fits: dict[int, TelluricFit]
) -> InitialTellurics:
    corrected = era.compute.map(lambda i: corrected_alone(era, i, examples[i], fits[i]), fits)
    return InitialTellurics(era, fits, dict(zip(fits, corrected, strict=True)))


def _star(
    others: list[tuple[Pixels, float]], orders: Values, rv: float, cutout: Cutout
) -> np.ndarray:
    """The mean of other exposures, given with their velocities, in one's windows."""
    total, weight = np.zeros((2, *cutout.flux.shape))
    for pixels, other_rv in others:
        wanted = cutout.log_wavelength + log_factor(other_rv) - log_factor(rv)
        flux, error, level = _in_windows(pixels, orders, wanted)
        total += level * flux / error**2
        weight += (level / error) ** 2
    return total / np.where(weight > 0, weight, np.nan)


def _in_windows(pixels: Pixels, orders: Values, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
    """The flux and error at (windows, slots) ln λ, and each window's mean flux: 0 where unknown."""
    columns, level = np.arange(pixels.flux.shape[1], dtype=float), np.zeros((len(orders), 1))
    at = np.empty(wanted.shape)
    for row, order in enumerate(orders):
        at[row] = np.interp(wanted[row], pixels.log_wavelength[order], columns)
        near = np.s_[order, max(math.ceil(at[row, 0]) - 1, 0) : math.ceil(at[row, -1]) + 1]
        level[row] = pixels.flux[near] @ pixels.good[near] / max(pixels.good[near].sum(), 1)
    below = np.minimum(at.astype(int), len(columns) - 2)
    first, beyond = below + len(columns) * np.asarray(orders)[:, None], at - below
    flux, error, known = (
        values.take(first) * (1 - beyond) + values.take(first + 1) * beyond
        for values in (pixels.flux, pixels.error, pixels.good)
    )
    return flux, error, level.clip(0) * (known > 1 - 1e-12) * (at > 0) * (at < columns[-1])
