"""The function `fit`, which runs the search, the sampler and the checks, and tabulates them."""

import os
from dataclasses import fields
from itertools import chain
from typing import Any

import jax
import numpy as np
from astropy.table import Table
from threadpoolctl import threadpool_limits

from ..model.periodogram import Periodogram, window_function
from ..results.result import Result
from ..support.columns import Columns, as_table, rounded
from ..support.errors import InputError
from ..support.findings import Finding, Severity, whole_text
from ..support.log import log
from ..support.options import suggestion
from .best_fit import Solution
from .checks import SignalChecks, alias_table, fit_findings, indicator_periodograms
from .injections import detection_limits, surviving_shares
from .masses import binary_masses, planet_masses
from .paper_table import QUANTITIES, summarise
from .planet_fit import PlanetFit, check_destination
from .posterior import OrbitDraws, sample
from .search import SearchOutcome, search
from .settings import FitSettings
from .visits import open_inputs, read_visits

_UNITS = {name: quantity.unit for name, quantity in QUANTITIES.items()}
_UNITS |= dict.fromkeys(("offset", "jitter", "rms", "residual", "sigma"), "m / s")
_UNITS |= {f"{name}_{end}": unit for name, unit in _UNITS.items() for end in ("low", "high")}
_UNITS |= {"amplitude_50": "m / s", "amplitude_90": "m / s", "frequency": "1 / d"}
_ALIASES_NAMED = 3


