"""Velocity against the depth of the lines."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..support.columns import where
from ..support.errors import InputError
from ..tables.record import ResultRecord
from .style import GREY, canvas, literal, points


def line_depths(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Velocity against line depth in each exposure, and shallow less deep lines against time."""
    if "line_depths" not in result.tables:
        raise InputError("this result has no lines: run with --lines (lines=True)")
    rvs, groups = result.tables["rvs"], result.tables["line_depths"]
    eras = [
        e for e in result.templates if np.isfinite(groups["rv"][groups["instrument"] == e]).any()
    ]
    if not eras:
        raise InputError("no line has a velocity")
    figure, origin = canvas(figure, 3.4 * len(eras)), np.floor(rvs["bjd"][0])
    for (left, right), era in zip(figure.subplots(len(eras), 2, squeeze=False), eras, strict=True):
        own, by_depth = (where(table, table["instrument"] == era) for table in (rvs, groups))
        depth, rv, rv_err = (
            by_depth[n].reshape(len(own["rv"]), -1) for n in ("depth", "rv", "rv_err")
        )
        depth, rv, rv_err = (values[:, np.isfinite(depth[0])] for values in (depth, rv, rv_err))
        days = own["bjd"] - origin
        colours = ScalarMappable(Normalize(days[0], days[-1]), colormaps["viridis"])
        left.set_prop_cycle(color=colours.to_rgba(days))
        left.plot(depth[0], (rv.T - own["rv"]), marker=".", linewidth=0.7, alpha=0.8)
        typical = np.ma.median(np.ma.masked_invalid(rv_err), axis=0)
        left.fill_between(depth[0], -typical, typical, color=GREY, alpha=0.3, linewidth=0)
        left.set(xlabel="Line depth", ylabel="Lines' RV − RV, m/s", title=literal(era))
        figure.colorbar(colours, ax=left, label=f"BJD − {origin:.0f}")
        points(right, days, rv[:, 0] - rv[:, -1], np.hypot(rv_err[:, 0], rv_err[:, -1]))
        right.axhline(0, color=GREY, linewidth=0.8)
        right.set(xlabel=f"BJD − {origin:.0f}", ylabel="Shallowest − deepest lines, m/s")
    return figure
