"""The warnings and notes of a run with `--binary`, and the warning that recommends one."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ..support.findings import Finding, Subject, note, velocity_text, warning
from ..support.flags import flag
from ..support.wording import plural
from .disentangle import FEWEST_EXPOSURES, NotSeparated, Obstacle, resemblance
from .fit import THIRD, Disentangling
from .search import wilson_line
from .velocities import BinaryVelocities
from .wilson import MassRatio, is_stationary

_EXCESS_SCATTER = 2.0  # times the errors. Four exposures reach this by chance once in fifty series.
_BLENDS_BADLY = 0.1  # A companion's line depth from which one template fails by km/s.

ON_SINGLE_TEMPLATE = note(
    "binary_not_searched",
    "The saved template is that of a single star, so no companion was searched for.",
    action="The RVs come from that template, and rv_2 is empty.",
    advice="To search for a companion, run all the spectra with --binary and no saved template.",
)


def percentage(fraction: float) -> str:
    """Format a fraction as a percentage with about two significant digits."""
    return f"{100 * fraction:.{0 if fraction >= 0.1 else 1 if fraction >= 0.01 else 2}f}%"


def recommend_binary(era: str, exposures: Sequence[Subject], fit: Disentangling) -> Finding:
    """Return the warning of a run without `--binary`, given a quick fit of two stars."""
    strength = float(fit.line_strengths()[1])
    strength = min(strength, 1 / strength)
    separation = np.abs(fit.velocities[1] - fit.velocities[0]).max()
    size = "many km/s" if strength > _BLENDS_BADLY else "tens or hundreds of m/s"
    summary = (
        "The star is a double-lined binary (SB2). The second star's lines are about "
        f"{percentage(strength)} as deep as the first's, and up to {velocity_text(separation)} "
        f"away. A single template gives RVs that can be wrong by {size}."
    )
    return flag("double_lined", era, exposures, summary=summary)


def on_not_separated(era: str, outcome: NotSeparated, is_measured: bool) -> Finding:
    """Explain why an era has no second velocity.

    `is_measured` says whether its exposures were measured as a single star instead.
    """
    action = "The RVs come from a single template, and rv_2 is empty."
    if not is_measured:
        action = f"The exposures of {era} were left out, because the other eras show two stars."
    if outcome.obstacle is Obstacle.TOO_FEW_EXPOSURES:
        return warning(
            "binary_too_few",
            f"Two stars cannot be separated with {plural(outcome.exposures, 'usable exposure')}. "
            f"At least {FEWEST_EXPOSURES} are needed, at different orbital phases.",
            era=era,
            action=action,
            advice="Add exposures, or use the templates of a longer series with --template "
            "RESULT_FOLDER. If the star is double-lined, do not use single-template RVs.",
        )
    limit = (
        f"The upper limit for a companion with similar lines is {percentage(outcome.upper_limit)} "
        "of the star's line depth. This limit holds only if the RV difference of the two stars "
        "changes between exposures by much more than the line width "
        f"({velocity_text(outcome.line_width)})."
    )
    if outcome.obstacle is Obstacle.TOO_LITTLE_MOTION:
        return warning(
            "binary_unresolved",
            "No companion could be separated, but the lines change shape. The cause is two stars "
            f"that always stay blended, or spots, pulsation or a changing focus. {limit}",
            era=era,
            action=action,
            advice="If the star is a binary, treat each RV as a blend of both stars, and add "
            "exposures at other orbital phases.",
        )
    if is_measured:
        return note("no_companion", f"No companion was found. {limit}", era=era, action=action)
    summary = f"No companion was found in the instrument era {era}. {limit}"
    advice = "To get RVs of the files that rejected.csv lists, run them alone, without --binary."
    return warning("no_companion", summary, era=era, action=action, advice=advice)


def on_components(era: str, fit: Disentangling) -> list[Finding]:
    """Return the findings about the disentangled spectra."""
    findings = []
    if is_stationary(wilson_line(fit).fraction):
        findings.append(
            warning(
                "second_star_constant",
                "One of the two stars hardly moves, so the two are not an orbiting pair. The "
                "constant star is probably a distant third star or a neighbour on the sky.",
                era=era,
                action="Both stars were measured, but no mass ratio is given.",
                advice="Fit the RVs of the moving star as a single-lined orbit.",
            )
        )
    if not resemblance(fit, 1).is_significant:
        findings.append(
            warning(
                "zero_points_differ",
                "The two stars have too few lines in common to be put on one zero point, so rv_2 "
                "and the systemic velocity can be offset by many km/s. The semi-amplitudes and the "
                "mass ratio are not affected.",
                era=era,
                advice="Give each star its own offset in your orbit fit.",
            )
        )
    if (
        THIRD in fit.roles()
        and (third := resemblance(fit, fit.roles().index(THIRD))).is_significant
    ):
        findings.append(
            note(
                "third_light",
                "The spectra contain a third star that does not move. Its lines are about "
                f"{percentage(third.strength)} as deep as the primary's.",
                era=era,
                action="The third star was modelled as a constant spectrum.",
            )
        )
    return findings


def on_light_ratio(light_ratio: float | None) -> Finding:
    """Return the note on the depth of the templates' lines."""
    summary = "The light ratio of the two stars cannot be measured from their motion."
    if light_ratio is None:
        return note(
            "light_ratio",
            summary,
            action="The lines of each template are left diluted by the other star's light.",
            advice="The RVs do not depend on the light ratio. For each star's own line depths, "
            "give the photometric flux ratio (secondary/primary), such as --light-ratio 0.3.",
        )
    action = f"The templates were scaled to the given ratio of {light_ratio:g}."
    return note("light_ratio", summary, action=action)


def on_exposures(
    era: str, exposures: Sequence[Subject], measured: BinaryVelocities, period: float
) -> list[Finding]:
    """Return the flags. `period` is that of an orbit that told twins apart in days, or NaN."""
    flags = {"blended": measured.blended, "eclipse": measured.eclipsed}
    findings = []
    if np.isnan(period):
        flags["stars_ambiguous"] = measured.ambiguous
    else:
        findings.append(
            note(
                "twins",
                "The two stars are too alike to be told apart by their spectra in "
                f"{plural(int(measured.ambiguous.sum()), 'exposure')}.",
                era=era,
                action="The stars were assigned by the one circular orbit that fits their "
                f"separations, with a period of {period:.4f} days. The RVs were not fitted to it.",
                advice="If you know the period, check that it agrees.",
            )
        )
    for kind, chosen in flags.items():
        if chosen.any():
            findings.append(flag(kind, era, compress(exposures, chosen)))
    return findings


def on_scatter(era: str, ratio: MassRatio | None) -> list[Finding]:
    """Warn if the centre of mass moves by more than the errors allow."""
    if ratio is None or not ratio.excess > _EXCESS_SCATTER:
        return []
    return [
        warning(
            "centre_of_mass_moves",
            f"The RV of the pair's centre of mass scatters by {velocity_text(ratio.scatter)}, "
            f"which is {ratio.excess:.1f} times what rv_err and rv_2_err predict.",
            era=era,
            action="The error of the mass ratio allows for this scatter, and the RV errors do not.",
            explanation="The likely cause is spots, a partial eclipse or instrumental drift, which "
            "shift all orders alike. A third body does the same.",
            advice="Fit a jitter term for each star in your orbit fit.",
        )
    ]
