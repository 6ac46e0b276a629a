"""The line-shape scores of an era, and the RVs corrected for them."""

import numpy as np

from ...indicators.shape_correction import corrected
from ...indicators.shapes import Products, shape_scores
from ...support.columns import Columns
from ...support.findings import Finding
from .rows import Row


def correct_for_shapes(era: str, rows: list[Row]) -> tuple[Columns, Finding]:
    """Fill in `rv_corrected` in one era's rows. Return its part of shapes.csv, and a note."""
    rows = sorted(rows, key=lambda row: row.values["bjd"])
    names = "bjd", "instrument", "night", "rv", "rv_err"
    rvs = {name: np.array([row.values[name] for row in rows]) for name in names}
    gram = np.array([row.shapes.gram for row in rows])
    projection = np.array([row.shapes.projection for row in rows])
    projection[np.isnan(rvs["rv"])] = np.nan
    scores = shape_scores(Products(gram, projection))
    columns, finding = corrected(era, rvs, scores)
    for position, row in enumerate(rows):
        row.values.update({name: values[position] for name, values in columns.items()})
    return {name: rvs[name] for name in names[:2]} | scores, finding
