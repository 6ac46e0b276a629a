"""How broad a star's lines are, from one exposure and no template."""

import numpy as np

from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT

_WIDEST_LAG = 200e3  # m/s
_ORDERS = 16
_DEGREE = 5
_WIDTH_PER_LAG = 2.5  # for Gaussian lines


def line_width(pixels: Pixels, use: np.ndarray) -> float:
    """The lines' full width in m/s, or 0 if noise hides it.

    The mean square difference between pixels grows with their distance until that is about a line's
    width. Noise adds the same at every distance, so it drops out of the growth.
    """
    signal = (use * np.clip(pixels.flux / pixels.error, -3, 100)).sum(axis=1)
    stretches = np.array_split(np.arange(len(signal)), min(_ORDERS, len(signal)))
    orders = [stretch[signal[stretch].argmax()] for stretch in stretches]
    orders = [o for o in orders if signal[o] > max(0.2 * signal.max(), use[o].sum())]
    if not orders:
        return 0.0
    rows, use = pixels.log_wavelength[orders], use[orders]
    pixel = SPEED_OF_LIGHT * np.median(rows[:, -1] - rows[:, 0]) / (rows.shape[1] - 1)
    lines, noise = _lines(pixels.flux[orders], pixels.error[orders], use)
    lags = 2 ** np.arange(int(np.log2(max(min(2 * _WIDEST_LAG / pixel, len(rows.T) / 6), 2))) + 1)
    squares, counts = np.array(
        [_square_differences(lines, use, lag) for lag in lags.tolist()]
    ).transpose(1, 2, 0)
    growth = np.median(np.diff(squares) / lags[:-1], axis=0)
    doubt = 4 * np.median(noise[:, None] / np.sqrt(len(orders) * counts[:, 1:]), axis=0) / lags[:-1]
    peak = int((growth - 3 * doubt).argmax())
    if growth[peak] < 5 * doubt[peak]:
        return 0.0
    near = np.s_[max(peak - 1, 0) : peak + 2]
    lag = np.exp(np.average(np.log(lags[:-1][near]), weights=np.maximum(growth[near], 0) ** 4))
    return float(_WIDTH_PER_LAG * pixel * lag)


def _lines(flux: np.ndarray, error: np.ndarray, use: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flux less its continuum and its spikes, in units of each row's mean, and its variance."""
    level = (use * flux).sum(axis=1, keepdims=True, dtype=float) / use.sum(axis=1, keepdims=True)
    flux, error = flux / level, error / level
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, flux.shape[1]), _DEGREE)
    normal = (use[:, None] * basis.T) @ basis + 1e-9 * np.eye(_DEGREE + 1)
    lines = flux - np.linalg.solve(normal, ((use * flux) @ basis)[..., None])[..., 0] @ basis.T
    typical = (use * np.abs(lines)).sum(axis=1, keepdims=True) / use.sum(axis=1, keepdims=True)
    return np.minimum(lines, 5 * typical), (use * error**2).sum(axis=1) / use.sum(axis=1)


def _square_differences(
    lines: np.ndarray, use: np.ndarray, lag: int
) -> tuple[np.ndarray, np.ndarray]:
    both = use[:, lag:] & use[:, :-lag]
    count = np.maximum(both.sum(axis=1), 1)
    return (both * (lines[:, lag:] - lines[:, :-lag]) ** 2).sum(axis=1) / count, count
