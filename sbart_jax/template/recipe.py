"""How an era is reduced. Its template stores that, so that later spectra are reduced alike."""

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..atmosphere.transmittance import TelluricParameters
from ..atmosphere.wavelength_correction import WavelengthCorrection
from ..atmosphere.windows import Windows
from ..spectra.pixels import Pixels

_DARKEST = 1e-3  # Pixels with less than this fraction of an order's highest response are unused.


class Trend(NamedTuple):
    """The uncertainty that an estimated blaze leaves in the slope of RV against BERV.

    Attributes:
        berv: The BERV in m/s at which the slope has no effect.
        slope_error: The error of the slope, in m/s per m/s.
    """

    berv: float = 0.0
    slope_error: float = 0.0

    def error_at(self, berv: float) -> float:
        """Return the resulting RV error in m/s, for an exposure with this BERV in m/s."""
        return self.slope_error * abs(berv - self.berv)


def _no_ranges() -> np.ndarray:
    return np.empty((0, 2))


@dataclass(frozen=True, kw_only=True, eq=False)
class Recipe:
    """The choices by which the spectra of an era are reduced.

    The defaults describe a template of format version 1, which recorded none of them.

    Attributes:
        settings: The settings that affect the pixels. `tellurics` is never `auto`. If it is `fit`
            and `air` is None, the fit failed and the mask was used.
        air: The typical atmospheric parameters and LSF, if the tellurics are fitted.
        span: The lowest and highest ln λ of the spectra, in the observatory's frame.
        windows: The orders, and the blocks of the telluric tables, that the telluric fit uses.
        telluric_mask: The masked ranges of ln λ in the observatory's frame.
        largest_berv: The velocity in m/s by which those ranges were widened.
        stellar_mask: The masked ranges of ln λ in the star's frame.
        orders: The orders that the series uses, or None until they are chosen.
        noise_scale: The factor that is applied to the stated flux errors.
        noise_length: The σ in ln λ of the kernel that correlates the noise, or None if it is white.
        line_width: The width of the stellar lines in m/s if they are broad, or else 0.
        response: The (orders, pixels) blaze that the flux is divided by.
        own_blazes: Whether an exposure's own blaze takes the place of `response`.
        trend: The uncertainty that remains if `response` was estimated from the spectra.
        located: Whether the star's absolute RV is known well enough to identify its lines.
        pipelines: The versions of the instrument's pipeline.
        drift: The error in m/s of an exposure that lacks a drift, or None if no drift was measured.
        astrometry: The fields of the `Astrometry` that gave the BERV and the secular acceleration.
        wavelength_corrections: Each exposure's correction by its BJD and checksum, if the
            tellurics are the wavelength reference.
        starts: The wavelength in Å at which each order begins, if spectra are cut into orders.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    air: TelluricParameters | None = None
    span: tuple[float, float] = (0.0, 0.0)
    windows: Windows | None = None
    telluric_mask: np.ndarray = field(default_factory=_no_ranges)
    largest_berv: float = 0.0
    stellar_mask: np.ndarray = field(default_factory=_no_ranges)
    orders: list[int] | None = None
    noise_scale: float = 1.0
    noise_length: float | None = None
    line_width: float = 0.0
    response: np.ndarray | None = None
    own_blazes: bool = False
    trend: Trend = field(default_factory=Trend)
    located: bool = False
    pipelines: list[str] = field(default_factory=list)
    drift: float | None = None
    astrometry: dict[str, Any] = field(default_factory=dict)
    starts: tuple[float, ...] = ()
    wavelength_corrections: dict[tuple[float, int], WavelengthCorrection] | None = None

    def deblazed(self, pixels: Pixels) -> Pixels:
        """Return an exposure divided by the blaze, with its errors scaled to match the noise."""
        _, flux, error, good, blaze = pixels
        response = as_response(blaze) if self.own_blazes and blaze is not None else self.response
        if response is not None:
            good = good & (response > 0)
            divisor = np.where(good, response, 1).astype(flux.dtype, copy=False)
            flux, error = good * flux / divisor, error / divisor
        if self.noise_scale != 1:
            error = self.noise_scale * error
        return pixels._replace(flux=flux, error=error, good=good, blaze=None)

    def noise_length_in(self, step: float) -> float:
        """Return `noise_length` in knots that lie `step` apart, or 0 for white noise."""
        return (self.noise_length or 0.0) / step

    def as_json(self) -> str:
        """Return the recipe as JSON. `response` and `starts` are stored apart, as images."""
        plain = {
            name: value for name, value in vars(self).items() if name not in ("response", "starts")
        }
        if self.wavelength_corrections is not None:
            plain["wavelength_corrections"] = list(self.wavelength_corrections.items())
        return json.dumps(plain, default=lambda array: array.tolist())

    @staticmethod
    def from_json(text: bytes, response: np.ndarray | None) -> "Recipe":
        """Return the recipe that `as_json` wrote, with the given `response`."""
        readers: dict[str, Any] = {
            "air": lambda values: TelluricParameters(*values),
            "span": tuple,
            "windows": lambda values: Windows(*np.array(values)),
            "wavelength_corrections": lambda items: {
                tuple(key): WavelengthCorrection(np.array(coefficients), *drift)
                for key, (coefficients, *drift) in items
            },
            "trend": lambda values: Trend(*values),
            **dict.fromkeys(("telluric_mask", "stellar_mask"), lambda v: np.reshape(v, (-1, 2))),
        }
        stored = {name: value for name, value in json.loads(text).items() if value is not None}
        read = {name: readers[name](stored[name]) for name in readers.keys() & stored.keys()}
        return Recipe(**stored | read, response=response)


def as_response(blaze: np.ndarray) -> np.ndarray:
    """Scale a blaze to reach 1 in each order, and set it to 0 where it is unknown or very low."""
    blaze = np.where(np.isfinite(blaze), blaze, 0).astype(np.float32, copy=False)
    highest = blaze.max(axis=1, keepdims=True)
    return np.where(blaze > _DARKEST * highest, blaze / np.where(highest > 0, highest, 1), 0)
