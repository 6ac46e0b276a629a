"""The routine that fits an exposure under a model. Both passes use it.

Without terms, the exposure is placed on the template, which clips its outliers, and its RV is
fitted. With terms, the outliers can only be judged once the terms are known. So the terms are
fitted to all pixels first, the outliers are clipped with the terms removed, and the fit is refined.

Every function here works on a batch of exposures whose terms have the same structure.
"""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..core.contamination import FRACTION, OFFSET, Contamination, ShiftedCopy
from ..core.likelihood import Likelihood
from ..core.placement import Comparison, Curve, Grid, Selection, Spectrum, place
from ..core.prediction import Term
from ..core.removal import mean_shift, with_clipping_of, without_terms
from ..core.terms import Jitter, Slope
from ..diagnostics.residuals import summarise
from ..inference.map_fit import (
    TOLERANCE_IN_KNOTS,
    Gaussian,
    ParameterFit,
    Posterior,
    as_gaussian,
    fit_from,
    fit_velocity,
    starting_point,
)
from ..inference.multistart import find_best_mode
from ..inference.quadrature import Mixture, integrate_batch
from ..support.compute import unstack
from .era import Era
from .measurement import Measurement


class DeviceTemplate(NamedTuple):
    """The template of each exposure of a batch, on the devices.

    Attributes:
        log_pivot: The ln λ at which a chromatic slope leaves the RV unchanged.
        log_ratio: Whether S-BART's outlier test is applied too.
    """

    grid: Grid
    curve: Curve
    log_pivot: float
    log_ratio: bool = False


class Setup(NamedTuple):
    """The model of one exposure, and where its fit starts.

    Attributes:
        rv: The centre of the search window, in m/s.
        half_window: Half the width of that window, in m/s.
        selection: The pixels to use.
        terms: The terms of the model.
        known: The values of the terms' parameters from an earlier fit, if there was one.
        contamination: A further term, if the diagnostics found a second spectrum.
    """

    rv: float
    half_window: float
    selection: Selection
    terms: tuple[Term, ...] = ()
    known: Mapping[str, Any] = MappingProxyType({})
    contamination: Contamination | None = None

    def on_host(self, *further: Term) -> Posterior:
        """Return the posterior without its pixels, which is enough to describe its parameters."""
        window = Likelihood(None, None, np.float64(self.rv), np.float64(self.half_window))
        return Posterior(window, (*further, *self.terms))


class Fit(NamedTuple):
    """A fitted batch. Everything but the measurements stays on the devices.

    Attributes:
        posterior: The exposures as observed, with their terms except for contamination.
        spectra: The exposures with the terms removed, which is how they enter a template.
        likelihood: Those spectra placed on the template, for the activity indicators.
        comparison: Their continua, and their pixels that are not outliers.
        rv: The (batch,) best RVs of `likelihood`, in m/s.
    """

    measurements: list[Measurement]
    posterior: Posterior
    spectra: Spectrum
    likelihood: Likelihood
    comparison: Comparison
    rv: Any


