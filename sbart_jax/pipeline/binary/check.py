"""The check, in a run without `--binary`, of whether the star is a double-lined binary."""

from collections.abc import Sequence

import numpy as np

from ...binary.disentangle import NotSeparated, find_binary
from ...binary.findings import recommend_binary
from ...binary.segments import make_grid, resample, stack
from ...support.findings import Finding, subjects
from ..era import Era
from .era import FEWEST_MODES, spread_over_time

# A small part of the series is enough to find a companion of 1%, and takes a second or two.
_EXPOSURES, _SEGMENTS, _FEWEST_EXPOSURES = 12, 10, 3


def check_for_binary(era: Era, wanted: Sequence[int]) -> list[Finding]:
    """Return the warning that recommends `--binary`, if a quick search finds two stars."""
    examples = {}
    for index in spread_over_time(era, wanted, _EXPOSURES):
        if pixels := era.pixels(index):
            good = era.masks.for_search(pixels, era.metas[index].berv)
            if good.any():
                examples[index] = pixels._replace(good=good)
    if len(examples) < _FEWEST_EXPOSURES:
        return []
    grid = make_grid(list(examples.values()), era.resolution)
    if not len(grid.order) or len(grid.frequency) < FEWEST_MODES:
        return []
    # The best segment of each stretch of the spectrum, by its number of photons.
    first = next(iter(examples.values()))
    quality = (first.good * np.clip(first.flux / first.error, 0, 300) ** 2).sum(axis=1)[grid.order]
    stretches = np.array_split(np.arange(len(quality)), min(_SEGMENTS, len(quality)))
    grid = grid.subset(np.array([stretch[quality[stretch].argmax()] for stretch in stretches]))
    resampled = [resample(grid, each, era.settings.continuum_degree) for each in examples.values()]
    spectra = stack(grid, resampled, np.array([era.metas[index].berv for index in examples]))
    if not len(spectra.lines):
        return []
    fit = find_binary(spectra, era.settings.outlier_sigma)
    if isinstance(fit, NotSeparated):
        return []
    return [recommend_binary(era.name, subjects(era.metas[index] for index in wanted), fit)]
