"""Telluric lines as the wavelength reference of an unstabilised spectrograph.

The first pass gives each exposure's telluric shift at no extra cost. Only if those shifts vary are
they measured again, in every order. The wavelengths are then corrected before anything else reads
them, so that the template and the likelihoods are those of a stable instrument.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...atmosphere import priors
from ...atmosphere.fit import TelluricFit
from ...atmosphere.line_shifts import DERIVATIVE_STEP, LineShifts, measure_line_shifts
from ...atmosphere.wavelength_correction import (
    WavelengthCorrection,
    fit_correction,
    is_distorted,
    weighted_shift,
)
from ...core.placement import template_at
from ...diagnostics import wavelength_reference as checks
from ...spectra.exposure import Metadata
from ...spectra.pixels import Pixels
from ...support.constants import log_factor
from ...support.errors import InputError
from ...support.findings import Finding
from ...template.coarse import CoarseSearch
from ..era import Era
from ..first_pass import Frame, known_coefficients
from .telluric_fit import fit_exposure

_STEPS = (-DERIVATIVE_STEP, 0.0, DERIVATIVE_STEP)
_ITERATIONS = 2  # The shifts are linearised. Each iteration leaves about a tenth of their error.
_SAMPLE = 24  # exposures

Corrections = dict[int, WavelengthCorrection]
Prepared = tuple[Era, Frame, list[Finding]]


class _Measured(NamedTuple):
    """An exposure's correction, and the shifts of its lines on the uncorrected wavelengths."""

    correction: WavelengthCorrection
    telluric: LineShifts
    stellar: LineShifts


def prepare_on_tellurics(
    prepared: Prepared,
    fits: Mapping[int, TelluricFit | None],
    indices: Sequence[int],
    prepare: Callable[[Era], Prepared],
    unprepared: Era,
) -> tuple[Prepared | None, list[Finding]]:
    """Prepare the era again on corrected wavelengths, if the tellurics call for that.

    Args:
        prepared: The era on the wavelengths of its files, with its initial or saved template.
        fits: The telluric fits of the first pass.
        indices: The exposures to correct.
        prepare: The step that gave `prepared`.
        unprepared: The era that this step was given.

    Returns:
        The corrected era, or None if the wavelengths stay as they are, and the findings.
    """
    era, frame, _ = prepared
    choice = era.settings.wavelength_reference
    if frame.saved:
        return None, _check_against_saved(era, fits)
    if era.atmosphere is None or era.metas[0].tellurics_removed:
        return None, checks.without_tellurics(era.metas, forced=choice == "tellurics")
    rough = _rough_shifts(era, fits)
    if choice == "instrument" or (choice == "auto" and not checks.may_be_unstable(rough)):
        return None, checks.uncorrected(rough)

    # A sample decides, so that a long series from a stable instrument loses little time.
    sample = indices[:: math.ceil(len(indices) / _SAMPLE)]
    measured = _measure(era, frame, sample, distorted=False)
    if choice == "auto" and not checks.is_unstable(_shifts(era, _corrections(measured))):
        return None, checks.uncorrected(rough)
    measured |= _measure(era, frame, sorted({*indices} - {*sample}), distorted=False)
    if not measured:
        return None, checks.without_tellurics(era.metas, forced=choice == "tellurics")
    corrections = _corrections(measured)
    shifts = _shifts(era, corrections)
    rvs = np.array([weighted_shift(each.stellar) for each in measured.values()])
    if choice == "auto" and (findings := checks.star_does_not_follow(shifts, rvs)):
        return None, findings

    if is_distorted(corrections.values()):
        # The template is distorted too. So a new one is made from spectra that the tellurics alone
        # have corrected, and only then do the stellar lines join the fit.
        for index, (_, telluric, stellar) in measured.items():
            corrections[index] = fit_correction(telluric, stellar, use_star=False, distorted=True)
        era, frame, _ = prepare(_corrected(unprepared, indices, corrections))
        corrections |= _corrections(_measure(era, frame, indices, distorted=True))
    prepared = prepare(_corrected(unprepared, indices, corrections))
    return prepared, _on_correction(prepared[0], indices, corrections)


