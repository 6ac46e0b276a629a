"""Dividing a spectrum by the transmittance."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..core.arrays import Scalar
from ..core.placement import Spectrum
from .fit import AirFit, HostState
from .tables import depths_between
from .transmittance import State, Tables, transmittance

LEAST_TRANSMITTANCE = 0.6  # Deeper cores are masked.
_LEAST_MODEL_ERROR = 0.1  # of a line's depth
_PER_MISFIT = 2.0  # Neighbouring pixels share the model's error, so it averages out slowly.


def model_error(fit: AirFit) -> float:
    """The uncertainty that a corrected pixel is given, as a fraction of the depth removed."""
    of_water = min(fit.water_err / max(fit.air.water, 1e-9), 1.0)
    return max(_LEAST_MODEL_ERROR, _PER_MISFIT * fit.sure_misfit, _PER_MISFIT * of_water)


def divide(
    tables: Tables, origin: Scalar, state: State, uncertainty: Scalar, spectrum: Spectrum
) -> tuple:
    """Flux, error and good pixels without the atmosphere. See `transmittance` for `origin`."""
    passed = transmittance(tables, state, spectrum.log_wavelength, origin)
    good = spectrum.use & (passed >= LEAST_TRANSMITTANCE)
    passed = jnp.maximum(passed, LEAST_TRANSMITTANCE).astype(spectrum.flux.dtype)
    flux = jnp.where(good, spectrum.flux / passed, 0)
    doubt = uncertainty.astype(flux.dtype) * (1 - passed) * flux
    # In units of the error, since the square of a flux in physical units can underflow.
    return flux, spectrum.error * jnp.sqrt(1 + (doubt / spectrum.error) ** 2) / passed, good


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
        passed = transmittance(
            jnp.asarray(depths.blocks), state, log_wavelength, jnp.asarray(depths.first)
        )
    return np.where(known, np.asarray(passed, float), np.nan)
