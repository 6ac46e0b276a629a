"""The telluric fit, and whether the RVs still follow the atmosphere after the correction."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support.columns import Columns, where
from ..support.errors import InputError
from ..tables.record import ResultRecord
from .activity import plot_rv_against, varying_columns
from .series import eras_of, time_origin
from .style import canvas, legend_above, literal, points


def atmosphere(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Plot part of a spectrum before and after the telluric correction, for each era.

    Panels below show the precipitable water vapour (PWV) against time, and the RVs against BERV
    and PWV. A panel is left out if its quantity does not vary.
    """
    if "air" not in result.tables:
        raise InputError(
            "In this result, no atmosphere was fitted. Run the spectra again with --tellurics fit."
        )
    excerpts = result.tables.get("tellurics", {})
    shown_eras = list(dict.fromkeys(excerpts.get("instrument", [])))
    abscissae = [name for name in varying_columns(result) if name in ("berv", "water")]
    figure = canvas(figure, 2.8 * (len(shown_eras) + 1))
    grid = figure.add_gridspec(len(shown_eras) + 1, 1 + len(abscissae))
    for row, era in enumerate(shown_eras):
        excerpt = where(excerpts, excerpts["instrument"] == era)
        _plot_excerpt(figure.add_subplot(grid[row, :]), excerpt)
    eras, in_time = list(eras_of(result)), figure.add_subplot(grid[-1, 0])
    origin, time_label = time_origin(result)
    for _, own in eras:
        points(in_time, own["bjd"] - origin, own["water"], own["water_err"], own["flagged"])
    in_time.set(xlabel=time_label, ylabel="Water vapour (PWV), mm")
    in_time.locator_params(axis="x", nbins=4)
    for column, name in enumerate(abscissae, 1):
        axes = figure.add_subplot(grid[-1, column], ylabel="RV − mean, m/s")
        plot_rv_against(axes, eras, name)
    legend_above(figure)
    return figure


def _plot_excerpt(axes: Axes, excerpt: Columns) -> None:
    wavelength = excerpt["wavelength"]
    known = excerpt["corrected"][np.isfinite(excerpt["corrected"])]
    continuum = np.quantile(known, 0.9) if known.any() else 1.0
    for name, colour in {"observed": "C0", "corrected": "0.15"}.items():
        axes.plot(wavelength, excerpt[name] / continuum, colour, linewidth=0.8, label=name.title())
    axes.set(
        title=f"{literal(excerpt['instrument'][0])}, BJD {excerpt['bjd'][0]:.3f}",
        xlabel="Barycentric wavelength in vacuum, Å",
        ylabel="Normalised flux",
        xlim=wavelength[[0, -1]],
    )
    axes.ticklabel_format(axis="x", useOffset=False)