def fit_exposures(
    era: Era,
    spectra: Spectrum,
    template: DeviceTemplate,
    setups: Sequence[Setup],
    tolerance: float = TOLERANCE_IN_KNOTS,
) -> Fit:
    """Fit a batch of telluric-corrected spectra. `tolerance` is that of the RV, in knots."""
    compute, count = era.compute, len(setups)
    terms = compute.stack([setup.terms for setup in setups])
    best: Sequence[ParameterFit | None] = [None] * count
    has_rival = [False] * count
    cleaned = spectra
    if _removable(terms):
        observed = place_batch(era, spectra, template, setups, clip=False)[0]
        first, has_rival = _search(era, Posterior(observed, terms), setups)
        values = _stacked_values(era, setups, first)
        observed = _clipped_under_terms(era, spectra, template, setups, observed, values)
        points = compute.stack([fit.point for fit in first])
        best = unstack(compute.call(fit_from, Posterior(observed, terms), points), count)
        values = _stacked_values(era, setups, best)
        cleaned = compute.call(without_terms, spectra, observed, values, _removable(terms))
    likelihood, comparison = place_batch(era, cleaned, template, setups)
    if not _removable(terms):
        observed = likelihood
        if terms:
            best = _search(era, Posterior(observed, terms), setups)[0]
    velocity = compute.call(fit_velocity, likelihood, compute.stack([np.float64(tolerance)]))
    residuals = compute.call(summarise, likelihood, velocity.rv)

    measurements = []
    for row, found in enumerate(unstack((velocity, comparison.counts, residuals), count)):
        setup, own, with_terms = setups[row], found[0], best[row]
        if with_terms is None:
            gaussian = as_gaussian(own)
            best_fit = {"rv": np.float64(own.rv if math.isfinite(own.rv) else setup.rv)}
        else:
            gaussian, best_fit = with_terms.gaussian, setup.on_host().named(with_terms.point)
        measurement = Measurement(
            gaussian=gaussian,
            parameters=setup.on_host().parameters,
            terms=setup.terms,
            best_fit=best_fit,
            orders=own.orders,
            counts=found[1],
            residuals=found[2],
            flags=("several_modes",) if has_rival[row] else (),
            entry_rv=float(own.rv),
        )
        measurements.append(measurement)
    posterior = Posterior(observed, terms)
    fit = Fit(measurements, posterior, cleaned, likelihood, comparison, velocity.rv)
    if setups[0].contamination is None:
        return fit
    return _with_contamination(era, spectra, template, setups, fit)


def place_batch(
    era: Era,
    spectra: Spectrum,
    template: DeviceTemplate,
    setups: Sequence[Setup],
    *,
    clip: bool = True,
) -> tuple[Likelihood, Comparison]:
    """Apply `core.placement.place` to a batch, with this run's settings."""
    degree, stack = era.settings.continuum_degree, era.compute.stack
    threshold = era.settings.outlier_sigma if clip else math.inf
    scalars = [
        tuple(np.array([setup.rv, setup.half_window, template.log_pivot, threshold]))
        for setup in setups
    ]
    return era.compute.call(
        place,
        spectra,
        stack([setup.selection for setup in setups]),
        template.grid,
        template.curve,
        *stack(scalars),
        degree=degree,
        # A fixed continuum could imitate a shift of broad lines.
        marginalised=degree + 1 if era.recipe.line_width else 2,
        log_ratio=template.log_ratio,
        precision=era.settings.precision,
    )


def remove_known_terms(
    era: Era, spectra: Spectrum, template: DeviceTemplate, setups: Sequence[Setup]
) -> Spectrum:
    """Return the spectra with their terms removed at the `known` values, without a new fit."""
    terms = era.compute.stack([_removable(setup.terms) for setup in setups])
    if not terms:
        return spectra
    values = era.compute.stack([dict(setup.known) for setup in setups])
    observed = place_batch(era, spectra, template, setups, clip=False)[0]
    observed = _clipped_under_terms(era, spectra, template, setups, observed, values)
    return era.compute.call(without_terms, spectra, observed, values, terms)


def shifts_by_terms(
    era: Era, spectra: Spectrum, template: DeviceTemplate, setups: Sequence[Setup]
) -> list[float]:
    """Return by how many m/s the terms shift each exposure's lines, at their starting values."""
    if not setups[0].terms:
        return [0.0] * len(setups)
    observed = place_batch(era, spectra, template, setups, clip=False)[0]
    posterior = Posterior(observed, era.compute.stack([setup.terms for setup in setups]))
    return unstack(era.compute.call(_shift_at_start, posterior), len(setups))


def _shift_at_start(posterior: Posterior) -> Any:
    values = posterior.named(starting_point(posterior, {}))
    return mean_shift(posterior.likelihood, values, posterior.terms)


def _removable(terms: Sequence[Term]) -> tuple[Term, ...]:
    """A chromatic slope and jitter are properties of the star, so they stay in its spectrum."""
    return tuple(term for term in terms if not isinstance(term, Slope | Jitter))


