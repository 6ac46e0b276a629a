"""From the lines' velocities, which wait on disk, to lines.csv and its summary by depth."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...support.columns import Columns, joined, rounded, where
from ...tables.lines import HEADER, LineTable, exposure_text, line_labels
from ..measure import Lines

_DEPTH_GROUPS = 5


class LineRow(NamedTuple):
    """An exposure's lines, with its velocity (m/s) and its share of the template.

    Attributes:
        used: (orders,), those in its velocity.
    """

    bjd: float
    era: str
    rv: float
    share: float
    used: np.ndarray
    lines: Lines

    def velocities(self) -> tuple[np.ndarray, np.ndarray]:
        departure, error = self.lines.read().astype(float)
        # Against the others alone, a departure from the series' mean is larger by 1 / (1 - share).
        rv = self.rv + (1 - self.share) * departure
        counts = np.isfinite(rv + error) & self.used[self.lines.columns["order"]]
        return np.where(counts, rv, np.nan), np.where(counts, error, np.nan)


def line_tables(rows: list[LineRow]) -> tuple[LineTable, Columns]:
    """Both tables, for rows in order of time. A line that no exposure measures is left out."""
    lists = {row.era: row.lines.columns for row in rows}
    information = {era: np.zeros(len(lines["order"])) for era, lines in lists.items()}
    for row in rows:
        information[row.era] += np.nan_to_num(row.velocities()[1] ** -2)

    def pieces() -> Iterator[bytes]:
        labels = {
            era: line_labels(
                era, where(lines | {"line": np.arange(len(lines["order"]))}, information[era] > 0)
            )
            for era, lines in lists.items()
        }
        yield HEADER
        for row in rows:
            rv, rv_err = (values[information[row.era] > 0] for values in row.velocities())
            yield exposure_text(row.bjd, labels[row.era], rv, rv_err)

    groups = {era: _groups(lines["depth"], information[era]) for era, lines in lists.items()}
    return LineTable(pieces), rounded(joined([_by_depth(row, *groups[row.era]) for row in rows]))


def _groups(depth: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each line's group of depth, which have about equal weights, and each group's mean depth."""
    order, group = np.argsort(depth), np.zeros(len(depth), int)
    middle = np.cumsum(information[order]) - information[order] / 2
    group[order] = np.minimum(_DEPTH_GROUPS * middle / (information.sum() or 1), _DEPTH_GROUPS - 1)
    return group, _means(depth, information, group)[0]


def _means(values: np.ndarray, weight: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, ...]:
    total = np.bincount(group, weight, _DEPTH_GROUPS)
    total = np.where(total > 0, total, np.nan)
    return np.bincount(group, weight * np.nan_to_num(values), _DEPTH_GROUPS) / total, total**-0.5


def _by_depth(row: LineRow, group: np.ndarray, depth: np.ndarray) -> Columns:
    rv, rv_err = row.velocities()
    mean, error = _means(rv, np.nan_to_num(rv_err**-2), group)
    return {
        "bjd": np.full(_DEPTH_GROUPS, row.bjd),
        "instrument": np.full(_DEPTH_GROUPS, row.era),
        "depth": depth,
        "rv": mean,
        "rv_err": error,
    }
