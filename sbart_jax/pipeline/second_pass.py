"""The second pass, which fits each exposure to the template of the others.

It gives the final RV and the activity indicators, and lets the estimator take what it needs.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..atmosphere.priors import failure, zenith_water
from ..core.contamination import Contamination
from ..core.forward import with_built_in
from ..core.likelihood import Likelihood
from ..core.placement import Selection, Spectrum
from ..diagnostics.lines import find_lines, line_velocities
from ..indicators.line_indices import Bands, band_sums, bands, line_indices
from ..indicators.shapes import shape_products
from ..inference.estimate import Batch
from ..spectra.pixels import Pixels
from ..support.compute import unstack
from ..support.constants import log_factor
from ..support.settings import parameters
from ..support.spool import Spool
from ..support.statistics import weighted_mean
from ..template.kinds import KINDS
from .acceptance import half_window, is_weak
from .batches import Loaded, corrected, stream, structure_of
from .excerpts import fitted_order, shown_exposure, shown_order
from .first_pass import WIDE_HALF_WINDOW
from .fit import DeviceTemplate, Fit, Setup, fit_exposures
from .leave_out import LeaveOut
from .measurement import Lines, Measurement
from .plan import Plan
from .template_sums import as_entered
from .window import fit_inside_window

# Takes whatever is to be kept of each exposure of a batch, while its pixels are on the devices.
Keep = Callable[[Plan, Batch], list[Any]]

_FEWEST_IN_TEMPLATE = 3
_LINE_SLOTS = 4096  # The number of lines is rounded up to this, so that few shapes are compiled.
# m/s: a second spectrum of the largest fraction shifts lines that are not broad by less.
_CONTAMINATED_HALF_WINDOW = 2e3


class Measured(NamedTuple):
    """An era after the second pass, with each exposure's measurement by its index."""

    plan: Plan
    measurements: dict[int, Measurement]


def why_none(measured: Measured, index: int) -> str:
    """Return the flag of an exposure that can have no velocity by any method, or else ""."""
    plan, measurements = measured
    # Against a template that is mostly itself, an exposure returns its starting guess.
    if measurements[index].in_template and plan.template.n_exposures < _FEWEST_IN_TEMPLATE:
        return "template_too_small"
    return "" if plan.orders[index].any() else "no_orders"


def second_pass(
    plan: Plan, keep: Keep | None = None, contamination: Mapping[int, Contamination] | None = None
) -> Measured:
    """Fit the plan's exposures, each with its terms from the first pass.

    Args:
        plan: The template, and the exposures to fit.
        keep: The estimator's access to the likelihoods. It is called from several threads.
        contamination: A further term for some exposures. If given, only those are fitted.
    """
    fitter = _SecondPass(plan, keep, contamination or {})
    indices = fitter.leave_out.in_order(list(contamination or plan.orders))
    outcomes = stream(
        plan.era,
        indices,
        fitter.measure,
        "second pass",
        lambda index: structure_of(plan.alignments[index].terms),
    )
    return Measured(plan, dict(sorted(outcomes)))


def indicator_sums(likelihood: Likelihood, rv: Any, spectrum: Spectrum, where: Bands) -> tuple:
    """Return the sums over pixels that the line-shape scores and the line indices need."""
    return shape_products(likelihood, rv), band_sums(spectrum, where)


