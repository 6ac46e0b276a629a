"""Priors on the atmospheric parameters, and the checks that a telluric fit must pass."""

import math
from collections.abc import Sequence

import numpy as np

from ..spectra.exposure import Metadata
from ..support.constants import SPEED_OF_LIGHT
from .fit import WIDE_SHIFT_PRIOR, TelluricFit, TelluricPrior
from .tables import REFERENCE_PRESSURE
from .transmittance import TelluricParameters

_SCALE_HEIGHT = 8700.0  # m, from the mean pressures of observatories
_USUAL_AIRMASS = 1.3
_USUAL_WATER = 3.0  # mm at the zenith
_SITE_ERROR = 0.2  # of the dry column
_AIRMASS_ERROR = 0.025  # relative, for each unit of airmass: it changes during an exposure
_ERA_SPREAD = TelluricParameters(
    water=100.0,
    dry=3.0,
    wet_pressure=0.15,
    dry_pressure=0.15,
    wet_warming=12.0,
    dry_warming=10.0,
    shift=300.0,
    log_width=0.25,
    log_exponent=0.3,
)
# The LSF is fitted once for an era, but the weather changes from night to night.
_EXPOSURE_SPREAD = _ERA_SPREAD._replace(
    wet_pressure=0.06,
    dry_pressure=0.01,
    wet_warming=8.0,
    dry_warming=5.0,
    shift=50.0,
    log_width=0.0,
    log_exponent=0.0,
)
_LEAST_DRY = 0.4  # of what the airmass and the site imply
_LEAST_WATER = 0.15  # mm along the line of sight: drier than any observatory
_WORST_MISFIT = 0.25  # of a line's depth

# The reasons for which a fit fails. Each completes a sentence after "because".
ABSENT = "the spectra show no telluric lines at the expected wavelengths"
UNMATCHED = "the model's residuals exceed a quarter of the depth of the telluric lines"
UNSEEN = "the telluric lines in these spectra are too few or too weak to measure"


def log_pressure(meta: Metadata) -> float:
    """Return ln of the site's pressure relative to the tables', or 0 for an unknown site."""
    return float(np.nan_to_num(-meta.elevation / _SCALE_HEIGHT - math.log(REFERENCE_PRESSURE)))


def expected_amounts(meta: Metadata) -> dict[str, float]:
    """Return the `water` and `dry` of `TelluricParameters` that the header implies."""
    airmass = meta.airmass if meta.airmass >= 1 else _USUAL_AIRMASS
    water = meta.water_vapour if meta.water_vapour > 0 else _USUAL_WATER
    return {"water": airmass * water, "dry": airmass * math.exp(log_pressure(meta))}


def initial_prior(meta: Metadata, resolution: float) -> TelluricPrior:
    """Return the prior for the first fits of an era, when only the header is known."""
    site, width = log_pressure(meta), math.log(SPEED_OF_LIGHT / resolution)
    mean = TelluricParameters(
        **expected_amounts(meta),
        wet_pressure=site,
        dry_pressure=site,
        wet_warming=0.0,
        dry_warming=0.0,
        shift=0.0,
        log_width=width,
        log_exponent=math.log(2),
    )
    return TelluricPrior(np.array(mean), np.array(_ERA_SPREAD))


def exposure_prior(meta: Metadata, typical: TelluricParameters) -> TelluricPrior:
    """Return an exposure's prior, once the era's `typical` parameters and LSF are known."""
    amounts, spread = expected_amounts(meta), _EXPOSURE_SPREAD
    amounts["dry"] *= typical.dry
    if not meta.water_vapour > 0:
        amounts["water"] = typical.water
    if meta.airmass >= 1:
        # Airglow fills in the O2 lines, so the airmass gives a better column than their depth.
        spread = spread._replace(dry=_AIRMASS_ERROR * meta.airmass * amounts["dry"])
    return TelluricPrior(np.array(typical._replace(**amounts)), np.array(spread))


def with_free_shift(prior: TelluricPrior) -> TelluricPrior:
    """Return the prior for an exposure whose wavelength zero point is unknown."""
    spread = TelluricParameters(*prior.spread)._replace(shift=WIDE_SHIFT_PRIOR)
    return prior._replace(spread=np.array(spread))


def typical_parameters(
    fits: Sequence[TelluricFit], metas: Sequence[Metadata]
) -> TelluricParameters:
    """Return the median parameters, with `dry` as a fraction of what the headers imply."""
    expected = np.array([expected_amounts(meta)["dry"] for meta in metas])
    ratio, error = np.median(
        [(fit.parameters.dry, fit.dry_err) for fit in fits] / expected[:, None], axis=0
    )
    # If the spectra have no lines of the dry gases, the ratio stays at 1.
    dry = 1 + (ratio - 1) / (1 + (error / _SITE_ERROR) ** 2)
    median = TelluricParameters(*np.median([fit.state for fit in fits], axis=0).tolist())
    return median._replace(dry=float(dry))


def airmass_of(fit: TelluricFit, meta: Metadata) -> float:
    """Return the header's airmass, or else the airmass that the fitted dry column implies."""
    if meta.airmass >= 1:
        return meta.airmass
    if fit.dry_err < 0.1 * fit.parameters.dry:
        return max(fit.parameters.dry / math.exp(log_pressure(meta)), 1.0)
    return _USUAL_AIRMASS


def zenith_water(fit: TelluricFit, meta: Metadata) -> tuple[float, float]:
    """Return the PWV at the zenith and its error, in mm."""
    airmass = airmass_of(fit, meta)
    return fit.parameters.water / airmass, fit.water_err / airmass


def failure(fit: TelluricFit, meta: Metadata) -> str:
    """Return the reason why the fit is unreliable, or "" if it is reliable."""
    fitted = fit.parameters
    if fitted.dry + 2 * fit.dry_err < _LEAST_DRY * expected_amounts(meta)["dry"]:
        return ABSENT
    if fitted.water < _LEAST_WATER and fit.water_err < 2 * _LEAST_WATER:
        return ABSENT
    return UNMATCHED if fit.significant_misfit > _WORST_MISFIT else ""


def is_detected(fit: TelluricFit) -> bool:
    """Return whether the water or the dry gases are detected at 3σ."""
    return fit.parameters.water > 3 * fit.water_err or fit.parameters.dry > 3 * fit.dry_err
