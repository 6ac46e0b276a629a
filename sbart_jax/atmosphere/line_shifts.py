"""The shifts of the telluric lines and of the stellar lines in short segments of each order.

In a segment, the flux is modelled as continuum × star × transmission. The model is linearised in
the two shifts. The continuum, and the depth and width of the telluric lines, are nuisance
parameters, so that a line which the telluric model gets slightly wrong keeps its position.
"""

from typing import NamedTuple

import numpy as np

from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT

DERIVATIVE_STEP = 200.0  # m/s, under a tenth of the narrowest LSF
_SEGMENT = 250e3  # m/s: several lines, but too short for a wavelength error to vary much
_FEWEST_PIXELS = 32
_LEAST_TRANSMISSION = 0.3  # The position of a saturated line rests on its flanks.
_LARGEST_ERROR = 1500.0  # m/s. A shift this uncertain is beyond the linear model.
_OUTLIER = 3.0  # σ at which a pixel has half its weight
_LEAST_SCATTER = 0.3  # of the stated errors, for spectra without noise
# Wide priors keep a segment without lines solvable. They are the σ of the two shifts in m/s, the
# three continuum terms, the relative depth, and the multiple of the second difference.
_PRIOR_SIGMA = np.array([1e4, 1e4, 1e3, 1e3, 1e3, 1.0, 300.0])


class LineShifts(NamedTuple):
    """(orders, segments) arrays that say by how much one set of lines lies to the red.

    Attributes:
        shift: m/s.
        error: m/s. It is infinite in a segment without such lines.
        position: Where the lines lie in the order, from −1 at its first pixel to 1 at its last.
    """

    shift: np.ndarray
    error: np.ndarray
    position: np.ndarray


def measure_line_shifts(
    pixels: Pixels, transmission: np.ndarray, star: np.ndarray
) -> tuple[LineShifts, LineShifts]:
    """Return the shifts of the telluric lines and of the stellar lines against their models.

    `transmission` and `star` are (3, orders, pixels). They hold each model moved by
    −`DERIVATIVE_STEP`, 0 and +`DERIVATIVE_STEP`. The star is NaN where it is unknown.
    """
    use = pixels.good & np.isfinite(star).all(axis=0) & (transmission[1] > _LEAST_TRANSMISSION)
    pixel = SPEED_OF_LIGHT * np.median(np.diff(pixels.log_wavelength[:, :: len(use.T) - 1]))
    length = max(round(_SEGMENT * len(use.T) / pixel), _FEWEST_PIXELS)

    def segments(values: np.ndarray) -> np.ndarray:
        padded = np.pad(np.where(use, values, 0.0), ((0, 0), (0, -len(use.T) % length)))
        return padded.reshape(len(use), -1, length)

    blue, centred, red = transmission.astype(float)
    model = segments(star[1] * centred / pixels.error)
    star_alone = segments(star[1] / pixels.error)
    along = np.linspace(-1, 1, length)
    columns = [
        star_alone * segments(red - blue) / (2 * DERIVATIVE_STEP),
        segments(centred * (star[2] - star[0]) / pixels.error) / (2 * DERIVATIVE_STEP),
        model,
        model * along,
        model * along**2,
        model * segments(np.log(np.maximum(centred, _LEAST_TRANSMISSION))),
        star_alone * segments(red - 2 * centred + blue),
    ]
    flux = segments(pixels.flux / pixels.error)
    level = (model * flux).sum(axis=2) / np.maximum((model**2).sum(axis=2), 1e-300)
    design = np.stack(columns, axis=2) * np.maximum(level, 0)[..., None, None]
    values, errors = _robust_fit(design, flux, segments(use).sum(axis=2))

    position = segments(np.linspace(-1, 1, len(use.T)))

    def line_shifts(column: int) -> LineShifts:
        information = design[:, :, column] ** 2
        centre = (information * position).sum(axis=2) / np.maximum(information.sum(axis=2), 1e-300)
        error = np.where(errors[..., column] < _LARGEST_ERROR, errors[..., column], np.inf)
        return LineShifts(values[..., column], error, centre)

    return line_shifts(0), line_shifts(1)


def _robust_fit(
    design: np.ndarray, flux: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each segment's coefficients, and their errors from the segment's own scatter.

    `design` is (orders, segments, terms, pixels), and `count` is the number of pixels in use.
    """
    weight = np.ones(flux.shape)
    freedom = np.maximum(count - len(_PRIOR_SIGMA), 1)
    for _ in range(3):
        weighted = design * weight[:, :, None]
        gram = weighted @ design.swapaxes(2, 3)
        covariance = np.linalg.inv(gram + np.diag(_PRIOR_SIGMA**-2))
        values = covariance @ (weighted @ flux[..., None])
        residual = flux - (values.swapaxes(2, 3) @ design)[:, :, 0]
        # For Gaussian noise, σ is 1.25 times the mean absolute residual.
        scatter = np.maximum(1.25 * np.abs(residual).sum(axis=2) / freedom, _LEAST_SCATTER)
        weight = 1 / (scatter[..., None] ** 2 + (residual / _OUTLIER) ** 2)
    errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=2, axis2=3)))
    return values[..., 0], np.where(count[..., None] >= _FEWEST_PIXELS / 2, errors, np.inf)
