"""The first pass: each exposure's velocity on a template, and the state of each of its orders."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.placement import Tally
from ..diagnostics.ccf import CCF_TOLERANCE, ccf_agrees
from ..inference.mode import Mode, find_mode
from ..inference.order_fits import OrderFits, fit_orders
from ..spectra.exposure import Rejection
from ..spectra.pixels import Pixels
from ..support.compute import unstack
from ..support.constants import log_factor, velocity_of
from ..support.settings import Settings
from ..support.statistics import weighted_mean
from ..template.coarse import CoarseSearch
from .era import Era, place_batch, stack_spectra, stream
from .remarks import Remarks
from .seed import Frame

_HALF_WINDOW = 5e3  # m/s about the coarse search's peak
_SIGNIFICANT = 5.0
_LEAST_CONTRAST = 0.3


class Alignment(NamedTuple):
    """
    Attributes:
        rv: m/s. The coarse velocity where `rv_err` is NaN.
        rv_err: m/s; NaN if no maximum was found.
        information: (orders,), 1/σ² of each order's velocity.
        spoilt: (orders,), those that clearly do not show this star at this velocity.
        usable: (orders,), those fit for a velocity.
    """

    rv: float
    rv_err: float
    information: np.ndarray
    spoilt: np.ndarray
    usable: np.ndarray


def half_window(rv_err: float, settings: Settings) -> float:
    return float(np.fmax(settings.window / 2, settings.window_sigmas * rv_err))


def align(era: Era, indices: Sequence[int], frame: Frame) -> tuple[dict[int, Alignment], Remarks]:
    """Exposures that do not resemble the template are rejected."""
    search = CoarseSearch(frame.knots, frame.curve)
    grid, curve = era.compute.stack([(frame.knots.grid(), frame.curve)])

    def work(batch: list[int], pixels: list[Pixels]) -> list[Alignment | str]:
        starts, use = [], []
        for index, own in zip(batch, pixels, strict=True):
            meta = era.metas[index]
            guess = meta.ccf_rv - frame.star_rv if math.isfinite(meta.ccf_rv) else frame.usual_rv
            start, _ = search.velocity(own, era.masks.for_template(own, meta.berv), guess)
            starts.append(start)
            use.append(era.masks.for_velocity(own, start + frame.star_rv))
        likelihood, comparison = place_batch(
            era, stack_spectra(era, pixels, use), grid, curve, starts, [_HALF_WINDOW] * len(batch)
        )
        found = unstack((era.compute.call(find_mode, likelihood), comparison.tally), len(batch))
        return [
            _judge(mode, tally, start, mask, frame.knots.step, era.settings)
            for (mode, tally), start, mask in zip(found, starts, use, strict=True)
        ]

    outcomes = dict(stream(era, indices, work, "aligning"))
    rejected = [
        Rejection(era.metas[i].file, why) for i, why in outcomes.items() if isinstance(why, str)
    ]
    alignments = {i: found for i, found in outcomes.items() if isinstance(found, Alignment)}
    return alignments, Remarks(rejected=tuple(rejected))


def _judge(
    mode: Mode, tally: Tally, start: float, use: np.ndarray, step: float, settings: Settings
) -> Alignment | str:
    fits = fit_orders(mode, step)
    needed = (1 - settings.max_masked_fraction) * use.shape[1]
    unmasked = (use.sum(axis=1) - tally.outliers >= needed) & (tally.used > needed / 2)
    if not unmasked.any():
        return f"every order is more than {settings.max_masked_fraction:.0%} masked"
    contrast, error = weighted_mean(fits.contrast, fits.contrast_information)
    if _lacks_lines(np.array(contrast), np.array(error**-2)):
        return f"does not match the template: its lines have {contrast:.0%} of the depth"
    rv = float(mode.rv) if np.isfinite(mode.rv) else start
    reach = half_window(float(mode.rv_err), settings) + settings.retry_window / 2
    astray = np.abs(fits.rv - rv) > reach
    spoilt = _lacks_lines(fits.contrast, fits.contrast_information)
    spoilt |= astray & _is_far_off(fits, rv)
    usable = unmasked & ~spoilt & (fits.detection > _SIGNIFICANT) & (fits.information > 0)
    if settings.order_selection == "common":
        usable &= ~astray
    if not usable.any():
        return "no order holds a usable signal"
    return Alignment(rv, float(mode.rv_err), fits.information, spoilt, usable)


def _lacks_lines(contrast: np.ndarray, information: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (contrast < _LEAST_CONTRAST) & ((1 - contrast) ** 2 * information > _SIGNIFICANT**2)


def _is_far_off(fits: OrderFits, rv: float) -> np.ndarray:
    """Against the orders' own scatter, so that a steep chromatic slope spoils none."""
    with np.errstate(invalid="ignore"):
        deviation = np.abs(fits.rv - rv) * np.sqrt(fits.information)
    typical = 1.4826 * np.median(deviation[fits.information > 0]) if fits.information.any() else 1
    return deviation > _SIGNIFICANT * max(typical, 1)


def ccf_offsets(era: Era, alignments: dict[int, Alignment]) -> dict[int, float]:
    """CCF less aligned velocity in m/s, for the exposures that have both."""
    return {
        index: float(velocity_of(log_factor(era.metas[index].ccf_rv) - log_factor(alignment.rv)))
        for index, alignment in alignments.items()
        if math.isfinite(era.metas[index].ccf_rv + alignment.rv_err)
    }


def zero_point(era: Era, alignments: dict[int, Alignment]) -> float | None:
    """What puts the aligned velocities on the CCF's scale (m/s), whatever wrong CCFs say."""
    by_index = ccf_offsets(era, alignments)
    if not by_index:
        return None
    offsets = np.array(list(by_index.values()))
    errors = np.array([alignments[index].rv_err for index in by_index])
    ordered = np.sort(offsets)
    reach = CCF_TOLERANCE + np.median(errors)
    support = ordered.searchsorted(ordered + reach) - ordered.searchsorted(ordered - reach)
    supported = ordered[support == support.max()]
    centre = supported[(len(supported) - 1) // 2]
    agreeing = [ccf_agrees(*pair) for pair in zip(offsets - centre, errors, strict=True)]
    return weighted_mean(offsets, agreeing / errors**2)[0]


def moved(alignments: dict[int, Alignment], by: float) -> dict[int, Alignment]:
    """The alignments in a frame in which everything recedes by a further `by` m/s."""
    return {
        index: alignment._replace(rv=float(velocity_of(log_factor(alignment.rv) + log_factor(by))))
        for index, alignment in alignments.items()
    }
