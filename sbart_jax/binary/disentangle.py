"""The whole analysis of one series: whether it shows two stars, and then their best fit."""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .correlation import correlate, find_peaks, leave_one_out
from .fit import (
    OBSERVATORY,
    SECONDARY,
    THIRD,
    Disentangling,
    fill_gaps,
    refine,
    reject_outliers,
    start_fit,
    update_spectra,
)
from .model import frequency_bands, squared
from .search import (
    best_segments,
    fit_one_star,
    fit_two_stars,
    merit,
    residual_correlation,
    settle,
    wilson_line,
)
from .segments import SegmentedSpectra
from .twins import CircularOrbit, circular_orbit
from .velocities import BinaryVelocities, measure_velocities
from .wilson import LEAST_FRACTION, WilsonLine, is_stationary

FEWEST_EXPOSURES = 4  # Two templates fit any two spectra, and a third cannot test them reliably.
_LEAST_BERV_RANGE = 1.0  # resolution elements, below which the observatory's frame is not distinct
# A component must raise ln L by this much, and by 10 for each exposure. Noise alone gains about
# 5 for each velocity that is free to find the highest peak.
_LEAST_GAIN, _GAIN_PER_EXPOSURE = 50.0, 10.0
_MOST_SCATTER = 0.15  # about the Wilson line, as a fraction of the range of the primary's velocity
# The separation must vary by this many line widths. Activity and focus mimic up to a third of one.
_RESOLVED, _SHAPE_CHANGE = 1.5, 0.4
_COMMON_LINES = 6.0  # The peak of two templates' correlation, over its scatter at other lags.
_STRONGEST_CONSTANT = 20.0  # times the primary. Beyond this, the "stars" are its residuals.
_MOST_STEPS = 15


class Obstacle(Enum):
    """Why a series gets no second velocity."""

    TOO_FEW_EXPOSURES = auto()
    TOO_LITTLE_MOTION = auto()
    NO_COMPANION = auto()


class NotSeparated(NamedTuple):
    """The outcome for a series that does not show two stars.

    Attributes:
        exposures: The number of usable exposures, if that is the obstacle.
        upper_limit: On the line depth of a companion, relative to the star's.
        line_width: The FWHM of the star's lines, m/s.
    """

    obstacle: Obstacle
    upper_limit: float = np.nan
    line_width: float = np.nan
    exposures: int = 0


class Resemblance(NamedTuple):
    """How a component compares with the primary's template.

    Attributes:
        strength: The component's line depth relative to the primary's.
        is_significant: Whether they have lines in common at all.
        is_inverted: Whether the component is rather the primary upside down, as a dark spot is.
    """

    strength: float
    is_significant: bool
    is_inverted: bool


def resemblance(fit: Disentangling, component: int) -> Resemblance:
    """Correlate a component's template with the primary's."""
    model, frequency = fit.model, fit.spectra.grid.frequency
    # The broadest features are poorly shared out among the components, so they count for little.
    weight = model.spectra.exposure_weight.sum(axis=1, keepdims=True) * frequency
    primary = model.templates[0]
    products = (weight * model.templates[component] * primary.conj()).sum(axis=0)
    _, values = correlate(model.grid, products)
    limit = _COMMON_LINES * 1.4826 * np.median(np.abs(values))
    return Resemblance(
        strength=float(values.max() / (weight * squared(primary)).sum()),
        is_significant=bool(values.max() > limit),
        is_inverted=bool(-values.min() > max(limit, values.max())),
    )


def find_binary(spectra: SegmentedSpectra, threshold: float) -> Disentangling | NotSeparated:
    """Search a series for two stars. `threshold` is the limit for outliers, in σ."""
    count, grid = len(spectra.berv), spectra.grid
    fixed = np.empty((0, count))
    if np.ptp(spectra.berv) * grid.resolution * grid.step > _LEAST_BERV_RANGE * grid.pixel:
        fixed = spectra.berv[None]
    plain = fit_one_star(spectra, fixed, threshold)
    fits = [_second_star(spectra, [plain], threshold)]
    if not fits[0] or THIRD in fits[0].roles() or is_stationary(wilson_line(fits[0]).fraction):
        # Third light can be taken for either star, so the search is repeated with it modelled.
        with_third = fit_one_star(spectra, np.vstack([fixed, np.zeros(count)]), threshold)
        fits.append(_second_star(spectra, [with_third, plain], threshold))
    motion = 0.0
    if best := max(filter(None, fits), key=merit, default=None):
        motion = np.ptp(best.velocities[1] - best.velocities[0]) / best.line_widths().min()
        if motion > _RESOLVED:
            return best
    obstacle = Obstacle.TOO_LITTLE_MOTION if motion > _SHAPE_CHANGE else Obstacle.NO_COMPANION
    return NotSeparated(
        obstacle,
        upper_limit=_upper_limit(plain),
        line_width=float(plain.line_widths()[0]),
    )


