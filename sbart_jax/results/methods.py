"""The end of the report: what was used, and a methods paragraph with its references."""

from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ..support.wording import listing, plural
from ..tables.provenance import used_by
from ..tables.record import ResultRecord

# From the citation in the text to its entry in the list of references.
_REFERENCES = {
    "Bertaux et al. 2014": "Bertaux, J. L., et al. 2014, A&A, 564, A46",
    "Gordon et al. 2022": "Gordon, I. E., et al. 2022, JQSRT, 277, 107949",
    "Hoffman & Gelman 2014": "Hoffman, M. D. & Gelman, A. 2014, JMLR, 15, 1593",
    "Silva et al. 2022": "Silva, A. M., et al. 2022, A&A, 663, A143",
    "Wright & Eastman 2014": "Wright, J. T. & Eastman, J. D. 2014, PASP, 126, 838",
    "Zechmeister et al. 2018": "Zechmeister, M., et al. 2018, A&A, 609, A12",
}
_ESTIMATORS = {
    "laplace": "the Laplace approximation to its posterior",
    "classical": "a parabola through the minimum of χ²",
    "nuts": "draws of the No-U-Turn sampler (Hoffman & Gelman 2014)",
    "vi": "variational inference",
}
_TEMPLATES = {"smooth": "a cubic spline fitted to", "mean": "the mean of"}
_TELLURICS = {
    "fit": "Telluric lines were fitted in each exposure with a model computed from HITRAN2020 "
    "(Gordon et al. 2022) and divided out, and their deep cores were masked.",
    "builtin": "Telluric lines were masked, using the line list of sbart-jax.",
    "none": "sbart-jax neither corrected nor masked telluric lines.",
}
_BERV = {
    "computed": "The barycentric correction was computed following Wright & Eastman 2014.",
    "header": "The barycentric correction supplied with the spectra was kept.",
}
_RV_SOURCES = {
    "ccf": "the pipeline's CCF",
    "systemic_rv": "--systemic-rv",
    "stellar_lines": "the positions of strong stellar lines, to about 1 km/s",
    "catalogue": "the catalogue value in the headers, unchecked",
}
_ASTROMETRY = {
    "ra": "RA (°, ICRS)",
    "dec": "Dec (°, ICRS)",
    "epoch": "Epoch of the position",
    "pm_ra": "Proper motion in RA (mas/yr)",
    "pm_dec": "Proper motion in Dec (mas/yr)",
    "parallax": "Parallax (mas)",
}


def methods_section(result: ResultRecord) -> str:
    """Return the HTML with which the report ends."""
    used = used_by(result)
    columns = [_used_column(each) for each in used.values()]
    rows = ["<th></th>" + "".join(f"<th>{escape(era)}</th>" for era in used)]
    for heading in columns[0]:
        cells = "".join(f"<td>{escape(column[heading])}</td>" for column in columns)
        rows.append(f"<th>{heading}</th>{cells}")
    table = "".join(f"<tr>{row}</tr>\n" for row in rows)
    text = methods_paragraph(result)
    cited = [entry for citation, entry in _REFERENCES.items() if citation in text]
    references = "".join(f"<li>{escape(entry)}</li>" for entry in cited)
    return (
        f"<h2>What was used</h2><table>{table}</table>\n"
        f"<h2>Methods</h2><p>{escape(text)}</p>\n<h2>References</h2><ul>{references}</ul>"
    )


