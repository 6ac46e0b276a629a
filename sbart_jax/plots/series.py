"""Plots of an RV series against time and period."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..support.columns import Columns, where
from ..support.errors import InputError
from ..tables.findings import flagged_rows
from ..tables.record import ResultRecord, findings_of
from .style import GREY, canvas, legend_above, literal, points

_FEWEST_FOR_PERIODOGRAM = 5  # A sinusoid and an offset fit four RVs at many periods.
_MAX_FREQUENCIES = 40_000
_SHORTEST_PERIOD = 0.8  # days, so that the one-day alias is in view
_FALSE_ALARM = 0.01


def is_flagged(result: ResultRecord) -> np.ndarray:
    """Return whether each exposure has a warning, as the verdict counts them."""
    rvs = result.tables["rvs"]
    return np.isin(np.arange(len(rvs["bjd"])), [*flagged_rows(findings_of(result), rvs)])


def eras_of(result: ResultRecord) -> Iterator[tuple[str, Columns]]:
    """Yield each era's name, and the columns of its exposures that have an RV.

    `rv` and `rv_corrected` are relative to the era's weighted mean RV. `ccf_rv` is shifted to match
    them, and is NaN where the CCF is wrong. The column `flagged` is added.
    """
    rvs = result.tables["rvs"] | result.tables.get("shapes", {}) | {"flagged": is_flagged(result)}
    for era in result.templates:
        own = where(rvs, (rvs["instrument"] == era) & np.isfinite(rvs["rv"]))
        if not len(own["rv"]):
            continue
        mean = np.average(own["rv"], weights=own["rv_err"] ** -2)
        for name in {"rv", "rv_corrected"} & own.keys():
            own[name] = own[name] - mean
        ccf_rv = np.where(np.char.find(own["flags"], "ccf_mismatch") < 0, own["ccf_rv"], np.nan)
        if np.isfinite(ccf_rv).any():
            ccf_rv -= np.nanmedian(ccf_rv - own["rv"])
        yield literal(era), own | {"ccf_rv": ccf_rv}


def time_origin(result: ResultRecord) -> tuple[float, str]:
    """Return the BJD that the time axes count from, and their label."""
    origin = float(np.floor(result.tables["rvs"]["bjd"][0]))
    return origin, f"BJD − {origin:.0f}"


def velocities(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Plot the RVs against time, with a red ring around each exposure that has a warning.

    If the pipeline's CCF gave RVs, they are shown too, with the difference in a second panel.
    """
    eras = list(eras_of(result))
    if not eras:
        raise InputError("No exposure has an RV to plot. See the verdict for the reason.")
    has_ccf = any(np.isfinite(own["ccf_rv"]).any() for _, own in eras)
    figure = canvas(figure, 5 if has_ccf else 3.8)
    heights = (3, 1) if has_ccf else (3,)
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    top, bottom = panels[0], panels[-1]
    origin, time_label = time_origin(result)
    for k, (era, own) in enumerate(eras):
        days, colour = own["bjd"] - origin, f"C{k}"
        if np.isfinite(own["ccf_rv"]).any():
            style = {"color": GREY, "mfc": "none", "label": "Pipeline CCF"}
            points(top, days, own["ccf_rv"], own["ccf_rv_err"], None, **style)
            points(bottom, days, own["rv"] - own["ccf_rv"], None, own["flagged"], color=colour)
        points(top, days, own["rv"], own["rv_err"], own["flagged"], color=colour, label=era)
    if has_ccf:
        bottom.axhline(0, color=GREY, linewidth=0.8)
        bottom.set_ylabel("RV − CCF, m/s")
    top.set_ylabel("RV − mean, m/s")
    top.set_title(literal(result.record["star"]), loc="left")
    bottom.set_xlabel(time_label)
    legend_above(figure)
    return figure


def periodogram(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Plot the Lomb-Scargle periodogram of the RVs, above the window function of their dates."""
    from astropy.timeseries import LombScargle

    eras = [own for _, own in eras_of(result)]
    if len({bjd for own in eras for bjd in own["bjd"]}) < _FEWEST_FOR_PERIODOGRAM:
        raise InputError(f"A periodogram needs RVs at {_FEWEST_FOR_PERIODOGRAM} or more times.")
    bjd, rv, rv_err = (
        np.concatenate([own[name] for own in eras]) for name in ("bjd", "rv", "rv_err")
    )
    days, span = bjd - bjd.min(), np.ptp(bjd)
    # A series of a few nights is searched up to its mean Nyquist frequency.
    highest = 1 / _SHORTEST_PERIOD if span > 5 else len(bjd) / 2 / span
    count = int(np.clip(10 * span * highest, 500, _MAX_FREQUENCIES))
    frequency = np.linspace(0.5 / span, highest, count)
    analysis = LombScargle(days, rv, rv_err)
    with np.errstate(all="ignore"):
        power = np.clip(analysis.power(frequency, method="cython"), 0, 1)
        level = analysis.false_alarm_level(
            _FALSE_ALARM, minimum_frequency=frequency[0], maximum_frequency=highest
        )
    window = np.abs(sum(np.exp(2j * np.pi * frequency * day) for day in days) / len(days)) ** 2

    figure = canvas(figure, 4.5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    period, best = 1 / frequency, np.nan_to_num(power).argmax()
    top.semilogx(period, power, linewidth=0.7)
    label = f"False-alarm probability of {_FALSE_ALARM:.0%}"
    top.axhline(level, color="C3", linestyle="--", linewidth=0.8, label=label)
    top.plot(period[best], power[best], "v", color="C1", label=f"Highest: {period[best]:.4g} d")
    top.set(ylabel="Power", ylim=(0, 1.05))
    bottom.semilogx(period, window, color=GREY, linewidth=0.7)
    bottom.set(xlabel="Period, days", ylabel="Window function", ylim=(0, 1.05))
    legend_above(figure)
    return figure


def zero_points(found: Any, *, figure: Figure | None = None) -> Figure:
    """Plot the nightly zero points of each era, given the result of `nightly_zero_points`."""
    figure = canvas(figure, 3.5)
    axes = figure.subplots()
    for era, _, scatter in found.eras.iterrows():
        own = found.table[found.table["instrument"] == era]
        label = f"{literal(era)}: scatter {scatter:.2f} m/s"
        points(axes, own["bjd"] - 2_450_000, own["nzp"], own["nzp_err"], ecolor="0.8", label=label)
    axes.set(xlabel="BJD − 2450000", ylabel="Nightly zero point, m/s")
    axes.legend()
    return figure
