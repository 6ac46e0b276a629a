"""A result as plain data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.columns import Columns
from ..template.template import Template


@dataclass(eq=False, repr=False)
class ResultRecord:
    """The attributes that `Result` documents, and `tables`: each CSV file's columns by its name."""

    tables: dict[str, Columns]
    templates: dict[str, Template]
    record: dict[str, Any]
    samples: Any


def summary(result: ResultRecord) -> list[str]:
    rvs = result.tables["rvs"]
    found = np.isfinite(rvs["rv"])
    lines = [
        f"{result.record['star']}: {found.sum()} velocities by "
        f"{result.record['settings']['method']}, "
        f"{len(result.tables['rejected']['file'])} files left out"
    ]
    for era, template in result.templates.items():
        own = found & (rvs["instrument"] == era)
        line = f"  {era}: {own.sum()} velocities, {template.kind} template of "
        line += f"{template.n_exposures} exposures"
        if own.sum() > 1:
            scatter, error = rvs["rv"][own].std(ddof=1), np.median(rvs["rv_err"][own])
            line += f", {rvs['n_orders'][own].max()} orders; scatter {scatter:.2f} m/s, "
            line += f"median error {error:.2f} m/s"
        lines.append(line)
    return lines
