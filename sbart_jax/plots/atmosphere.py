"""The fitted atmosphere, and whether the velocities still follow it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support.columns import Columns, where
from ..support.errors import InputError
from ..tables.record import ResultRecord
from .series import eras_of
from .style import canvas, literal, points


def atmosphere(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """A spectrum before and after its correction, water against time, and velocity against BERV
    and water."""
    if "air" not in result.tables:
        raise InputError("no atmosphere was fitted")
    stretches = result.tables.get("tellurics", {})
    eras = list(dict.fromkeys(stretches.get("instrument", [])))
    figure = canvas(figure, 2.8 * (len(eras) + 1))
    grid = figure.add_gridspec(len(eras) + 1, 3)
    for row, era in enumerate(eras):
        _stretch(figure.add_subplot(grid[row, :]), where(stretches, stretches["instrument"] == era))
    in_time, by_berv, by_water = (figure.add_subplot(grid[-1, k]) for k in range(3))
    origin = np.floor(result.tables["rvs"]["bjd"][0])
    for _, own in eras_of(result):
        points(in_time, own["bjd"] - origin, own["water"], own["water_err"])
        points(by_berv, own["berv"] / 1e3, own["rv"], own["rv_err"])
        points(by_water, own["water"], own["rv"], own["rv_err"], xerr=own["water_err"])
    in_time.set(xlabel=f"BJD − {origin:.0f}", ylabel="Water at the zenith, mm")
    by_berv.set(xlabel="BERV, km/s", ylabel="RV, m/s")
    by_water.set(xlabel="Water at the zenith, mm", ylabel="RV, m/s")
    return figure


def _stretch(axes: Axes, shown: Columns) -> None:
    known = shown["corrected"][np.isfinite(shown["corrected"])]
    level = (np.quantile(known, 0.9) if len(known) else 0) or 1
    for name, colour in {"observed": "C0", "corrected": "0.15"}.items():
        axes.plot(shown["wavelength"], shown[name] / level, colour, lw=0.8, label=name.title())
    axes.set(
        title=f"{literal(shown['instrument'][0])}, BJD {shown['bjd'][0]:.3f}", ylabel="Flux",
        xlabel="Barycentric wavelength in vacuum, Å", xlim=shown["wavelength"][[0, -1]],
    )  # fmt: skip
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.legend(loc="lower right", ncols=2, frameon=False)
