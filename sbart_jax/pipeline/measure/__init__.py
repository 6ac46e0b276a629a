"""The third step: each exposure against the template of the others, down to a few numbers."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...atmosphere.priors import failure, zenith_water
from ...core.expansion import OrderFits
from ...core.forward import parameters_of, with_built_in, with_terms_held
from ...core.likelihood import Likelihood
from ...core.placement import PixelCounts, Selection
from ...core.prediction import Parameter, Term
from ...diagnostics.lines import find_lines, line_velocities
from ...diagnostics.residuals import Residuals
from ...indicators.line_indices import Bands, bands, line_indices
from ...indicators.shapes import Products
from ...inference.estimate import Batch
from ...inference.map_fit import Gaussian, Posterior, VelocityFit, as_gaussian, fit_parameters
from ...inference.quadrature import Mixture
from ...support.columns import Columns
from ...support.compute import unstack
from ...support.constants import log_factor
from ...support.settings import parameters
from ...support.spool import Spool
from ...support.statistics import weighted_mean
from ...template import KINDS
from ..acceptance import half_window, is_weak
from ..batches import Loaded, corrected, modes_of, place_batch, stream
from ..build.plan import Plan
from .leave_out import LeaveOut
from .light import HALF_WINDOW, Light, light_of, reported, take_out
from .summaries import Summaries, examine

# From a batch to whatever is to be kept of each of its exposures.
Keep = Callable[[Plan, Batch], list[Any]]

_LINE_SLOTS = 4096  # The lines are counted in these, so that few shapes need compiling.


class Lines(NamedTuple):
    """An era's lines, and a function that reads one exposure's `line_velocities`."""

    columns: Columns
    read: Callable[[], np.ndarray]


class Measurement(NamedTuple):
    """
    Attributes:
        gaussian: Laplace's approximation, or with a second spectrum the posterior's moments.
        parameters: What that is of, by name.
        share: The fraction of the template's weight that was left out with this exposure.
        columns: What it adds to its row as it stands.
        flags: Those that its own reduction raised.
        kept: What `keep` took of it.
        light: The fraction and the offset of a second spectrum, and then their errors.
    """

    gaussian: Gaussian
    parameters: dict[str, Parameter]
    orders: OrderFits
    tally: PixelCounts
    residuals: Residuals
    shapes: Products
    lines: Lines | None
    in_template: bool
    share: float
    columns: dict[str, float]
    flags: tuple[str, ...]
    kept: Any = None
    light: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def rv(self) -> float:
        return float(self.gaussian.mean[0])

    @property
    def rv_err(self) -> float:
        return math.sqrt(self.gaussian.covariance[0, 0])

    @property
    def reduced_chi2(self) -> float:
        return float(self.orders.chi2.sum() / max(np.maximum(self.tally.used - 2, 0).sum() - 1, 1))


class Measured(NamedTuple):
    plan: Plan
    measurements: dict[int, Measurement]


class _Found(NamedTuple):
    """All that comes back from the devices."""

    mode: VelocityFit
    gaussian: Gaussian | None
    tally: PixelCounts
    order_shares: Any
    summaries: Summaries
    lines: Any
    apparent_rv: Any  # with any second spectrum left in


def measure(
    plan: Plan,
    terms: Sequence[Term] = (),
    keep: Keep | None = None,
    lights: Mapping[int, Light] | None = None,
) -> Measured:
    """The exposures in `plan.orders`, under `terms` and those that the settings ask for. If there
    are `lights`, each has one."""
    work = _Measurer(plan, terms, keep, lights).measure
    return Measured(plan, dict(stream(plan.era, sorted(plan.orders), work, "measuring")))


def _held(posterior: Posterior, gaussian: Gaussian) -> Likelihood:
    return with_terms_held(posterior.likelihood, posterior.named(gaussian.mean), posterior.terms)


def _with_light(
    cleaned: Measurement, found: _Found, whole: Mixture | None
) -> tuple[Measurement, Mixture | None]:
    """With the posterior's moments in place of what the cleaned pixels give."""
    if whole is None or not math.isfinite(cleaned.rv):
        return cleaned, None
    as_found = found.gaussian or as_gaussian(found.mode)
    mixture = reported(whole, as_found, list(cleaned.parameters), cleaned.rv - as_found.mean[0])
    gaussian = Gaussian(*mixture.moments(), as_found.status)
    orders = cleaned.orders._replace(rv=cleaned.orders.rv + gaussian.mean[0] - cleaned.rv)
    return cleaned._replace(gaussian=gaussian, orders=orders, light=light_of(whole)), mixture


