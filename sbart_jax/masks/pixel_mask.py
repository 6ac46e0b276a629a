"""The masks of one era, and how they fall on an exposure's pixels."""

from typing import NamedTuple

import numpy as np

from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT, log_factor
from . import intervals


class Masks(NamedTuple):
    """Ranges in ln λ.

    Attributes:
        telluric: In the observatory's frame.
        telluric_all_year: Wherever those fall in the barycentric frame, at any BERV.
        stellar: In the star's frame.
        corrected: Lines in the observatory's frame that are divided out, not masked.
    """

    telluric: np.ndarray
    telluric_all_year: np.ndarray
    stellar: np.ndarray
    corrected: np.ndarray = intervals.EMPTY

    def for_search(self, pixels: Pixels, berv: float) -> np.ndarray:
        """Good pixels that are clear of tellurics, be they masked or corrected."""
        ranges = intervals.union(self.telluric, self.corrected) + log_factor(berv)
        return pixels.good & intervals.outside(ranges, pixels.log_wavelength)

    def for_template(self, pixels: Pixels, berv: float) -> np.ndarray:
        """Good pixels that are clear of tellurics in this exposure."""
        ranges = self.telluric + log_factor(berv)
        return pixels.good & intervals.outside(ranges, pixels.log_wavelength)

    def for_velocity(self, pixels: Pixels, star_rv: float) -> np.ndarray:
        """Good pixels that are clear of activity, and of tellurics in every exposure."""
        ranges = intervals.union(self.telluric_all_year, self.stellar + log_factor(star_rv))
        return pixels.good & intervals.outside(ranges, pixels.log_wavelength)


def make_masks(telluric: np.ndarray, largest_berv: float, stellar: np.ndarray) -> Masks:
    """`largest_berv` is in m/s."""
    return Masks(telluric, intervals.widen(telluric, largest_berv / SPEED_OF_LIGHT), stellar)
