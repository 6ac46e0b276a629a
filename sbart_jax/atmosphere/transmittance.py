"""The transmittance for a state of the air and a profile of the instrument."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..core import absorption
from ..core.arrays import ByPixel, Scalar, Values
from ..core.blocks import map_orders
from .tables import PRESSURE_STEP, STEP, WARMING


class TelluricParameters(NamedTuple):
    """All that sets the transmittance. As an array, it has these in this order.

    Attributes:
        water: mm along the line of sight.
        dry: The column of the other gases, in zenith columns of the tables' site.
        wet_pressure: ln of the pressure that shapes water's lines, over the tables' own.
        dry_pressure: The same for the other gases.
        wet_warming: K by which the water is warmer than in the tables.
        dry_warming: The same for the other gases.
        shift: m/s by which the lines lie to the red: wind, and the wavelengths' zero point.
        log_width: ln of the profile's full width at half height, in m/s.
        log_exponent: ln of its exponent, which is 2 for a Gaussian and more for a flat top.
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


def _mixture(pressure: Scalar, warming: Scalar) -> Float[Array, "4"]:
    """Weights of a gas's four tables: a parabola in ln P, and a line in temperature."""
    x, warmer = pressure / PRESSURE_STEP, warming / WARMING
    return jnp.stack([x * (x - 1) / 2, 1 - x**2 - warmer, x * (x + 1) / 2, warmer])


def table_weights(state: State) -> Float[Array, "8"]:
    air = TelluricParameters(*jnp.asarray(state))
    return jnp.concatenate(
        [
            air.water * _mixture(air.wet_pressure, air.wet_warming),
            air.dry * _mixture(air.dry_pressure, air.dry_warming),
        ]
    )


def lsf_of(state: State) -> absorption.Profile:
    air = TelluricParameters(*jnp.asarray(state))
    width, exponent = jnp.exp(air.log_width), jnp.exp(air.log_exponent)
    return absorption.line_spread_function(width, exponent, air.shift)


def _absorbed(tables: Tables, state: State) -> Float[Array, " grid"]:
    state = state.astype(tables.dtype)
    depth = sum(weight * table for weight, table in zip(table_weights(state), tables, strict=True))
    return absorption.absorbed(jnp.maximum(depth, -1), lsf_of(state))


def transmittance(tables: Tables, state: State, log_wavelength: ByPixel, origin: Scalar) -> ByPixel:
    """`origin` is the ln λ, in the frame of `log_wavelength`, at which the tables begin."""
    values = _absorbed(tables, state)
    return map_orders(
        lambda row: 1 - absorption.sample(values, (row - origin) / STEP), log_wavelength
    )


def absorption_and_derivatives(
    tables: Tables, state: State, position: Float[Values, "windows slots"]
) -> Float[Array, "terms windows slots"]:
    """1 − transmittance at positions on the tables' grid, then its derivatives by the state."""
    state = state.astype(tables.dtype)
    values, linear = jax.linearize(lambda at: _absorbed(tables, at), state)
    terms = jnp.concatenate(
        [values[None], jax.vmap(linear)(jnp.eye(len(state), dtype=state.dtype))]
    )
    return map_orders(lambda term: absorption.sample(term, position), terms)
