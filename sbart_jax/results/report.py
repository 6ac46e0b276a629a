"""One HTML page about a result, with its plots inside it."""

from html import escape

from .. import plots
from ..support.errors import InputError
from ..support.findings import LEFT_OUT, Finding, Severity, whole_text
from ..tables.record import ResultRecord, findings_of, overview, verdict
from .page import cell, details, image, page

_SECTIONS = (
    ("Velocities", plots.velocities,
     "Drift and secular acceleration are removed from every velocity."),
    ("Line shapes", plots.line_shapes,
     "A planet moves none of these scores. Corrected velocities were fitted to these very points, "
     "so they flatter: the figures for nights left out of the fit are the ones to quote."),
    ("Periodogram", plots.periodogram,
     "A peak that the window shares may come from the dates alone."),
    ("BERV and activity", plots.correlations,
     "A planet moves no indicator. A trend with BERV points to the atmosphere or the detector."),
    ("Atmosphere", plots.atmosphere,
     "Gaps in the corrected spectrum are masked cores. The velocities should follow neither BERV "
     "nor water."),
    ("Orders", plots.order_map,
     "Noise stays pale. A stripe shows a fault in one order, and a gradient an effect of colour."),
    ("Line depth", plots.line_depths,
     "A planet moves all lines alike, and activity does not. The grey band is the usual error."),
    ("Template and masks", plots.spectrum,
     "Where tellurics are masked and not fitted, the mask covers their lines at any BERV."),
    ("Posterior", plots.posterior_diagnostics, "Dashed red lines are the limits for a flag."),
)  # fmt: skip
_ROW_FORMATS = {
    "bjd": ".5f",
    "rv": ".2f",
    "rv_err": ".2f",
    "instrument": "",
    "snr": ".0f",
    "reduced_chi2": ".2f",
    "n_orders": "",
    "flags": "",
    "file": "",
}


def _verdict(result: ResultRecord) -> str:
    opening, *reasons = map(escape, verdict(result))
    items = "".join(f"<li>{reason}</li>" for reason in reasons)
    return f'<div class="verdict"><strong>{opening}</strong><ul>{items}</ul></div>'


def _item(finding: Finding) -> str:
    """Files that were left out have a table of their own."""
    many = len(finding.exposures) > 3 and finding.kind != LEFT_OUT
    rows = [(file, cell(bjd, ".5f"), detail) for file, bjd, detail in finding.exposures if many]
    table = details(f"All {len(rows)}", ("file", "bjd", "detail"), rows)
    return f"<li>{escape(whole_text(finding))}{table}</li>"


def render(result: ResultRecord) -> str:
    rvs, rejected = result.tables["rvs"], result.tables["rejected"]
    star = escape(result.record["star"])
    parts = [f"<h1>{star}</h1>", _verdict(result)]
    parts += [f"<p>{escape(line)}</p>" for line in overview(result)]
    findings = findings_of(result)
    for severity in (Severity.WARNING, Severity.NOTE):
        if items := "".join(_item(each) for each in findings if each.severity == severity):
            parts.append(f'<h2>{severity.title()}s</h2><ul class="{severity}s">{items}</ul>')
    is_there = {
        plots.posterior_diagnostics: result.samples is not None,
        plots.atmosphere: "air" in result.tables,
        plots.line_shapes: "shapes" in result.tables,
        plots.line_depths: "line_depths" in result.tables,
    }
    for title, plot, caption in _SECTIONS:
        if not is_there.get(plot, True):
            continue
        try:
            body = f"<p>{caption}</p>{image(plot, result, title)}"
        except InputError as error:
            body = f"<p>Not shown: {escape(str(error))}.</p>"
        parts.append(f"<h2>{title}</h2>{body}")
    cells = ([cell(value, style) for value in rvs[name]] for name, style in _ROW_FORMATS.items())
    parts += [
        "<h2>Details</h2>",
        details(
            "Files left out",
            rejected,
            zip(*rejected.values(), strict=True),
            len(rejected["file"]) < 20,
        ),
        details("Exposures", _ROW_FORMATS, zip(*cells, strict=True)),
        details("Settings", ("setting", "value"), result.record["settings"].items()),
        details("Versions", ("program", "version"), result.record["versions"].items()),
    ]
    return page(f"{result.record['star']}: radial velocities", parts)
