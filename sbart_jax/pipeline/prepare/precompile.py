"""Compiling the later steps' kernels from shapes alone, while the seed is made."""

from dataclasses import replace

import numpy as np

from ...core.placement import Curve, Selection
from ...core.smoothing import SmoothnessPrior, equations, posterior
from ...indicators.line_indices import bands
from ...spectra.pixels import Pixels
from ...support.compute import Compute
from ...template.smooth import knots_for
from ..batches import load, modes_of, place_batch
from ..era import Era
from ..measure.summaries import examine


def precompile(era: Era, example: Pixels) -> None:
    """A wrong guess costs only time."""

    def work(compute: Compute) -> None:
        dry, knots = replace(era, compute=compute), knots_for(example, 0.0, era.resolution, 0.0)
        spline = np.empty((len(knots.origin), knots.size))
        spectra, all_good = load(dry, {0: example}).spectra, Selection(example.good, example.good)
        prior = SmoothnessPrior(knots.origin, np.empty_like(spline, np.float32))
        grid, curve, prior, where = compute.stack(
            [(knots.grid(), Curve(spline, spline), prior, bands(example.log_wavelength, 0.0))]
        )
        likelihood, comparison = place_batch(dry, spectra, [all_good], grid, curve, [0.0], [0.0])
        terms = compute.call(
            equations, spectra, grid, likelihood.start, comparison.continuum, knots=knots.size
        )
        compute.call(posterior, terms.band, prior, curve.coefficients, terms)
        compute.call(examine, likelihood, modes_of(dry, likelihood).rv, spectra, where)

    era.compute.precompile(work)
