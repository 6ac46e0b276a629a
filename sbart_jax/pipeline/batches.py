"""A pass over an era: its exposures go to the devices once, a batch at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from ..atmosphere.fit import TelluricFit
from ..atmosphere.priors import failure
from ..core.likelihood import Likelihood
from ..core.placement import Comparison, Selection, Spectrum, place
from ..inference.map_fit import TOLERANCE_IN_KNOTS, VelocityFit, fit_velocity
from ..spectra.pixels import Pixels
from ..support.compute import unstack
from .era import Era

Outcome = TypeVar("Outcome")


class Loaded(NamedTuple):
    """Deblazed exposures: each on the host, and all as one batch on the devices."""

    indices: list[int]
    pixels: list[Pixels]
    spectra: Spectrum


def load(era: Era, exposures: dict[int, Pixels]) -> Loaded:
    spectra = era.compute.stack([Spectrum(*pixels[:4]) for pixels in exposures.values()])
    return Loaded(list(exposures), list(exposures.values()), spectra)


def stream(
    era: Era, indices: Sequence[int], work: Callable[[Loaded], list[Outcome]], label: str
) -> Iterator[tuple[int, Outcome]]:
    """Apply `work` to batches of the readable exposures, and give each one's outcome."""

    def load_and_work(batch: Sequence[int]) -> list[tuple[int, Outcome]]:
        readable = {index: pixels for index in batch if (pixels := era.pixels(index))}
        return list(zip(readable, work(load(era, readable)) if readable else [], strict=True))

    size = era.compute.batch
    batches = [indices[start : start + size] for start in range(0, len(indices), size)]
    with tqdm(
        total=len(indices), desc=f"{era.name} {label}", unit=" spectra", leave=False,
        disable=None if era.progress else True,
    ) as bar:  # fmt: skip
        for outcomes in era.compute.map(load_and_work, batches):
            yield from outcomes
            bar.update(len(outcomes))


def corrected(era: Era, loaded: Loaded, airs: Sequence[Any]) -> Spectrum:
    """Without the atmosphere, if that is fitted. Where a fit is poor, its lines are masked."""
    spectra, metas = loaded.spectra, [era.metas[index] for index in loaded.indices]
    if era.atmosphere is None:
        return spectra
    if any(poor := list(map(failure, airs, metas))):
        use = [
            era.masks.for_search(pixels, meta.berv) if is_poor else pixels.good
            for pixels, meta, is_poor in zip(loaded.pixels, metas, poor, strict=True)
        ]
        spectra = spectra._replace(use=era.compute.stack(use))
    return era.atmosphere.corrected(spectra, [meta.berv for meta in metas], airs)


def corrected_alone(era: Era, index: int, pixels: Pixels, air: TelluricFit | None) -> Pixels:
    """The same on the host, for the few exposures that are looked at there."""
    spectra = corrected(era.single, load(era.single, {index: pixels}), [air])
    return Pixels(*unstack(spectra, 1)[0])


def place_batch(
    era: Era,
    spectra: Spectrum,
    selections: Sequence[Selection],
    grid: Any,
    curve: Any,
    starts: Sequence[float],
    half_windows: Sequence[float],
    *,
    log_pivot: float = 0.0,
    log_ratio: bool = False,
) -> tuple[Likelihood, Comparison]:
    """`core.placement.place` on a batch, with this run's settings."""
    scalars = [
        tuple(np.array([*pair, log_pivot])) for pair in zip(starts, half_windows, strict=True)
    ]
    degree, stack = era.settings.continuum_degree, era.compute.stack
    return era.compute.call(
        place, spectra, stack(selections), grid, curve, *stack(scalars), degree=degree,
        # A held continuum could stand in for a shift of broad lines.
        marginalised=degree + 1 if era.recipe.line_width else 2,
        threshold=era.settings.outlier_sigma, log_ratio=log_ratio, precision=era.settings.precision,
    )  # fmt: skip


def modes_of(
    era: Era, likelihood: Likelihood, tolerance: float = TOLERANCE_IN_KNOTS
) -> VelocityFit:
    """`fit_velocity` on a batch."""
    return era.compute.call(fit_velocity, likelihood, era.compute.stack([np.float64(tolerance)]))
