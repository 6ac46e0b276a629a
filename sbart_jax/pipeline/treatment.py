"""What is done to an era's pixels between the file and the template."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..atmosphere.atmosphere import Atmosphere
from ..atmosphere.transmittance import Air
from ..spectra.pixels import Pixels

_DARKEST = 1e-3  # of an order's highest response


class Trend(NamedTuple):
    """The error of the velocities' slope against BERV (m/s for each m/s), about a `berv`."""

    berv: float = 0.0
    slope_error: float = 0.0

    def error_at(self, berv: float) -> float:
        return self.slope_error * abs(berv - self.berv)


@dataclass(frozen=True)
class Treatment:
    """
    Attributes:
        response: (orders, pixels), the detector's, which the flux is divided by.
        own_blazes: Whether an exposure's own blaze takes the place of `response`.
        noise_scale: The factor on the errors.
        trend: What a learnt response leaves uncertain.
        atmosphere: If it is fitted.
        typical_air: What each exposure's fit expects, and the instrument's profile.
    """

    response: np.ndarray | None = None
    own_blazes: bool = False
    noise_scale: float = 1.0
    trend: Trend = Trend()  # noqa: RUF009
    atmosphere: Atmosphere | None = None
    typical_air: Air | None = None

    def levelled(self, pixels: Pixels) -> Pixels:
        """Without the detector's response, and with errors that match the noise."""
        _, flux, error, good, blaze = pixels
        response = as_response(blaze) if self.own_blazes and blaze is not None else self.response
        if response is not None:
            good = good & (response > 0)
            divisor = np.where(good, response, 1).astype(flux.dtype, copy=False)
            flux, error = good * flux / divisor, error / divisor
        if self.noise_scale != 1:
            error = self.noise_scale * error
        return pixels._replace(flux=flux, error=error, good=good, blaze=None)


def as_response(blaze: np.ndarray) -> np.ndarray:
    """Scaled to reach 1 in each order, and 0 where it is unknown or next to nothing."""
    blaze = np.where(np.isfinite(blaze), blaze, 0).astype(np.float32, copy=False)
    highest = blaze.max(axis=1, keepdims=True)
    return np.where(blaze > _DARKEST * highest, blaze / np.where(highest > 0, highest, 1), 0)
