"""The HTML report of a result: its verdict, findings, plots and tables on one page."""

from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .. import plots
from ..plots.activity import is_corrected, varying_columns
from ..plots.series import eras_of, is_flagged
from ..support.errors import InputError
from ..support.findings import LEFT_OUT, Finding, Severity, label, paragraph
from ..support.wording import inflect, listing, plural
from ..tables.record import ResultRecord, findings_of, overview, verdict
from .methods import methods_section
from .page import cell, details, image, page

_MOST_ROWS_SHOWN = 10  # A longer table starts folded.
_EXPOSURE_FORMATS = {
    "bjd": ".5f",
    "rv": ".2f",
    "rv_err": ".2f",
    "rv_2": ".2f",
    "rv_2_err": ".2f",
    "rv_err_orders": ".2f",
    "instrument": "",
    "snr": ".0f",
    "reduced_chi2": ".2f",
    "n_orders": "",
    "flags": "",
    "file": "",
}


class _Section(NamedTuple):
    """A plot of the report.

    Attributes:
        caption: Yields the sentences that are true of a result.
        table: The table that the plot needs, if a result can lack it.
    """

    title: str
    plot: Callable[..., Figure]
    caption: Callable[[ResultRecord], Iterator[str]]
    table: str = "rvs"


def render(result: ResultRecord) -> str:
    """Return the report as a self-contained HTML page."""
    star, rejected = result.record["star"], result.tables["rejected"]
    parts = [f"<h1>{escape(star or 'Radial velocities')}</h1>"]
    parts.append(f'<div class="verdict"><strong>{escape(verdict(result)[0])}</strong></div>')
    parts += [f"<p>{escape(line)}</p>" for line in overview(result)]
    parts += _findings(result)
    sections = [section for section in _SECTIONS if section.table in result.tables]
    if "binary" in result.record:
        sections = list(_BINARY_SECTIONS)
    if result.samples is not None:
        sections.append(_POSTERIOR)
    omitted = []
    for title, plot, caption, _ in sections:
        try:
            picture = image(plot, result, title)
        except InputError as error:
            omitted.append((title, str(error)))
        else:
            parts.append(f"<h2>{title}</h2><p>{escape(' '.join(caption(result)))}</p>{picture}")
    parts += [
        methods_section(result),
        "<h2>Details</h2>",
        _exposure_table(result),
        details("Files left out", rejected, zip(*rejected.values(), strict=True)),
        details("Plots that are not shown", ("plot", "reason"), omitted),
        details("Settings", ("setting", "value"), result.record["settings"].items()),
        details("Versions", ("program", "version"), result.record["versions"].items()),
    ]
    return page(f"{star}: radial velocities", parts)


def _findings(result: ResultRecord) -> Iterator[str]:
    """Yield the list of the warnings, and then that of the notes."""
    findings, rvs = findings_of(result), result.tables["rvs"]
    for severity in (Severity.WARNING, Severity.NOTE):
        items = [
            f"<li><strong>{escape(label(each))}:</strong> {escape(paragraph(each))}"
            f"{_affected_files(each, rvs['instrument'])}</li>"
            for each in findings
            if each.severity == severity
        ]
        if items:
            yield f'<h2>{severity.title()}s</h2><ul class="{severity}s">{"".join(items)}</ul>'


