"""Whether an aligned exposure shows the template's star, and which of its orders can be used."""

from typing import NamedTuple

import numpy as np

from ..atmosphere.fit import TelluricFit
from ..core.expansion import OrderFits
from ..core.placement import PixelCounts
from ..inference.map_fit import VelocityFit
from ..spectra.pixels import Pixels, best_snr
from ..support.statistics import weighted_mean
from .era import Era

TOO_FAINT = "very low S/N"
LOW_SNR = 3.0
_SIGNIFICANT = 5.0
_LEAST_CONTRAST = 0.3
_BROAD_WINDOW = 0.03  # of a broad line's width, on each side


class Alignment(NamedTuple):
    """
    Attributes:
        rv: m/s. The coarse velocity where `rv_err` is NaN.
        rv_err: m/s; NaN if no maximum was found.
        information: (orders,), 1/σ² of each order's velocity.
        bad_orders: (orders,), those that clearly do not show this star at this velocity.
        usable: (orders,), those fit for a velocity.
        air: Its atmosphere, if that is fitted.
    """

    rv: float
    rv_err: float
    information: np.ndarray
    bad_orders: np.ndarray
    usable: np.ndarray
    air: TelluricFit | None = None


def half_window(era: Era, rv_err: float) -> float:
    """m/s about the aligned velocity."""
    least = max(era.settings.window / 2, _BROAD_WINDOW * era.recipe.line_width)
    return float(np.fmax(least, era.settings.window_sigmas * rv_err))


def judge(era: Era, mode: VelocityFit, tally: PixelCounts, start: float) -> Alignment | str:
    """The alignment, or why the exposure cannot be used."""
    settings, fits = era.settings, mode.orders
    needed = (1 - settings.max_masked_fraction) * era.shape[1]
    unmasked = (tally.offered - tally.outliers >= needed) & (tally.used > needed / 2)
    if not unmasked.any():
        return f"every order is more than {settings.max_masked_fraction:.0%} masked"
    contrast, error = weighted_mean(fits.contrast, fits.contrast_information)
    if _lacks_lines(np.array(contrast), np.array(error**-2)):
        return f"does not match the template: its lines have {contrast:.0%} of the depth"
    rv = float(mode.rv) if np.isfinite(mode.rv) else start
    reach = half_window(era, float(mode.rv_err)) + settings.retry_window / 2
    astray = np.abs(fits.rv - rv) > reach
    bad_orders = _lacks_lines(fits.contrast, fits.contrast_information)
    bad_orders |= astray & _is_far_off(fits, rv)
    usable = unmasked & ~bad_orders & (fits.detection > _SIGNIFICANT) & (fits.information > 0)
    if settings.order_selection == "common":
        usable &= ~astray
    if not usable.any():
        return "no order holds a usable signal"
    return Alignment(rv, float(mode.rv_err), fits.information, bad_orders, usable)


def is_weak(fits: OrderFits) -> bool:
    """Whether noise could match the template as well as the star does, somewhere in a search."""
    return bool(fits.contrast_information.sum() < _SIGNIFICANT**2)


def explained(reason: str, pixels: Pixels) -> str:
    """The reason for a rejection, led by the lack of light where that is behind it."""
    snr = best_snr(pixels)
    return (
        f"{TOO_FAINT}, {snr:.1f} a pixel in its best order: {reason}" if snr < LOW_SNR else reason
    )


def _lacks_lines(contrast: np.ndarray, information: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (contrast < _LEAST_CONTRAST) & ((1 - contrast) ** 2 * information > _SIGNIFICANT**2)


def _is_far_off(fits: OrderFits, rv: float) -> np.ndarray:
    """Against the orders' own scatter, so that a steep chromatic slope spoils none."""
    with np.errstate(invalid="ignore"):
        deviation = np.abs(fits.rv - rv) * np.sqrt(fits.information)
    typical = 1.4826 * np.median(deviation[fits.information > 0]) if fits.information.any() else 1
    return deviation > _SIGNIFICANT * max(typical, 1)
