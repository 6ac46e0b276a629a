"""The atmosphere over one era's spectra."""

from collections.abc import Sequence

import numpy as np

from ..core.absorption import MARGIN, Sky
from ..core.placement import Spectrum
from ..spectra.pixels import Pixels
from ..support.compute import Compute, unstack
from ..support.constants import log_factor
from .correction import correct, model_error
from .fit import TelluricFit, TelluricPrior, fit_tellurics
from .tables import STEP, Depths
from .transmittance import State, lsf_of, table_weights
from .windows import Cutout, OnSlots, Windows, cut


class Atmosphere:
    """The tables that an era needs, on the devices. Safe to use from several threads.

    Spectra, cutouts and stars are batches on the devices, and lists have an entry an exposure.
    A `berv` is the barycentric correction of the pixels' wavelengths, m/s.
    """

    def __init__(self, compute: Compute, depths: Depths, windows: Windows) -> None:
        self.depths, self._compute = depths, compute
        self.windows, self._tables, self._window_tables = compute.stack(
            [(windows, depths.blocks, depths.blocks[:, windows.block])]
        )

    def cutouts(self, spectra: Spectrum, bervs: Sequence[float]) -> Cutout:
        origins = self._compute.stack([self._origin(berv) for berv in bervs])
        return self._compute.call(cut, spectra, self.windows, origins)

    def fit(
        self,
        cutouts: Cutout,
        stars: OnSlots,
        priors: Sequence[TelluricPrior],
        starts: Sequence[State],
    ) -> list[TelluricFit]:
        own = self._compute.stack(list(zip(priors, starts, strict=True)))
        fits = self._compute.call(fit_tellurics, self._window_tables, cutouts, stars, *own)
        return [
            TelluricFit(state, *map(float, rest)) for state, *rest in unstack(fits, len(priors))
        ]

    def corrected(
        self, spectra: Spectrum, bervs: Sequence[float], fits: Sequence[TelluricFit]
    ) -> Spectrum:
        own = [
            (fit.state, self._origin(berv), np.float64(model_error(fit)))
            for berv, fit in zip(bervs, fits, strict=True)
        ]
        changed = self._compute.call(correct, spectra, self._tables, *self._compute.stack(own))
        return Spectrum(spectra.log_wavelength, *changed)

    def _origin(self, berv: float) -> np.float64:
        return np.float64(self.depths.first + log_factor(berv))

    def sky(self, pixels: Pixels, berv: float, fit: TelluricFit, airmass: float) -> Sky:
        """The fit in the form that lets the likelihood vary its water."""
        per_mm = np.array(fit.air._replace(water=airmass))
        weights = np.asarray(table_weights(per_mm), np.float32).reshape(2, -1)
        wet, dry = map(np.tensordot, weights, np.split(self.depths.blocks, 2), (1, 1))
        position = self.depths.position(pixels.log_wavelength - log_factor(berv))
        water, water_err = (np.asarray(mm / airmass) for mm in (fit.air.water, fit.water_err))
        return Sky(wet, dry, np.asarray(lsf_of(fit.state)), position, water, water_err)


def rough_transmittance(
    depths: Depths, water: float, dry: float, resolution: float
) -> tuple[np.ndarray, np.ndarray]:
    """ln λ in the observatory's frame, and the transmittance under a box profile, for masks."""
    depth = (water * depths.blocks[1] + dry * depths.blocks[5])[:, MARGIN:-MARGIN].ravel()
    width = 2 * max(round(0.6 / (resolution * STEP)), 1) + 1
    transmission = 1 - np.convolve(-np.expm1(-depth), np.ones(width) / width, "same")
    return depths.first + STEP * np.arange(len(transmission)), transmission
