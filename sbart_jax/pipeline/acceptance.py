"""Deciding whether an exposure shows the template's star, and which of its orders can be used."""

import numpy as np

from ..core.expansion import OrderFits
from ..spectra.pixels import Pixels, best_snr
from ..support.statistics import weighted_mean
from .era import Era
from .measurement import Measurement

TOO_FAINT = "very low S/N"
LOW_SNR = 3.0  # per pixel, below which the noise is no longer Gaussian
_SIGNIFICANT = 5.0  # errors; noise reaches this once in 2 million orders
_LEAST_CONTRAST = 0.3  # of the template's line depth; sky and lamp frames stay far below
_BROAD_WINDOW = 0.03  # of the width of broad lines, on each side


def half_window(era: Era, rv_err: float) -> float:
    """Return half the width of the second pass's search window in m/s, given the first error."""
    least = max(era.settings.window / 2, _BROAD_WINDOW * era.recipe.line_width)
    return float(np.fmax(least, era.settings.window_sigmas * rv_err))


def judge(era: Era, found: Measurement, pixels: Pixels) -> Measurement:
    """Return a first-pass measurement with its usable orders, or with the reason to reject it."""
    settings, fits, counts = era.settings, found.orders, found.counts

    def rejected(reason: str) -> Measurement:
        if (snr := best_snr(pixels)) < LOW_SNR:
            reason = f"{TOO_FAINT}, {snr:.1f} per pixel in its best order: {reason}"
        return found._replace(rejection=reason)

    needed = (1 - settings.max_masked_fraction) * era.shape[1]
    unmasked = (counts.offered - counts.outliers >= needed) & (counts.used > needed / 2)
    if not unmasked.any():
        return rejected(f"every order is more than {settings.max_masked_fraction:.0%} masked")
    contrast, error = weighted_mean(fits.contrast, fits.contrast_information)
    if _lacks_lines(np.array(contrast), np.array(error**-2)):
        return rejected(f"does not match the template: its lines have {contrast:.0%} of the depth")
    rv = found.best_fit["rv"]
    outside = np.abs(fits.rv - rv) > half_window(era, found.rv_err) + settings.retry_window / 2
    bad_orders = _lacks_lines(fits.contrast, fits.contrast_information)
    bad_orders |= outside & _is_far_off(fits, rv)
    usable = unmasked & ~bad_orders & (fits.detection > _SIGNIFICANT) & (fits.information > 0)
    if settings.order_selection == "common":
        usable &= ~outside
    if not usable.any():
        return rejected("no order holds a usable signal")
    return found._replace(bad_orders=bad_orders, usable=usable)


def is_weak(fits: OrderFits) -> bool:
    """Return whether noise could match the template as well as the star does, at some RV."""
    return bool(fits.contrast_information.sum() < _SIGNIFICANT**2)


def _lacks_lines(contrast: np.ndarray, information: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (contrast < _LEAST_CONTRAST) & ((1 - contrast) ** 2 * information > _SIGNIFICANT**2)


def _is_far_off(fits: OrderFits, rv: float) -> np.ndarray:
    """Compare with the orders' own scatter, so that a steep chromatic slope rejects no order."""
    with np.errstate(invalid="ignore"):
        deviation = np.abs(fits.rv - rv) * np.sqrt(fits.information)
    typical = 1.4826 * np.median(deviation[fits.information > 0]) if fits.information.any() else 1
    return deviation > _SIGNIFICANT * max(typical, 1)