class _SecondPass:
    def __init__(
        self, plan: Plan, keep: Keep | None, contamination: Mapping[int, Contamination]
    ) -> None:
        self.plan, self.era, self.keep, self.contamination = plan, plan.era, keep, contamination
        self.members, self.leave_out = plan.members(), LeaveOut(plan)
        self.shown = shown_exposure(plan)
        template = plan.template
        self.grid = self.era.compute.stack([template.knots.grid()])
        if self.era.settings.lines:
            at_rest = np.exp(template.knots.log_wavelength() - log_factor(template.rough_rv))
            flux = np.where(plan.common[:, None], template.flux, np.nan)
            self.lines, owner = find_lines(at_rest, flux, template.error)
            self.owner, self.spool = self.era.compute.stack([owner]), Spool()

    @cached_property
    def first_template(self) -> DeviceTemplate:
        """The template of the first pass, which only a fit with terms needs again."""
        return self.plan.frame.on_devices(self.era)

    def measure(self, loaded: Loaded) -> list[Measurement]:
        plan, era, indices = self.plan, self.era, loaded.indices
        spectra = corrected(era, loaded, [plan.alignments[index].air for index in indices])
        curve, shares = self.leave_out.templates(indices)
        log_ratio = KINDS[plan.template.kind].LOG_RATIO
        template = DeviceTemplate(self.grid, curve, plan.log_pivot, log_ratio)
        setups = [self._setup(*each) for each in zip(indices, loaded.pixels, strict=True)]
        fit, setups = fit_inside_window(era, spectra, template, setups)

        measurements = self._with_indicators(loaded, spectra, fit)
        entry_rvs = self._entry_rvs(loaded, template, setups, fit)
        for row, share in enumerate(unstack(shares, len(indices))):
            found = measurements[row]._replace(entry_rv=entry_rvs[row])
            measurements[row] = self._on_common_zero_point(indices[row], found, share)
        if self.keep is None:
            return measurements
        kept = self.keep(plan, self._batch(indices, spectra, fit, measurements))
        return [each._replace(kept=item) for each, item in zip(measurements, kept, strict=True)]

    def _setup(self, index: int, pixels: Pixels) -> Setup:
        era, first = self.era, self.plan.alignments[index]
        rv, width = float(first.best_fit["rv"]), half_window(era, first.rv_err)
        if index in self.contamination:
            width = max(width, _CONTAMINATED_HALF_WINDOW)
        use = era.masks.for_velocity(pixels, rv + self.plan.template.rough_rv)
        use = use & self.plan.orders[index][:, None]
        window = Likelihood(None, None, rv, width)
        return Setup(
            rv=rv,
            half_window=width,
            selection=Selection(use, use),
            terms=with_built_in(window, first.terms, parameters(era.settings)),
            known=first.best_fit,
            contamination=self.contamination.get(index),
        )

    def _with_indicators(self, loaded: Loaded, spectra: Spectrum, fit: Fit) -> list[Measurement]:
        """Add the activity indicators, the flags, and the model that the report plots."""
        compute, count = self.era.compute, len(loaded.indices)
        where = [
            bands(pixels.log_wavelength, self._absolute_rv(index))
            for index, pixels in zip(loaded.indices, loaded.pixels, strict=True)
        ]
        sums = compute.call(indicator_sums, fit.likelihood, fit.rv, spectra, compute.stack(where))
        lines = models = None
        if self.era.settings.lines:
            slots = _LINE_SLOTS * (len(self.lines["order"]) // _LINE_SLOTS + 1)
            lines = compute.call(line_velocities, fit.likelihood, fit.rv, self.owner, count=slots)
        if self.shown in loaded.indices:
            order = np.int64(shown_order(self.plan, self.shown))
            fitted = compute.stack([(m.terms, m.best_fit, order) for m in fit.measurements])
            models = compute.call(fitted_order, fit.posterior.likelihood, *fitted)

        measurements = []
        for row, on_host in enumerate(unstack((*sums, lines), count)):
            shapes, in_bands, own_lines = on_host
            index, found = loaded.indices[row], fit.measurements[row]
            air, meta = self.plan.alignments[index].air, self.era.metas[index]
            columns = line_indices(where[row], in_bands)
            water = zenith_water(air, meta) if air else (math.nan, math.nan)
            columns["water"], columns["water_err"] = water
            if own_lines is not None:
                read = self.spool.put(own_lines[:, : len(self.lines["order"])])
                found = found._replace(lines=Lines(self.lines, read))
            found = found._replace(
                air=air,
                shapes=shapes,
                columns=columns,
                flags=self._flags(index, found),
                model=compute.row(models, row) if index == self.shown else None,
            )
            measurements.append(found)
        return measurements

    def _flags(self, index: int, found: Measurement) -> tuple[str, ...]:
        first, meta = self.plan.alignments[index], self.era.metas[index]
        flags = list(first.flags)
        if first.air and failure(first.air, meta):
            flags.append("poor_tellurics")
        if is_weak(found.orders) and math.isfinite(found.rv) and math.isnan(meta.ccf_rv):
            flags.append("weak_signal")
        return tuple(flags)

    def _absolute_rv(self, index: int) -> float:
        """Return the star's absolute RV in m/s, or NaN if that is too uncertain to place lines."""
        template, given = self.plan.template, self.era.settings.systemic_rv is not None
        if not (template.absolute or template.recipe.located or given):
            return math.nan
        return self.plan.alignments[index].best_fit["rv"] + template.rough_rv

    def _entry_rvs(
        self, loaded: Loaded, template: DeviceTemplate, setups: list[Setup], fit: Fit
    ) -> list[float]:
        """Return the RVs of the spectra in the form in which they entered the template.

        With terms, that form has the first pass's values removed, and not the final ones.
        """
        alignments = [self.plan.alignments[index] for index in loaded.indices]
        if alignments[0].terms and self.members.keys() & set(loaded.indices):
            spectra = as_entered(self.era, self.plan.frame, self.first_template, loaded, alignments)
            plain = [Setup(s.rv, max(s.half_window, WIDE_HALF_WINDOW), s.selection) for s in setups]
            fit = fit_exposures(self.era, spectra, template, plain)
        return [each.entry_rv for each in fit.measurements]

    def _on_common_zero_point(
        self, index: int, found: Measurement, order_shares: np.ndarray
    ) -> Measurement:
        """Refer an RV to the whole template, and not to the one that lacks this exposure.

        The two templates differ by the exposure's share times the error of its RV at entry.
        """
        if index not in self.members:
            return found
        share = np.nan_to_num(weighted_mean(order_shares, found.orders.information)[0])
        share = float(share) / self.leave_out.fold_size(index)
        offset = np.nan_to_num(-share * (found.entry_rv - self.members[index].rv))
        return found.shifted(float(offset))._replace(in_template=True, share=share)

    def _batch(
        self, indices: list[int], spectra: Spectrum, fit: Fit, measurements: list[Measurement]
    ) -> Batch:
        """Return the likelihoods on the same zero point as the measurements."""
        windows = [each.parameters["rv"] for each in measurements]
        starts = self.era.compute.stack([np.float64(w.low + w.high) / 2 for w in windows])
        likelihood = fit.posterior.likelihood._replace(start=starts)
        return Batch(
            compute=self.era.compute,
            posterior=fit.posterior._replace(likelihood=likelihood),
            gaussians=[each.gaussian for each in measurements],
            parameters=[each.parameters for each in measurements],
            metas=[self.era.metas[index] for index in indices],
            mixtures=[each.mixture for each in measurements],
            spectra=spectra,
        )
