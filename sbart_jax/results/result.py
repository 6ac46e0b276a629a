"""The result of a run."""

import html
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..inference.draws_for_arviz import tree_to_arviz
from ..spectra.exposure import Exposure
from ..support.columns import as_table
from ..support.errors import InputError
from ..tables.exports import ExportRequest, bin_nightly
from ..tables.findings import finding_columns
from ..tables.record import ResultRecord, findings_of, summary, verdict
from ..tables.storage import read_result
from . import tellurics
from .saving import export_result, save_report, save_result

if TYPE_CHECKING:
    from astropy.table import Table

    from .series import Series


class Result(ResultRecord):
    """The RVs of one star, with their templates and findings. `run` and `load` return one.

    Attributes:
        templates: The template of each era, by the era's name.
        record: The settings, versions and inputs of the run.
        samples: The draws of NUTS or VI as an `xarray.DataTree` in ArviZ's layout, or None.
            `to_arviz` converts them for the installed version of ArviZ.
    """

    @property
    def star(self) -> str:
        """The star's name in the headers."""
        return self.record["star"]

    @property
    def notices(self) -> list[str]:
        """The full text of every warning and note."""
        return self.record["notices"]

    @property
    def verdict(self) -> list[str]:
        """A line that says whether the RVs can be trusted, then each warning with its remedy."""
        return verdict(self)

    @cached_property
    def findings(self) -> "Table":
        """One row for each exposure of each finding: the content of findings.csv."""
        return as_table(finding_columns(findings_of(self)), star=self.star)

    @cached_property
    def table(self) -> "Table":
        """One row for each exposure, in order of time: the content of rvs.csv, with units."""
        return as_table(self.tables["rvs"], self.record.get("units"), star=self.star)

    @cached_property
    def orders(self) -> "Table":
        """One row for each order of each exposure."""
        return as_table(self.tables["orders"], star=self.star)

    @cached_property
    def shapes(self) -> "Table":
        """The line-shape scores, in the rows of `table`: the content of shapes.csv."""
        if "shapes" not in self.tables:
            raise InputError("This result is older than the line-shape scores. Run it again.")
        return as_table(self.tables["shapes"], star=self.star)

    @cached_property
    def rejected(self) -> "Table":
        """The `file` and `reason` of every spectrum that was left out."""
        return as_table(self.tables["rejected"], star=self.star)

    @cached_property
    def lines(self) -> "Table":
        """One row for each spectral line in each exposure: lines.csv, read into memory.

        Raises:
            InputError: If the run was made without `lines=True`.
        """
        if self.line_table is None:
            raise InputError("This result has no line RVs. Run again with --lines (lines=True).")
        return as_table(self.line_table.columns(), star=self.star)

    def to_arviz(self) -> Any:
        """Return the posterior draws as an object that the installed version of ArviZ accepts.

        Raises:
            InputError: If the run was made without `method="nuts"` or `method="vi"`.
        """
        if self.samples is None:
            raise InputError("This result has no draws. Run again with --method nuts or vi.")
        return tree_to_arviz(self.samples)

    def nightly(self) -> "Table":
        """Return the weighted mean RV of each night and era."""
        return as_table(bin_nightly(self.tables["rvs"]), star=self.star)

    def as_gaussian(self) -> "Series":
        """Return the RVs as a `Series` with Gaussian likelihoods. No spectrum is read."""
        return self._gaussian_series

    @cached_property
    def _gaussian_series(self) -> "Series":
        from .series import gaussian_series  # It imports JAX.

        return gaussian_series(self.tables)

    def transmittance(self, row: int, wavelength: ArrayLike | None = None) -> np.ndarray:
        """Return the telluric transmission in one exposure, convolved with the LSF.

        Args:
            row: The exposure's row of `table`, counted from 0.
            wavelength: Å in vacuum, of any shape, with the barycentric correction applied as in
                `Exposure.wavelength`. By default the exposure's own (orders, pixels), for which
                its spectrum is read again. Outside 380 to 1800 nm the answer is 1.

        Raises:
            InputError: If no atmosphere was fitted, or the spectrum is needed and not found.
        """
        return tellurics.transmittance(self, row, wavelength)

    def corrected(
        self, row: int, source: str | os.PathLike[str] | Exposure | None = None
    ) -> Exposure:
        """Return one telluric-corrected exposure, whose errors include those of the model.

        The flux is NaN where the transmittance is below 0.6. It keeps the blaze if it had it.

        Args:
            row: The exposure's row of `table`, counted from 0.
            source: The exposure's file or folder if it has moved, or the `Exposure` itself if a
                loaded result was made from arrays.

        Raises:
            InputError: If no atmosphere was fitted, or the spectrum is not found.
        """
        return tellurics.corrected(self, row, source)

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, report: bool = False
    ) -> None:
        """Write the whole result in one atomic step, with the exports that its settings name.

        Args:
            folder: Where to write it. Files in it that sbart-jax did not write are never touched.
            overwrite: Whether an earlier result in the folder may be replaced.
            report: Whether to write report.html too.
        """
        save_result(self, Path(folder), overwrite=overwrite, report=report)

    def export(
        self,
        folder: str | os.PathLike[str],
        *formats: str,
        nightly: bool = False,
        corrected: bool = False,
        drop_flagged: bool = False,
        source: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> list[Path]:
        """Write tables or spectra for other programs, and return their paths.

        Tables for fitting programs give the time as BJD in TDB wherever that is known.

        Args:
            folder: Where to write them.
            *formats: Any of `csv`, `ecsv`, `fits`, `rdb`, `radvel`, `juliet`, `exostriker` and
                `spectra`.
            nightly: Whether to write one row for each night.
            corrected: Whether fitting programs get `rv_corrected` in place of `rv`.
            drop_flagged: Whether to leave out the exposures that the verdict counts as flagged.
            source: For `spectra`, the folder or table of the spectra, if they have moved.
            overwrite: Whether existing files of the same names may be replaced.
        """
        request = ExportRequest(formats, nightly, corrected, drop_flagged)
        return export_result(self, Path(folder), request, overwrite=overwrite, source=source)

    def write_report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page about the result."""
        save_report(self, Path(path), overwrite=overwrite)

    def __repr__(self) -> str:
        return "\n".join(summary(self))

    def _repr_html_(self) -> str:
        shown = self.table["bjd", "rv", "rv_err", "instrument", "snr", "flags"]
        shown["bjd"].format, shown["rv"].format, shown["rv_err"].format = ".5f", ".2f", ".2f"
        notices = "".join(f"<li>{html.escape(notice)}</li>" for notice in self.notices)
        table = "\n".join(shown.pformat(html=True, max_lines=20, max_width=-1))
        return f"<pre>{html.escape(repr(self))}</pre><ul>{notices}</ul>{table}"


def load(folder: str | os.PathLike[str]) -> Result:
    """Restore a result from the folder that `run` or `Result.save` wrote."""
    return Result(**vars(read_result(Path(folder))))
