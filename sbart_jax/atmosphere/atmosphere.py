"""The telluric fit and correction of one era's exposures, in batches on the devices."""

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
from .transmittance import State, lsf_of, table_weights, transmittance
from .windows import Cutout, OnSlots, Windows, cut


class Atmosphere:
    """The optical depths that an era needs, held on the devices. It is thread-safe.

    Spectra, cutouts and stars are batches on the devices, and lists have one entry per exposure.
    A `berv` is the barycentric correction that the pixels' wavelengths carry, in m/s.
    """

    def __init__(self, compute: Compute, depths: Depths, windows: Windows) -> None:
        self.depths, self._compute = depths, compute
        self.windows, self._tables, self._window_tables = compute.stack(
            [(windows, depths.blocks, depths.blocks[:, windows.block])]
        )

    def cutouts(self, spectra: Spectrum, bervs: Sequence[float]) -> Cutout:
        """Return the pixels of each exposure that lie in the windows of the fit."""
        origins = self._compute.stack([self._origin(berv) for berv in bervs])
        return self._compute.call(cut, spectra, self.windows, origins)

    def fit(
        self,
        cutouts: Cutout,
        stars: OnSlots,
        priors: Sequence[TelluricPrior],
        starts: Sequence[State],
    ) -> list[TelluricFit]:
        """Fit the atmospheric parameters of each exposure, beginning at `starts`."""
        own = self._compute.stack(list(zip(priors, starts, strict=True)))
        fits = self._compute.call(fit_tellurics, self._window_tables, cutouts, stars, *own)
        return [
            TelluricFit(state, *map(float, rest)) for state, *rest in unstack(fits, len(priors))
        ]

    def corrected(
        self, spectra: Spectrum, bervs: Sequence[float], fits: Sequence[TelluricFit]
    ) -> Spectrum:
        """Divide each exposure by its fitted transmission."""
        own = [
            (fit.state, self._origin(berv), np.float64(model_error(fit)))
            for berv, fit in zip(bervs, fits, strict=True)
        ]
        changed = self._compute.call(correct, spectra, self._tables, *self._compute.stack(own))
        return Spectrum(spectra.log_wavelength, *changed)

    def transmission(self, log_wavelength: np.ndarray, berv: float, state: State) -> np.ndarray:
        """Return the transmission at the (orders, pixels) ln λ of one exposure, on the host."""
        own = self._compute.stack([(state, log_wavelength, self._origin(berv))])
        return unstack(self._compute.call(transmittance, self._tables, *own), 1)[0]

    def sky(self, pixels: Pixels, berv: float, fit: TelluricFit, airmass: float) -> Sky:
        """Return a fit in the form that lets the likelihood vary the PWV."""
        per_mm = np.array(fit.parameters._replace(water=airmass))
        weights = np.asarray(table_weights(per_mm), np.float32).reshape(2, -1)
        wet = np.tensordot(weights[0], self.depths.blocks[:4], 1)
        dry = np.tensordot(weights[1], self.depths.blocks[4:], 1)
        position = self.depths.position(pixels.log_wavelength - log_factor(berv))
        lsf = np.asarray(lsf_of(fit.state))
        water = np.asarray(fit.parameters.water / airmass)
        return Sky(wet, dry, lsf, position, water, np.asarray(fit.water_err / airmass))

    def _origin(self, berv: float) -> np.float64:
        """Return the ln λ at which the tables begin, in the frame of an exposure's pixels."""
        return np.float64(self.depths.first + log_factor(berv))


def rough_transmittance(
    depths: Depths, water: float, dry: float, resolution: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ln λ in the observatory's frame, and a transmission that is good enough for masks.

    The LSF is a box. `water` and `dry` are as in `TelluricParameters`.
    """
    depth = (water * depths.blocks[1] + dry * depths.blocks[5])[:, MARGIN:-MARGIN].ravel()
    width = 2 * max(round(0.6 / (resolution * STEP)), 1) + 1
    transmission = 1 - np.convolve(-np.expm1(-depth), np.ones(width) / width, "same")
    return depths.first + STEP * np.arange(len(transmission)), transmission