def _search(
    era: Era, posterior: Posterior, setups: Sequence[Setup]
) -> tuple[list[ParameterFit], list[bool]]:
    """Fit all parameters. Several starts are tried unless an earlier fit has found the mode."""
    compute, count = era.compute, len(setups)
    known = compute.stack([dict(setup.known) for setup in setups])
    start = compute.call(starting_point, posterior, known)
    if setups[0].known:
        return unstack(compute.call(fit_from, posterior, start), count), [False] * count
    return find_best_mode(compute, posterior, start, count)


def _stacked_values(era: Era, setups: Sequence[Setup], fits: Sequence[Any]) -> dict[str, Any]:
    """Return the fitted values by name, as a batch."""
    values = [setup.on_host().named(fit.point) for setup, fit in zip(setups, fits, strict=True)]
    return era.compute.stack(values)


def _clipped_under_terms(
    era: Era,
    spectra: Spectrum,
    template: DeviceTemplate,
    setups: Sequence[Setup],
    observed: Likelihood,
    values: dict[str, Any],
) -> Likelihood:
    """Clip the outliers of `observed` and fit its continuum, allowing for the terms."""
    terms = era.compute.stack([_removable(setup.terms) for setup in setups])
    cleaned = era.compute.call(without_terms, spectra, observed, values, terms)
    clipped = place_batch(era, cleaned, template, setups)[0]
    return era.compute.call(with_clipping_of, observed, clipped)


def _with_contamination(
    era: Era, spectra: Spectrum, template: DeviceTemplate, setups: Sequence[Setup], fit: Fit
) -> Fit:
    """Integrate over the second spectrum, and examine the exposures again without it.

    Laplace's approximation fails for this term, so its posterior comes from a quadrature.
    """
    compute, observed = era.compute, fit.posterior.likelihood
    models = [setup.on_host(setup.contamination) for setup in setups if setup.contamination]
    starts = [
        dict(zip(each.parameters, each.gaussian.mean, strict=True))
        if math.isfinite(each.rv)
        else None
        for each in fit.measurements
    ]
    posterior = Posterior(observed, compute.stack([model.terms for model in models]))
    mixtures = integrate_batch(compute, posterior, [model.parameters for model in models], starts)
    best_fits = []
    for model, mixture, plain in zip(models, mixtures, fit.measurements, strict=True):
        absent = dict.fromkeys(model.declared, np.float64(0)) | plain.best_fit
        best_fits.append(model.named(mixture.on_the_ridge()) if mixture else absent)
    cleaned = compute.call(
        without_terms, spectra, observed, compute.stack(best_fits), (ShiftedCopy(),)
    )
    again = fit_exposures(era, cleaned, template, [s._replace(contamination=None) for s in setups])

    measurements = []
    for row, (mixture, each) in enumerate(zip(mixtures, again.measurements, strict=True)):
        if mixture and math.isfinite(each.rv):
            each = _with_posterior(each, mixture)
        entry_rv = fit.measurements[row].entry_rv
        each = each._replace(terms=models[row].terms, best_fit=best_fits[row], entry_rv=entry_rv)
        measurements.append(each)
    return again._replace(measurements=measurements, posterior=fit.posterior)


def _with_posterior(cleaned: Measurement, whole: Mixture) -> Measurement:
    """Replace the fit of the decontaminated spectrum by the moments of the whole posterior."""
    names = tuple(cleaned.parameters)
    places = [whole.names.index(name) for name in names]
    means, covariances = whole.means[..., places], whole.covariances[:, places][..., places]
    # The quadrature holds noise parameters fixed, so those keep their fitted values and errors.
    held = np.flatnonzero(np.diagonal(covariances[0]) == 0)
    means[..., held] = cleaned.gaussian.mean[held]
    covariances[:, held, held] = cleaned.gaussian.covariance[held, held]
    mixture = Mixture(names, whole.weights, means, covariances)
    gaussian = Gaussian(*mixture.moments(), cleaned.gaussian.status)

    mean, covariance = whole.moments()
    own = [whole.names.index(FRACTION), whole.names.index(OFFSET)]
    return cleaned._replace(
        gaussian=gaussian,
        orders=cleaned.orders._replace(rv=cleaned.orders.rv + gaussian.mean[0] - cleaned.rv),
        mixture=mixture,
        contamination=(mean[own], np.sqrt(covariance[own, own])),
    )
