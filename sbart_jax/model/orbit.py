"""A worked model of a series: one planet, with an offset and a jitter for each era."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.doppler import require_float64
from ..support.errors import InputError

_ECCENTRICITY_BETA = 3


def keplerian(
    bjd: ArrayLike,
    period: ArrayLike,
    amplitude: ArrayLike,
    eccentricity: ArrayLike,
    omega: ArrayLike,
    periastron: ArrayLike,
) -> Array:
    """The star's velocity, m/s, with jaxoplanet's solver of Kepler's equation. It broadcasts.

    Args:
        bjd: The dates.
        period: Days.
        amplitude: The semi-amplitude K, m/s.
        eccentricity: From 0 to below 1.
        omega: The argument of periastron of the star's orbit, radians.
        periastron: A date of periastron.
    """
    from jaxoplanet.core import kepler

    require_float64(bjd, "bjd")
    mean_anomaly = 2 * jnp.pi * (jnp.asarray(bjd) - periastron) / period
    sine, cosine = kepler(*jnp.broadcast_arrays(mean_anomaly, jnp.asarray(eccentricity, float)))
    return amplitude * ((cosine + eccentricity) * jnp.cos(omega) - sine * jnp.sin(omega))


def keplerian_model(
    series: Any,
    period: tuple[float, float],
    *,
    scale: float | None = None,
    centre: ArrayLike | None = None,
) -> None:
    """A numpyro model of one orbit, fitted to the likelihoods of a `Series`.

    It records the arguments of `keplerian` under their names, and `offset` and `jitter` (m/s) for
    each era in alphabetical order. The angles are drawn as the directions of the Gaussian vectors
    `phase_vector` and `shape_vector`, so that no sampler meets a seam at 2π.

    | Parameter | Prior |
    | --- | --- |
    | `period` | Log-uniform |
    | `amplitude` | Rayleigh of `scale`. It vanishes at 0, so it does not suit upper limits |
    | `eccentricity` | Beta(1, 3) |
    | `omega`, and the phase | Uniform |
    | `offset` | Normal of `scale` about `centre` |
    | `jitter` | Half-normal of `scale` / 2 |

    Args:
        series: From `sbart_jax.series`.
        period: Its lowest and highest value, days. Keep to one peak of the periodogram: NUTS and
            guides do not cross from one to another.
        scale: m/s. By default twice the larger of the velocities' scatter and their median error.
        centre: m/s, one value or one an era. By default each era's weighted mean velocity.
    """
    import numpyro
    import numpyro.distributions as dist

    require_float64(series.bjd, "bjd")
    if np.shape(period) != (2,) or not 0 < period[0] < period[1] < np.inf:
        raise InputError(f"period must be (lowest, highest) in days, got {period}")
    names, era = np.unique(series.instrument, return_inverse=True)
    weights = (era == np.arange(len(names))[:, None]) / series.rv_err**2
    means = weights @ series.rv / weights.sum(axis=1)
    usual = 2 * jnp.maximum(jnp.std(series.rv - means[era]), jnp.median(series.rv_err))
    unit = usual if scale is None else scale

    def gaussian(name: str, size: int) -> Any:
        return numpyro.sample(name, dist.Normal().expand([size]).to_event(1))

    days: Any = numpyro.sample("period", dist.LogUniform(*map(float, period)))
    length, longitude = _polar(gaussian("phase_vector", 2))
    radius, omega = _polar(gaussian("shape_vector", 2))
    # The mean longitude is that at the middle date, where it depends least on the period.
    middle, since_periastron = series.bjd.mean(), (longitude - omega) / (2 * jnp.pi) * days
    orbit = {
        "amplitude": unit * length,
        "eccentricity": -jnp.expm1(-(radius**2) / (2 * _ECCENTRICITY_BETA)),
        "omega": omega,
    }
    offset = (means if centre is None else centre) + unit * gaussian("level", len(names))
    jitter: Any = numpyro.sample(
        "jitter", dist.HalfNormal(unit / 2).expand([len(names)]).to_event()
    )
    for name, value in (
        orbit | {"periastron": middle - since_periastron, "offset": offset}
    ).items():
        numpyro.deterministic(name, value)
    rv = keplerian(series.bjd - middle, days, **orbit, periastron=-since_periastron)
    numpyro.factor("spectra", series.log_likelihood(rv + offset[era], jitter[era]))


def _polar(vector: Any) -> tuple[Array, Array]:
    x, y = vector[0] + 1e-12, vector[1]  # A sampler may start at 0, which has no direction.
    return jnp.hypot(x, y), jnp.arctan2(y, x)
