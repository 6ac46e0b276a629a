"""The telluric transmission for given atmospheric parameters and line-spread function (LSF):

A = exp(−water · τ_H₂O − dry · τ_dry), convolved with the LSF
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..core import absorption
from ..core.arrays import ByPixel, Scalar, Values
from ..core.blocks import map_orders
from ..core.newton import value_and_jacobian
from .tables import PRESSURE_STEP, STEP, WARMING


class TelluricParameters(NamedTuple):
    """The parameters of the transmission. A `State` is an array of them in this order.

    Attributes:
        water: The precipitable water vapour (PWV) along the line of sight, mm.
        dry: The column of the other gases, in zenith columns of the tables' site.
        wet_pressure: ln of the pressure that shapes the water lines, relative to the tables'.
        dry_pressure: The same for the other gases.
        wet_warming: The temperature of the water minus that of the tables, K.
        dry_warming: The same for the other gases.
        shift: The redshift of the lines, from wind and the wavelength zero point, m/s.
        log_width: ln of the FWHM of the LSF in m/s.
        log_exponent: ln of the LSF's exponent, which is 2 for a Gaussian and more for a flat top.
    """

    water: Any
    dry: Any
    wet_pressure: Any
    dry_pressure: Any
    wet_warming: Any
    dry_warming: Any
    shift: Any
    log_width: Any
    log_exponent: Any


State = Float[Values, f"{len(TelluricParameters._fields)}"]
Tables = Float[Values, "8 blocks points"]
_GAS_PARAMETERS = TelluricParameters._fields.index("shift")  # The rest belong to the LSF.
_LEAST_DEPTH = -1  # Extrapolating the tables can give a negative depth, which must not overflow.


def _mixture(pressure: Scalar, warming: Scalar) -> Float[Array, "4"]:
    """Return the weights of a gas's four tables: quadratic in ln P, and linear in temperature."""
    x, warmer = pressure / PRESSURE_STEP, warming / WARMING
    return jnp.stack([x * (x - 1) / 2, 1 - x**2 - warmer, x * (x + 1) / 2, warmer])


def table_weights(state: State) -> Float[Array, "8"]:
    """Return the weights with which the eight tables sum to the optical depth."""
    parameters = TelluricParameters(*jnp.asarray(state))
    return jnp.concatenate(
        [
            parameters.water * _mixture(parameters.wet_pressure, parameters.wet_warming),
            parameters.dry * _mixture(parameters.dry_pressure, parameters.dry_warming),
        ]
    )


def lsf_of(state: State) -> absorption.Profile:
    """Return the LSF on the grid of the tables, displaced by the shift."""
    parameters = TelluricParameters(*jnp.asarray(state))
    width, exponent = jnp.exp(parameters.log_width), jnp.exp(parameters.log_exponent)
    return absorption.line_spread_function(width, exponent, parameters.shift)


def _depths(tables: Tables, weights: Float[Array, "*rows 8"]) -> Array:
    """Return the (…, blocks, points) weighted sums of the tables."""
    weights = weights.astype(tables.dtype)[..., None, None]
    return jnp.asarray(sum(weights[..., k, :, :] * tables[k] for k in range(len(tables))))


def transmittance(tables: Tables, state: State, log_wavelength: ByPixel, origin: Scalar) -> ByPixel:
    """Return the transmission at each pixel. The tables begin at `origin` in the pixels' frame."""
    depth = jnp.maximum(_depths(tables, table_weights(state)), _LEAST_DEPTH)
    values = absorption.absorbed(depth, lsf_of(state.astype(tables.dtype)))
    return map_orders(
        lambda row: 1 - absorption.sample(values, (row - origin) / STEP), log_wavelength
    )


def absorption_and_derivatives(
    tables: Tables, state: State, position: Float[Values, "windows slots"]
) -> Float[Array, "terms windows slots"]:
    """Return 1 − transmission at positions on the tables' grid, and then its Jacobian."""
    gases, instrument = jnp.split(state.astype(tables.dtype), [_GAS_PARAMETERS])
    weights = _with_derivatives(lambda at: table_weights(jnp.concatenate([at, instrument])), gases)
    lsfs = _with_derivatives(lambda at: lsf_of(jnp.concatenate([gases, at])), instrument)
    depths = _depths(tables, weights)
    transmitted = jnp.exp(-jnp.maximum(depths[0], _LEAST_DEPTH))
    by_gases = (depths[0] > _LEAST_DEPTH) * transmitted * depths
    is_value = np.arange(len(depths))[:, None, None] == 0
    before_lsf = jnp.where(is_value, 1 - transmitted, by_gases)
    terms = jnp.concatenate(
        [
            jax.vmap(absorption.convolved, (0, None))(before_lsf, lsfs[0]),
            jax.vmap(absorption.convolved, (None, 0))(before_lsf[0], lsfs[1:]),
        ]
    )
    return map_orders(lambda term: absorption.sample(term, position), terms)


def _with_derivatives(function: Callable[[Array], Values], at: Array) -> Array:
    """Return a function's value as the first row, and its derivative by each argument below."""
    value, jacobian = value_and_jacobian(function, at)
    return jnp.concatenate([value[None], jacobian.T])
