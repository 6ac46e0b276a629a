"""What all plots share."""

from typing import Any

from matplotlib.figure import Figure

GREY = "0.6"


def canvas(figure: Figure | None, height: float) -> Figure:
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(10, height)
    figure.set_layout_engine("constrained")
    return figure


def literal(name: str) -> str:
    """Users' names are never read as mathematics."""
    return name.replace("$", r"\$")


def points(axes: Any, x: Any, y: Any, error: Any, **style: Any) -> None:
    size, width = (4, 0.8) if len(x) < 100 else (2, 0.3)
    axes.errorbar(x, y, error, fmt="o", markersize=size, elinewidth=width, **style)
