"""Plots of the echelle orders: their RVs, and one order's spectrum with its template."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..support.columns import Columns, where
from ..support.errors import InputError
from ..tables.record import ResultRecord
from .series import is_flagged
from .style import GREY, canvas, legend_above, literal

_DETAIL = 200  # pixels to each side
_MASKS = {
    "telluric": ("Masked: telluric", "C0"),
    "stellar": ("Masked: activity line or --mask-ranges", "C2"),
    "bad": ("Masked: bad pixel", "k"),
}


def order_map(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Plot each order's RV minus its exposure's RV, in units of the order's error.

    Unused orders are grey, and orders rejected in one exposure are black. A red triangle marks each
    exposure that has a warning. An era with only one order is left out.
    """
    rvs, orders = result.tables["rvs"] | {"flagged": is_flagged(result)}, result.tables["orders"]
    measured = where(orders, np.isfinite(orders["rv"]))
    eras = [
        era
        for era in result.templates
        if len(set(measured["order"][measured["instrument"] == era])) > 1
    ]
    if not eras:
        raise InputError("A map of the orders needs RVs from at least two orders.")
    figure = canvas(figure, 0.5 + 3.5 * len(eras))
    for axes, era in zip(figure.subplots(len(eras), squeeze=False)[:, 0], eras, strict=True):
        own_rvs, own_orders = (where(table, table["instrument"] == era) for table in (rvs, orders))
        figure.colorbar(
            _plot_map(axes, own_rvs, own_orders), label="(RV of the order − RV) / error"
        )
        axes.set(xlabel="Exposure, in order of time", ylabel="Order")
        axes.set_title(literal(era), loc="left", pad=12)
    legend_above(figure)
    return figure


def _plot_map(axes: Axes, rvs: Columns, orders: Columns) -> Any:
    """Draw one era's map, and return the image for its colour bar."""
    rv, rv_err, status = (
        orders[name].reshape(len(rvs["rv"]), -1).T for name in ("rv", "rv_err", "status")
    )
    style: dict[str, Any] = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
    colours = colormaps["RdBu_r"].with_extremes(bad=GREY)
    image = axes.imshow((rv - rvs["rv"]) / rv_err, cmap=colours, vmin=-5, vmax=5, **style)
    rejected = status == "rejected"
    axes.imshow(np.where(rejected, 1, np.nan), cmap="binary", vmin=0, vmax=1, **style)
    # Empty plots give the legend its entries.
    if (np.isnan(rv) & ~rejected).any():
        axes.plot([], [], "s", color=GREY, label="Not used")
    if rejected.any():
        axes.plot([], [], "s", color="k", label="Rejected in this exposure")
    if len(flagged := np.flatnonzero(rvs["flagged"])):
        axes.plot(
            flagged,
            np.full(len(flagged), 1.02),
            "rv",
            transform=axes.get_xaxis_transform(),
            clip_on=False,
            label="Has a warning",
        )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return image


def spectrum(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Plot one order of each era's best exposure with the template and the masks, and a detail."""
    shown = result.tables["spectrum"]
    if not shown:
        raise InputError("This result holds no spectrum to plot.")
    eras = list(dict.fromkeys(shown["instrument"]))
    figure = canvas(figure, 5 * len(eras))
    panels = figure.subplots(2 * len(eras)).reshape(-1, 2)
    for (whole, detail), era in zip(panels, eras, strict=True):
        order = where(shown, shown["instrument"] == era)
        pixels = np.arange(len(order["flux"]))
        unmasked = pixels[(order["mask"] == "") & np.isfinite(order["template"])]
        middle = unmasked[len(unmasked) // 2] if len(unmasked) else len(pixels) // 2
        _plot_pixels(whole, order)
        _plot_pixels(detail, where(order, np.abs(pixels - middle) < _DETAIL))
        if np.isfinite(order["template"]).any():
            whole.set_ylim(0, 1.3 * np.nanmax(order["template"]))
        whole.set_title(f"{literal(era)}, order {order['order'][0]}, and a detail")
        detail.set_xlabel("Wavelength in vacuum, in the template's frame, Å")
    legend_above(figure)
    return figure


def _plot_pixels(axes: Axes, pixels: Columns) -> None:
    wavelength = pixels["wavelength"]
    axes.plot(wavelength, pixels["flux"], color="0.35", linewidth=0.6, label="Exposure")
    axes.plot(wavelength, pixels["template"], color="C3", linewidth=0.7, label="Template")
    for name, (label, colour) in _MASKS.items():
        if name in pixels["mask"]:
            axes.fill_between(
                wavelength,
                0,
                1,
                where=pixels["mask"] == name,
                transform=axes.get_xaxis_transform(),
                color=colour,
                alpha=0.15,
                linewidth=0,
                label=label,
            )
    axes.set(ylabel="Flux", xlim=wavelength[[0, -1]])
    axes.ticklabel_format(axis="x", useOffset=False)
