"""Whether other light shares the fibre: the Moon's, a neighbour's or a companion's."""

from typing import NamedTuple

import numpy as np

from ..support.columns import Columns
from ..support.findings import Finding, note
from .broadening import SIGNIFICANT, find_copies, transforms
from .inputs import DiagnosticInputs
from .moon import TWILIGHT, SkyGeometry, sky_of

_FAINTEST = 1e-3
SUNLIGHT_WITHIN = 2.5e3  # m/s of BERV: the Moon's own motion adds up to 1.5 km/s
_VISIT = 1 / 24  # days between two exposures, beyond which another star was likely observed


class DetectedContamination(NamedTuple):
    """(exposures,) each, with NaN where there is none.

    Attributes:
        fraction: Of the star's strength.
        offset: From the star, m/s.
        pulls: Whether it can move the velocity.
        fades: Whether most of it is gone from the next exposure.
    """

    fraction: np.ndarray
    offset: np.ndarray
    pulls: np.ndarray
    fades: np.ndarray


def no_contamination(count: int) -> DetectedContamination:
    return DetectedContamination(*np.full((2, count), np.nan), *np.zeros((2, count), bool))


def detect_contamination(evidence: DiagnosticInputs) -> DetectedContamination:
    light, judged = no_contamination(len(evidence.rv)), evidence.with_residuals()
    if spectra := transforms(evidence.residuals, judged):
        copies = find_copies(spectra, evidence.knot)
        seen = (copies.significance > SIGNIFICANT) & (copies.fraction > _FAINTEST)
        for name, values in light._asdict().items():
            values[judged[seen]] = getattr(copies, name)[seen]
    # Against the others alone, a departure from the series' mean is larger by 1 / (1 - share).
    return light._replace(fraction=light.fraction * (1 - evidence.share))


def columns(light: DetectedContamination) -> Columns:
    return {"second_fraction": light.fraction.round(4), "second_offset": light.offset.round(-2)}


def findings_on(evidence: DiagnosticInputs, light: DetectedContamination) -> list[Finding]:
    seen, pulls = np.isfinite(light.fraction), light.pulls
    if not seen.any():
        return []
    findings = evidence.flag("second_spectrum", _details(evidence, light, pulls))
    if (harmless := seen & ~pulls).any():
        summary = (
            f"{harmless.sum()} exposures hold a second spectrum that is too faint and far off "
            "to matter."
        )
        exposures = evidence.subjects(_details(evidence, light, harmless))
        findings.append(
            note("faint_second_spectrum", summary, era=evidence.era, exposures=exposures)
        )
    return findings


def _details(
    evidence: DiagnosticInputs, light: DetectedContamination, chosen: np.ndarray
) -> dict[int, str]:
    """The strongest first."""
    cause = likely_sources(evidence, light)
    return {
        int(i): f"{light.fraction[i]:.1%} at {light.offset[i] / 1e3:+.1f} km/s from the star: "
        + cause[i]
        for i in np.argsort(-light.fraction)
        if chosen[i]
    }


def likely_sources(evidence: DiagnosticInputs, light: DetectedContamination) -> list[str]:
    """The likely source of each exposure's light, in words."""
    sky, remembered = sky_of(evidence), _remembered(evidence, light)
    from_sun = evidence.rv + evidence.rough_rv + light.offset - evidence.of_headers("berv")
    return list(map(_cause, map(SkyGeometry, *sky), from_sun, remembered))


def _remembered(evidence: DiagnosticInputs, light: DetectedContamination) -> np.ndarray:
    """(exposures,): where the copy opens a visit and fades, as the image of the last target does
    on an infrared detector. The visit's later exposures hold what is left of it."""
    follows = np.abs(np.diff(evidence.of_headers("bjd"), prepend=0)) < _VISIT
    remembered = light.fades & ~follows & np.roll(follows, -1)
    for i in np.flatnonzero(follows):
        same = abs(light.offset[i] - light.offset[i - 1]) < SUNLIGHT_WITHIN
        remembered[i] = remembered[i - 1] and same
    return remembered


def _cause(sky: SkyGeometry, from_sun: float, remembered: bool) -> str:
    """`from_sun` is the second spectrum's velocity less that of scattered sunlight, m/s."""
    if sky.moon_altitude < -1:
        moon = "the Moon was down"
    elif np.isfinite(sky.distance):
        moon = f"the Moon was {sky.distance:.0f}° away and {sky.phase:.0%} lit"
    else:
        moon = f"the Moon was {sky.phase:.0%} lit"
    is_solar = not abs(from_sun) > SUNLIGHT_WITHIN
    if is_solar and sky.sun_altitude > TWILIGHT:
        return f"likely twilight, as the Sun stood at {sky.sun_altitude:.0f}°, and {moon}"
    if remembered:
        return "likely the detector's memory of the last target, as it fades during the visit"
    if not is_solar:
        others = "a neighbour, a companion or the detector's memory of the last target"
        return f"likely {others}, as moonlight has another velocity, and {moon}"
    if np.isfinite(from_sun) and not sky.moon_altitude < -1:
        return f"likely moonlight, which has this velocity, and {moon}"
    return f"a neighbour, a companion or scattered sunlight, and {moon}"