def methods_paragraph(result: ResultRecord) -> str:
    """Return a description of this reduction that can be adapted for a paper."""
    record, rvs, used = result.record, result.tables["rvs"], used_by(result)
    method = record["settings"]["method"]
    star = "the star" if record["star"] in ("", "unnamed") else record["star"]
    spectra = plural(int(np.isfinite(rvs["rv"]).sum()), "spectrum", "spectra")
    sentences = [
        f"We measured the radial velocity (RV) of {star} in {spectra} with "
        f"sbart-jax {record['versions']['sbart-jax']}, an implementation of the template matching "
        "of S-BART (Silva et al. 2022).",
        f"Each RV and its error come from {_ESTIMATORS.get(method, f'the method {method}')}.",
    ]
    if "binary" in record:
        sentences[1] = (
            "Both stars were measured by spectral disentangling in Fourier space, with their "
            "spectra marginalised and no orbit assumed. The errors come from the Fisher matrix, "
            "and were enlarged where the orders scattered by more."
        )
    if len(used) > 1:
        sentences.append(f"The data sets {listing(used)} each have their own RV zero point.")
    by_era = {era: _era_sentences(result, era, own) for era, own in used.items()}
    first, *others = by_era.values()
    shared = [sentence for sentence in first if all(sentence in other for other in others)]
    sentences += shared
    for era, own in by_era.items():
        if particular := [sentence for sentence in own if sentence not in shared]:
            sentences.append(f"For {era}: {' '.join(particular)}")
    if rate := record["secular_acceleration"]:
        sentences.append(f"A secular acceleration of {rate:.3g} m/s per year was subtracted.")
    if terms := record.get("terms"):
        sentences.append(f"The model of each spectrum also included {listing(terms)}.")
    if np.isfinite(rvs.get("crx", np.nan)).any():
        sentences.append(
            "The chromatic index and the differential line width follow Zechmeister et al. 2018."
        )
    return " ".join(sentences)


def _era_sentences(result: ResultRecord, era: str, used: dict[str, Any]) -> list[str]:
    rvs, settings = result.tables["rvs"], result.record["settings"]
    in_era = rvs["instrument"] == era
    spectra = plural(used["template_exposures"], "spectrum", "spectra")
    if used["template"] in _TEMPLATES:
        sentences = [f"The template is {_TEMPLATES[used['template']]} {spectra}."]
    else:
        sentences = [f"The stars' templates were built from {spectra}."]
    if used["template"] == "smooth" and settings["leave_one_out"]:
        sentences.append("Each spectrum was compared with a template built without it.")
    if used["tellurics_removed"]:
        sentences.append("The input spectra were already corrected for telluric absorption.")
    tapas = "Telluric lines were masked, using a TAPAS spectrum (Bertaux et al. 2014)."
    if used["tellurics_removed"] and used["tellurics"] == "builtin":
        sentences.append("The cores of deep telluric lines were masked.")
    else:
        sentences.append(_TELLURICS.get(used["tellurics"], tapas))
    sentences.append(_BERV[used["berv"]])
    if used["wavelength_reference"] == "tellurics":
        sentences.append("The telluric lines set the wavelength zero point of each exposure.")
    elif drifts := int(np.count_nonzero(rvs["drift"][in_era])):
        exposures = "every exposure" if drifts == in_era.sum() else plural(drifts, "exposure")
        sentences.append(f"The instrumental drift was subtracted from {exposures}.")
    if used["absolute_rv_source"] == "ccf":
        sentences.append("The RVs are on the zero point of the pipeline's cross-correlation.")
    else:
        sentences.append("The RVs are relative to the template.")
    return sentences


def _used_column(used: dict[str, Any]) -> dict[str, str]:
    """Return one era's column of the table, by the headings of its rows."""
    astrometry = used["astrometry"]
    if astrometry["ra"] is None:
        astrometry = astrometry | {"epoch": None}
    column = {
        heading: "unknown" if astrometry[name] is None else f"{astrometry[name]:.9g}"
        for name, heading in _ASTROMETRY.items()
    }
    treatments = {"fit": "fitted and divided out", "builtin": "masked", "none": "ignored"}
    velocity = "unknown"
    if used["absolute_rv"] is not None:
        source = _RV_SOURCES[used["absolute_rv_source"]]
        velocity = f"{used['absolute_rv'] / 1e3:+.2f}, from {source}"
    return column | {
        "BERV": "computed" if used["berv"] == "computed" else "as supplied with the spectra",
        "Telluric lines": treatments.get(
            used["tellurics"], f"masked with {Path(used['tellurics']).name}"
        ),
        "Input already telluric-corrected": "yes" if used["tellurics_removed"] else "no",
        "Wavelength reference": used["wavelength_reference"],
        "Absolute RV (km/s)": velocity,
    }