def _affected_files(finding: Finding, eras: np.ndarray) -> str:
    """Return a table of the exposures that a finding names, without their shared folder."""
    count = len(finding.exposures)
    files = [each.file for each in finding.exposures]
    if len({Path(file).parent for file in files}) == 1:
        files = [Path(file).name for file in files]
    columns = {
        "file": files,
        "BJD": [cell(each.bjd, ".5f") for each in finding.exposures],
        "details": [each.detail for each in finding.exposures],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    rows = zip(*columns.values(), strict=True)
    # The names of all of an era's files tell the reader nothing new, so they start folded.
    is_whole_era = count == np.sum(eras == finding.era) and "details" not in columns
    shown = count <= _MOST_ROWS_SHOWN and not is_whole_era
    noun = "file" if finding.kind == LEFT_OUT else "affected exposure"
    return details(plural(count, noun), columns, rows, shown)


def _exposure_table(result: ResultRecord) -> str:
    rvs = result.tables["rvs"]
    columns = {
        name: [cell(value, style) for value in rvs[name]]
        for name, style in _EXPOSURE_FORMATS.items()
        if name in rvs
    }
    return details("Exposures (RVs in m/s)", columns, zip(*columns.values(), strict=True))


def _velocities_caption(result: ResultRecord) -> Iterator[str]:
    rvs, eras = result.tables["rvs"], [own for _, own in eras_of(result)]
    has_rv = np.isfinite(rvs["rv"])
    if len(eras) > 1:
        yield "Each instrument era has its own zero point, and is shown relative to its own mean."
    drifts = np.count_nonzero(rvs["drift"][has_rv])
    if drifts == has_rv.sum():
        yield "The instrumental drift was subtracted from every RV."
    elif drifts:
        yield f"The instrumental drift was subtracted from {drifts} of the {has_rv.sum()} RVs."
    else:
        yield "No instrumental drift was subtracted by sbart-jax."
    if rate := result.record["secular_acceleration"]:
        yield f"A secular acceleration of {rate:.3g} m/s per year was subtracted."
    if any(np.isfinite(own["ccf_rv"]).any() for own in eras):
        yield "The RVs of the pipeline's cross-correlation function (CCF) are shifted to match."
    if missing := int(np.sum(~has_rv)):
        yield f"{plural(missing, 'exposure has', 'exposures have')} no RV to show."


def _periodogram_caption(result: ResultRecord) -> Iterator[str]:
    yield "A peak that the window function also has may come from the observing dates alone."
    if flagged := int(np.sum(is_flagged(result) & np.isfinite(result.tables["rvs"]["rv"]))):
        verb = inflect(flagged, "is", "are")
        yield f"The {plural(flagged, 'RV')} with a warning {verb} included."


def _correlations_caption(result: ResultRecord) -> Iterator[str]:
    names = varying_columns(result)
    conditions = {
        "berv": "the barycentric correction (BERV)",
        "airmass": "the airmass",
        "snr": "the S/N",
        "water": "the water vapour",
    }
    if shown := [conditions[name] for name in names if name in conditions]:
        yield f"A trend with {listing(shown, 'or')} can come from the atmosphere or the instrument."
    if len(names) > len(shown):
        yield "A trend with an activity indicator points to the star, as an orbit changes none."


def _line_shapes_caption(result: ResultRecord) -> Iterator[str]:
    yield "The scores measure how the line shape differs from the template's."
    yield "An orbit changes none of them."
    if is_corrected(result.tables["rvs"]):
        yield (
            "The correction in the top panel was fitted to these same RVs, so their scatter is "
            "optimistic. Quote the cross-validated scatter that the note line_shapes gives."
        )


def _line_depths_caption(result: ResultRecord) -> Iterator[str]:
    yield "A planet shifts shallow and deep lines equally, while stellar activity often does not."
    yield "On the left, each curve is one exposure, and the grey band is the typical error."


def _atmosphere_caption(result: ResultRecord) -> Iterator[str]:
    if excerpts := result.tables.get("tellurics"):
        yield "One exposure is shown before and after its telluric lines were divided out."
        if np.any(np.isnan(excerpts["corrected"]) & np.isfinite(excerpts["observed"])):
            yield "Gaps in the corrected spectrum are deep telluric cores, which are masked."
    yield "The precipitable water vapour (PWV) is fitted in each exposure, and given at the zenith."
    if "water" in varying_columns(result):
        yield "After a good correction, the RVs do not follow it."


def _orders_caption(result: ResultRecord) -> Iterator[str]:
    yield "Photon noise alone gives pale, random colours."
    yield "A horizontal stripe is a fault in one order, and a block is a fault in one detector."
    yield "A vertical gradient is an RV that changes with wavelength, as activity can cause."


def _spectrum_caption(result: ResultRecord) -> Iterator[str]:
    masks = set(result.tables["spectrum"]["mask"]) - {""}
    yield "The template should follow the exposure to within the noise."
    if masks:
        yield "Shaded pixels do not count in the RV."
    if "telluric" in masks and "air" not in result.tables:
        yield "The telluric mask is wide because it covers each line at every BERV of the year."


def _posterior_caption(result: ResultRecord) -> Iterator[str]:
    yield "The left panel compares each exposure's posterior draws with a Gaussian."
    yield "In the other panels, an exposure beyond the dashed red line gets a warning."


def _binary_velocities_caption(result: ResultRecord) -> Iterator[str]:
    yield "The RVs of a bound pair lie on a straight line, whose slope gives the mass ratio."
    yield "No orbit was assumed in measuring them."


def _binary_spectra_caption(result: ResultRecord) -> Iterator[str]:
    yield "Each star's spectrum is shown in its own frame, where the secondary is best measured."
    yield "The true line depths depend on the light ratio, which must come from photometry."


_BINARY_SECTIONS = (
    _Section("Radial velocities", plots.binary_velocities, _binary_velocities_caption),
    _Section("Disentangled spectra", plots.binary_spectra, _binary_spectra_caption),
    _Section("Echelle orders of the primary", plots.order_map, _orders_caption),
)
_SECTIONS = (
    _Section("Radial velocities", plots.velocities, _velocities_caption),
    _Section("Periodogram", plots.periodogram, _periodogram_caption),
    _Section("Observing conditions and activity", plots.correlations, _correlations_caption),
    _Section("Line shape", plots.line_shapes, _line_shapes_caption, table="shapes"),
    _Section("Line depth", plots.line_depths, _line_depths_caption, table="line_depths"),
    _Section("Telluric correction", plots.atmosphere, _atmosphere_caption, table="air"),
    _Section("Echelle orders", plots.order_map, _orders_caption),
    _Section("Template and masks", plots.spectrum, _spectrum_caption),
)
_POSTERIOR = _Section("Posterior draws", plots.posterior_diagnostics, _posterior_caption)
