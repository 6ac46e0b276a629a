"""Activity indicators. Each entry gives a column of its name, and one for its error."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .chromatic import chromatic_index
from .line_indices import CA_HK, CA_TRIPLET, H_ALPHA, HE_10830, NA_D, Line, line_index
from .line_width import differential_line_width


class Indicator(NamedTuple):
    """`label` is for plots and notices. `measure` gives a value and its error, from
    the lines at `wavelengths` (Å in air) if it needs any."""

    label: str
    measure: Callable[..., tuple[float, float]]
    wavelengths: tuple[float, ...] = ()


def _of_lines(label: str, lines: list[Line]) -> Indicator:
    return Indicator(label, partial(line_index, lines), tuple(line.centre for line in lines))


# These take an exposure's `OrderValues`.
OF_ORDERS = {
    "crx": Indicator("Chromatic index, m/s per neper", chromatic_index),
    "dlw": Indicator("Differential line width, 1000 m²/s²", differential_line_width),
}
# These take its `Pixels` and the star's velocity in m/s.
OF_PIXELS = {
    "halpha": _of_lines("Hα", H_ALPHA),
    "nad": _of_lines("Na D", NA_D),
    "cahk": _of_lines("Ca II H&K", CA_HK),
    "cairt": _of_lines("Ca II infrared triplet", CA_TRIPLET),
    "he10830": _of_lines("He I 10830", HE_10830),
}
INDICATORS = OF_ORDERS | OF_PIXELS


def indicator_columns(indicators: dict[str, Indicator], *data: object) -> dict[str, float]:
    columns = {}
    for name, indicator in indicators.items():
        columns[name], columns[f"{name}_err"] = indicator.measure(*data)
    return columns
