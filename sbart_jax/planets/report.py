"""One HTML page about a fit, with its plots inside it."""

from collections.abc import Callable
from dataclasses import asdict
from html import escape

import numpy as np

from ..results.page import details, image, page
from ..support.findings import Severity, whole_text
from . import plots
from .paper_table import text_rows, with_error
from .record import FitRecord, headline


def render(fit: FitRecord) -> str:
    """Return the report as HTML."""

    def section(title: str, plot: Callable, caption: str) -> str:
        return f"<h2>{title}</h2><p>{caption}</p>{image(plot, fit, title)}"

    parts = [f"<h1>{escape(fit.star)}</h1>", f'<div class="verdict">{escape(headline(fit))}</div>']
    if len(fit.planets):
        heads = ["", *(f"Signal {number}" for number in fit.planets["planet"])]
        parts.append(details("Medians and 68% errors", heads, text_rows(fit.planets), shown=True))
    for severity in (Severity.WARNING, Severity.NOTE):
        own = [escape(whole_text(each)) for each in fit.findings if each.severity == severity]
        if items := "".join(f"<li>{text}</li>" for text in own):
            parts.append(f'<h2>{severity.title()}s</h2><ul class="{severity}s">{items}</ul>')
    if len(fit.planets):
        caption = "Each panel shows one signal, with the rest of the best fit removed."
        parts.append(section("Phase-folded RVs", plots.phase_curves, caption))
    caption = (
        "The offsets are removed, and so are a trend and the line-shape terms if they were fitted. "
        "The error bars include the jitter."
    )
    parts.append(section("RVs and residuals", plots.time_series, caption))
    caption = (
        f"Dashed lines mark a false-alarm probability of {fit.settings.fap:g}. Each signal's "
        "periodogram has the other signals removed, and orange bands mark the signals' periods. "
        "Peaks of the window, which come from the dates alone, cause aliases."
    )
    parts.append(section("Periodograms", plots.periodograms, caption))
    if len(fit.limits) and np.isfinite(fit.limits["amplitude_50"]).any():
        caption = (
            "Circular orbits were injected into the residuals. A further planet above the solid "
            "line would have been detected in 9 cases out of 10. A line has a gap where no "
            "amplitude is detected so often."
        )
        parts.append(section("Detection limits", plots.detection_limits, caption))
    elif len(fit.limits):
        parts.append("<h2>Detection limits</h2><p>There are too few RVs to set any limit.</p>")
    if len(fit.survival):
        caption = (
            "A planet was injected into these RVs, and the line-shape correction was fitted again. "
            "A fit to rv_corrected would find only this share of its semi-amplitude. The orbits "
            "above were fitted to rv, and have no such loss."
        )
        parts.append(section("Planets in rv_corrected", plots.survival, caption))
    elif fit.has_rv_corrected:
        text = "No correction was applied, so rv_corrected equals rv and 100% of a planet survives."
        parts.append(f"<h2>Planets in rv_corrected</h2><p>{text}</p>")
    return page(f"{fit.star}: orbits", [*parts, "<h2>Details</h2>", *_details(fit)])


def _details(fit: FitRecord) -> list[str]:
    eras = [
        (e["instrument"], e["n_visits"], with_error(e, "offset"), with_error(e, "jitter"))
        for e in fit.eras
    ]
    aliases = [
        (planet, f"{period:.6g}", window, f"{gain:+.1f}")
        for planet, period, window, gain in fit.aliases.iterrows()
    ]
    return [
        details("Eras", ("era", "visits", "offset, m/s", "jitter, m/s"), eras, shown=True),
        details("Aliases", ("signal", "period, d", "window", "Δ ln L"), aliases),
        details("Priors and sampler", ("name", "value"), fit.planets.meta.items()),
        details("Settings", ("setting", "value"), asdict(fit.settings).items()),
    ]