def _second_star(
    spectra: SegmentedSpectra, singles: list[Disentangling], threshold: float
) -> Disentangling | None:
    """Return the two-star fit found from the first one-star fit, if it beats all of them."""
    found = fit_two_stars(singles[0], best_segments(singles[-1]))
    if not _moves_as_a_binary(found):
        return None
    velocities = found.model.velocities
    # Third light is tried too, unless one of the two stars is itself constant.
    if THIRD not in found.roles() and not is_stationary(wilson_line(found).fraction):
        velocities = np.vstack([velocities, np.zeros(len(spectra.berv))])
    fit = _only_significant(settle(converge(spectra, velocities, threshold, most_steps=1)))
    # The gain that the secondary's own lines predict does not depend on how gaps were filled.
    if not (_moves_as_a_binary(fit) and leave_one_out(fit).norm[1].sum() > _needed_gain(fit)):
        return None
    # A spectrum that shares no lines with the primary's could be any residual, and gets no benefit
    # from the filled gaps.
    shares_lines = resemblance(fit, 1).is_significant
    for rival in (fit.without(SECONDARY), *singles):
        if not _is_better(fit, _refitted(replace(rival, use=fit.use)), also_crossed=shares_lines):
            return None
    return fit


def _needed_gain(fit: Disentangling) -> float:
    return _LEAST_GAIN + _GAIN_PER_EXPOSURE * len(fit.spectra.berv)


def _moves_as_a_binary(fit: Disentangling) -> bool:
    """Return whether a second spectrum is a star's, and moves opposite to the first.

    Moonlight, spots and changes of the line shape can improve a fit as much as a companion does.
    """
    line, separation = wilson_line(fit), fit.velocities[1] - fit.velocities[0]
    if line.fraction < LEAST_FRACTION:
        return False
    if fit.line_strengths().max() > _STRONGEST_CONSTANT:
        return False
    likeness = resemblance(fit, 1)
    if likeness.is_inverted or (is_stationary(line.fraction) and not likeness.is_significant):
        return False
    return bool(line.scatter < _MOST_SCATTER * line.fraction * np.ptp(separation))


def _refitted(fit: Disentangling) -> Disentangling:
    """Return a fit whose gaps and power spectra have settled at its present velocities."""
    for _ in range(3):
        fit = update_spectra(fill_gaps(fit))
    return fit


def _is_better(fit: Disentangling, simpler: Disentangling, *, also_crossed: bool = True) -> bool:
    """Return whether a fit's marginal likelihood is clearly above a simpler model's.

    Each model has filled the gaps in its own favour, which can hide a faint component. With
    `also_crossed`, it is therefore enough to win when each is also judged on the other's data. That
    test alone would fail for a bright component, whose absence fills the gaps with wrong lines.
    """
    gain = fit.model.log_evidence() - simpler.model.log_evidence()
    if also_crossed:
        fit_on_other = fit.with_model(data=simpler.model.data).model.log_evidence()
        simpler_on_other = simpler.with_model(data=fit.model.data).model.log_evidence()
        gain = max(gain, (gain + fit_on_other - simpler_on_other) / 2)
    return gain > _needed_gain(fit)


def _only_significant(fit: Disentangling) -> Disentangling:
    fit = _refitted(fit)
    for role in (THIRD, OBSERVATORY):
        if role in fit.roles() and not _is_better(fit, simpler := _refitted(fit.without(role))):
            fit = simpler
    return fit


def _upper_limit(single: Disentangling) -> float:
    """Return the depth of the strongest second set of lines that a typical exposure could hold."""
    lags, correlation, norm = residual_correlation(single)
    is_resolved = np.abs(lags - single.velocities[0][:, None]) > single.line_widths()[0]
    depths = (is_resolved * correlation).max(axis=1) / (norm + 1e-30)
    return float(np.median(depths + 3 / np.sqrt(2 * norm + 1e-30)))