class _Measurer:
    def __init__(
        self, plan: Plan, terms: Sequence[Term], keep: Keep | None, lights: Mapping | None
    ) -> None:
        self.lights = lights
        self.plan, self.era, self.terms, self.keep = plan, plan.era, terms, keep
        template, self.leave_out = plan.template, LeaveOut(plan)
        self.members = template.by_identity()
        if self.era.settings.lines:
            at_rest = np.exp(template.knots.log_wavelength() - log_factor(template.rough_rv))
            flux = np.where(plan.common[:, None], template.flux, np.nan)
            self.lines, owner = find_lines(at_rest, flux, template.error)
            self.owner, self.spool = self.era.compute.stack([owner]), Spool()

    def measure(self, loaded: Loaded) -> list[Measurement]:
        plan, compute, metas = self.plan, self.era.compute, self.era.metas
        aligned = [plan.alignments[index] for index in loaded.indices]
        # The likelihoods without their pixels, which stay on the devices.
        least = np.float64(HALF_WINDOW if self.lights else 0)
        windows = [
            Likelihood(
                None, None, np.float64(each.rv), max(half_window(self.era, each.rv_err), least)
            )
            for each in aligned
        ]
        terms = [
            with_built_in(
                window, [term.for_exposure(metas[index]) for term in self.terms],
                parameters(self.era.settings),
            )
            for index, window in zip(loaded.indices, windows, strict=True)
        ]  # fmt: skip
        where = [
            bands(pixels.log_wavelength, self._star_rv(each.rv))
            for pixels, each in zip(loaded.pixels, aligned, strict=True)
        ]
        posterior, found, lit = self._on_devices(loaded, windows, terms, where)
        measurements = list(map(self._measurement, loaded.indices, found, windows, terms, where))
        pairs = list(map(_with_light, measurements, found, lit))
        measurements, mixtures = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        if self.keep is None:
            return measurements
        starts = [np.mean(each.parameters["rv"][:2]) for each in measurements]
        likelihood = posterior.likelihood._replace(start=compute.stack(starts))
        batch = Batch(
            compute, posterior._replace(likelihood=likelihood),
            [each.gaussian for each in measurements], [each.parameters for each in measurements],
            [metas[index] for index in loaded.indices], mixtures,
        )  # fmt: skip
        kept = self.keep(plan, batch)
        return [each._replace(kept=item) for each, item in zip(measurements, kept, strict=True)]

    def _on_devices(
        self, loaded: Loaded, windows: list[Likelihood], terms: list[tuple], where: list[Bands]
    ) -> tuple[Posterior, list[_Found], list[Mixture | None]]:
        era, plan, compute, template = self.era, self.plan, self.era.compute, self.plan.template
        spectra = corrected(era, loaded, [plan.alignments[index].air for index in loaded.indices])
        use = [
            era.masks.for_velocity(own, at.start + template.rough_rv) & plan.orders[index][:, None]
            for index, own, at in zip(loaded.indices, loaded.pixels, windows, strict=True)
        ]
        members = [self.members.get(era.identity(index)) for index in loaded.indices]
        curve, shares = self.leave_out.without(members, spectra)
        likelihood, comparison = place_batch(
            era, spectra, list(map(Selection, use, use)), self.leave_out.grid, curve,
            [each.start for each in windows], [each.half_window for each in windows],
            log_pivot=plan.log_pivot, log_ratio=KINDS[template.kind].LOG_RATIO,
        )  # fmt: skip
        posterior = Posterior(likelihood, compute.stack(terms))
        likelihood, mode, gaussian = self._solved(posterior)
        apparent_rv, lit = mode.rv, list[Mixture | None]([None] * len(windows))
        if self.lights:
            first = [g or as_gaussian(m) for m, g in unstack((mode, gaussian), len(windows))]
            lights = [self.lights[index] for index in loaded.indices]
            lit, cleaned = take_out(compute, posterior, lights, windows, terms, first)
            likelihood, mode, gaussian = self._solved(posterior._replace(likelihood=cleaned))
        summaries = compute.call(examine, likelihood, mode.rv, spectra, compute.stack(where))
        lines = None
        if era.settings.lines:
            slots = _LINE_SLOTS * (len(self.lines["order"]) // _LINE_SLOTS + 1)
            lines = compute.call(line_velocities, likelihood, mode.rv, self.owner, count=slots)
        found = _Found(mode, gaussian, comparison.tally, shares, summaries, lines, apparent_rv)
        return posterior, unstack(found, len(windows)), lit

    def _solved(self, posterior: Posterior) -> tuple[Likelihood, VelocityFit, Gaussian | None]:
        """The pixels for the diagnostics and their mode, and the mode under any terms."""
        compute, likelihood = self.era.compute, posterior.likelihood
        mode = modes_of(self.era, likelihood)
        gaussian = compute.call(fit_parameters, posterior, mode.rv) if posterior.terms else None
        if self.terms:
            # What a user's term explains is no fault. The slope and jitter stay in sight.
            likelihood = compute.call(_held, posterior, gaussian)
            mode = modes_of(self.era, likelihood)
        return likelihood, mode, gaussian

    def _measurement(
        self, index: int, found: _Found, window: Likelihood, terms: tuple, where: Bands
    ) -> Measurement:
        meta, air, fits = self.era.metas[index], self.plan.alignments[index].air, found.mode.orders
        member, rv = self.members.get(self.era.identity(index)), found.mode.rv
        # Without the exposure, the template has moved by its share of how far it was misplaced.
        share = float(np.nan_to_num(weighted_mean(found.order_shares, fits.information)[0]))
        offset = float(np.nan_to_num(-share * (found.apparent_rv - member.rv))) if member else 0.0
        gaussian = found.gaussian or as_gaussian(found.mode)
        gaussian = gaussian._replace(mean=np.r_[gaussian.mean[0] + offset, gaussian.mean[1:]])
        columns = line_indices(where, found.summaries.band_sums)
        columns["water"], columns["water_err"] = zenith_water(air, meta) if air else [math.nan] * 2
        raised = {
            "poor_tellurics": air and failure(air, meta),
            "weak_signal": is_weak(fits) and math.isfinite(rv) and math.isnan(meta.ccf_rv),
        }
        lines = None
        if found.lines is not None:
            lines = Lines(self.lines, self.spool.put(found.lines[:, : len(self.lines["order"])]))
        return Measurement(
            gaussian, parameters_of(window._replace(start=window.start + offset), terms),
            fits._replace(rv=fits.rv + offset), found.tally, found.summaries.residuals,
            found.summaries.shapes, lines, bool(member), share, columns,
            tuple(filter(raised.get, raised)),
        )  # fmt: skip

    def _star_rv(self, rv: float) -> float:
        """The absolute velocity, or NaN if it is too uncertain to place lines."""
        template, given = self.plan.template, self.era.settings.systemic_rv is not None
        is_known = template.absolute or template.recipe.located or given
        return rv + template.rough_rv if is_known else math.nan
