"""Methods for a posterior of several parameters, set beside a quadrature or a long run of NUTS."""

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from scipy import special, stats
from scipy.spatial import KDTree

from ..core.contamination import SecondLight
from ..core.forward import parameters_of
from ..core.likelihood import Likelihood
from ..core.prediction import Term
from ..inference.estimate import Estimate, failure
from ..inference.quadrature import integrate
from ..support.columns import as_table, from_rows
from ..support.compute import Compute
from ..support.settings import Settings
from .methods import batch_of, estimates_by

_DRAWS, _FINENESS, _LONGER = 40_000, 4.0, 4
_GRID_POINTS, _BINS = 201, 40
_JUDGED, _NEIGHBOURS = 2000, 15


class JointComparison(NamedTuple):
    """What `compare_posteriors` found, with terms. The first method is the reference:
    `quadrature` for a `SecondLight`, and else `long nuts`, with four times the draws.

    Attributes:
        table: As in `PosteriorComparison`, of the velocity. `joint` is how well the method's draws
            of all parameters can be told from the reference's: 0 not at all, 1 always.
        grid: (exposures, points) velocities, m/s.
        density: For each method, the (exposures, points) density of its draws on that grid.
        marginals: `mean`, `width`, `skew` and `kl` for each `exposure`, `method` and `parameter`.
        draws: For each method a list with, for each exposure, the draws of each parameter.
    """

    table: Table
    grid: np.ndarray
    density: dict[str, np.ndarray]
    marginals: Table
    draws: dict[str, list[dict[str, np.ndarray]]]


def compare_jointly(
    compute: Compute,
    labelled: dict[Any, Likelihood],
    terms: tuple[Term, ...],
    methods: dict[str, Any],
    settings: Settings,
) -> JointComparison:
    data, random = list(labelled.values()), np.random.default_rng(settings.seed)
    own = parameters_of(data[0], terms)
    # The quadrature would hold an amount of noise fixed.
    by_quadrature = any(isinstance(term, SecondLight) for term in terms)
    by_quadrature &= not any(each.even for each in own.values())
    reference = "quadrature" if by_quadrature else "long nuts"

    def estimated(name: str, method: Any) -> list[Estimate]:
        if method is None and by_quadrature:
            return [_by_quadrature(compute, each, terms, random) for each in data]
        if method is None:
            more = {key: _LONGER * getattr(settings, key) for key in ("target_ess", "max_samples")}
            longer = replace(settings, seed=settings.seed ^ 1, **more)
            return estimates_by(compute, data, terms, name, "nuts", longer)
        found = estimates_by(compute, data, terms, name, method, settings)
        if method != "laplace":
            return found
        batches = (batch_of(compute, each, terms, 0) for each in data)
        return [_drawn(e, b.gaussians[0], random) for e, b in zip(found, batches, strict=True)]

    found, seconds, draws = {}, {}, {}
    for name, method in ({reference: None} | methods).items():
        started = time.perf_counter()
        found[name] = estimated(name, method)
        seconds[name] = (time.perf_counter() - started) / len(data)
        draws[name] = [_by_parameter(each, [*own]) for each in found[name]]
    rows, marginals = [], []
    grid = np.full((len(data), _GRID_POINTS), np.nan)
    density = {name: grid.copy() for name in found}
    for row, label in enumerate(labelled):
        if exact := draws[reference][row]:
            edges = np.linspace(exact["rv"].min(), exact["rv"].max(), _GRID_POINTS + 1)
            grid[row] = (edges[1:] + edges[:-1]) / 2
        for name in found:
            drawn, flags = draws[name][row], " ".join(found[name][row].flags)
            summaries = {key: _marginal(drawn.get(key), exact.get(key)) for key in own}
            marginals += [(label, name, key, *each) for key, each in summaries.items()]
            joint = _told_apart(drawn, exact) if name != reference else 0.0
            rows.append((label, name, *summaries["rv"], joint, seconds[name], flags))
            if drawn and exact:
                counts = np.histogram(drawn["rv"], edges)[0]
                density[name][row] = counts / len(drawn["rv"]) / np.diff(edges)
    figures = ("mean", "width", "skew", "kl")
    table = as_table(from_rows(("exposure", "method", *figures, "joint", "seconds", "flags"), rows))
    by_parameter = Table(from_rows(("exposure", "method", "parameter", *figures), marginals))
    return JointComparison(table, grid, density, by_parameter, draws)


