"""What exposures are aligned on: the seed, or a saved template."""

from typing import NamedTuple

import numpy as np

from ..core.placement import Curve
from ..support.constants import log_factor
from ..template.record import Knots


class Frame(NamedTuple):
    """A template's curve and where it lies.

    Attributes:
        star_rv: What a velocity against it lacks to be absolute, as far as is known, m/s.
        usual_rv: The velocity against it of a typical exposure, m/s.
        located: Whether `star_rv` is good enough to place stellar lines.
    """

    knots: Knots
    curve: Curve
    star_rv: float
    usual_rv: float
    located: bool = False

    def moved(self, by: float) -> "Frame":
        """The frame against which every velocity is larger by `by` m/s."""
        knots = self.knots._replace(origin=self.knots.origin - log_factor(by))
        return self._replace(knots=knots, star_rv=self.star_rv - by, usual_rv=self.usual_rv + by)


def known_coefficients(curve: Curve) -> np.ndarray:
    """(orders, knots), NaN where the curve is unknown."""
    return np.where(np.isfinite(curve.variance), curve.coefficients, np.nan)
