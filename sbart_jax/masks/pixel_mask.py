"""The masks of one era, and how they fall on an exposure's pixels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..spectra.exposure import Metadata
from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT, log_factor
from ..support.settings import Settings
from . import intervals
from .stellar import stellar_ranges
from .telluric import telluric_lines

_UNCOVERED_MARGIN = 0.01  # in ln λ; HARPS and ESPRESSO begin just short of the shipped table


class Masks(NamedTuple):
    """Ranges in ln λ.

    Attributes:
        telluric: In the observatory's frame.
        telluric_all_year: Wherever those fall in the barycentric frame, at any BERV.
        stellar: In the star's frame.
    """

    telluric: np.ndarray
    telluric_all_year: np.ndarray
    stellar: np.ndarray

    def for_template(self, pixels: Pixels, berv: float) -> np.ndarray:
        """Good pixels that are clear of tellurics in this exposure."""
        ranges = self.telluric + log_factor(berv)
        return pixels.good & intervals.outside(ranges, pixels.log_wavelength)

    def for_velocity(self, pixels: Pixels, star_rv: float) -> np.ndarray:
        """Good pixels that are clear of activity, and of tellurics in every exposure."""
        ranges = intervals.union(self.telluric_all_year, self.stellar + log_factor(star_rv))
        return pixels.good & intervals.outside(ranges, pixels.log_wavelength)


def make_masks(
    metas: Sequence[Metadata], reference: Pixels, resolution: float, settings: Settings
) -> tuple[Masks, list[str]]:
    lines, (first, last) = telluric_lines(metas, resolution, settings)
    largest_berv = np.nanmax([[abs(meta.berv), meta.berv_max] for meta in metas])
    all_year = intervals.widen(lines, largest_berv / SPEED_OF_LIGHT)
    covered = reference.log_wavelength[reference.good.any(axis=1)]
    notices = []
    if covered.min() < first - _UNCOVERED_MARGIN or covered.max() > last + _UNCOVERED_MARGIN:
        notices.append(
            f"The telluric model ({settings.tellurics}) covers {math.exp(first):.0f} to "
            f"{math.exp(last):.0f} Å, less than the spectra: no tellurics are masked beyond it. "
            "Give a TAPAS file for the whole range with --tellurics."
        )
    return Masks(lines, all_year, stellar_ranges(settings)), notices