def as_in_saved_template(prepared: Prepared, indices: Sequence[int]) -> Prepared:
    """Correct the wavelengths if those of the saved template's own spectra were corrected."""
    era, frame, findings = prepared
    assert frame.saved is not None
    stored = era.recipe.wavelength_corrections
    used = "instrument" if stored is None else "tellurics"
    if era.settings.wavelength_reference not in ("auto", used):
        raise InputError(
            f"--wavelength-reference: the saved template of {era.name} was made with the reference "
            f"`{used}`, and new spectra must use the same. Omit the flag, or build a new template."
        )
    if stored is None:
        return prepared
    # An exposure that the template knows keeps its correction, and so its RV.
    readable = [index for index in indices if era.store.pixels(index)]
    new = [index for index in readable if era.identity(index) not in stored]
    corrections = {index: stored[era.identity(index)] for index in readable if index not in new}
    corrections |= _corrections(_measure(era, frame, new, distorted=is_distorted(stored.values())))
    era = _corrected(era, readable, corrections)
    recipe = replace(frame.saved.recipe, wavelength_corrections=era.recipe.wavelength_corrections)
    frame = frame._replace(saved=replace(frame.saved, recipe=recipe))
    return era, frame, findings + _on_correction(era, readable, corrections)


def _check_against_saved(era: Era, fits: Mapping[int, TelluricFit | None]) -> list[Finding]:
    """Check that uncorrected spectra have the wavelength zero point of their saved template."""
    if era.recipe.wavelength_corrections is not None:
        return []
    if era.recipe.air is None:
        return checks.without_tellurics(era.metas, forced=False)
    return checks.uncorrected(_rough_shifts(era, fits), expected=era.recipe.air.shift)


def _rough_shifts(era: Era, fits: Mapping[int, TelluricFit | None]) -> checks.TelluricShifts:
    known = {
        index: fit
        for index, fit in fits.items()
        if fit is not None and math.isfinite(fit.free_shift)
        if priors.failure(fit, era.metas[index]) != priors.ABSENT
    }
    return checks.TelluricShifts(
        metas=[era.metas[index] for index in known],
        shift=np.array([fit.free_shift for fit in known.values()]),
        error=np.array([fit.free_shift_err for fit in known.values()]),
    )


def _corrections(measured: dict[int, _Measured]) -> Corrections:
    return {index: each.correction for index, each in measured.items()}


def _shifts(era: Era, measured: Corrections) -> checks.TelluricShifts:
    return checks.TelluricShifts(
        metas=[era.metas[index] for index in measured],
        shift=np.array([each.drift for each in measured.values()]),
        error=np.array([each.drift_err for each in measured.values()]),
    )


def _on_correction(era: Era, indices: Sequence[int], measured: Corrections) -> list[Finding]:
    lacking = [era.metas[i] for i in indices if i not in measured and era.store.pixels(i)]
    by_order = sum(each.is_by_order for each in measured.values())
    return checks.corrected(_shifts(era, measured), by_order, lacking)


def _corrected(era: Era, indices: Sequence[int], measured: Corrections) -> Era:
    """Return the era with the corrections in its recipe, and with their drifts in its metadata.

    An exposure whose tellurics could not be measured gets the mean drift of the others, and their
    scatter as its error.
    """
    corrections = dict(era.recipe.wavelength_corrections or {})
    corrections |= {era.identity(index): each for index, each in measured.items()}
    drifts = [correction.drift for correction in corrections.values()]
    typical = WavelengthCorrection.uniform(float(np.mean(drifts)), float(np.std(drifts)))
    metas = list(era.metas)
    for index in indices:
        if index in measured or era.store.pixels(index):
            correction = corrections.setdefault(era.identity(index), typical)
            metas[index] = _with_drift(metas[index], correction)
    return replace(era, metas=tuple(metas)).with_recipe(wavelength_corrections=corrections)


