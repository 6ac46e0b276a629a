"""Keplerian orbits, and a numpyro model of them with an offset and a jitter for each era."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from ..core.doppler import require_float64
from ..support.errors import InputError
from .period_ranges import narrow_to_best_peaks

_ECCENTRICITY_BETA = 3
_HIGHEST_ECCENTRICITY = 0.999  # The derivatives of an orbit diverge at 1.
_SCORE_SHARES = 1e-3, 1.0


def keplerian(
    bjd: ArrayLike,
    period: ArrayLike,
    amplitude: ArrayLike,
    eccentricity: ArrayLike,
    omega: ArrayLike,
    periastron: ArrayLike,
) -> Array:
    """Return the star's RV in m/s, K [cos(ν + ω) + e cos ω]. The arguments broadcast.

    The true anomaly ν comes from jaxoplanet's solver of Kepler's equation.

    Args:
        bjd: The dates.
        period: In days.
        amplitude: The semi-amplitude K in m/s.
        eccentricity: From 0 to below 1.
        omega: The argument of periastron of the star's orbit, radians.
        periastron: A date of periastron.
    """
    from jaxoplanet.core import kepler

    require_float64(bjd, "bjd")
    mean_anomaly = 2 * jnp.pi * (jnp.asarray(bjd) - periastron) / period
    sine, cosine = kepler(*jnp.broadcast_arrays(mean_anomaly, jnp.asarray(eccentricity, float)))
    return amplitude * ((cosine + eccentricity) * jnp.cos(omega) - sine * jnp.sin(omega))


def orbit_from_vectors(
    period: Any, phase_vector: Any, shape_vector: Any | None, beta: Any
) -> dict[str, Array]:
    """Return the arguments of `keplerian` from two (..., 2) vectors with unit Gaussian priors.

    The length of `phase_vector` is the amplitude, and its direction is the mean longitude at time
    0. The direction of `shape_vector` is ω, and its length gives e the prior Beta(1, `beta`).
    Without `shape_vector` the orbit is circular, with ω = π/2 so that periastron is conjunction.
    """
    amplitude, longitude = _polar(phase_vector)
    if shape_vector is None:
        eccentricity, omega = jnp.zeros_like(amplitude), jnp.full_like(amplitude, jnp.pi / 2)
    else:
        radius, omega = _polar(shape_vector)
        eccentricity = jnp.minimum(-jnp.expm1(-(radius**2) / (2 * beta)), _HIGHEST_ECCENTRICITY)
    return {
        "period": jnp.asarray(period),
        "amplitude": amplitude,
        "eccentricity": eccentricity,
        "omega": omega,
        "periastron": (omega - longitude) / (2 * jnp.pi) * period,
    }


def keplerian_model(
    series: Any,
    period: tuple[float, float] | Sequence[tuple[float, float]],
    *,
    scale: float | None = None,
    centre: ArrayLike | None = None,
    trend: int = 0,
    scores: bool = False,
) -> None:
    """A numpyro model of one orbit or several, fitted to a `Series` or a `Result`.

    It records the arguments of `keplerian` under their names, and `offset` and `jitter` (m/s) for
    each era in alphabetical order. The angles are drawn as the directions of the Gaussian vectors
    `phase_vector` and `shape_vector`, so that no sampler meets a seam at 2π.

    NUTS and guides cannot cross from one periodogram peak to another. So a range of periods is
    narrowed to its most probable peak, if that peak is significant. A warning is logged if another
    peak is nearly as probable, or if the range holds several peaks and none is significant.

    | Parameter | Prior |
    | --- | --- |
    | `period` | Log-uniform |
    | `amplitude` | Rayleigh of `scale`. It vanishes at 0, so it does not suit upper limits |
    | `eccentricity` | Beta(1, 3) |
    | `omega`, and the phase | Uniform |
    | `offset` | Normal of `scale` about `centre` |
    | `jitter` | Half-normal of `scale` / 2 |
    | `trend` | Normal: each term reaches about `scale` at the date farthest from the mean |
    | `score_weights` | Normal of `scale` × `score_share`, which is log-uniform from 0.001 to 1 |

    Args:
        series: A `Series`, or a `Result`, whose RVs are taken to have Gaussian errors.
        period: The lowest and highest period in days. Give a list of ranges for several planets:
            each site of the orbit then has one value for each planet.
        scale: In m/s. The default is twice the larger of the RVs' scatter and their median error.
        centre: In m/s, one value or one for each era. The default is each era's weighted mean RV.
        trend: The degree of a polynomial in days from the mean date. The site `trend` has its
            coefficients from the linear one on, in m/s per day to their power.
        scores: Whether the velocities also follow `series.scores`. The site `score_weights` has
            (eras, scores) coefficients in m/s, over which the orbit's posterior is marginalised.
    """
    import numpyro
    import numpyro.distributions as dist

    if not hasattr(series, "log_likelihood"):
        series = series.as_gaussian()
    require_float64(series.bjd, "bjd")
    ranges = _period_ranges(period)
    if not isinstance(trend, int | np.integer) or trend < 0:
        raise InputError(f"trend must be a polynomial's degree, such as 1 for a line, got {trend}")
    if scores and not series.scores.shape[1]:
        raise InputError("this series has no scores: make it again with sbart_jax.series")
    names, era = np.unique(series.instrument, return_inverse=True)
    in_era = era == np.arange(len(names))[:, None]
    weights = in_era / series.rv_err**2
    means = weights @ series.rv / weights.sum(axis=1)
    usual = 2 * jnp.maximum(jnp.std(series.rv - means[era]), jnp.median(series.rv_err))
    unit = usual if scale is None else scale

    planets = ranges.shape[:-1]
    peaks = narrow_to_best_peaks(series, ranges, trend, scores)
    days = numpyro.sample("period", dist.LogUniform(*peaks.T).to_event(len(planets)))
    # The prior keeps the density of the whole range, so that evidences remain comparable.
    numpyro.factor("peak_share", np.log(np.diff(np.log(peaks)) / np.diff(np.log(ranges))).sum())
    vectors = _gaussian("phase_vector", *planets, 2), _gaussian("shape_vector", *planets, 2)
    orbit = orbit_from_vectors(days, *vectors, _ECCENTRICITY_BETA)
    orbit["amplitude"] *= unit
    offset = (means if centre is None else centre) + unit * _gaussian("level", len(names))
    jitter: Any = numpyro.sample(
        "jitter", dist.HalfNormal(unit / 2).expand([len(names)]).to_event()
    )
    # Times count from the mean date, where the mean longitude depends least on the period.
    middle = series.bjd.mean()
    for name in ("amplitude", "eccentricity", "omega"):
        numpyro.deterministic(name, orbit[name])
    numpyro.deterministic("periastron", middle + orbit["periastron"])
    numpyro.deterministic("offset", offset)
    time = (series.bjd - middle)[:, None]
    rv = keplerian(time, **orbit).sum(axis=1) + offset[era]
    if trend:
        powers = np.arange(1, trend + 1)
        terms = unit * _gaussian("trend_vector", trend) / jnp.abs(time).max() ** powers
        rv += time**powers @ numpyro.deterministic("trend", terms)
    if scores:
        regressors = in_era.T[:, :, None] * series.scores[:, None, :]
        rv += _activity_rv(regressors, series.rv - rv, jnp.hypot(series.rv_err, jitter[era]), unit)
    numpyro.factor("spectra", series.log_likelihood(rv, jitter[era]))


def _period_ranges(period: Any) -> np.ndarray:
    with suppress(ValueError, TypeError):
        ranges = np.asarray(period, float)
        if ranges.size and ranges.ndim in (1, 2):
            low, high = ranges.T
            if np.all((low > 0) & (low < high) & (high < np.inf)):
                return ranges
    raise InputError(f"period must be (lowest, highest) in days, or a list of those, got {period}")


def _activity_rv(regressors: Any, residual: Array, error: Array, unit: Any) -> Array:
    """Return the RVs that (exposures, eras, scores) regressors add, under one Gaussian prior.

    Their coefficients are drawn about the posterior that Gaussian errors would give. That is only
    a change of variables, so it is exact for any likelihood, and it leaves samplers no funnel.
    """
    import numpyro
    import numpyro.distributions as dist

    share: Any = numpyro.sample("score_share", dist.LogUniform(*_SCORE_SHARES))
    columns = unit * share * regressors.reshape(len(residual), -1)
    whitened = columns / error[:, None]
    root = jnp.linalg.cholesky(whitened.T @ whitened + jnp.eye(columns.shape[1]))
    vector = _gaussian("score_vector", len(root))
    projection = solve_triangular(root, whitened.T @ (residual / error), lower=True)
    weights = solve_triangular(root.T, projection + vector)
    prior = (vector @ vector - weights @ weights) / 2 - jnp.log(root.diagonal()).sum()
    numpyro.factor("score_prior", prior)
    numpyro.deterministic("score_weights", unit * share * weights.reshape(regressors.shape[1:]))
    return columns @ weights


def _gaussian(name: str, *shape: int) -> Any:
    import numpyro
    import numpyro.distributions as dist

    return numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)))


def _polar(vector: Any) -> tuple[Array, Array]:
    # A sampler may start at 0, which has no direction.
    x, y = vector[..., 0] + 1e-12, vector[..., 1]
    return jnp.hypot(x, y), jnp.arctan2(y, x)
