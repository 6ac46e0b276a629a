"""Returning each exposure's likelihood, either whole or as a function of the RV alone."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..atmosphere.priors import airmass_of
from ..core.forward import as_terms
from ..core.likelihood import Likelihood
from ..core.prediction import Term
from ..indicators.shape_correction import standardised
from ..inference import profile
from ..inference.estimate import Batch
from ..model.profiles import Samples, make_profiles
from ..results.result import Result
from ..results.series import Series, from_columns
from ..spectra.discovery.catalog import Input
from ..support.columns import SHAPES, where
from ..support.compute import unstack
from ..support.errors import InputError
from ..support.findings import rejections, whole_text
from ..support.log import log
from ..support.settings import Settings, resolve_settings
from .destination import Destination
from .inputs import read_inputs
from .plan import Plan
from .run import PathLike, reduce_eras, run_and_save


@jax.tree_util.register_pytree_node_class
class Likelihoods(dict[float, Likelihood]):
    """A dictionary of each exposure's likelihood by its BJD, in order of time.

    Attributes:
        terms: The terms with which each exposure was fitted, by its BJD. These are your own terms,
            those of `jitter` and `chromatic`, and any that the diagnostics added.
        best_fit: The fitted value of `rv` and of each of those terms' parameters, by its BJD.
    """

    terms: dict[float, tuple[Term, ...]]
    best_fit: dict[float, dict[str, Any]]

    def tree_flatten(self) -> tuple[list[Likelihood], tuple[float, ...]]:
        """Let JAX treat this as the plain dictionary of likelihoods."""
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, dates: Sequence[float], likelihoods: Sequence[Any]) -> dict[float, Any]:
        """Return a plain dictionary, since the terms may no longer apply."""
        return dict(zip(dates, likelihoods, strict=True))


def likelihoods(
    paths: Input | Iterable[Input],
    *,
    settings: Settings | PathLike | None = None,
    terms: Term | Sequence[Term] = (),
    **options: Any,
) -> Likelihoods:
    """Return each exposure's likelihood by its BJD, for use with `sbart_jax.model`.

    The arguments are those of `run`. The model that `run` fits to the exposure of a given `bjd` is:

        log_likelihood(found[bjd], terms=found.terms[bjd], **found.best_fit[bjd])

    The RV has the instrumental drift removed, but not the secular acceleration. A likelihood is
    that of the pixels alone. It omits the errors of the drift and of an estimated blaze, which
    `rv_err` and `series` include. If tellurics were fitted, `sky.water` and `sky.water_err` give
    the precipitable water vapour in mm at the zenith.

    All likelihoods are held in memory, at 20 MB for a HARPS exposure and 90 MB for ESPRESSO.
    """
    inputs = read_inputs(paths, resolve_settings(settings, options))
    if as_terms(terms) and inputs.settings.precision != "float64":
        raise InputError("terms: these need precision='float64'. Leave precision at its default.")
    eras, _, findings = reduce_eras(inputs, _whole, as_terms(terms))
    for file, reason in rejections(findings):
        log.warning("%s: %s", file, reason)
    for finding in findings + [each for era in eras for each in era.diagnosis.findings]:
        if finding.kind in ("second_light", "comb"):
            finding = finding._replace(
                action="The likelihoods still include this light.",
                advice="To model it, pass terms=likelihoods.terms[bjd] to log_likelihood.",
            )
        if finding.kind in ("second_light", "comb", "unlike_template"):
            log.warning(whole_text(finding))
    by_date = {
        plan.era.metas[index].bjd: measurement
        for (plan, measurements), _, _ in eras
        for index, measurement in measurements.items()
    }
    if len(by_date) < sum(len(era.measured.measurements) for era in eras):
        log.warning(
            "Some exposures of different instrument eras have the same BJD, and only the last "
            "era's are returned. Call likelihoods once for each era, with select=."
        )
    found = Likelihoods({bjd: by_date[bjd].kept for bjd in sorted(by_date)})
    found.terms = {bjd: by_date[bjd].terms for bjd in found}
    found.best_fit = {bjd: by_date[bjd].best_fit for bjd in found}
    return found


def _whole(plan: Plan, batch: Batch) -> list[Likelihood]:
    era, found = plan.era, unstack(batch.posterior.likelihood, len(batch.metas))
    for row, meta in enumerate(batch.metas):
        index = era.metas.index(meta)
        air = plan.alignments[index].air
        if era.atmosphere and air and (pixels := era.calibrated_pixels(index)):
            sky = era.atmosphere.sky(pixels, meta.berv, air, airmass_of(air, meta))
            found[row] = found[row]._replace(sky=sky)
    return found


def series(
    paths: Input | Iterable[Input],
    *,
    out: PathLike | None = None,
    settings: Settings | PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    terms: Term | Sequence[Term] = (),
    **options: Any,
) -> Series:
    """Return the likelihood of every exposure's RV, to which an orbit can then be fitted.

    The arguments are those of `run`, and `out` gets that run's result. The velocities are on the
    scale of its `rv` column: drift and secular acceleration are removed, and the drift's error is
    included. An exposure without a velocity is left out, with a warning. No pixels are kept.
    """
    chosen = replace(resolve_settings(settings, options), precision="float64")
    latest: dict[tuple, Samples | None] = {}

    def watch(batch: Batch) -> None:
        # An exposure that is fitted again, as a contaminated one is, replaces its earlier profile.
        for meta, samples in zip(batch.metas, profile.keep(batch, chosen), strict=True):
            latest[meta.instrument, meta.bjd] = samples

    destination = Destination(folder=None if out is None else Path(out), overwrite=overwrite)
    result = run_and_save(paths, chosen, as_terms(terms), destination, progress, watch)
    found = {key: samples for key, samples in latest.items() if samples}
    return _on_the_scale_of(result, found, chosen.surrogate_tolerance)


def _on_the_scale_of(result: Result, found: dict[tuple, Samples], tolerance: float) -> Series:
    """Shift and broaden the likelihoods, given by era and BJD, to match `rv` and `rv_err`."""
    rvs = result.tables["rvs"]
    keys = list(zip(rvs["instrument"].tolist(), rvs["bjd"].tolist(), strict=True))
    usable = np.isfinite(rvs["rv"]) & np.array([key in found for key in keys])
    if not usable.all():
        row = np.argmin(usable)
        reason = "no interpolant meets surrogate_tolerance"
        if np.isnan(rvs["rv"][row]):
            reason = f"it has no velocity ({rvs['flags'][row]})"
        message = (
            f"{(~usable).sum()} of {len(keys)} exposures are left out of the series, such as that "
            f"of BJD {rvs['bjd'][row]:.5f}: {reason}."
        )
        if not usable.any():
            raise InputError(message)
        log.warning(message)
    samples = []
    for row in np.flatnonzero(usable):
        low, high, values = found[keys[row]]
        moved = Samples(low - rvs["secular"][row], high - rvs["secular"][row], values)
        trend = result.templates[keys[row][0]].recipe.trend
        blur = math.hypot(
            rvs["drift_err"][row], rvs["moon_err"][row], trend.error_at(rvs["berv"][row])
        )
        samples.append(profile.blurred(moved, blur, tolerance))
    scores = np.zeros((len(keys), len(SHAPES)))
    for era in result.templates:
        own = rvs["instrument"] == era
        scores[own] = standardised(rvs["bjd"][own], where(result.tables["shapes"], own))[0]
    return from_columns(where(rvs | {"scores": scores}, usable), make_profiles(samples))
