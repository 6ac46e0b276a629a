"""What the stars of a night have in common."""

from typing import Any

from matplotlib.figure import Figure

from .style import canvas, literal, points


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
