"""Streaming an era's exposures to the devices, one batch at a time."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from ..atmosphere.fit import TelluricFit
from ..atmosphere.priors import failure
from ..core.placement import Spectrum
from ..spectra.pixels import Pixels
from ..support.compute import unstack
from .era import Era

Outcome = TypeVar("Outcome")


class Loaded(NamedTuple):
    """A batch of deblazed exposures, as separate `pixels` on the host and as device `spectra`."""

    indices: list[int]
    pixels: list[Pixels]
    spectra: Spectrum


def load(era: Era, exposures: dict[int, Pixels]) -> Loaded:
    """Upload exposures, given by their index, as one batch."""
    spectra = era.compute.stack([Spectrum(*pixels[:4]) for pixels in exposures.values()])
    return Loaded(list(exposures), list(exposures.values()), spectra)


def stream(
    era: Era,
    indices: Sequence[int],
    work: Callable[[Loaded], list[Outcome]],
    label: str | None,
    group: Callable[[int], Hashable] = lambda index: None,
) -> Iterator[tuple[int, Outcome]]:
    """Apply `work` to batches of the readable exposures, and yield each one's index and outcome.

    Args:
        era: The exposures.
        indices: The exposures to take.
        work: Returns an outcome for each exposure of a batch. It is called from several threads.
        label: The name of the progress bar, or None for no bar.
        group: Exposures share a batch only if this returns equal values for their indices.
    """

    def load_and_work(batch: Sequence[int]) -> list[tuple[int, Outcome]]:
        readable = {index: pixels for index in batch if (pixels := era.pixels(index))}
        return list(zip(readable, work(load(era, readable)) if readable else [], strict=True))

    groups, size = defaultdict(list), era.compute.batch
    for index in indices:
        groups[group(index)].append(index)
    batches = [own[k : k + size] for own in groups.values() for k in range(0, len(own), size)]
    with tqdm(
        total=len(indices),
        desc=f"{era.name}, {label}",
        unit=" spectra",
        leave=False,
        disable=None if era.progress and label else True,
    ) as bar:
        for outcomes in era.compute.map(load_and_work, batches):
            yield from outcomes
            bar.update(len(outcomes))


def structure_of(terms: Any) -> Hashable:
    """Return what must be equal among exposures for their terms to be stacked into a batch."""
    leaves, structure = jax.tree.flatten(terms)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def corrected(era: Era, loaded: Loaded, airs: Sequence[Any]) -> Spectrum:
    """Divide a batch by its telluric fits, if there are any. A poor fit's lines are masked."""
    spectra, metas = loaded.spectra, [era.metas[index] for index in loaded.indices]
    if era.atmosphere is None:
        return spectra
    poor = [failure(air, meta) for air, meta in zip(airs, metas, strict=True)]
    if any(poor):
        use = [
            era.masks.for_search(pixels, meta.berv) if is_poor else pixels.good
            for pixels, meta, is_poor in zip(loaded.pixels, metas, poor, strict=True)
        ]
        spectra = spectra._replace(use=era.compute.stack(use))
    return era.atmosphere.corrected(spectra, [meta.berv for meta in metas], airs)


def corrected_alone(era: Era, index: int, pixels: Pixels, air: TelluricFit | None) -> Pixels:
    """Apply `corrected` to one exposure, and return its arrays on the host."""
    spectra = corrected(era.single, load(era.single, {index: pixels}), [air])
    return Pixels(*unstack(spectra, 1)[0])
