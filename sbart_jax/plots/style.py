"""The figure size, markers and colours that all plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

GREY = "0.6"
_FLAGGED: dict[str, Any] = {"marker": "o", "linestyle": "", "color": "red", "fillstyle": "none"}
_FLAGGED_LABEL = "Has a warning"
_CROWDED = 100  # points, from which the markers are smaller


def canvas(figure: Figure | None, height: float) -> Figure:
    """Return `figure`, or a new pyplot figure, 10 inches wide and `height` inches high."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(10, height)
    figure.set_layout_engine("constrained")
    return figure


def literal(name: str) -> str:
    """Escape a name from the input, so that matplotlib does not read it as mathematics."""
    return name.replace("$", r"\$")


def points(
    axes: Axes, x: Any, y: Any, error: Any, flagged: np.ndarray | None = None, **style: Any
) -> None:
    """Plot points with error bars, and draw a red ring around each that is `flagged`."""
    size, width = (4, 0.8) if len(x) < _CROWDED else (2, 0.3)
    axes.errorbar(x, y, error, fmt="o", markersize=size, elinewidth=width, **style)
    if flagged is not None and flagged.any():
        ring: dict[str, Any] = {
            "markersize": 2.5 * size,
            "markeredgewidth": 1.5 * width,
            "zorder": 3,
        }
        axes.plot(x[flagged], y[flagged], gid=_FLAGGED_LABEL, **ring, **_FLAGGED)


def legend_above(figure: Figure) -> None:
    """Put one legend above a figure, with every label in it and the meaning of any red rings."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if any(line.get_gid() == _FLAGGED_LABEL for axes in figure.axes for line in axes.lines):
        entries[_FLAGGED_LABEL] = Line2D([], [], markersize=10, **_FLAGGED)
    if entries:
        columns = min(len(entries), 5)
        figure.legend(
            entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False
        )


def has_range(values: np.ndarray, least: float = 0.0) -> bool:
    """Return whether the finite values differ by more than `least`, and by more than rounding."""
    known = values[np.isfinite(values)]
    return len(known) > 1 and bool(np.ptp(known) > max(least, 1e-6 * np.abs(known).max()))