def _with_drift(meta: Metadata, correction: WavelengthCorrection) -> Metadata:
    # The tellurics measure what the header's drift has left, so that drift's error drops out.
    return replace(
        meta,
        drift=float(np.nan_to_num(meta.drift)) + correction.drift,
        drift_err=math.hypot(correction.drift_err, checks.WIND),
        ccf_rv=meta.ccf_rv - correction.drift,
        faults=tuple(fault for fault in meta.faults if fault != "no_drift"),
    )


def _measure(
    era: Era, frame: Frame, indices: Sequence[int], *, distorted: bool
) -> dict[int, _Measured]:
    """Measure the exposures that are readable and whose tellurics fit the model."""
    if era.atmosphere is None:
        return {}
    era = era.single
    search = CoarseSearch(frame.knots, frame.curve, era.recipe.line_width)
    grid, coefficients = frame.knots.grid(), known_coefficients(frame.curve)

    def star_at(orders: np.ndarray, log_wavelength: np.ndarray, rv: float) -> np.ndarray:
        velocity = np.float64(rv)
        return era.compute.once(template_at, grid, coefficients, orders, log_wavelength, velocity)

    def measure(index: int) -> _Measured | None:
        if (pixels := era.pixels(index)) is None:
            return None
        meta = era.metas[index]
        guess = meta.ccf_rv - frame.star_rv if math.isfinite(meta.ccf_rv) else frame.usual_rv
        rv, _ = search.velocity(pixels, era.masks.for_search(pixels, meta.berv), guess)
        return _measure_exposure(era, index, pixels, star_at, rv, distorted)

    found = zip(indices, era.compute.map(measure, indices), strict=True)
    return {index: each for index, each in found if each is not None}


def _measure_exposure(
    era: Era,
    index: int,
    pixels: Pixels,
    star_at: Callable[..., np.ndarray],
    rv: float,
    distorted: bool,
) -> _Measured | None:
    """Refine the correction that `pixels` already have, if any. `rv` is a first guess in m/s."""
    atmosphere, typical, meta = era.atmosphere, era.recipe.air, era.metas[index]
    assert atmosphere is not None
    assert typical is not None
    correction = era.wavelength_correction(index) or WavelengthCorrection.uniform(0.0, 0.0)
    orders, length = np.arange(era.shape[0]), era.shape[1]
    uncorrected = pixels._replace(
        log_wavelength=pixels.log_wavelength + correction.log_factor(length)
    )
    prior = priors.with_free_shift(priors.exposure_prior(meta, typical))
    state = prior.mean
    for _ in range(_ITERATIONS):
        pixels = correction.applied(uncorrected)
        grid = pixels.log_wavelength
        fit = fit_exposure(era, index, pixels, partial(star_at, rv=rv), prior, state)
        transmission = [
            atmosphere.transmission(grid - log_factor(step), meta.berv, fit.state)
            for step in _STEPS
        ]
        star = [star_at(orders, grid, rv + step) for step in _STEPS]
        telluric, stellar = measure_line_shifts(pixels, np.array(transmission), np.array(star))
        telluric = _plus(telluric, fit.parameters.shift + correction.at(telluric.position))
        stellar = _plus(stellar, rv + correction.at(stellar.position))
        correction = fit_correction(telluric, stellar, distorted=distorted)
        if np.isfinite(stellar.error).any():
            rv = weighted_shift(_plus(stellar, -correction.at(stellar.position)))
        state = np.array(fit.parameters._replace(shift=0.0))
    if priors.failure(fit, meta) or not np.isfinite(telluric.error).any():
        return None
    return _Measured(correction, telluric, stellar)


def _plus(lines: LineShifts, velocity: np.ndarray) -> LineShifts:
    return lines._replace(shift=lines.shift + velocity)
