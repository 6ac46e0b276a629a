"""Plots of results and analyses.

Each function returns a matplotlib figure. It draws into `figure` if one is given, and otherwise
makes a new one with pyplot.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .errors import InputError
from .results.columns import Columns
from .results.result import Result

if TYPE_CHECKING:
    from .analysis import PosteriorComparison, ZeroPoints

__all__ = [
    "correlations",
    "order_map",
    "periodogram",
    "posterior_comparison",
    "posterior_diagnostics",
    "spectrum",
    "velocities",
    "zero_points",
]

_GREY = "0.6"
_MAX_FREQUENCIES = 40_000
_AGAINST = {
    "berv": ("BERV, km/s", 1e-3),
    "airmass": ("Airmass", 1),
    "crx": ("Chromatic index, m/s per neper", 1),
    "dlw": ("Differential line width, 1000 m²/s²", 1),
    "halpha": ("Hα index", 1),
    "nad": ("Na D index", 1),
    "cahk": ("Ca II H&K index", 1),
    "ccf_fwhm": ("CCF FWHM, m/s", 1),
    "ccf_bisector": ("CCF bisector span, m/s", 1),
}


def _canvas(figure: Figure | None, height: float) -> Figure:
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(10, height)
    figure.set_layout_engine("constrained")
    return figure


def _literal(name: str) -> str:
    """Users' names are never read as mathematics."""
    return name.replace("$", r"\$")


def _eras(result: Result) -> Iterator[tuple[str, Columns]]:
    """The exposures that have a velocity, with `rv` and `ccf_rv` about their means in each era."""
    rvs = result._tables["rvs"]
    for era in result.templates:
        own = (rvs["instrument"] == era) & np.isfinite(rvs["rv"])
        if own.any():
            columns = {name: values[own] for name, values in rvs.items()}
            sound = np.isfinite(columns["ccf_rv"]) & (
                np.char.find(columns["flags"], "ccf_mismatch") < 0
            )
            offset = (
                np.median((columns["ccf_rv"] - columns["rv"])[sound]) if sound.any() else np.nan
            )
            mean = np.average(columns["rv"], weights=columns["rv_err"] ** -2)
            columns["rv"] = columns["rv"] - mean
            columns["ccf_rv"] = np.where(sound, columns["ccf_rv"] - mean - offset, np.nan)
            yield _literal(era), columns


def _points(axes: Any, x: Any, y: Any, error: Any, **style: Any) -> None:
    size, width = (4, 0.8) if len(x) < 100 else (2, 0.3)
    axes.errorbar(x, y, error, fmt="o", markersize=size, elinewidth=width, **style)


