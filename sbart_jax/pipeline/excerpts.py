"""Parts of an era's best spectrum and of its fitted model, which a result keeps for its plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.forward import at_best_columns, map_predictions
from ..core.likelihood import Likelihood
from ..core.prediction import Parameters, Prediction, Term
from ..masks import intervals
from ..spectra.pixels import Pixels
from ..support.columns import Columns
from ..support.constants import log_factor
from .batches import corrected_alone
from .era import ranked
from .measurement import Measurement
from .plan import Plan

_SHOWN = np.log(5894.6)  # Na D, near which both the stellar and the telluric mask can be seen
_STRETCH = 400  # pixels, which a plot still resolves


def shown_exposure(plan: Plan) -> int:
    """Return the index of the exposure that the report plots."""
    return ranked(plan.era.metas, list(plan.orders))[0]


def shown_order(plan: Plan, index: int) -> int:
    """Return the order that the report plots, which is one that the exposure uses."""
    return int(np.where(plan.orders[index], np.abs(plan.log_centres - _SHOWN), np.inf).argmin())


def fitted_order(
    likelihood: Likelihood, terms: Sequence[Term], values: Parameters, order: Any
) -> Any:
    """Return the (pixels,) best-fitting model of one order, with its terms and its continuum."""

    def model(prediction: Prediction) -> Any:
        return prediction.order.flux - at_best_columns(prediction)[1]

    return map_predictions(model, likelihood, values, terms, rows=order[None])[0]


def excerpts(plan: Plan, measurements: Mapping[int, Measurement]) -> dict[str, Columns]:
    """Return the era's part of the table `spectrum`, and of `tellurics` if those were fitted."""
    era, index = plan.era, shown_exposure(plan)
    if index not in measurements or (before := era.pixels(index)) is None:
        return {}
    found = measurements[index]
    after = corrected_alone(era, index, before, found.air)
    tables = {"spectrum": _with_model(plan, index, found, before, after)}
    if found.air:
        tables["tellurics"] = _most_corrected(plan, index, before, after)
    return tables


def _with_model(
    plan: Plan, index: int, found: Measurement, before: Pixels, after: Pixels
) -> Columns:
    """Return one order with its fitted model and its masks, in the star's frame."""
    era, template, order = plan.era, plan.template, shown_order(plan, index)
    observed, flux, good = after.log_wavelength[order], after.flux[order], after.good[order]
    at_rest = observed - log_factor(found.best_fit["rv"])
    knots = template.knots.log_wavelength()[order]
    is_known = np.isfinite(np.interp(at_rest, knots, template.flux[order], np.nan, np.nan))
    stellar = era.masks.stellar + log_factor(template.rough_rv)
    masked = [
        ~before.good[order],
        ~intervals.outside(stellar, at_rest[None])[0],
        ~intervals.outside(era.masks.telluric_all_year, observed[None])[0] | ~good,
    ]
    return {
        "instrument": np.full(len(flux), era.name),
        "order": np.full(len(flux), order),
        "wavelength": np.exp(at_rest),
        "flux": np.where(good, flux, np.nan),
        "template": np.where(is_known, np.asarray(found.model, float)[0], np.nan),
        "mask": np.select(masked, ["bad", "stellar", "telluric"], ""),
    }


def _most_corrected(plan: Plan, index: int, before: Pixels, after: Pixels) -> Columns:
    """Return the stretch of the spectrum in which the telluric correction was largest."""
    era = plan.era
    length = min(_STRETCH, before.flux.shape[1])
    removed = np.where(after.good, (after.flux - before.flux) / before.error, 0)
    removed = removed[:, : removed.shape[1] // length * length].reshape(len(removed), -1, length)
    # Deep line cores are masked, which would leave little to see.
    whole = after.good[:, : removed[0].size].reshape(removed.shape).mean(axis=2) ** 8
    gain = removed.sum(axis=2) * whole * plan.common[:, None]
    order, part = np.unravel_index(gain.argmax(), gain.shape)
    shown = order, slice(part * length, (part + 1) * length)
    return {
        "instrument": np.full(length, era.name),
        "bjd": np.full(length, era.metas[index].bjd),
        "wavelength": np.exp(before.log_wavelength[shown]),
        "observed": np.where(before.good[shown], before.flux[shown], np.nan).astype(float),
        "corrected": np.where(after.good[shown], after.flux[shown], np.nan).astype(float),
    }
