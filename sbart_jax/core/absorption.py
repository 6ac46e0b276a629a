"""Telluric absorption on a fine grid in ln λ, convolved with the line-spread function (LSF).

The grid is cut into short blocks that overlap, so that each can be convolved on its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from . import bspline
from .arrays import ByPixel, Number, Values

SPACING = 500.0  # m/s between the points of the grid
STRIDE, MARGIN = 384, 32  # points; a block's margins belong to its neighbours
BLOCK = STRIDE + 2 * MARGIN

Blocks = Float[Values, f"blocks {BLOCK}"]
Profile = Float[Values, f"{2 * MARGIN + 1}"]


def line_spread_function(width: Number, exponent: Number, shift: Number) -> Profile:
    """Return a normalised LSF of the form exp(−|x|^exponent), out to 16 km/s on each side.

    `width` is its FWHM, and `shift` moves it to the red. Both are in m/s.
    """
    offset = SPACING * np.arange(-MARGIN, MARGIN + 1, dtype=np.float32) - jnp.asarray(shift)
    # The small term keeps the derivatives finite at the centre.
    profile = jnp.exp2(-(((2 * offset / width) ** 2 + 1e-12) ** (exponent / 2)))
    return profile / profile.sum()


def absorbed(depth: Blocks, profile: Profile) -> Float[Array, " points"]:
    """Return 1 − transmission for the inner parts of the blocks, laid end to end.

    The convolution follows the exponential, because saturated lines would otherwise be wrong.
    """
    return convolved(1 - jnp.exp(-depth), profile)


def convolved(blocks: Blocks, profile: Profile) -> Float[Array, " points"]:
    """Convolve each block with the LSF, and lay the inner parts of the blocks end to end.

    This is done as a product with a banded matrix, which is faster than a Fourier transform.
    """
    run = 2 * MARGIN
    lag = run + np.arange(run) - np.arange(2 * run)[:, None]
    matrix = jnp.pad(profile, run)[lag + run]
    runs = blocks.reshape(len(blocks), -1, run)
    halves = zip((runs[:, :-1], runs[:, 1:]), jnp.split(matrix, 2), strict=True)
    first, second = (jnp.matmul(*pair, precision=jax.lax.Precision.HIGHEST) for pair in halves)
    return (first + second).ravel()


def sample(
    values: Float[Values, " points"], position: Float[Values, "*shape"]
) -> Float[Array, "*shape"]:
    """Evaluate a B-spline at positions in units of grid points. It is 0 beyond the ends."""
    point, phase = bspline.split(position)
    found = bspline.between(values, point.ravel(), phase.astype(values.dtype).ravel())[0]
    return jnp.where((point >= 1) & (point < len(values) - 2), found.reshape(point.shape), 0)


class Sky(NamedTuple):
    """The telluric model that an exposure was divided by, in a form whose PWV can be varied.

    Attributes:
        wet: The optical depth along the line of sight, per mm of PWV at the zenith.
        dry: The optical depth of the other gases.
        profile: The instrument's LSF.
        position: The position of each pixel on the grid.
        water: The fitted precipitable water vapour (PWV), in mm at the zenith.
        water_err: The error of `water`.
    """

    wet: Blocks
    dry: Blocks
    profile: Profile
    position: ByPixel
    water: Float[Values, ""]
    water_err: Float[Values, ""]


def relative_transmittance(sky: Sky, water: Number) -> ByPixel:
    """Return the transmission for a PWV of `water` mm, divided by that for the fitted PWV."""

    def transmittance(amount: Array) -> Array:
        depth = amount * sky.wet.astype(jnp.float64) + sky.dry
        return 1 - sample(absorbed(depth, sky.profile.astype(jnp.float64)), sky.position)

    # Computed apart, the second would be a constant, which XLA takes seconds to fold.
    wanted, fitted = jax.vmap(transmittance)(jnp.array([water, sky.water], jnp.float64))
    # The pixels that this floor touches are masked.
    return wanted / jnp.maximum(fitted, 0.01)
