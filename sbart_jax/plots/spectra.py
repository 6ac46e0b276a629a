"""Orders, and a stretch of spectrum."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..support.errors import InputError
from ..tables.record import ResultRecord
from .style import GREY, canvas, literal


def order_map(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Each order's departure from its exposure's velocity, and the orders that were left out."""
    rvs, orders = result.tables["rvs"], result.tables["orders"]
    figure = canvas(figure, 0.5 + 3.5 * len(result.templates))
    panels = figure.subplots(len(result.templates), squeeze=False)[:, 0]
    for axes, era in zip(panels, result.templates, strict=True):
        rv = rvs["rv"][rvs["instrument"] == era]
        own = {
            name: values[orders["instrument"] == era].reshape(len(rv), -1).T
            for name, values in orders.items()
        }
        style = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
        colours = colormaps["RdBu_r"].with_extremes(bad=GREY)
        image = axes.imshow(
            (own["rv"] - rv) / own["rv_err"], cmap=colours, vmin=-5, vmax=5, **style
        )
        axes.imshow(
            np.where(own["status"] == "rejected", 1, np.nan), cmap="binary", vmin=0, vmax=1, **style
        )
        axes.set(xlabel="Exposure, in order of time", ylabel="Order", title=literal(era))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        figure.colorbar(image, ax=axes, label="(order's RV − RV) / error")
    handles = [
        Patch(color=GREY, label="Not used"),
        Patch(color="k", label="Rejected in this exposure"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    return figure


def spectrum(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """The template and the masks over one order of each era's best exposure."""
    shown = result.tables["spectrum"]
    if not shown:
        raise InputError("the result holds no spectrum")
    eras = list(dict.fromkeys(shown["instrument"]))
    figure = canvas(figure, 5 * len(eras))
    shades = {"telluric": "C0", "stellar": "C2", "bad": "k"}
    for pair, era in zip(figure.subplots(2 * len(eras)).reshape(-1, 2), eras, strict=True):
        own = {name: values[shown["instrument"] == era] for name, values in shown.items()}
        pixels = len(own["flux"])
        open_pixels = np.flatnonzero((own["mask"] == "") & np.isfinite(own["template"]))
        middle = open_pixels[len(open_pixels) // 2] if len(open_pixels) else pixels // 2
        for axes, part in zip(
            pair, (slice(None), slice(max(middle - 200, 0), middle + 200)), strict=True
        ):
            wavelength, flux, template, mask = (
                own[name][part] for name in ("wavelength", "flux", "template", "mask")
            )
            axes.plot(wavelength, flux, color="0.35", linewidth=0.6, label="Exposure")
            axes.plot(wavelength, template, color="C3", linewidth=0.7, label="Template")
            for name, colour in shades.items():
                axes.fill_between(
                    wavelength, 0, 1, mask == name, color=colour, alpha=0.15, linewidth=0,
                    transform=axes.get_xaxis_transform(), label=f"Masked: {name}",
                )  # fmt: skip
            axes.set(ylabel="Flux", xlim=wavelength[[0, -1]])
            axes.ticklabel_format(axis="x", useOffset=False)
        if np.isfinite(own["template"]).any():
            pair[0].set_ylim(0, 1.3 * np.nanmax(own["template"]))
        pair[0].set_title(f"{literal(era)}, order {own['order'][0]}, and a detail")
        pair[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        pair[1].set_xlabel("Wavelength in vacuum, in the template's frame, Å")
    return figure
