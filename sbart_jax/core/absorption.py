"""Absorption on a fine grid in ln λ, as an instrument sees it.

The grid is cut into short blocks that overlap, so that each can be blurred on its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from . import bspline
from .arrays import ByPixel, Number, Values

SPACING = 500.0  # m/s
STRIDE, MARGIN = 384, 32  # points; a block's margins belong to its neighbours
BLOCK = STRIDE + 2 * MARGIN

Blocks = Float[Values, f"blocks {BLOCK}"]
Profile = Float[Values, f"{2 * MARGIN + 1}"]


def line_spread_function(width: Number, exponent: Number, shift: Number) -> Profile:
    """exp(-|x|^exponent), with a full `width` at half height, moved by `shift` to the red. Both are
    in m/s. It reaches 16 km/s to each side."""
    offset = SPACING * np.arange(-MARGIN, MARGIN + 1, dtype=np.float32) - jnp.asarray(shift)
    # The small term keeps the derivatives finite at the centre.
    profile = jnp.exp2(-(((2 * offset / width) ** 2 + 1e-12) ** (exponent / 2)))
    return profile / profile.sum()


def absorbed(depth: Blocks, profile: Profile) -> Float[Array, " points"]:
    """1 − transmittance of the blocks' inner parts, laid end to end.

    It is blurred after the exponential, or saturated lines go wrong. The blurring is a product with
    a banded matrix, which is faster than a Fourier transform.
    """
    run = 2 * MARGIN
    lag = run + np.arange(run) - np.arange(2 * run)[:, None]
    matrix = jnp.pad(profile, run)[lag + run]
    runs = (1 - jnp.exp(-depth)).reshape(len(depth), -1, run)
    halves = zip((runs[:, :-1], runs[:, 1:]), jnp.split(matrix, 2), strict=True)
    first, second = (jnp.matmul(*pair, precision=jax.lax.Precision.HIGHEST) for pair in halves)
    return (first + second).ravel()


def sample(
    values: Float[Values, " points"], position: Float[Values, "*shape"]
) -> Float[Array, "*shape"]:
    """At positions that are counted in points; 0 beyond the ends."""
    point, phase = bspline.split(position)
    found = bspline.between(values, point.ravel(), phase.astype(values.dtype).ravel())[0]
    return jnp.where((point >= 1) & (point < len(values) - 2), found.reshape(point.shape), 0)


class Sky(NamedTuple):
    """The atmosphere that an exposure's flux was divided by, with its water left free.

    Attributes:
        wet: Optical depth along the line of sight, for each mm of water at the zenith.
        dry: That of the other gases.
        profile: The instrument's.
        position: Of each pixel on the grid.
        water: The fitted value, mm at the zenith.
        water_err: Its error.
    """

    wet: Blocks
    dry: Blocks
    profile: Profile
    position: ByPixel
    water: Float[Values, ""]
    water_err: Float[Values, ""]


def relative_transmittance(sky: Sky, water: Number) -> ByPixel:
    """With `water` mm at the zenith, over that with the fitted amount."""

    def transmittance(amount: Array) -> Array:
        depth = amount * sky.wet.astype(jnp.float64) + sky.dry
        return 1 - sample(absorbed(depth, sky.profile.astype(jnp.float64)), sky.position)

    # Together, or XLA would spend seconds folding the second into a constant.
    wanted, fitted = jax.vmap(transmittance)(jnp.array([water, sky.water], jnp.float64))
    # The pixels that this floor touches are masked.
    return wanted / jnp.maximum(fitted, 0.01)
