"""A stretch of one spectrum with its template and masks, kept so that it can be plotted."""

import numpy as np

from ..masks import intervals
from ..support.constants import log_factor
from .era import Era, ranked
from .plan import Plan

_SHOWN = np.log(5894.6)  # Na D: both stellar and telluric masks fall near it.


def excerpt(era: Era, plan: Plan) -> dict[str, np.ndarray] | None:
    """Columns for one order of the best exposure, in the star's frame."""
    index = ranked(era.metas, list(plan.orders))[0]
    if (raw := era.pixels(index)) is None:
        return None
    pixels, template = era.corrected(index, raw, plan.alignments[index].air), plan.template
    order = int(np.abs(plan.log_centres - _SHOWN).argmin())
    observed, flux, good = (
        values[order] for values in (pixels.log_wavelength, pixels.flux, pixels.good)
    )
    at_rest = observed - log_factor(plan.alignments[index].rv)
    model = np.interp(
        at_rest, template.knots.log_wavelength()[order], template.flux[order], np.nan, np.nan
    )
    basis = model[:, None] * np.vander(np.linspace(-1, 1, len(model)), 2)
    fitted = good & np.isfinite(model)
    stellar = era.masks.stellar + log_factor(template.rough_rv)
    masked = [
        ~raw.good[order],
        ~intervals.outside(stellar, at_rest[None])[0],
        ~intervals.outside(era.masks.telluric_all_year, observed[None])[0] | ~good,
    ]
    return {
        "instrument": np.full(len(flux), era.name),
        "order": np.full(len(flux), order),
        "wavelength": np.exp(at_rest),
        "flux": np.where(good, flux, np.nan),
        "template": basis @ np.linalg.lstsq(basis[fitted], flux[fitted])[0],
        "mask": np.select(masked, ["bad", "stellar", "telluric"], ""),
    }
