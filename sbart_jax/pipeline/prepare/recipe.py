"""The first step: how an era is reduced, as its best exposures or a saved template decide."""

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
from ...template import KINDS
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

_SEED_EXPOSURES = 5
_BROAD = 25e3  # m/s: from this width on, search, window, knots and continuum follow the lines


def prepare(
    era: Era, candidates: Sequence[int], astrometry: Astrometry
) -> tuple[Era, Frame, list[Finding]]:
    """The era with its recipe, and its initial template."""
    if not candidates:
        raise InputError(f"{era.name}: no exposure meets --template-select")
    raw: dict[int, Pixels] = {}
    for index in ranked(era.metas, candidates):
        if len(raw) < _SEED_EXPOSURES and (pixels := era.calibrated_pixels(index)):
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
    seed, (scale, length) = make_initial_template(alone, examples, found)
    if length:
        # That template was smoothed as if the noise were white, so it has kept much of the noise.
        alone = alone.with_recipe(noise_length=length * pixel_step(next(iter(examples.values()))))
        found = match(alone, examples)
        seed, (scale, _) = make_initial_template(alone, examples, found)
    era = replace(alone, compute=era.compute).with_recipe(noise_scale=scale)
    findings += on_noise(era, "the spectra")
    if (snr := max(map(best_snr, examples.values())) / scale) < LOW_SNR:
        findings.append(
            warning(
                "very_low_snr",
                f"the spectra have {TOO_FAINT}, at best {snr:.1f} a pixel.",
                era=era.name,
                explanation="A template of their own is mostly noise.",
                advice="Give a saved --template from better ones if you can.",
            )
        )
    width = era.recipe.line_width or _width(era, examples)
    # The blaze of a slit spectrograph can be too steep for the continuum, also for narrow lines.
    is_slit = is_distorted((era.recipe.wavelength_corrections or {}).values())
    if not blazes and (width > NARROWEST or is_slit):
        era, on_response = with_learnt_response(era, candidates, seed, width)
        if era.recipe.response is not None:
            flat = Recipe(response=era.recipe.response)
            seed, _ = make_initial_template(
                era, {i: flat.deblazed(p) for i, p in examples.items()}, found
            )
            findings += on_response
    return *_located(era, seed), findings


def _without_tellurics(
    era: Era, examples: dict[int, Pixels]
) -> tuple[Era, dict[int, Pixels], Match, list[Finding]]:
    """Fit them if that is wanted and works, and mask them otherwise."""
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
    return line_width(
        [
            pixels._replace(good=era.masks.for_search(pixels, era.metas[index].berv))
            for index, pixels in examples.items()
        ]
    )


def _matched(era: Era, examples: dict[int, Pixels]) -> tuple[Era, Match]:
    width = _width(era, examples)
    era = era.with_recipe(line_width=width if width > _BROAD else 0.0)
    return era, match(era, examples)


def _located(era: Era, seed: Frame) -> tuple[Era, Frame]:
    """Without a CCF or the user's word, the star's own lines say how fast it moves."""
    if era.settings.systemic_rv is not None or any(math.isfinite(m.ccf_rv) for m in era.metas):
        return era.with_recipe(located=era.settings.systemic_rv is not None), seed
    found = star_velocity(seed.knots.log_wavelength(), known_coefficients(seed.curve))
    if found is None:
        return era, seed
    return era.with_recipe(located=True), seed._replace(star_rv=found)
