"""Detect contamination by moonlight, twilight or another star, and name its likely source."""

from typing import NamedTuple

import numpy as np

from ..support.columns import Columns
from ..support.findings import Finding, note
from ..support.wording import plural
from .broadening import SIGNIFICANT, find_copies, transforms
from .inputs import DiagnosticInputs
from .moon import TWILIGHT, SkyGeometry, sky_of

_FAINTEST = 1e-3  # as a fraction of the star's light
SUNLIGHT_WITHIN = 2.5e3  # m/s from BERV. The Moon's own motion adds up to 1.5 km/s.
_VISIT = 1 / 24  # days. After a longer gap, another star was probably observed in between.


class DetectedContamination(NamedTuple):
    """The contamination of each exposure. Every field has the shape (exposures,).

    Attributes:
        fraction: The contaminant's strength as a fraction of the star's, or NaN if there is none.
        offset: The contaminant's velocity relative to the star in m/s, or NaN if there is none.
        pulls: Whether the contamination can bias the RV.
        fades: Whether most of the contamination is gone in the next exposure.
    """

    fraction: np.ndarray
    offset: np.ndarray
    pulls: np.ndarray
    fades: np.ndarray


def no_contamination(count: int) -> DetectedContamination:
    """Return the record of `count` exposures without contamination."""
    return DetectedContamination(
        fraction=np.full(count, np.nan),
        offset=np.full(count, np.nan),
        pulls=np.zeros(count, bool),
        fades=np.zeros(count, bool),
    )


def detect_contamination(inputs: DiagnosticInputs) -> DetectedContamination:
    """Return the significant contamination in each exposure's residuals."""
    light, judged = no_contamination(len(inputs.rv)), inputs.with_residuals()
    if spectra := transforms(inputs.residuals, judged):
        copies = find_copies(spectra, inputs.knot)
        seen = (copies.significance > SIGNIFICANT) & (copies.fraction > _FAINTEST)
        for name, values in light._asdict().items():
            values[judged[seen]] = getattr(copies, name)[seen]
    # The leave-one-out template magnifies a difference from the series' mean by 1 / (1 - share).
    return light._replace(fraction=light.fraction * (1 - inputs.share))


def columns(light: DetectedContamination) -> Columns:
    """Return the columns of rvs.csv that describe the contamination."""
    return {"second_fraction": light.fraction.round(4), "second_offset": light.offset.round(-2)}


def findings_on(inputs: DiagnosticInputs, light: DetectedContamination) -> list[Finding]:
    """Flag contamination that biases the RV, and note contamination that does not."""
    seen, pulls = np.isfinite(light.fraction), light.pulls
    if not seen.any():
        return []
    findings = inputs.flag("second_spectrum", _details(inputs, light, pulls))
    if (harmless := seen & ~pulls).any():
        summary = (
            f"{plural(harmless.sum(), 'exposure contains', 'exposures contain')} a second "
            "spectrum that is too faint, and too far from the stellar lines, to affect the RV."
        )
        exposures = inputs.subjects(_details(inputs, light, harmless))
        findings.append(note("faint_second_spectrum", summary, era=inputs.era, exposures=exposures))
    return findings


def _details(
    inputs: DiagnosticInputs, light: DetectedContamination, chosen: np.ndarray
) -> dict[int, str]:
    """Describe the contamination of each chosen exposure, the strongest first."""
    cause = likely_sources(inputs, light)
    return {
        int(i): f"{light.fraction[i]:.1%} at {light.offset[i] / 1e3:+.1f} km/s from the star: "
        + cause[i]
        for i in np.argsort(-light.fraction)
        if chosen[i]
    }


def likely_sources(inputs: DiagnosticInputs, light: DetectedContamination) -> list[str]:
    """Return a phrase for each exposure that names the likely source of its contamination."""
    sky, persistent = sky_of(inputs), _is_persistence(inputs, light)
    from_sun = inputs.rv + inputs.rough_rv + light.offset - inputs.of_headers("berv")
    return [
        _likely_source(sky.of_exposure(index), from_sun[index], persistent[index])
        for index in range(len(from_sun))
    ]


def _is_persistence(inputs: DiagnosticInputs, light: DetectedContamination) -> np.ndarray:
    """Return whether each exposure's contamination looks like detector persistence.

    The image of the previous target on an infrared detector is strongest in the first exposure of
    a visit, and fades in the following ones.
    """
    follows = np.abs(np.diff(inputs.of_headers("bjd"), prepend=0)) < _VISIT
    persistent = light.fades & ~follows & np.roll(follows, -1)
    for i in np.flatnonzero(follows):
        same = abs(light.offset[i] - light.offset[i - 1]) < SUNLIGHT_WITHIN
        persistent[i] = persistent[i - 1] and same
    return persistent


def _likely_source(sky: SkyGeometry, from_sun: float, persistent: bool) -> str:
    """Name the source in one exposure, given its velocity relative to sunlight in m/s."""
    if sky.moon_altitude < -1:
        moon = "the Moon was below the horizon"
    elif np.isfinite(sky.distance):
        moon = f"the Moon was {sky.distance:.0f}° away and {sky.phase:.0%} illuminated"
    else:
        moon = f"the Moon was {sky.phase:.0%} illuminated"
    is_solar = not abs(from_sun) > SUNLIGHT_WITHIN
    if is_solar and sky.sun_altitude > TWILIGHT:
        return f"likely twilight, as the Sun's altitude was {sky.sun_altitude:.0f}°, and {moon}"
    if persistent:
        return "likely detector persistence from the previous target, as it fades during the visit"
    if not is_solar:
        others = "a neighbour, a companion or detector persistence"
        return f"likely {others}, as moonlight has another velocity, and {moon}"
    if np.isfinite(from_sun) and not sky.moon_altitude < -1:
        return f"likely moonlight, which has this velocity, and {moon}"
    return f"a neighbour, a companion or scattered sunlight, and {moon}"