def _by_quadrature(
    compute: Compute, likelihood: Likelihood, terms: tuple[Term, ...], random: np.random.Generator
) -> Estimate:
    batch, start = batch_of(compute, likelihood, terms, 0), {"rv": float(likelihood.start)}
    mixture = integrate(compute, batch.posterior, batch.parameters[0], start, _FINENESS)
    if mixture is None:
        return failure(len(batch.parameters[0]), "not_converged")
    mean, covariance = mixture.moments()
    return Estimate(mean, np.sqrt(np.diag(covariance)), draws=mixture.draws(_DRAWS, random)[None])


def _drawn(estimate: Estimate, gaussian: Any, random: np.random.Generator) -> Estimate:
    """Laplace's estimate, with draws."""
    if estimate.flags:
        return estimate
    correlation = gaussian.covariance / np.outer(estimate.sigma, estimate.sigma)
    noise = random.multivariate_normal(0 * estimate.mean, correlation, (1, _DRAWS))
    return estimate._replace(draws=estimate.mean + estimate.sigma * noise)


def _by_parameter(estimate: Estimate, names: list[str]) -> dict[str, np.ndarray]:
    """A user's function may have drawn the velocity alone."""
    if estimate.draws is None:
        return {}
    return dict(zip(names, np.concatenate(estimate.draws).T, strict=False))


def _marginal(draws: np.ndarray | None, exact: np.ndarray | None) -> tuple[float, ...]:
    """The mean, width and skew, and KL(draws ‖ exact) over bins that are even in `exact`."""
    if draws is None:
        return (math.nan,) * 4
    moments = draws.mean(), draws.std(), stats.skew(draws)
    if exact is None or draws is exact:
        return *moments, math.nan if exact is None else 0.0
    edges = np.quantile(exact, np.arange(1, _BINS) / _BINS)
    shares = np.bincount(np.searchsorted(edges, draws), minlength=_BINS) / len(draws)
    noise = (_BINS - 1) / 2 * (1 / len(draws) + 1 / len(exact))  # what finite draws alone give
    return *moments, max(special.xlogy(shares, _BINS * shares).sum() - noise, 0.0)


def _told_apart(draws: dict[str, np.ndarray], exact: dict[str, np.ndarray]) -> float:
    """A classifier's two-sample test: twice the accuracy of nearest neighbours, less 1. But for
    its noise of 0.02 that is a lower limit of the total variation distance."""
    if not exact or draws.keys() != exact.keys():
        return math.nan
    count = min(2 * _JUDGED, len(draws["rv"]), len(exact["rv"])) // 2
    both = np.concatenate(
        [
            np.transpose([*each.values()])[
                np.linspace(0, len(each["rv"]) - 1, 2 * count, dtype=int)
            ]
            for each in (draws, exact)
        ]
    )
    # Gaussian ranks tame the tails, and whitening opens up a thin ridge.
    scores = stats.norm.ppf(stats.rankdata(both, axis=0) / (len(both) + 1))
    scores = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)[0]
    # It learns from the first half of each, so that a chain's neighbours do not vote for it.
    learnt, judged = scores.reshape(2, 2, count, -1).swapaxes(0, 1).reshape(2, 2 * count, -1)
    nearest = KDTree(learnt).query(judged, [*range(1, min(_NEIGHBOURS, count) + 1)])[1]
    right = ((nearest >= count).mean(axis=1) > 0.5) == (np.arange(2 * count) >= count)
    return max(2 * float(right.mean()) - 1, 0.0)
