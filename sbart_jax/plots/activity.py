"""Plots that tell a planet from stellar activity and from the observing conditions."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..indicators.registry import LINE_INDICES, ORDER_INDICATORS
from ..support.columns import Columns, where
from ..support.errors import InputError
from ..tables.record import ResultRecord
from .series import eras_of, is_flagged, time_origin
from .style import GREY, canvas, has_range, legend_above, literal, points


class _Abscissa(NamedTuple):
    """An axis for a column, which is multiplied by `factor` and must span more than `least`."""

    label: str
    factor: float = 1.0
    least: float = 0.0


# BERV changes by more than 10 m/s, and the airmass by more than 0.01, within most half hours.
_ABSCISSAE = {
    "berv": _Abscissa("BERV, km/s", factor=1e-3, least=0.01),
    "airmass": _Abscissa("Airmass", least=0.01),
    "snr": _Abscissa("S/N"),
    "water": _Abscissa("Water vapour (PWV), mm", least=0.01),
    **{name: _Abscissa(each.label) for name, each in ORDER_INDICATORS.items()},
    **{name: _Abscissa(f"{each.label} index") for name, each in LINE_INDICES.items()},
    "ccf_fwhm": _Abscissa("CCF FWHM, m/s"),
    "ccf_bisector": _Abscissa("CCF bisector span, m/s"),
}
_SCORES = {
    "shape_depth": "Depth, %",
    "shape_width": "Width, 1000 m²/s²",
    "shape_asymmetry": "Asymmetry, m/s",
    "shape_colour": "Colour, m/s/neper",
}


def varying_columns(result: ResultRecord) -> list[str]:
    """Return the observing conditions and activity indicators that have a range to plot."""
    eras = [own for _, own in eras_of(result)]
    return [
        name
        for name, axis in _ABSCISSAE.items()
        if any(has_range(axis.factor * own[name], axis.least) for own in eras if name in own)
    ]


def plot_rv_against(axes: Axes, result_eras: list[tuple[str, Columns]], name: str) -> None:
    """Plot the RVs of `eras_of` against one of the `varying_columns`."""
    axis = _ABSCISSAE[name]
    for _, own in result_eras:
        error = own.get(f"{name}_err")
        points(axes, axis.factor * own[name], own["rv"], own["rv_err"], own["flagged"], xerr=error)
    axes.set_xlabel(axis.label)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(4))


def correlations(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Plot the RVs against each observing condition and activity indicator that varies."""
    eras, names = list(eras_of(result)), varying_columns(result)
    if not names:
        raise InputError("No observing condition or activity indicator varies among the RVs.")
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = canvas(figure, 2.4 * rows)
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes, name in zip(grid.flat, names, strict=False):
        plot_rv_against(axes, eras, name)
    for axes in grid[:, 0]:
        axes.set_ylabel("RV − mean, m/s")
    for axes in grid.flat[len(names) :]:
        axes.remove()
    legend_above(figure)
    return figure


def is_corrected(rvs: Columns) -> bool:
    """Return whether the line-shape correction changed any of these RVs."""
    return not np.array_equal(rvs.get("rv_corrected", rvs["rv"]), rvs["rv"], equal_nan=True)


def line_shapes(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Plot the first four line-shape scores against time.

    If any RV was corrected, a panel above them shows `rv` and `rv_corrected`, minus one parabola
    for each era.
    """
    if "shapes" not in result.tables:
        raise InputError("This result is older than the line-shape scores. Run the spectra again.")
    eras = list(eras_of(result))
    if not any(np.isfinite(own["shape_depth"]).any() for _, own in eras):
        raise InputError("No exposure has line-shape scores to plot.")
    layout = [["shape_depth", "shape_width"], ["shape_asymmetry", "shape_colour"]]
    heights = [1.8, 1.8]
    if any(is_corrected(own) for _, own in eras):
        layout, heights = [["rv", "rv"], *layout], [2.8, *heights]
    figure = canvas(figure, sum(heights))
    axes = figure.subplot_mosaic(layout, sharex=True, height_ratios=heights)  # type: ignore[arg-type]
    origin, time_label = time_origin(result)
    for k, (era, own) in enumerate(eras):
        days, colour = own["bjd"] - origin, f"C{k}"
        for name, label in _SCORES.items():
            points(axes[name], days, own[name], own[f"{name}_err"], own["flagged"], color=colour)
            axes[name].set_ylabel(label)
        if is_corrected(own):
            _plot_correction(axes["rv"], days, own, colour, era)
    for name in layout[-1]:
        axes[name].set_xlabel(time_label)
    legend_above(figure)
    return figure


def _plot_correction(axes: Axes, days: np.ndarray, own: Columns, colour: str, era: str) -> None:
    parabola = np.polynomial.Polynomial.fit(days, own["rv_corrected"], 2)(days)
    before, after = own["rv"] - parabola, own["rv_corrected"] - parabola
    points(axes, days, before, own["rv_err"], color=GREY, mfc="none", label="rv")
    label = f"rv_corrected, {era}"
    points(axes, days, after, own["rv_corrected_err"], own["flagged"], color=colour, label=label)
    axes.set_ylabel("RV − parabola, m/s")
    axes.tick_params(labelbottom=True)


def line_depths(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Plot each exposure's RV against line depth, and shallow minus deep lines against time."""
    if "line_depths" not in result.tables:
        raise InputError("This result has no line-by-line RVs. Run with --lines (lines=True).")
    rvs, groups = (
        result.tables["rvs"] | {"flagged": is_flagged(result)},
        result.tables["line_depths"],
    )
    measured = set(groups["instrument"][np.isfinite(groups["rv"])])
    eras = [era for era in result.templates if era in measured]
    if not eras:
        raise InputError("No spectral line has an RV to plot.")
    figure = canvas(figure, 3.4 * len(eras))
    origin, time_label = time_origin(result)
    for (left, right), era in zip(figure.subplots(len(eras), 2, squeeze=False), eras, strict=True):
        own, by_depth = (where(table, table["instrument"] == era) for table in (rvs, groups))
        days = own["bjd"] - origin
        # Each of these is (exposures, groups of depth), without the groups that have no line.
        filled = np.isfinite(by_depth["depth"].reshape(len(days), -1)[0])
        depth, rv, rv_err = (
            by_depth[name].reshape(len(days), -1)[:, filled] for name in ("depth", "rv", "rv_err")
        )
        colours = ScalarMappable(Normalize(days[0], days[-1]), colormaps["viridis"])
        left.set_prop_cycle(color=colours.to_rgba(days))
        left.plot(depth[0], rv.T - own["rv"], marker=".", linewidth=0.7, alpha=0.8)
        typical = np.ma.median(np.ma.masked_invalid(rv_err), axis=0)
        left.fill_between(depth[0], -typical, typical, color=GREY, alpha=0.3, linewidth=0)
        left.set(xlabel="Line depth", ylabel="RV of the lines − RV, m/s", title=literal(era))
        figure.colorbar(colours, ax=left, label=time_label)
        error = np.hypot(rv_err[:, 0], rv_err[:, -1])
        points(right, days, rv[:, 0] - rv[:, -1], error, own["flagged"])
        right.axhline(0, color=GREY, linewidth=0.8)
        right.set(xlabel=time_label, ylabel="Shallowest − deepest lines, m/s")
    legend_above(figure)
    return figure
