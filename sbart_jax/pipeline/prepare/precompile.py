"""Compiling the kernels of both passes from shapes alone, while the initial template is made."""

from dataclasses import replace

import numpy as np

from ...atmosphere.windows import SLOTS, WINDOWS
from ...core.placement import Curve, Selection, template_at
from ...core.smoothing import SmoothnessPrior, equations, posterior
from ...diagnostics.residuals import summarise
from ...indicators.line_indices import bands
from ...inference.map_fit import fit_velocity
from ...spectra.pixels import Pixels
from ...support.compute import Compute
from ...template.smooth import knots_for
from ..batches import load
from ..era import Era
from ..excerpts import fitted_order
from ..fit import DeviceTemplate, Setup, place_batch
from ..second_pass import indicator_sums
from ..template_sums import entering_pixels


def precompile(era: Era, example: Pixels) -> None:
    """Start compiling for exposures like `example`. A wrong guess of a shape costs only time."""

    def work(compute: Compute) -> None:
        dry_run = replace(era, compute=compute)
        knots = knots_for(example, 0.0, era.resolution, 0.0)
        spline = np.empty((len(knots.origin), knots.size))
        spectra = load(dry_run, {0: example}).spectra
        prior = SmoothnessPrior(knots.origin, np.empty_like(spline, np.float32))
        grid, curve, prior, where = compute.stack(
            [(knots.grid(), Curve(spline, spline), prior, bands(example.log_wavelength, 0.0))]
        )
        template = DeviceTemplate(grid, curve, 0.0)
        setup = Setup(0.0, 0.0, Selection(example.good, example.good))
        likelihood, comparison = place_batch(dry_run, spectra, template, [setup])
        rv = compute.call(fit_velocity, likelihood, likelihood.start).rv
        compute.call(summarise, likelihood, rv)
        sums = compute.call(equations, spectra, grid, rv, comparison.continuum, knots=knots.size)
        compute.call(posterior, sums.band, prior, curve.coefficients, sums)
        if era.recipe.settings["tellurics"] == "fit":
            windows = compute.stack([(np.empty(WINDOWS, int), np.empty((WINDOWS, SLOTS)))])
            compute.call(template_at, grid, curve.coefficients, *windows, rv)
        compute.call(entering_pixels, comparison.kept, compute.stack([example.good[:, 0]]))
        compute.call(indicator_sums, likelihood, rv, spectra, where)
        compute.call(fitted_order, likelihood, (), {"rv": rv}, compute.stack([np.int64(0)]))

    era.compute.precompile(work)
