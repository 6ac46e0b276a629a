"""The atmosphere over one era's spectra."""

import numpy as np

from ..core.absorption import MARGIN, Sky
from ..spectra.pixels import Pixels
from ..support.compute import Compute
from ..support.constants import log_factor
from .correction import divided
from .fit import AirFit, Belief, HostState, fit_air
from .tables import STEP, Depths
from .transmittance import absorption_and_derivatives, profile_of, table_weights, transmittance
from .windows import Cutout, OnSlots, Windows, cut


class Atmosphere:
    """The tables that an era needs, on a device. Safe to use from several threads.

    A `berv` is the barycentric correction of the pixels' wavelengths, m/s.
    """

    def __init__(self, compute: Compute, depths: Depths, windows: Windows) -> None:
        self.depths, self.windows = depths, windows
        self._compute = compute.single()
        self._tables, self._window_tables = self._compute.stack(
            [(depths.blocks, depths.blocks[:, windows.block])]
        )

    def cutout(self, pixels: Pixels, berv: float) -> Cutout:
        return cut(self.depths, self.windows, pixels, log_factor(berv))

    def fit(
        self, cutout: Cutout, star: OnSlots | None, belief: Belief, start: HostState | None = None
    ) -> AirFit:
        position = self._compute.stack([cutout.position])

        def absorption(state: HostState) -> np.ndarray:
            found = self._compute.call(
                absorption_and_derivatives, self._window_tables, state[None], position
            )
            return np.asarray(found)[0]

        return fit_air(absorption, cutout, star, belief, start)

    def corrected(self, pixels: Pixels, berv: float, fit: AirFit) -> Pixels:
        own = fit.state, pixels.log_wavelength, np.float64(self.depths.first + log_factor(berv))
        passed = self._compute.call(transmittance, self._tables, *self._compute.stack([own]))
        return divided(pixels, np.asarray(passed)[0], fit)

    def sky(self, pixels: Pixels, berv: float, fit: AirFit, airmass: float) -> Sky:
        """The fit in the form that lets the likelihood vary its water."""
        per_mm = np.array(fit.air._replace(water=airmass))
        weights = np.asarray(table_weights(per_mm), np.float32).reshape(2, -1)
        wet, dry = map(np.tensordot, weights, np.split(self.depths.blocks, 2), (1, 1))
        position = self.depths.position(pixels.log_wavelength - log_factor(berv))
        water, water_err = (np.asarray(mm / airmass) for mm in (fit.air.water, fit.water_err))
        return Sky(wet, dry, np.asarray(profile_of(fit.state)), position, water, water_err)


def rough_transmittance(
    depths: Depths, water: float, dry: float, resolution: float
) -> tuple[np.ndarray, np.ndarray]:
    """ln λ in the observatory's frame, and the transmittance under a box profile, for masks."""
    depth = (water * depths.blocks[1] + dry * depths.blocks[5])[:, MARGIN:-MARGIN].ravel()
    half = max(round(0.6 / (resolution * STEP)), 1)
    sums = np.pad(np.exp(-depth), (half + 1, half), "edge").cumsum(dtype=float)
    passed = (sums[2 * half + 1 :] - sums[: -2 * half - 1]) / (2 * half + 1)
    return depths.first + STEP * np.arange(len(passed)), passed
