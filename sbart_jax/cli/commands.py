"""One function for each command. Each imports only what it needs, which keeps `--help` quick."""

from collections import Counter
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

from ..support.wording import listing, plural


def run(out: str, **arguments: Any) -> int:
    """Measure one star, and print the verdict."""
    import numpy as np

    from ..pipeline.run import run

    result = run(out=out, progress=True, **arguments)
    written = [Path(out) / "rvs.csv"]
    if result.line_table:
        written.append(Path(out) / "lines.csv")
    if arguments.get("report"):
        written.append(Path(out) / "report.html")
    print(repr(result))
    if "warning" in result.tables.get("findings", {}).get("severity", ()):
        print(f"The causes and the affected files are listed in {Path(out) / 'findings.csv'}")
    print(f"Wrote {listing(written)}")
    return 0 if np.isfinite(result.tables["rvs"]["rv"]).any() else 1


def export(
    folder: str,
    out: str | None = None,
    *,
    formats: Sequence[str] = (),
    overwrite: bool = False,
    source: str | None = None,
    **options: bool,
) -> int:
    """Export a stored result. The `options` are those of `ExportRequest`."""
    from ..results.result import load
    from ..results.saving import export_result
    from ..tables.exports import ExportRequest
    from ..tables.findings import flagged_rows
    from ..tables.record import findings_of

    result, request = load(folder), ExportRequest(tuple(formats or ["csv"]), **options)
    destination = Path(out or folder)
    if out is None:
        overwrite = False  # The result's own exports are refreshed, and no other file is replaced.
    paths = export_result(
        result, destination, request, overwrite=overwrite, refresh=True, source=source
    )
    rvs, flagged = result.tables["rvs"], set()
    if request.drop_flagged:
        flagged = flagged_rows(findings_of(result), rvs)
        print(f"Left out {plural(len(flagged), 'flagged exposure')} of {len(rvs['bjd'])}.")
    written = [str(path) for path in paths if path.parent == destination]
    if spectra := len(paths) - len(written):
        written.append(f"{plural(spectra, 'file')} in {destination / 'spectra'}")
    print(f"Wrote {listing(written) or 'no file, because no exposure with an RV remains'}")
    lacks_spectra = 0 < spectra < len(result.templates) + len(rvs["bjd"]) - len(flagged)
    return 1 if lacks_spectra or not paths else 0


def survey(out: str, **arguments: Any) -> int:
    """Measure every star of an archive."""
    from ..surveys.survey import survey

    statuses = Counter(survey(out=out, progress=True, **arguments)["status"])
    counts = ", ".join(f"{number} {status}" for status, number in statuses.items())
    print(f"{plural(statuses.total(), 'star')}: {counts}\nWrote {Path(out) / 'survey.csv'}")
    return 1 if statuses["failed"] else 0


def simulate(out: str, overwrite: bool = False, **options: Any) -> int:
    """Write simulated spectra."""
    from ..simulate.simulation import Simulation

    simulation = Simulation(**options)
    simulation.write(out, overwrite=overwrite)
    print(f"Wrote {simulation.epochs} {simulation.instrument} spectra and truth.csv to {out}")
    return 0


def report(folder: str, out: str | None = None, overwrite: bool = False) -> int:
    """Write the report of a stored result."""
    from ..results.result import load
    from ..results.saving import add_report
    from ..tables.storage import REPORT, result_folder

    result, path = load(folder), Path(out or Path(folder) / REPORT)
    if out is None:
        add_report(result, result_folder(Path(folder)))
    else:
        result.write_report(path, overwrite=overwrite)
    print(f"Wrote {path}")
    return 0


def fit(paths: list[str], out: str, **arguments: Any) -> int:
    """Search for planets, and fit their orbits."""
    from ..planets.fit import fit

    print(repr(fit(paths, out=out, **arguments)))
    print(f"Wrote {Path(out) / 'planets.csv'} and {Path(out) / 'planets.html'}")
    return 0


def nzp(out: str, corrected: bool = False, overwrite: bool = False, **arguments: Any) -> int:
    """Find nightly zero points."""
    from ..analysis import nightly_zero_points

    found = nightly_zero_points(**arguments)
    found.save(out, corrected=corrected, overwrite=overwrite)
    for era, nights, scatter in found.eras.iterrows():
        print(f"{era}: {plural(nights, 'night')}, weighted scatter {scatter:.2f} m/s")
    print(f"Wrote {Path(out) / 'nzp.csv'}")
    return 0


def demo(out: str | None = None, overwrite: bool = False) -> int:
    """Simulate a star with a planet, and recover the planet."""
    import numpy as np

    from ..pipeline.run import run
    from ..planets.fit import fit
    from ..simulate.simulation import Simulation

    names = (Path(f"sbart-jax-demo-{k}" if k > 1 else "sbart-jax-demo") for k in count(1))
    folder = Path(out) if out else next(name for name in names if overwrite or not name.exists())
    simulation = Simulation(star="Demo", epochs=20, snr=150, amplitude=3.0, period=41.0)
    print(f"Simulating {simulation.epochs} HARPS spectra of a star with a planet...")
    simulation.write(folder / "spectra", overwrite=overwrite)
    # A simulated star has no place on the sky to compute BERV from.
    result = run(
        folder / "spectra",
        berv="header",
        out=folder,
        overwrite=overwrite,
        report=True,
        progress=True,
    )
    bjd, rv, rv_err = (np.array(result.table[name]) for name in ("bjd", "rv", "rv_err"))
    injected = np.array(simulation.truth()["rv"]) - simulation.systemic_rv
    offset = np.average(rv - injected, weights=rv_err**-2)
    print(f"{result!r}\n\n{'BJD':>14} {'injected':>9} {'recovered, m/s':>15}")
    for row in zip(bjd, injected, rv - offset, rv_err, strict=True):
        print("{:14.4f} {:9.2f} {:8.2f} ± {:.2f}".format(*row))
    print("\nSearching these RVs for planets...")
    found = fit(result, out=folder, overwrite=overwrite)
    print(f"{found!r}\n")
    for planet in found.planets:
        print(
            f"Period: injected {simulation.period:.2f} d, recovered {planet['period']:.2f} ± "
            f"{planet['period_err']:.2f} d\nSemi-amplitude: injected {simulation.amplitude:.2f} "
            f"m/s, recovered {planet['amplitude']:.2f} ± {planet['amplitude_err']:.2f} m/s"
        )
    print(f"Wrote rvs.csv, report.html, planets.csv and planets.html to {folder}")
    return 0
