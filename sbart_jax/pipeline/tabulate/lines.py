"""Turn the line-by-line RVs, which are kept on disk, into lines.csv and line_depths.csv."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...support.columns import Columns, joined, rounded, where
from ...tables.lines import HEADER, LineTable, exposure_text, line_labels
from ..measurement import Lines

_DEPTH_GROUPS = 5


class LineRow(NamedTuple):
    """The line-by-line RVs of one exposure.

    Attributes:
        rv: The exposure's RV in m/s.
        share: The exposure's fraction of the template's weight.
        used: (orders,), whether each order counts in the exposure's RV.
    """

    bjd: float
    era: str
    rv: float
    share: float
    used: np.ndarray
    lines: Lines

    def velocities(self) -> tuple[np.ndarray, np.ndarray]:
        """Read each line's RV and error in m/s. Both are NaN for a line that does not count."""
        departure, error = self.lines.read().astype(float)
        # The leave-one-out template magnifies a difference from the mean by 1 / (1 - share).
        rv = self.rv + (1 - self.share) * departure
        counts = np.isfinite(rv + error) & self.used[self.lines.columns["order"]]
        return np.where(counts, rv, np.nan), np.where(counts, error, np.nan)


def line_tables(rows: list[LineRow]) -> tuple[LineTable, Columns]:
    """Return lines.csv and line_depths.csv, given the exposures in order of time.

    A line that no exposure measures is left out.
    """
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
    """Group the lines by depth, with equal weights. Return each line's group, and mean depths."""
    order, group = np.argsort(depth), np.zeros(len(depth), int)
    middle = np.cumsum(information[order]) - information[order] / 2
    group[order] = np.minimum(_DEPTH_GROUPS * middle / (information.sum() or 1), _DEPTH_GROUPS - 1)
    return group, _means(depth, information, group)[0]


def _means(values: np.ndarray, weight: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the weighted mean of each group, and its error."""
    total = np.bincount(group, weight, _DEPTH_GROUPS)
    total = np.where(total > 0, total, np.nan)
    return np.bincount(group, weight * np.nan_to_num(values), _DEPTH_GROUPS) / total, total**-0.5


def _by_depth(row: LineRow, group: np.ndarray, depth: np.ndarray) -> Columns:
    """Return one exposure's rows of line_depths.csv."""
    rv, rv_err = row.velocities()
    mean, error = _means(rv, np.nan_to_num(rv_err**-2), group)
    return {
        "bjd": np.full(_DEPTH_GROUPS, row.bjd),
        "instrument": np.full(_DEPTH_GROUPS, row.era),
        "depth": depth,
        "rv": mean,
        "rv_err": error,
    }