def fit(
    inputs: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> PlanetFit:
    """Search one star's RVs for planets, and sample their orbits. No spectrum is read.

    Args:
        inputs: A `Result`, a `Series`, a table with `bjd`, `rv` and `rv_err`, the path of any of
            these, or a list of them. Each era of each input gets its own offset and jitter.
        out: A folder for planets.csv, the draws, a LaTeX table and the report.
        overwrite: Whether an earlier fit in that folder may be replaced.
        **options: The flags of `sbart-jax fit`, such as `stellar_mass=0.86` or `circular=True`.
            `period=[8.67, 31.6]` gives two known planets, and `period=(3.6, 3.8)` gives one range.

    Raises:
        InputError: If an input cannot be read, or has too few RVs for the model.
    """
    names = [field.name for field in fields(FitSettings)]
    for name in options:
        if name not in names:
            raise InputError(f"fit has no option {name}{suggestion(name, names) or '.'}")
    settings = FitSettings(**options)
    if out is not None:
        check_destination(out, overwrite)
    # The matrices are small, and BLAS's threads would only slow them down.
    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        found = _fit(open_inputs(inputs), settings)
    for finding in found.findings:
        if finding.severity == Severity.WARNING:
            log.warning(whole_text(finding), extra={"in_verdict": True})
    if out is not None:
        found.save(out, overwrite=overwrite)
    return found


def _fit(sources: list[Any], settings: FitSettings) -> PlanetFit:
    star, visits, findings = read_visits(sources, settings)
    outcome = search(visits, settings)
    solution, model = outcome.solution, outcome.solution.model
    draws = _with_masses(sample(solution), settings)
    indicators = indicator_periodograms(model, outcome.residual_periodogram.frequency)
    aliases = alias_table(outcome)
    warnings = [
        SignalChecks(outcome, draws, aliases, indicators, k).warnings()
        for k in range(len(solution))
    ]
    findings = [*chain(*warnings), *fit_findings(outcome, draws), *findings]

    periodograms = {f"signal_{k}": found for k, found in enumerate(outcome.periodograms, 1)}
    periodograms |= {"residuals": outcome.residual_periodogram, **indicators}
    is_binary = visits.secondary.any()
    results = [source for source in sources if isinstance(source, Result) and not is_binary]
    return PlanetFit(
        star=star,
        settings=settings,
        planets=_planet_table(outcome, draws, aliases, warnings),
        eras=_table(_era_columns(solution, draws)),
        residuals=_table(_residual_columns(solution)),
        aliases=_table(aliases),
        periodograms=_periodogram_table(periodograms, model.time[~model.visits.secondary]),
        limits=_table({} if is_binary else _limit_columns(outcome)),
        survival=_table(surviving_shares(results, solution.elements["period"])),
        samples=_as_tree(solution, draws),
        findings=findings,
        map_orbits=solution.elements
        | {"periastron": model.epoch + solution.elements["periastron"]},
        map_ratio=float(np.exp(solution.point.log_ratio[0])) if is_binary else np.nan,
        levels={name: found.level(settings.fap) for name, found in periodograms.items()},
        has_rv_corrected=any("rv_corrected" in result.tables["rvs"] for result in results),
    )


def _table(columns: Columns) -> Table:
    return as_table(rounded(columns), _UNITS)


def _with_masses(draws: OrbitDraws, settings: FitSettings) -> OrbitDraws:
    posterior = draws.posterior
    if "amplitude_2" in posterior:
        return draws._replace(posterior=posterior | binary_masses(posterior))
    if settings.stellar_mass is None:
        return draws
    # A log-normal mass stays positive however large its error is.
    noise = np.random.default_rng([settings.seed, 1]).normal(
        size=(*posterior["period"].shape[:2], 1)
    )
    mass = settings.stellar_mass * np.exp(noise * settings.stellar_mass_err / settings.stellar_mass)
    return draws._replace(posterior=posterior | planet_masses(posterior, mass))


def _planet_table(
    outcome: SearchOutcome, draws: OrbitDraws, aliases: Columns, warnings: list[list[Finding]]
) -> Table:
    model, numbers = outcome.solution.model, np.arange(len(warnings)) + 1
    columns = {"planet": numbers}
    for name in QUANTITIES:
        if name in draws.posterior:
            columns |= summarise(name, draws.posterior[name])
    columns["fap"] = outcome.faps()
    best = [aliases["period"][aliases["planet"] == k][:_ALIASES_NAMED] for k in numbers]
    columns["aliases"] = np.array([" ".join(f"{p:.6g}" for p in own) for own in best], str)
    columns["flags"] = np.array([" ".join(each.kind for each in own) for own in warnings], str)
    priors = {
        "period_ranges": model.periods.tolist(),
        "amplitude_mean": model.priors.amplitude,
        "eccentricity_beta": model.priors.eccentricity,
        "offset_width": float(model.scale),
        "jitter_width": float(model.jitter_prior),
        "score_width": float(model.score_width),
    }
    r_hat, ess = draws.convergence()
    sampler = {"r_hat": r_hat, "ess": ess, "divergences": int(draws.statistics["diverging"].sum())}
    trend = summarise("trend", draws.posterior["trend"]) if model.settings.trend else {}
    trend_lists = {name: values.tolist() for name, values in trend.items()}
    return as_table(columns, _UNITS, epoch=model.epoch, priors=priors, **sampler, **trend_lists)


def _era_columns(solution: Solution, draws: OrbitDraws) -> Columns:
    count = np.bincount(solution.model.era)
    return {
        "instrument": solution.model.eras,
        "n_visits": count,
        **summarise("offset", draws.posterior["offset"]),
        **summarise("jitter", draws.posterior["jitter"]),
        "rms": np.sqrt(np.bincount(solution.model.era, solution.residual**2) / count),
    }


def _residual_columns(solution: Solution) -> Columns:
    visits = solution.model.visits
    return {
        "bjd": visits.bjd,
        "rv": visits.rv,
        "rv_err": visits.rv_err,
        "instrument": visits.era,
        "component": 1 + visits.secondary,
        "residual": solution.residual,
        "sigma": solution.sigma,
    }


def _periodogram_table(periodograms: dict[str, Periodogram], time: np.ndarray) -> Table:
    frequency = periodograms["residuals"].frequency
    powers = {name: found.power for name, found in periodograms.items()}
    powers["window"] = window_function(time, frequency)
    return as_table({"frequency": frequency.round(12), **rounded(powers)}, _UNITS)


def _limit_columns(outcome: SearchOutcome) -> Columns:
    limits, mass = detection_limits(outcome), outcome.solution.model.settings.stellar_mass
    if mass is not None:
        orbits = {"period": limits["period"], "amplitude": limits["amplitude_90"]}
        orbits["eccentricity"] = np.zeros(len(limits["period"]))
        limits["msini_90"] = planet_masses(orbits, np.array(mass))["msini"]
    return limits


def _as_tree(solution: Solution, draws: OrbitDraws) -> Any:
    """Return the draws in ArviZ's layout. Its visits are the rows of the table of residuals."""
    import xarray

    chains, length, _ = draws.log_likelihood.shape
    dimensions = {"offset": "era", "jitter": "era", "trend": "degree", "score_weights": "score"}
    steps = {"chain": np.arange(chains), "draw": np.arange(length)}
    labels = {"planet": np.arange(len(solution)) + 1, "era": solution.model.eras}
    posterior = {
        name: (("chain", "draw", dimensions.get(name, "planet")), values)
        for name, values in draws.posterior.items()
        # Constants, such as the eccentricity of a circular orbit, would upset ArviZ's summaries.
        if values.size and np.ptp(values) > 0
    }
    statistics = {name: (("chain", "draw"), values) for name, values in draws.statistics.items()}
    pointwise = {"rv": (("chain", "draw", "visit"), draws.log_likelihood)}
    groups = {
        "posterior": xarray.Dataset(posterior, steps | labels),
        "sample_stats": xarray.Dataset(statistics, steps),
        "log_likelihood": xarray.Dataset(pointwise, steps),
        "observed_data": xarray.Dataset({"rv": ("visit", solution.model.visits.rv)}),
    }
    return xarray.DataTree.from_dict(groups)
