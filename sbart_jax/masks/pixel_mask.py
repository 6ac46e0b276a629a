"""The masks of one era, and the pixels of an exposure that they leave usable."""

from typing import NamedTuple

import numpy as np

from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT, log_factor
from . import intervals


class Masks(NamedTuple):
    """The masked wavelength ranges of an era, each as an (n, 2) array of ln λ.

    Attributes:
        telluric: The masked telluric lines, in the observatory's frame.
        telluric_all_year: The barycentric ranges that those lines reach at any BERV.
        stellar: The activity lines and the user's ranges, in the star's frame.
        corrected: The telluric lines that are divided out, in the observatory's frame.
    """

    telluric: np.ndarray
    telluric_all_year: np.ndarray
    stellar: np.ndarray
    corrected: np.ndarray = intervals.EMPTY

    def for_search(self, pixels: Pixels, berv: float) -> np.ndarray:
        """Return the good pixels that are free of telluric lines, whether masked or corrected."""
        ranges = intervals.union(self.telluric, self.corrected) + log_factor(berv)
        return pixels.good & intervals.outside(ranges, pixels.log_wavelength)

    def for_template(self, pixels: Pixels, berv: float) -> np.ndarray:
        """Return the good pixels that are free of masked telluric lines in this exposure."""
        ranges = self.telluric + log_factor(berv)
        return pixels.good & intervals.outside(ranges, pixels.log_wavelength)

    def for_velocity(self, pixels: Pixels, star_rv: float) -> np.ndarray:
        """Return the good pixels outside the stellar mask and, at any BERV, the telluric mask."""
        ranges = intervals.union(self.telluric_all_year, self.stellar + log_factor(star_rv))
        return pixels.good & intervals.outside(ranges, pixels.log_wavelength)


def make_masks(telluric: np.ndarray, largest_berv: float, stellar: np.ndarray) -> Masks:
    """Return the masks of a star whose |BERV| reaches `largest_berv` m/s during the year."""
    return Masks(telluric, intervals.widen(telluric, largest_berv / SPEED_OF_LIGHT), stellar)
