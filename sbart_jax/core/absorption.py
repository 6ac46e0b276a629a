"""Absorption on a fine grid in ln λ, as an instrument sees it.

The grid is cut into short blocks that overlap, so that a Fourier transform can convolve each.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from . import bspline
from .arrays import ByPixel, Number, Values

SPACING = 500.0  # m/s
BLOCK, MARGIN = 512, 64  # points; a block's margins belong to its neighbours
STRIDE = BLOCK - 2 * MARGIN

Blocks = Float[Values, f"blocks {BLOCK}"]
Transfer = Complex[Values, f"{BLOCK // 2 + 1}"]


def transfer_function(width: Number, exponent: Number, shift: Number) -> Transfer:
    """Of the profile exp(-|x|^exponent), with a full `width` at half height, moved by `shift` to
    the red. Both are in m/s."""
    offset = SPACING * jnp.fft.fftfreq(BLOCK, 1 / BLOCK).astype(jnp.result_type(width))
    # The small term keeps the derivatives finite at the centre.
    profile = 0.5 ** (((2 * offset / width) ** 2 + 1e-12) ** (exponent / 2))
    phase = 2 * jnp.pi * jnp.fft.rfftfreq(BLOCK, SPACING).astype(offset.dtype) * shift
    return jnp.fft.rfft(profile / profile.sum()) * jnp.exp(-1j * phase)


def absorbed(depth: Blocks, transfer: Transfer) -> Blocks:
    """1 − transmittance. It is blurred after the exponential, or saturated lines go wrong."""
    return jnp.fft.irfft(jnp.fft.rfft(1 - jnp.exp(-depth)) * transfer)


def sample(blocks: Blocks, position: Float[Values, "*shape"]) -> Float[Array, "*shape"]:
    """Values at positions counted in points from the first block's inner part; 0 beyond."""
    point, phase = bspline.split(position)
    index = point + 2 * MARGIN * (point // STRIDE) + MARGIN
    values = bspline.evaluate(blocks.ravel(), index.ravel(), phase.astype(blocks.dtype).ravel())
    return jnp.where((point >= 0) & (point < STRIDE * len(blocks)), values.reshape(point.shape), 0)


class Sky(NamedTuple):
    """The atmosphere that an exposure's flux was divided by, with its water left free.

    Attributes:
        wet: Optical depth along the line of sight, for each mm of water at the zenith.
        dry: That of the other gases.
        transfer: Of the instrument's profile.
        position: Of each pixel on the grid.
        water: The fitted value, mm at the zenith.
        water_err: Its error.
    """

    wet: Blocks
    dry: Blocks
    transfer: Transfer
    position: ByPixel
    water: Float[Values, ""]
    water_err: Float[Values, ""]


def relative_transmittance(sky: Sky, water: Number) -> ByPixel:
    """With `water` mm at the zenith, over that with the fitted amount."""

    def transmittance(amount: Number) -> Array:
        depth = jnp.asarray(amount, jnp.float64) * sky.wet.astype(jnp.float64) + sky.dry
        return 1 - sample(absorbed(depth, sky.transfer), sky.position)

    # The pixels that this floor touches are masked.
    return transmittance(water) / jnp.maximum(transmittance(sky.water), 0.01)
