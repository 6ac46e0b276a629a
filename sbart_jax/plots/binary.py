"""Plots of a double-lined binary: both stars' velocities, and their disentangled spectra."""

import numpy as np
from matplotlib.figure import Figure

from ..support.columns import where
from ..support.errors import InputError
from ..tables.record import ResultRecord
from ..template.template import Template
from .series import is_flagged, time_origin
from .style import GREY, canvas, legend_above, literal, points

_STARS = (("Primary", "rv", "C0"), ("Secondary", "rv_2", "C1"))
_SHOWN = 1500 / 299_792  # of the wavelength, which is 1500 km/s


def _require_binary(result: ResultRecord) -> None:
    if "binary" not in result.record:
        raise InputError("This result has no second star. Run a double-lined star with --binary.")


def binary_velocities(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Plot both stars' RVs against time and against each other, with a row for each era.

    The line in the right panel has the fitted mass ratio and systemic velocity.
    """
    _require_binary(result)
    eras, rvs = result.record["binary"], result.tables["rvs"] | {"flagged": is_flagged(result)}
    figure = canvas(figure, 0.4 + 3.4 * len(eras))
    rows = figure.subplots(len(eras), 2, width_ratios=(2, 1), squeeze=False)
    origin, time_label = time_origin(result)
    for (left, right), (era, figures) in zip(rows, eras.items(), strict=True):
        own = where(rvs, rvs["instrument"] == era)
        for label, name, colour in _STARS:
            rv, error = own[name] / 1e3, own[f"{name}_err"] / 1e3
            points(left, own["bjd"] - origin, rv, error, own["flagged"], color=colour, label=label)
        left.set(xlabel=time_label, ylabel="RV (km/s)")
        if len(eras) > 1:
            left.set_title(literal(era), loc="left")
        primary, secondary = own["rv"] / 1e3, own["rv_2"] / 1e3
        if ratio := figures["mass_ratio"]:
            systemic, ends = figures["systemic_rv"] / 1e3, np.array([primary.min(), primary.max()])
            right.plot(ends, systemic - (ends - systemic) / ratio, color=GREY, linewidth=1)
            right.text(
                0.95, 0.92, f"$M_2/M_1$ = {ratio:.3f}", ha="right", transform=right.transAxes
            )
        points(right, primary, secondary, own["rv_2_err"] / 1e3, own["flagged"], color="0.2")
        right.set(xlabel="Primary's RV (km/s)", ylabel="Secondary's RV (km/s)")
    legend_above(figure)
    return figure


def binary_spectra(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Plot the disentangled spectra of the first era, where the secondary's is best measured."""
    _require_binary(result)
    era = next(iter(result.templates))
    stars = {
        "Primary": result.templates[era],
        "Secondary": result.extra_templates["secondary"][era],
    }
    findings = result.tables["findings"]
    if era in findings["instrument"][findings["kind"] == "third_light"]:
        stars["Third light"] = result.extra_templates["third"][era]
    order, centre = _best_place(stars["Primary"], stars["Secondary"])
    figure = canvas(figure, 0.6 + 1.9 * len(stars))
    panels = figure.subplots(len(stars), sharex=True)
    for number, (axes, (label, template)) in enumerate(zip(panels, stars.items(), strict=True)):
        shown = np.abs(template.wavelength[order] / centre - 1) < _SHOWN / 2
        wavelength, flux = template.wavelength[order, shown], template.flux[order, shown]
        axes.plot(wavelength, flux, color=f"C{number}", linewidth=0.8, label=label)
        axes.set_ylabel("Normalised flux")
        axes.ticklabel_format(useOffset=False)
    panels[-1].set_xlabel("Wavelength in vacuum (Å)")
    legend_above(figure)
    return figure


def _best_place(template: Template, secondary: Template) -> tuple[int, float]:
    """Return an order and a wavelength in Å with many lines, where the secondary's error is low."""
    signal = np.abs(np.nan_to_num((template.flux - 1) / secondary.error**2))
    width = min(int(_SHOWN / template.knots.step), template.knots.size - 1)
    total = signal.cumsum(axis=1)
    sums = total[:, width:] - total[:, :-width]
    order, start = np.unravel_index(sums.argmax(), sums.shape)
    return int(order), float(template.wavelength[order, start + width // 2])
