"""The result of a run."""

import html
import logging
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .columns import Columns, as_table

if TYPE_CHECKING:
    from astropy.table import Table

    from ..template.template import Template

log = logging.getLogger("sbart_jax")


class Result:
    """The velocities of one star, and all that led to them. Made by `run` and `load`.

    Attributes:
        templates: The template of each era, by the era's name.
        record: The settings, versions and inputs of the run.
        samples: The draws of NUTS or VI as an `xarray.DataTree` in ArviZ's layout, or None.
    """

    def __init__(
        self,
        tables: dict[str, Columns],
        templates: dict[str, "Template"],
        record: dict[str, Any],
        samples: Any,
    ) -> None:
        self._tables, self.templates, self.record, self.samples = tables, templates, record, samples

    @property
    def star(self) -> str:
        """The star's name in the headers."""
        return self.record["star"]

    @property
    def notices(self) -> list[str]:
        """Everything that users should know about this result, in plain words."""
        return self.record["notices"]

    @cached_property
    def table(self) -> "Table":
        """One row an exposure, in order of time: the content of rvs.csv, with units."""
        return as_table(self._tables["rvs"], star=self.star)

    @cached_property
    def orders(self) -> "Table":
        """One row for each order of each exposure."""
        return as_table(self._tables["orders"], star=self.star)

    @cached_property
    def rejected(self) -> "Table":
        """The `file` and `reason` of every spectrum that was left out."""
        return as_table(self._tables["rejected"], star=self.star)

    def nightly(self) -> "Table":
        """The weighted mean velocity of each night and era."""
        from .exports import bin_nightly

        return as_table(bin_nightly(self._tables["rvs"]), star=self.star)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole result, with the tables that the `export` setting named."""
        from .storage import save_result

        save_result(self, Path(folder), overwrite)

    def export(
        self,
        folder: str | os.PathLike[str],
        *formats: str,
        nightly: bool = False,
        overwrite: bool = False,
    ) -> list[Path]:
        """Write tables for other programs, and return their paths.

        Args:
            folder: Where to write them.
            *formats: Any of `ecsv`, `fits`, `rdb`, `radvel`, `juliet` and `exostriker`.
            nightly: Whether to write one row a night.
            overwrite: Whether existing files may be replaced.
        """
        from ..atomic import replacing_files
        from .exports import write_exports

        with replacing_files(Path(folder), overwrite=overwrite) as staging:
            write_exports(self._tables["rvs"], self.star, formats, staging, nightly=nightly)
            return sorted(Path(folder) / path.name for path in staging.iterdir())

    def write_report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page about the result."""
        from ..atomic import replacing
        from .report import render

        with replacing(path, overwrite=overwrite) as temporary:
            temporary.write_text(render(self), encoding="utf-8", errors="backslashreplace")

    def _summary(self) -> list[str]:
        rvs = self._tables["rvs"]
        found = np.isfinite(rvs["rv"])
        lines = [
            f"{self.star}: {found.sum()} velocities by {self.record['settings']['method']}, "
            f"{len(self._tables['rejected']['file'])} files left out"
        ]
        for era, template in self.templates.items():
            own = found & (rvs["instrument"] == era)
            line = f"  {era}: {own.sum()} velocities, {template.kind} template of "
            line += f"{template.n_exposures} exposures"
            if own.sum() > 1:
                scatter, error = rvs["rv"][own].std(ddof=1), np.median(rvs["rv_err"][own])
                line += f", {rvs['n_orders'][own].max()} orders; scatter {scatter:.2f} m/s, "
                line += f"median error {error:.2f} m/s"
            lines.append(line)
        return lines

    def _log_notices(self) -> None:
        for notice in self.notices:
            log.warning(notice)

    def __repr__(self) -> str:
        return "\n".join(self._summary())

    def _repr_html_(self) -> str:
        shown = self.table["bjd", "rv", "rv_err", "instrument", "snr", "flags"]
        shown["bjd"].format, shown["rv"].format, shown["rv_err"].format = ".5f", ".2f", ".2f"
        notices = "".join(f"<li>{html.escape(notice)}</li>" for notice in self.notices)
        table = "\n".join(shown.pformat(html=True, max_lines=20, max_width=-1))
        return f"<pre>{html.escape(repr(self))}</pre><ul>{notices}</ul>{table}"
