"""The figures of a fit's report. The curves and residuals are those of the MAP fit."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..model.orbit import keplerian
from ..plots.style import GREY, canvas, literal, points
from .paper_table import with_error
from .record import FitRecord

_PHASE_BINS, _FEWEST_TO_BIN = 10, 60
_MOST_CURVE_POINTS = 20_000


def phase_curves(fit: FitRecord, *, figure: Figure | None = None) -> Figure:
    """Plot each signal against its phase from conjunction, with the other signals removed."""
    columns = min(len(fit.planets), 2)
    rows = -(-len(fit.planets) // 2)
    figure = canvas(figure, 3 * rows if columns > 1 else 4)
    bjd, residual = np.array(fit.residuals["bjd"]), np.array(fit.residuals["residual"])
    signals, phases = _gain(fit) * _orbits(fit, bjd), np.linspace(-0.5, 0.5, 500)
    for k, planet in enumerate(fit.planets):
        axes = figure.add_subplot(rows, columns, k + 1)
        period = fit.map_orbits["period"][k]
        phase = ((bjd - planet["conjunction"]) / period + 0.5) % 1 - 0.5
        _draw_visits(axes, fit, phase, signals[k] + residual)
        curve = _orbits(fit, planet["conjunction"] + period * phases)[k]
        for gain in np.unique(_gain(fit)):
            axes.plot(phases, gain * curve, "k", linewidth=1.2, zorder=3)
        if len(bjd) >= _FEWEST_TO_BIN and np.isnan(fit.map_ratio):
            _draw_binned(axes, phase, signals[k] + residual, np.array(fit.residuals["sigma"]))
        title = f"P = {with_error(planet, 'period')} d"
        if np.isnan(fit.map_ratio):
            title += f", K = {with_error(planet, 'amplitude')} m/s"
        axes.set(xlabel="Phase from conjunction", ylabel="RV, m/s", xlim=(-0.5, 0.5))
        axes.set_title(title, size=10)
    _add_legend(figure, fit)
    return figure


def time_series(fit: FitRecord, *, figure: Figure | None = None) -> Figure:
    """Plot the RVs and the sum of the orbits against time, above the residuals."""
    figure = canvas(figure, 4.5 if len(fit.planets) else 3)
    bjd, residual = np.array(fit.residuals["bjd"]), np.array(fit.residuals["residual"])
    origin = np.floor(bjd.min())
    if len(fit.planets):
        top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        dates = np.linspace(bjd.min(), bjd.max(), _MOST_CURVE_POINTS)
        for gain in np.unique(_gain(fit)):
            top.plot(dates - origin, gain * _orbits(fit, dates).sum(axis=0), "0.8", linewidth=0.5)
        _draw_visits(top, fit, bjd - origin, _gain(fit) * _orbits(fit, bjd).sum(axis=0) + residual)
        top.set_ylabel("RV, m/s")
    else:
        bottom = figure.subplots()
    _draw_visits(bottom, fit, bjd - origin, residual)
    bottom.axhline(0, color=GREY, linewidth=0.8)
    bottom.set(xlabel=f"BJD − {origin:.0f}", ylabel="Residual, m/s")
    _add_legend(figure, fit)
    return figure


def periodograms(fit: FitRecord, *, figure: Figure | None = None) -> Figure:
    """Plot the periodograms of each signal, the residuals, each indicator and the window."""
    names = fit.periodograms.colnames[1:]
    figure = canvas(figure, 0.6 + 1.05 * len(names))
    period = 1 / np.array(fit.periodograms["frequency"])
    for axes, name in zip(figure.subplots(len(names), sharex=True), names, strict=True):
        power = np.array(fit.periodograms[name])
        for signal in fit.planets["period"]:
            axes.axvline(signal, color="C1", alpha=0.35, linewidth=3)
        axes.semilogx(period, power, color=GREY if name == "window" else "C0", linewidth=0.6)
        if name in fit.levels:
            axes.axhline(fit.levels[name], color="C3", linestyle="--", linewidth=0.8)
        axes.set_ylabel(literal(name.replace("signal_", "signal ")))
        axes.set(xlim=(period.min(), period.max()), ylim=(0, None))
    axes.set_xlabel("Period, days")
    _label_log_axis(axes.xaxis)
    figure.align_ylabels()
    return figure


def detection_limits(fit: FitRecord, *, figure: Figure | None = None) -> Figure:
    """Plot the semi-amplitudes at which injected planets are detected, with the fitted signals."""
    figure = canvas(figure, 3.5)
    axes = figure.subplots()
    for share, style in ((90, "-"), (50, "--")):
        limit = np.array(fit.limits[f"amplitude_{share}"])
        axes.loglog(fit.limits["period"], limit, style, color="C0", label=f"{share}% detected")
    if len(fit.planets):
        axes.plot(fit.planets["period"], fit.planets["amplitude"], "o", color="C1", label="Signals")
    axes.set(xlabel="Period, days", ylabel="K, m/s")
    _label_log_axis(axes.xaxis)
    _label_log_axis(axes.yaxis)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def survival(fit: FitRecord, *, figure: Figure | None = None) -> Figure:
    """Plot the share of an injected planet's K that is left in `rv_corrected`."""
    figure = canvas(figure, 3)
    axes = figure.subplots()
    for era in np.unique(fit.survival["instrument"]):
        own = fit.survival[fit.survival["instrument"] == era]
        label = f"{literal(era)}, K = {own['amplitude'][0]:.2g} m/s"
        axes.semilogx(own["period"], 100 * own["share"], "o-", label=label)
    axes.axhline(100, color=GREY, linewidth=0.8)
    axes.set(xlabel="Period, days", ylabel="Share of K that survives, %")
    axes.set_ylim(min(0, axes.get_ylim()[0]), max(110, axes.get_ylim()[1]))
    _label_log_axis(axes.xaxis)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _label_log_axis(axis: Any) -> None:
    """Label an axis with plain numbers: powers of ten, and on a short axis also 2 and 5."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _orbits(fit: FitRecord, bjd: np.ndarray) -> np.ndarray:
    """Return the (signals, dates) RVs of the primary."""
    orbits = {name: values[:, None] for name, values in fit.map_orbits.items()}
    with jax.enable_x64(True):
        return np.asarray(jax.jit(keplerian)(bjd, **orbits))


def _gain(fit: FitRecord) -> np.ndarray:
    return np.where(fit.residuals["component"] == 2, -fit.map_ratio, 1.0)


def _draw_visits(axes: Any, fit: FitRecord, x: np.ndarray, rv: np.ndarray) -> None:
    sigma = np.array(fit.residuals["sigma"])
    for k, era in enumerate(fit.eras["instrument"]):
        own = fit.residuals["instrument"] == era
        points(axes, x[own], rv[own], sigma[own], color=f"C{k}", label=literal(era))


def _draw_binned(axes: Any, phase: np.ndarray, rv: np.ndarray, sigma: np.ndarray) -> None:
    _, index = np.unique(np.floor(phase * _PHASE_BINS), return_inverse=True)
    total = np.bincount(index, sigma**-2)
    x, y = (np.bincount(index, values / sigma**2) / total for values in (phase, rv))
    axes.errorbar(x, y, total**-0.5, fmt="o", color="k", mfc="w", markersize=6, zorder=4)


def _add_legend(figure: Figure, fit: FitRecord) -> None:
    if len(fit.eras) > 1:
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
