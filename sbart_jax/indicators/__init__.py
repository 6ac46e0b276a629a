"""Activity indicators. Each entry gives a column of its name, and one for its error."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .chromatic import chromatic_index
from .line_indices import CA_HK, H_ALPHA, NA_D, line_index
from .line_width import differential_line_width


class Indicator(NamedTuple):
    """`label` is for plots and notices. `measure` gives a value and its error."""

    label: str
    measure: Callable[..., tuple[float, float]]


# These take an exposure's `OrderValues`.
OF_ORDERS = {
    "crx": Indicator("Chromatic index, m/s per neper", chromatic_index),
    "dlw": Indicator("Differential line width, 1000 m²/s²", differential_line_width),
}
# These take its `Pixels` and the star's velocity in m/s.
OF_PIXELS = {
    "halpha": Indicator("Hα", partial(line_index, H_ALPHA)),
    "nad": Indicator("Na D", partial(line_index, NA_D)),
    "cahk": Indicator("Ca II H&K", partial(line_index, CA_HK)),
}
INDICATORS = OF_ORDERS | OF_PIXELS


def indicator_columns(indicators: dict[str, Indicator], *data: object) -> dict[str, float]:
    columns = {}
    for name, indicator in indicators.items():
        columns[name], columns[f"{name}_err"] = indicator.measure(*data)
    return columns
