"""The spectral windows in which the tellurics are fitted. Each is one block of the tables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..core.absorption import MARGIN, STRIDE
from ..core.arrays import Scalar, Values
from ..core.placement import Spectrum
from ..spectra.pixels import Pixels
from .tables import STEP, Depths

# A slot holds one pixel. All instruments get this shape, so that one compilation serves them.
WINDOWS, SLOTS = 32, 256
_DRY_WINDOWS = 10
_MOST_IN_ORDER = 3
_TYPICAL_WATER, _TYPICAL_DRY = 6.0, 1.3  # as in `TelluricParameters`
_STAR_RESIDUAL = 0.02  # of the flux. Photon noise below this does not make a window better.

OnSlots = Float[Values, "windows slots"]


class Windows(NamedTuple):
    """The echelle order and the block of the tables in which each window lies."""

    order: Int[Values, " windows"]
    block: Int[Values, " windows"]


class Cutout(NamedTuple):
    """An exposure's pixels in the windows.

    Attributes:
        log_wavelength: ln λ in the barycentric frame.
        position: The place on the grid that the windows' blocks form when laid end to end.
        flux: The flux, scaled to a mean of 1 in each window.
        variance: The variance of that flux.
        good: The slots that hold a good pixel.
    """

    log_wavelength: OnSlots
    position: OnSlots
    flux: OnSlots
    variance: OnSlots
    good: Bool[Values, "windows slots"]


def choose_windows(depths: Depths, pixels: Pixels, shift: float) -> Windows:
    """Return the windows that best constrain the water and the dry gases, spread over the orders.

    `shift` is the exposure's barycentric correction in ln λ.
    """
    order, block, quality = _candidates(depths, pixels, shift)
    wet = _TYPICAL_WATER * depths.blocks[1, :, MARGIN:-MARGIN:2]
    dry = _TYPICAL_DRY * depths.blocks[5, :, MARGIN:-MARGIN:2]
    transmission = np.exp(-wet - dry)
    chosen: list[int] = []
    for depth, count in ((dry, _DRY_WINDOWS), (wet, WINDOWS)):
        score = quality * (depth * transmission**2).var(axis=1)[block]
        ranking = [i for i in np.argsort(-score)[: 8 * WINDOWS].tolist() if i not in chosen]
        ranking = [i for i in ranking if score[i] > 1e-4 * score.max()] or ranking[:1]
        taken = np.zeros(len(pixels.flux), int)
        crowded = {}
        for index in ranking:
            crowded[index] = taken[order[index]] // _MOST_IN_ORDER
            taken[order[index]] += 1
        # An order with many windows gives way to another, unless the other has almost no lines.
        ranking.sort(key=lambda index: -score[index] / 4.0 ** crowded[index])
        chosen += ranking[: count - len(chosen)]
    # Block -1 lies outside the tables, and so leaves a window empty.
    spare = (0, WINDOWS - len(chosen))
    return Windows(np.pad(order[chosen], spare), np.pad(block[chosen], spare, constant_values=-1))


def _candidates(
    depths: Depths, pixels: Pixels, shift: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the order, the block and the summed weight of each block that an order crosses."""
    thin = np.s_[:, ::4]
    count = depths.blocks.shape[1]
    block = np.floor(depths.position(pixels.log_wavelength[thin] - shift) / STRIDE).astype(int)
    good = pixels.good[thin] & (block >= 0) & (block < count)
    label = (np.arange(len(block))[:, None] * count + block)[good]
    number = np.bincount(label, minlength=1)
    flux = np.bincount(label, pixels.flux[thin][good], minlength=1)
    error = np.bincount(label, pixels.error[thin][good], minlength=1)
    found = np.flatnonzero(flux > 0) if (flux > 0).any() else np.zeros(1, int)
    noise = error[found] / np.maximum(flux[found], 1e-300)
    return *np.divmod(found, count), number[found] / (noise**2 + _STAR_RESIDUAL**2)


def cut(spectrum: Spectrum, windows: Windows, origin: Scalar) -> Cutout:
    """Return the pixels around each window's centre. The tables begin at the ln λ `origin`."""
    middles = origin + STEP * STRIDE * (windows.block + 0.5)
    is_before = spectrum.log_wavelength[windows.order] < middles[:, None]
    # Sums of floats compile faster than sums of integers.
    centre = is_before.sum(axis=1, dtype=float).astype(int)
    column, pixels = centre[:, None] + np.arange(SLOTS) - SLOTS // 2, spectrum.flux.shape[1]
    at = pixels * windows.order[:, None] + column.clip(0, pixels - 1)
    log_wavelength, flux, error, use = (jnp.take(values, at, mode="clip") for values in spectrum)
    inside = (log_wavelength - origin) / STEP - STRIDE * windows.block[:, None]
    good = use & (column >= 0) & (column < pixels) & (inside >= 1) & (inside < STRIDE - 2)
    good &= windows.block[:, None] >= 0
    flux, error = (good * values.astype(float) for values in (flux, error))
    count = jnp.maximum(good.sum(axis=1, keepdims=True, dtype=float), 1)
    level = flux.sum(axis=1, keepdims=True) / count
    has_light = level > 3 * error.sum(axis=1, keepdims=True) / count**1.5
    level, good = jnp.where(has_light, level, 1), good & has_light
    position = good * inside + STRIDE * jnp.arange(WINDOWS)[:, None]
    variance = jnp.where(good, error / level, 1) ** 2
    return Cutout(log_wavelength, position, flux / level, variance, good)
