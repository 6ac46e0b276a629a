"""A series of velocities against time, period and other columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..indicators.registry import LINE_INDICES, ORDER_INDICATORS
from ..support.columns import Columns
from ..support.errors import InputError
from ..tables.record import ResultRecord
from .style import GREY, canvas, literal, points

_MAX_FREQUENCIES = 40_000
_AGAINST = {
    "berv": ("BERV, km/s", 1e-3),
    "airmass": ("Airmass", 1),
    **{name: (each.label, 1) for name, each in ORDER_INDICATORS.items()},
    **{name: (f"{each.label} index", 1) for name, each in LINE_INDICES.items()},
    "ccf_fwhm": ("CCF FWHM, m/s", 1),
    "ccf_bisector": ("CCF bisector span, m/s", 1),
}


def eras_of(result: ResultRecord) -> Iterator[tuple[str, Columns]]:
    """The exposures that have a velocity, with all velocities about each era's mean `rv`."""
    rvs = result.tables["rvs"] | result.tables.get("shapes", {})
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
            for name in {"rv", "rv_corrected"} & columns.keys():
                columns[name] = columns[name] - mean
            columns["ccf_rv"] = np.where(sound, columns["ccf_rv"] - mean - offset, np.nan)
            yield literal(era), columns


def velocities(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """The velocities. Where there is a CCF, its own are beside them, with the difference below."""
    eras = list(eras_of(result))
    if not eras:
        raise InputError("there is no velocity to plot")
    has_ccf = any(np.isfinite(own["ccf_rv"]).any() for _, own in eras)
    figure = canvas(figure, 5 if has_ccf else 3.8)
    heights = (3, 1) if has_ccf else (3,)
    top, *below = np.ravel(figure.subplots(len(heights), sharex=True, height_ratios=heights))
    origin = np.floor(result.tables["rvs"]["bjd"][0])
    for k, (era, own) in enumerate(eras):
        days = own["bjd"] - origin
        if np.isfinite(own["ccf_rv"]).any():
            label = None if k else "CCF"
            points(top, days, own["ccf_rv"], own["ccf_rv_err"], color=GREY, mfc="none", label=label)
        points(top, days, own["rv"], own["rv_err"], color=f"C{k}", label=era)
        for axes in below:
            points(axes, days, own["rv"] - own["ccf_rv"], None, color=f"C{k}")
    for axes in below:
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set_ylabel("RV − CCF, m/s")
    top.set(ylabel="RV about the era's mean, m/s", title=literal(result.record["star"]))
    [top, *below][-1].set_xlabel(f"BJD − {origin:.0f}")
    if top.containers:
        top.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def periodogram(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """The Lomb-Scargle periodogram of the velocities, above the window function of their dates."""
    from astropy.timeseries import LombScargle

    eras = [own for _, own in eras_of(result)]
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
    figure = canvas(figure, 4.5)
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
    bottom.semilogx(1 / frequency, window, color=GREY, linewidth=0.7)
    bottom.set(xlabel="Period, days", ylabel="Window", ylim=(0, 1.05))
    return figure


def correlations(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """The velocities against BERV, airmass and each activity indicator that exists."""
    eras = [own for _, own in eras_of(result)]
    names = [name for name in _AGAINST if any(np.isfinite(own.get(name, [])).any() for own in eras)]
    if not names:
        raise InputError("there is no velocity to plot")
    rows = -(-len(names) // 3)
    figure = canvas(figure, 2.4 * rows)
    grid = figure.subplots(rows, 3, sharey=True, squeeze=False)
    for axes, name in zip(grid.flat, names, strict=False):
        label, factor = _AGAINST[name]
        for own in eras:
            points(axes, factor * own[name], own["rv"], own["rv_err"], xerr=own.get(f"{name}_err"))
        axes.set_xlabel(label)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.xaxis.set_major_locator(MaxNLocator(4))
    for axes in grid[:, 0]:
        axes.set_ylabel("RV, m/s")
    for axes in grid.flat[len(names) :]:
        axes.remove()
    return figure


def zero_points(found: Any, *, figure: Figure | None = None) -> Figure:
    """The nightly zero points of each era."""
    figure = canvas(figure, 3.5)
    axes = figure.subplots()
    for era, _, scatter in found.eras.iterrows():
        own = found.table[found.table["instrument"] == era]
        label = f"{literal(era)}: scatter {scatter:.2f} m/s"
        points(axes, own["bjd"] - 2_450_000, own["nzp"], own["nzp_err"], ecolor="0.8", label=label)
    axes.set(xlabel="BJD − 2450000", ylabel="Nightly zero point, m/s")
    axes.legend()
    return figure
