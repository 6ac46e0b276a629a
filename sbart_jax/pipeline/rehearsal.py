"""Compiling the kernels of the later stages while the seed is made."""

from dataclasses import replace

import numpy as np

from ..core.placement import Curve
from ..core.smoothing import Prior, equations, posterior
from ..spectra.pixels import Pixels
from ..support.compute import Compute
from ..template.smooth import knots_for
from .era import Era, modes_of, place_batch, stack_spectra


def rehearse(era: Era, example: Pixels) -> None:
    """It goes through the calls with shapes alone. A wrong guess at them costs only time."""

    def work(compute: Compute) -> None:
        dry, knots = replace(era, compute=compute), knots_for(example, 0.0, era.resolution, 0.0)
        spline = np.empty((len(knots.origin), knots.size))
        spectra = stack_spectra(dry, [example], [example.good])
        prior = Prior(knots.origin, np.empty_like(spline, np.float32))
        grid, curve, prior = compute.stack([(knots.grid(), Curve(spline, spline), prior)])
        likelihood, comparison = place_batch(dry, spectra, grid, curve, [0.0], [0.0])
        terms = compute.call(
            equations, spectra, grid, likelihood.start, comparison.continuum, knots=knots.size
        )
        compute.call(posterior, terms.band, prior, curve.coefficients, terms)
        modes_of(dry, likelihood)

    era.compute.rehearse(work)
