"""Doppler shifts as offsets in ln λ, where they add exactly."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from ..support.constants import SPEED_OF_LIGHT


def require_float64(values: ArrayLike, name: str) -> None:
    """Refuse wavelengths or velocities that float32 has rounded, or is about to."""
    if not jax.config.read("jax_enable_x64"):
        raise TypeError(
            "JAX is in 32-bit mode, which resolves a wavelength to only about 30 m/s. Call "
            "jax.config.update('jax_enable_x64', True) first, or use `with jax.enable_x64(True)`."
        )
    dtype = jnp.result_type(values)
    if jnp.issubdtype(dtype, jnp.floating) and dtype != jnp.float64:
        raise TypeError(
            f"{name} is {dtype}, which is too coarse for precise RVs. Create it as float64, "
            "because converting it afterwards does not restore the lost digits."
        )


def log_shift(velocity: Real[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """Return ln(λ_observed / λ_rest) for a source that recedes at `velocity` m/s."""
    return jnp.log1p(jnp.asarray(velocity) / SPEED_OF_LIGHT)