def converge(
    spectra: SegmentedSpectra,
    velocities: np.ndarray,
    threshold: float,
    most_steps: int = _MOST_STEPS,
) -> Disentangling:
    """Fit two stars and any further components, from (components, exposures) velocities."""
    fit = update_spectra(start_fit(spectra, velocities, stars=2), 3)
    if abs(offset := _zero_point_offset(fit)) > fit.line_widths().min() / 4:
        velocities = velocities + offset * (np.arange(len(velocities)) == 1)[:, None]
        fit = update_spectra(start_fit(spectra, velocities, stars=2), 3)
    for _ in range(2):
        fit = update_spectra(reject_outliers(fill_gaps(fit), threshold))
    return refine(reject_outliers(refine(fit, 2), threshold), most_steps)


def _zero_point_offset(fit: Disentangling) -> float:
    """Return the shift in m/s at which the secondary is most like a broadened copy of the primary.

    A plain cross-correlation would not do, since that of a fast rotator peaks at its limbs.
    """
    spectra = fit.model.spectra
    power = np.einsum("ccsk->csk", spectra.matrix())
    independent = replace(spectra, power=power, copy=np.zeros_like(power[0]))
    model = fit.with_model(spectra=independent).model
    bands, primary = frequency_bands(model.grid).T, model.templates[0]
    # Adding the covariance takes out the correlation that the fit itself makes.
    products = model.templates[1] * primary.conj() + model.covariance[1, 0]
    products = (products / power[1]).sum(axis=0)
    variance = bands**2 @ (squared(primary) * model.signal[1, 1].real / power[1] ** 2).sum(axis=0)
    lags, correlations = correlate(model.grid, bands * products)
    return float(lags[((1 / (variance + 1e-30)) @ np.maximum(correlations, 0) ** 2).argmax()])


def twin_orbit(measured: BinaryVelocities, bjd: np.ndarray) -> CircularOrbit | None:
    """Return an orbit that says which star is which, if the spectra cannot and an orbit can."""
    if not measured.ambiguous.any():
        return None
    clear = measured.matches & ~measured.blended
    orbit = circular_orbit(
        bjd[clear],
        separation=measured.rv[clear] @ [-1, 1],
        error=np.sqrt(measured.covariance[clear] @ [-1, 1] @ [-1, 1]),
        is_certain=~measured.ambiguous[clear],
    )
    if orbit is None:
        return None
    exchanged = np.zeros(len(bjd), bool)
    exchanged[clear] = orbit.exchanged
    return orbit._replace(exchanged=exchanged)


def fit_to_templates(
    spectra: SegmentedSpectra,
    templates: np.ndarray,
    fixed: np.ndarray,
    line: WilsonLine,
    threshold: float,
) -> BinaryVelocities:
    """Measure exposures against known templates.

    Args:
        spectra: The exposures.
        templates: (components, segments, points), each one's part of the normalised flux, with NaN
            where it is unknown.
        fixed: The (components − 2, exposures) velocities of all but the two stars, m/s.
        line: The Wilson line of the exposures from which the templates were made.
        threshold: The limit for outliers, in σ.
    """
    fit = start_fit(spectra, np.vstack([np.zeros((2, len(spectra.berv))), fixed]), stars=2)
    known = spectra.grid.transform(spectra.window * np.nan_to_num(templates)).astype(complex)
    fit = fit.with_model(known=known)
    for _ in range(2):
        fit = fit.moved_to(find_peaks(fit, leave_one_out(fit), line).velocities[..., 0])
        fit = replace(fit, spectra=_where_known(spectra, templates, fit.velocities))
        fit = update_spectra(fill_gaps(reject_outliers(fit, threshold)), 2)
    fit = refine(fit, _MOST_STEPS)
    return measure_velocities(fit, line)


def _where_known(
    spectra: SegmentedSpectra, templates: np.ndarray, velocities: np.ndarray
) -> SegmentedSpectra:
    """Mask the points at which either star's template is unknown."""
    use = spectra.use.copy()
    shifts = np.round(velocities / spectra.grid.pixel).astype(int)
    for (star, exposure), shift in np.ndenumerate(shifts):
        use[:, exposure] *= np.roll(np.isfinite(templates[star]), shift, axis=1)
    return spectra._replace(use=use)
