"""The scores of the lines' shape, and what they explain of the velocities."""

import numpy as np

from ...indicators.shape_correction import corrected
from ...indicators.shapes import Products, shape_scores
from ...support.columns import Columns
from ...support.findings import Finding
from .rows import Row


def correct_for_shapes(era: str, rows: list[Row]) -> tuple[Columns, Finding]:
    """Fill in `rv_corrected` in one era's rows. Returns its part of shapes.csv, sorted by time."""
    rows = sorted(rows, key=lambda row: row.values["bjd"])
    names = "bjd", "instrument", "night", "rv", "rv_err"
    rvs = {name: np.array([row.values[name] for row in rows]) for name in names}
    gram, pull = map(np.array, zip(*(row.shapes for row in rows), strict=True))
    pull[np.isnan(rvs["rv"])] = np.nan
    scores = shape_scores(Products(gram, pull))
    columns, finding = corrected(era, rvs, scores)
    for position, row in enumerate(rows):
        row.values.update({name: values[position] for name, values in columns.items()})
    return {name: rvs[name] for name in names[:2]} | scores, finding
