"""The telluric correction: dividing a spectrum by the transmission."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..core.arrays import ByPixel, Number, Scalar
from ..core.placement import Spectrum
from ..support.programs import compiler_options
from .fit import TelluricFit
from .tables import depths_between
from .transmittance import State, Tables, transmittance

LEAST_TRANSMITTANCE = 0.6  # Deeper cores are masked.
_LEAST_MODEL_ERROR = 0.1  # of a line's depth
_CORRELATION_FACTOR = 2.0  # Neighbouring pixels share the model's error.


def model_error(fit: TelluricFit) -> float:
    """Return the uncertainty of a corrected pixel, as a fraction of the depth that was removed."""
    water_error = min(fit.water_err / max(fit.parameters.water, 1e-9), 1.0)
    measured = _CORRELATION_FACTOR * max(fit.significant_misfit, water_error)
    return float(max(_LEAST_MODEL_ERROR, measured))


def divided(spectrum: Spectrum, transmission: ByPixel, uncertainty: Number) -> Spectrum:
    """Divide by the transmission, mask the deep cores, and add the `model_error` to the errors."""
    log_wavelength, flux, error, use = spectrum
    use &= transmission >= LEAST_TRANSMITTANCE
    gain = 1 / jnp.maximum(transmission, LEAST_TRANSMITTANCE).astype(flux.dtype)
    # This is in units of the error, because a squared flux in physical units can underflow.
    excess = jnp.asarray(uncertainty, flux.dtype) * (gain - 1) * (flux / error)
    error = gain * error * jnp.sqrt(1 + excess**2)
    return Spectrum(log_wavelength, jnp.where(use, gain * flux, 0), error, use)


def correct(
    spectrum: Spectrum, tables: Tables, state: State, origin: Scalar, uncertainty: Scalar
) -> tuple:
    """Return the corrected flux, error and pixel mask. The tables begin at the ln λ `origin`."""
    transmission = transmittance(tables, state, spectrum.log_wavelength, origin)
    return divided(spectrum, transmission, uncertainty)[1:]


def transmittance_at(
    state: State, wavelength: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """Return the transmission at vacuum wavelengths in Å, in the observatory's frame.

    It is 1 beyond the range of the tables.
    """
    known = np.isfinite(wavelength) & (wavelength > 0)
    log_wavelength = np.log(np.where(known, wavelength, 1.0))
    seen = log_wavelength[known]
    if not seen.size or (depths := depths_between(seen.min(), seen.max())) is None:
        return np.where(known, 1.0, np.nan)
    with jax.enable_x64(True):
        row = log_wavelength.reshape(1, -1)
        compiled = jax.jit(transmittance, compiler_options=compiler_options())
        transmission = compiled(depths.blocks, state, row, np.asarray(depths.first))
    return np.where(known, np.asarray(transmission, float).reshape(known.shape), np.nan)
