"""Deciding from an era's best exposures how it is reduced, and making its initial template."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ...atmosphere import priors, tables
from ...atmosphere.wavelength_correction import is_distorted
from ...indicators.star_velocity import star_velocity
from ...spectra.astrometry.position import Astrometry
from ...spectra.pixels import Pixels, best_snr
from ...support.errors import InputError
from ...support.findings import Finding, warning
from ...template.kinds import KINDS
from ...template.line_width import line_width
from ...template.recipe import Recipe, as_response
from ...template.smooth import pixel_step
from ..acceptance import LOW_SNR, TOO_FAINT
from ..era import Era, NoUsableExposure, ranked
from ..first_pass import Frame, known_coefficients
from .initial_template import Match, make_initial_template, match
from .precompile import precompile
from .response import NARROWEST, with_learnt_response
from .saved import described, on_noise
from .telluric_fit import fallback_note, fallback_reason, first_telluric_fit, refined_telluric_fit
from .telluric_mask import masked, uncovered

_INITIAL_EXPOSURES = 5  # Their median rejects a cosmic ray even if two of them have one.
# m/s. For wider lines, the RV search, the window, the knots and the continuum adapt to the width.
_BROAD = 25e3


def prepare(
    era: Era, candidates: Sequence[int], astrometry: Astrometry
) -> tuple[Era, Frame, list[Finding]]:
    """Return the era with its recipe, its initial template, and the findings so far.

    Args:
        era: The exposures.
        candidates: The indices of those that may enter a template.
        astrometry: The star's position and motion, which the recipe records.
    """
    if not candidates:
        raise InputError(
            f"--template-select: no exposure of {era.name} meets the conditions, so no template "
            "can be built. Relax the conditions, or give a saved template with --template."
        )
    raw: dict[int, Pixels] = {}
    for index in ranked(era.metas, candidates):
        if len(raw) < _INITIAL_EXPOSURES and (pixels := era.calibrated_pixels(index)):
            raw[index] = pixels
    if not raw:
        raise NoUsableExposure
    tellurics = era.settings.tellurics
    tellurics = KINDS[era.settings.template[0]].TELLURICS if tellurics == "auto" else tellurics
    era = described(era, tellurics, astrometry)
    if blazes := [pixels.blaze for pixels in raw.values() if pixels.blaze is not None]:
        era = era.with_recipe(response=as_response(blazes[0]), own_blazes=True)
    examples = {index: era.recipe.deblazed(pixels) for index, pixels in raw.items()}
    precompile(era, next(iter(examples.values())))
    alone, examples, found, findings = _without_tellurics(era.single, examples)
    initial, (scale, length) = make_initial_template(alone, examples, found)
    if length:
        # That template was smoothed as if the noise were white, so it has kept much of the noise.
        alone = alone.with_recipe(noise_length=length * pixel_step(next(iter(examples.values()))))
        found = match(alone, examples)
        initial, (scale, _) = make_initial_template(alone, examples, found)
    era = replace(alone, compute=era.compute).with_recipe(noise_scale=scale)
    findings += on_noise(era, "the spectra")
    if (snr := max(map(best_snr, examples.values())) / scale) < LOW_SNR:
        findings.append(
            warning(
                "very_low_snr",
                f"The spectra have {TOO_FAINT}, at most {snr:.1f} per pixel. A template built "
                "from them is mostly noise, so the RVs and their errors may be wrong.",
                era=era.name,
                advice="If you have better spectra of this star, run those first, and use their "
                "template with --template RESULT_FOLDER.",
            )
        )
    width = era.recipe.line_width or _width(era, examples)
    # The blaze of a slit spectrograph can be too steep for the continuum, also for narrow lines.
    is_slit = is_distorted((era.recipe.wavelength_corrections or {}).values())
    if not blazes and (width > NARROWEST or is_slit):
        era, on_response = with_learnt_response(era, candidates, initial, width)
        if era.recipe.response is not None:
            flat = Recipe(response=era.recipe.response)
            deblazed = {index: flat.deblazed(pixels) for index, pixels in examples.items()}
            initial, _ = make_initial_template(era, deblazed, found)
            findings += on_response
    return *_located(era, initial), findings


def _without_tellurics(
    era: Era, examples: dict[int, Pixels]
) -> tuple[Era, dict[int, Pixels], Match, list[Finding]]:
    """Fit the telluric lines if that is wanted and works, and mask them otherwise.

    Returns:
        The era with that choice in its recipe, the examples with any fit divided out, their
        alignment, and the findings.
    """
    fallback = []
    if era.recipe.settings["tellurics"] == "fit" and (fitted := first_telluric_fit(era, examples)):
        if (reason := fallback_reason(fitted)) != priors.ABSENT:
            fitting, found = _matched(fitted.era, fitted.pixels)
            fitted = refined_telluric_fit(fitted._replace(era=fitting), examples, found.velocities)
            if not (reason := fallback_reason(fitted)):
                beyond = uncovered(era, tables.FIRST, tables.LAST)
                return fitted.era, fitted.pixels, found, beyond
        fallback.append(fallback_note(era, reason))
    era, findings = masked(era)
    era, found = _matched(era, examples)
    return era, examples, found, fallback + findings


def _width(era: Era, examples: dict[int, Pixels]) -> float:
    """Return the width of the stellar lines in m/s, measured away from telluric lines."""
    return line_width(
        [
            pixels._replace(good=era.masks.for_search(pixels, era.metas[index].berv))
            for index, pixels in examples.items()
        ]
    )


def _matched(era: Era, examples: dict[int, Pixels]) -> tuple[Era, Match]:
    """Record in the recipe whether the lines are broad, and align the examples."""
    width = _width(era, examples)
    era = era.with_recipe(line_width=width if width > _BROAD else 0.0)
    return era, match(era, examples)


def _located(era: Era, initial: Frame) -> tuple[Era, Frame]:
    """Measure the star's absolute RV from its lines, unless a CCF or --systemic-rv gives it."""
    if era.settings.systemic_rv is not None or any(math.isfinite(m.ccf_rv) for m in era.metas):
        return era.with_recipe(located=era.settings.systemic_rv is not None), initial
    found = star_velocity(initial.knots.log_wavelength(), known_coefficients(initial.curve))
    if found is None:
        return era, initial
    return era.with_recipe(located=True), initial._replace(star_rv=found)
