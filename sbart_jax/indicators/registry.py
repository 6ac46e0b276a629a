"""The list of activity indicators. Each gives rvs.csv a column, and another for its error."""

from collections.abc import Callable
from typing import NamedTuple

from .line_indices import LINES
from .order_indicators import chromatic_index, differential_line_width


class Indicator(NamedTuple):
    """An indicator with its label for plots, and the function that gives its value and error."""

    label: str
    measure: Callable[..., tuple[float, float]]


class LineIndex(NamedTuple):
    """A line index with its label for plots, and the wavelengths of its lines in Å in air."""

    label: str
    wavelengths: tuple[float, ...]


# These take an exposure's `OrderValues`.
ORDER_INDICATORS = {
    "crx": Indicator("Chromatic index, m/s per neper", chromatic_index),
    "dlw": Indicator("Differential line width, 1000 m²/s²", differential_line_width),
}
# `line_indices` measures these together.
_LABELS = {
    "halpha": "Hα",
    "nad": "Na D",
    "cahk": "Ca II H&K",
    "cairt": "Ca II infrared triplet",
    "he10830": "He I 10830",
}
LINE_INDICES = {
    name: LineIndex(_LABELS[name], tuple(line.centre for line in lines))
    for name, lines in LINES.items()
}
INDICATORS = ORDER_INDICATORS | LINE_INDICES


def indicator_columns(indicators: dict[str, Indicator], *data: object) -> dict[str, float]:
    """Measure some indicators on one exposure's data, and return their values and errors."""
    columns = {}
    for name, indicator in indicators.items():
        columns[name], columns[f"{name}_err"] = indicator.measure(*data)
    return columns