def velocities(result: Result, *, figure: Figure | None = None) -> Figure:
    """The velocities beside the CCF's, and their difference."""
    figure = _canvas(figure, 5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    origin = np.floor(result._tables["rvs"]["bjd"][0])
    for k, (era, own) in enumerate(_eras(result)):
        days = own["bjd"] - origin
        if np.isfinite(own["ccf_rv"]).any():
            label = None if k else "CCF"
            _points(
                top, days, own["ccf_rv"], own["ccf_rv_err"], color=_GREY, mfc="none", label=label
            )
        _points(top, days, own["rv"], own["rv_err"], color=f"C{k}", label=era)
        _points(bottom, days, own["rv"] - own["ccf_rv"], None, color=f"C{k}")
    bottom.axhline(0, color=_GREY, linewidth=0.8)
    top.set(ylabel="RV about the era's mean, m/s", title=_literal(result.star))
    bottom.set(xlabel=f"BJD − {origin:.0f}", ylabel="RV − CCF, m/s")
    if top.containers:
        top.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def periodogram(result: Result, *, figure: Figure | None = None) -> Figure:
    """The Lomb-Scargle periodogram of the velocities, above the window function of their dates."""
    from astropy.timeseries import LombScargle

    eras = [own for _, own in _eras(result)]
    if sum(len(own["bjd"]) for own in eras) < 5:
        raise InputError("a periodogram needs five velocities")
    bjd, rv, rv_err = (
        np.concatenate([own[name] for own in eras]) for name in ("bjd", "rv", "rv_err")
    )
    days, span = bjd - bjd.min(), np.ptp(bjd)
    highest = 1 / 0.8 if span > 5 else len(bjd) / 2 / span
    count = int(np.clip(10 * span * highest, 500, _MAX_FREQUENCIES))
    frequency = np.linspace(0.5 / span, highest, count)
    analysis = LombScargle(days, rv, rv_err)
    with np.errstate(all="ignore"):
        power = np.clip(analysis.power(frequency, method="cython"), 0, 1)
        level = analysis.false_alarm_level(
            0.01, minimum_frequency=frequency[0], maximum_frequency=highest
        )
    window = np.abs(sum(np.exp(2j * np.pi * frequency * day) for day in days) / len(days)) ** 2
    figure = _canvas(figure, 4.5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    top.semilogx(1 / frequency, power, linewidth=0.7)
    top.axhline(level, color="C3", linestyle="--", linewidth=0.8, label="1% false alarms")
    best = np.nan_to_num(power).argmax()
    top.plot(
        1 / frequency[best],
        power[best],
        "v",
        color="C1",
        label=f"Highest: {1 / frequency[best]:.4g} d",
    )
    top.set(ylabel="Power", ylim=(0, 1.05))
    top.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    bottom.semilogx(1 / frequency, window, color=_GREY, linewidth=0.7)
    bottom.set(xlabel="Period, days", ylabel="Window", ylim=(0, 1.05))
    return figure


def correlations(result: Result, *, figure: Figure | None = None) -> Figure:
    """The velocities against BERV, airmass and each activity indicator that exists."""
    eras = [own for _, own in _eras(result)]
    names = [name for name in _AGAINST if any(np.isfinite(own[name]).any() for own in eras)]
    if not names:
        raise InputError("there is no velocity to plot")
    rows = -(-len(names) // 3)
    figure = _canvas(figure, 2.4 * rows)
    grid = figure.subplots(rows, 3, sharey=True, squeeze=False)
    for axes, name in zip(grid.flat, names, strict=False):
        label, factor = _AGAINST[name]
        for own in eras:
            _points(axes, factor * own[name], own["rv"], own["rv_err"], xerr=own.get(f"{name}_err"))
        axes.set_xlabel(label)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.xaxis.set_major_locator(MaxNLocator(4))
    for axes in grid[:, 0]:
        axes.set_ylabel("RV, m/s")
    for axes in grid.flat[len(names) :]:
        axes.remove()
    return figure


def order_map(result: Result, *, figure: Figure | None = None) -> Figure:
    """Each order's departure from its exposure's velocity, and the orders that were left out."""
    rvs, orders = result._tables["rvs"], result._tables["orders"]
    figure = _canvas(figure, 0.5 + 3.5 * len(result.templates))
    panels = figure.subplots(len(result.templates), squeeze=False)[:, 0]
    for axes, era in zip(panels, result.templates, strict=True):
        rv = rvs["rv"][rvs["instrument"] == era]
        own = {
            name: values[orders["instrument"] == era].reshape(len(rv), -1).T
            for name, values in orders.items()
        }
        style = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
        colours = colormaps["RdBu_r"].with_extremes(bad=_GREY)
        image = axes.imshow(
            (own["rv"] - rv) / own["rv_err"], cmap=colours, vmin=-5, vmax=5, **style
        )
        axes.imshow(
            np.where(own["status"] == "rejected", 1, np.nan), cmap="binary", vmin=0, vmax=1, **style
        )
        axes.set(xlabel="Exposure, in order of time", ylabel="Order", title=_literal(era))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        figure.colorbar(image, ax=axes, label="(order's RV − RV) / error")
    handles = [
        Patch(color=_GREY, label="Not used"),
        Patch(color="k", label="Rejected in this exposure"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    return figure


def spectrum(result: Result, *, figure: Figure | None = None) -> Figure:
    """The template and the masks over one order of each era's best exposure."""
    shown = result._tables["spectrum"]
    if not shown:
        raise InputError("the result holds no spectrum")
    eras = list(dict.fromkeys(shown["instrument"]))
    figure = _canvas(figure, 5 * len(eras))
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
        pair[0].set_title(f"{_literal(era)}, order {own['order'][0]}, and a detail")
        pair[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        pair[1].set_xlabel("Wavelength in vacuum, in the template's frame, Å")
    return figure


def posterior_diagnostics(result: Result, *, figure: Figure | None = None) -> Figure:
    """The draws of NUTS or VI against a Gaussian, and each exposure's diagnostics."""
    if result.samples is None:
        raise InputError("the result has no draws: run it with method nuts or vi")
    rvs = result._tables["rvs"]
    limits = {
        "r_hat": ("R-hat", 1.01),
        "ess": ("Bulk ESS", result.record["settings"]["target_ess"]),
        "divergences": ("Divergences", 0),
        "pareto_k": ("Pareto k", 0.7),
    }
    names = [name for name in limits if name in rvs]
    figure = _canvas(figure, 3)
    shape, *panels = figure.subplots(1, 1 + len(names))
    draws = result.samples["posterior"]["rv"].values
    edges = np.linspace(-4.5, 4.5, 46)
    for own in draws.reshape(-1, draws.shape[-1]).T[:50]:
        shape.hist(
            (own - own.mean()) / own.std(),
            edges,
            density=True,
            histtype="step",
            color="C0",
            alpha=0.4,
        )
    shape.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k--", linewidth=1)
    shape.set(xlabel="(draw − mean) / σ", ylabel="Density; dashed: Gaussian")
    for axes, name in zip(panels, names, strict=True):
        axes.plot(rvs[name], "o", markersize=3)
        axes.axhline(limits[name][1], color="C3", linestyle="--", linewidth=0.8)
        axes.set(xlabel="Exposure", ylabel=limits[name][0])
    return figure


def posterior_comparison(
    comparison: "PosteriorComparison", *, exposure: int = 0, figure: Figure | None = None
) -> Figure:
    """One exposure's posterior by each method, and every exposure's summary against quadrature."""
    figure = _canvas(figure, 6)
    panels = figure.subplot_mosaic(
        [
            ["density", "density", "mean", "width"],
            ["density", "density", "skew", "kl"],
            ["cost"] * 4,
        ],
        height_ratios=(2, 2, 1.2),
    )
    table = comparison.table
    exact = table[table["method"] == "quadrature"]
    x = comparison.grid[exposure] - exact["mean"][exposure]
    panels["density"].fill_between(
        x, comparison.density["quadrature"][exposure], color="0.85", label="quadrature"
    )
    panels["skew"].plot(exact["skew"], "_", color="k", markersize=12)
    for k, method in enumerate(list(comparison.density)[1:]):
        own = table[table["method"] == method]
        style: dict[str, Any] = {"color": f"C{k}", "markersize": 4}
        smooth = np.ones(1 if method == "laplace" else 3)
        density = np.convolve(comparison.density[method][exposure], smooth / len(smooth), "same")
        panels["density"].plot(x, density, label=method, linewidth=1.1, **style)
        panels["mean"].plot((own["mean"] - exact["mean"]) / exact["width"], "o", **style)
        panels["width"].plot(100 * (own["width"] / exact["width"] - 1), "o", **style)
        panels["skew"].plot(own["skew"], "o", **style)
        panels["kl"].plot(own["kl"], "o", **style)
        panels["cost"].barh(method, own["seconds"][0], color=f"C{k}")
    panels["density"].set(xlabel="RV − posterior mean, m/s", ylabel="Density")
    panels["density"].legend(frameon=False)
    labels = {
        "mean": "Error in the mean, σ",
        "width": "Error in the width, %",
        "skew": "Skew",
        "kl": "KL, nats",
    }
    for name, label in labels.items():
        panels[name].set(xlabel="Exposure", ylabel=label)
        panels[name].axhline(0, color=_GREY, linewidth=0.8, zorder=0)
        panels[name].xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    panels["cost"].set(xlabel="Seconds an exposure, with compilation", xscale="log")
    return figure


def zero_points(found: "ZeroPoints", *, figure: Figure | None = None) -> Figure:
    """The nightly zero points of each era."""
    figure = _canvas(figure, 3.5)
    axes = figure.subplots()
    for era, _, scatter in found.eras.iterrows():
        own = found.table[found.table["instrument"] == era]
        label = f"{_literal(era)}: scatter {scatter:.2f} m/s"
        _points(axes, own["bjd"] - 2_450_000, own["nzp"], own["nzp_err"], ecolor="0.8", label=label)
    axes.set(xlabel="BJD − 2450000", ylabel="Nightly zero point, m/s")
    axes.legend()
    return figure
