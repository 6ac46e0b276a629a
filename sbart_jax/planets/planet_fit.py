"""What `fit` returns, and the files that it writes."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..inference.draws_for_arviz import tree_to_arviz
from ..support.columns import write_csv
from ..support.findings import Severity, whole_text
from ..support.output_folder import OutputFolder
from ..support.version import __version__
from .paper_table import latex_table, text_rows, with_error
from .record import FitRecord, headline

FORMAT_VERSION = 1
# The names differ from a result's, so that a fit can share the result's folder.
_RECORD = "planets.json"
_TABLES = ("eras", "residuals", "aliases", "periodograms", "limits", "survival")
_FILES = (
    *(f"planets.{suffix}" for suffix in ("csv", "tex", "nc", "html")),
    *(f"planets_{name}.csv" for name in _TABLES),
)


class PlanetFit(FitRecord):
    """The signals in one star's RVs, and their orbits. `fit` makes one.

    Attributes:
        star: The star's name, or that of the first input.
        settings: The options of the fit.
        planets: One row for each signal, in order of period: the content of planets.csv.
        eras: Each era's `offset` and `jitter`, and the `rms` of its residuals.
        residuals: Each visit's RV, and its residual from the MAP fit.
        aliases: Each signal's aliases, with their ln L relative to the signal's.
        periodograms: The power of each signal, the residuals, the window and each indicator.
        limits: The semi-amplitudes at which 50% and 90% of injected planets are detected.
        survival: The share of an injected planet that is left in `rv_corrected`.
        samples: The draws and pointwise log-likelihoods, as an `xarray.DataTree`.
    """

    @property
    def notices(self) -> list[str]:
        """The warnings and notes about this fit, as sentences."""
        return [whole_text(finding) for finding in self.findings]

    def to_arviz(self) -> Any:
        """Return the draws in the form that ArviZ's functions take, such as `arviz.loo`."""
        return tree_to_arviz(self.samples)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write planets.csv, the other tables, the draws, a LaTeX table and the report."""
        from .report import render  # It imports matplotlib.

        output = check_destination(folder, overwrite)
        record = {
            "format_version": FORMAT_VERSION,
            "star": self.star,
            "version": __version__,
            "settings": asdict(self.settings),
            **self.planets.meta,
            "findings": [
                {"kind": each.kind, "severity": each.severity, "text": whole_text(each)}
                for each in self.findings
            ],
        }
        samples = self.samples.copy()
        samples.attrs["sbart_jax_fit_format"] = FORMAT_VERSION
        texts = {"tex": latex_table(self.star, self.planets, self.eras), "html": render(self)}
        with output.replace(record, overwrite=overwrite) as staging:
            write_csv(self.planets.columns, staging / "planets.csv")
            for name in _TABLES:
                if len(table := getattr(self, name)):
                    write_csv(table.columns, staging / f"planets_{name}.csv")
            # The file is made in memory, because HDF5 does not fail cleanly on a full disk.
            (staging / "planets.nc").write_bytes(samples.to_netcdf(engine="h5netcdf"))
            for suffix, text in texts.items():
                (staging / f"planets.{suffix}").write_text(text, "utf-8", "backslashreplace")

    def __repr__(self) -> str:
        lines = [headline(self)]
        if len(self.planets):
            labels, *signals = zip(*text_rows(self.planets), strict=True)
            for number, values in enumerate(signals, 1):
                lines.append(f"Signal {number}")
                lines += [f"  {a:<18} {b}" for a, b in zip(labels, values, strict=True)]
        for era in self.eras:
            lines.append(
                f"Era {era['instrument']}: offset {with_error(era, 'offset')} m/s, jitter "
                f"{with_error(era, 'jitter')} m/s"
            )
        for k in range(self.settings.trend):
            term = {name: self.planets.meta[name][k] for name in ("trend", "trend_err")}
            unit = ("d", "d²", "d³")[k]
            epoch = self.planets.meta["epoch"]
            lines.append(f"Trend at BJD {epoch:.3f}: {with_error(term, 'trend')} m/s/{unit}")
        for severity in (Severity.WARNING, Severity.NOTE):
            own = [finding for finding in self.findings if finding.severity == severity]
            lines += [whole_text(finding) for finding in own]
        return "\n".join(lines)


def check_destination(folder: str | os.PathLike[str], overwrite: bool) -> OutputFolder:
    """Return the output folder, or raise now the error that saving would raise."""
    output = OutputFolder(Path(folder).expanduser(), _RECORD)
    output.check(_FILES, overwrite=overwrite)
    return output
