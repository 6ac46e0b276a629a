"""Dividing a spectrum by the transmittance."""

import jax
import numpy as np
from jaxtyping import Float

from ..spectra.pixels import Pixels
from ..support.programs import compiler_options
from .fit import AirFit, HostState
from .tables import depths_between
from .transmittance import transmittance

LEAST_TRANSMITTANCE = 0.6  # Deeper cores are masked.
_LEAST_MODEL_ERROR = 0.1  # of a line's depth
_PER_MISFIT = 2.0  # Neighbouring pixels share the model's error, so it averages out slowly.


def model_error(fit: AirFit) -> float:
    """The uncertainty that a corrected pixel is given, as a fraction of the depth removed."""
    of_water = min(fit.water_err / max(fit.air.water, 1e-9), 1.0)
    return float(max(_LEAST_MODEL_ERROR, _PER_MISFIT * fit.sure_misfit, _PER_MISFIT * of_water))


def divided(pixels: Pixels, passed: np.ndarray, fit: AirFit) -> Pixels:
    """With the deep cores masked, and the model's uncertainty in the errors."""
    good = pixels.good & (passed >= LEAST_TRANSMITTANCE)
    # In place, since fresh arrays of this size cost more than the arithmetic.
    gain = np.maximum(passed, LEAST_TRANSMITTANCE, dtype=pixels.flux.dtype)
    np.reciprocal(gain, out=gain)
    # In units of the error, since the square of a flux in physical units can underflow.
    error = gain - 1
    error *= pixels.flux
    error /= pixels.error
    error *= error
    error *= model_error(fit) ** 2
    error += 1
    np.sqrt(error, out=error)
    error *= gain
    error *= pixels.error
    gain *= pixels.flux
    gain[~good] = 0
    return pixels._replace(flux=gain, error=error, good=good)


def transmittance_at(
    state: HostState, wavelength: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """At wavelengths in Å in vacuum, in the observatory's frame; 1 beyond the tables."""
    known = np.isfinite(wavelength) & (wavelength > 0)
    log_wavelength = np.log(np.where(known, wavelength, 1.0))
    seen = log_wavelength[known]
    if not seen.size or (depths := depths_between(seen.min(), seen.max())) is None:
        return np.where(known, 1.0, np.nan)
    with jax.enable_x64(True):
        row = log_wavelength.reshape(1, -1)
        compiled = jax.jit(transmittance, compiler_options=compiler_options())
        passed = compiled(depths.blocks, state, row, np.asarray(depths.first))
    return np.where(known, np.asarray(passed, float).reshape(known.shape), np.nan)
