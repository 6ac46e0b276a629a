"""The mass ratio and the systemic velocity of a binary, from its table of velocities."""

from typing import Any

import numpy as np

from ..binary.wilson import MassRatio, fit_mass_ratio, is_stationary
from ..support.columns import Columns, where
from ..support.findings import velocity_text
from ..template.template import Template

SECOND_STAR = ("rv_2", "rv_2_err", "rv_correlation")
_FEWEST_EXPOSURES = 3  # A line through two points has no error.
_ZERO_POINTS = {
    "ccf": "on the zero point of the pipeline's CCF",
    "lines": "on a zero point from the stellar lines, which is good to about 1 km/s",
    "given": "as given by --systemic-rv",
}


def mass_ratio_of(rvs: Columns) -> MassRatio | None:
    """Fit the Wilson line to one era's rows. Return None if the rows do not define a mass ratio."""
    velocities = np.stack([rvs["rv"], rvs["rv_2"]])
    errors = np.column_stack([rvs["rv_err"], rvs["rv_2_err"]])
    if len(errors) < _FEWEST_EXPOSURES or not np.ptp(velocities[1] - velocities[0]):
        return None
    correlation = np.where(np.eye(2), 1, rvs["rv_correlation"][:, None, None])
    ratio = fit_mass_ratio(velocities, correlation * errors[:, :, None] * errors[:, None, :])
    return None if is_stationary(ratio.value / (1 + ratio.value)) else ratio


def describe_binary(rvs: Columns, templates: dict[str, Template]) -> dict[str, dict[str, Any]]:
    """Return the entry `binary` of a result's record, with each era's figures or None."""
    figures: dict[str, dict[str, Any]] = {}
    for era, template in templates.items():
        ratio = mass_ratio_of(where(rvs, rvs["instrument"] == era))
        figures[era] = dict.fromkeys(
            ("mass_ratio", "mass_ratio_err", "systemic_rv", "systemic_rv_err")
        )
        figures[era]["zero_point"] = template.recipe.settings["zero_point"]
        if ratio:
            figures[era] |= {
                "mass_ratio": ratio.value,
                "mass_ratio_err": ratio.error,
                "systemic_rv": ratio.systemic,
                "systemic_rv_err": ratio.systemic_err,
            }
    return figures


def binary_overview(era: str, rvs: Columns, figures: dict[str, Any]) -> list[str]:
    """Return the lines of the summary about one era of a binary, given that era's rows."""
    errors = [velocity_text(float(np.median(rvs[name]))) for name in ("rv_err", "rv_2_err")]
    lines = [
        f"  {era}: two stars in {len(rvs['rv'])} of the spectra; median error {errors[0]} for the "
        f"primary and {errors[1]} for the secondary"
    ]
    if figures["mass_ratio"] is None:
        return lines
    ratio = _with_error(figures["mass_ratio"], figures["mass_ratio_err"])
    lines.append(f"    Mass ratio M2/M1: {ratio}")
    if not figures["zero_point"]:
        return [*lines, "    Systemic velocity: unknown, so the RVs are relative to it"]
    systemic = _with_error(figures["systemic_rv"] / 1e3, figures["systemic_rv_err"] / 1e3)
    return [
        *lines,
        f"    Systemic velocity: {systemic} km/s, {_ZERO_POINTS[figures['zero_point']]}",
    ]


def _with_error(value: float, error: float) -> str:
    decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 6))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
