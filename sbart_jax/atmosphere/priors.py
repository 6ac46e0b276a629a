"""What is expected of the air, and whether a fit bears that out. Headers are only a start."""

import math
from collections.abc import Sequence

import numpy as np

from ..spectra.exposure import Metadata
from ..support.constants import SPEED_OF_LIGHT
from .fit import TelluricFit, TelluricPrior
from .tables import REFERENCE_PRESSURE
from .transmittance import TelluricParameters

_SCALE_HEIGHT = 8700.0  # m, as the mean pressures of observatories follow it
_USUAL_AIRMASS, _USUAL_WATER = 1.3, 3.0  # and mm
_SITE_ERROR = 0.2  # of the dry column
_AIRMASS_ERROR = 0.025  # relative, for each unit of airmass: it changes during an exposure
_OF_AN_ERA = TelluricParameters(100.0, 3.0, 0.15, 0.15, 12.0, 10.0, 300.0, 0.25, 0.3)
# The instrument's profile is fitted once an era; the weather changes from night to night.
_OF_AN_EXPOSURE = TelluricParameters(100.0, 3.0, 0.06, 0.01, 8.0, 5.0, 50.0, 0.0, 0.0)
_LEAST_DRY = 0.4  # of what the airmass and the site imply
_LEAST_WATER = 0.15  # mm along the line of sight: drier than any observatory
_WORST_MISFIT = 0.25  # of a line's depth

ABSENT = (
    "the spectra lack the atmosphere's lines where they belong, as after a correction, or with "
    "wavelengths in another frame than `berv` says"
)
UNMATCHED = "the model leaves over a quarter of the depth of the atmosphere's lines"
UNSEEN = "the spectra hold too few of the atmosphere's lines, or too little signal, to measure them"


def log_pressure(meta: Metadata) -> float:
    """ln of the site's pressure over the tables'; 0 for an unknown site."""
    return float(np.nan_to_num(-meta.elevation / _SCALE_HEIGHT - math.log(REFERENCE_PRESSURE)))


def expected_amounts(meta: Metadata) -> dict[str, float]:
    """`water` and `dry`, as in `TelluricParameters`."""
    airmass = meta.airmass if meta.airmass >= 1 else _USUAL_AIRMASS
    water = meta.water_vapour if meta.water_vapour > 0 else _USUAL_WATER
    return {"water": airmass * water, "dry": airmass * math.exp(log_pressure(meta))}


def initial_prior(meta: Metadata, resolution: float) -> TelluricPrior:
    """With nothing known but the header."""
    site, width = log_pressure(meta), math.log(SPEED_OF_LIGHT / resolution)
    mean = TelluricParameters(0.0, 0.0, site, site, 0.0, 0.0, 0.0, width, math.log(2))
    return TelluricPrior(np.array(mean._replace(**expected_amounts(meta))), np.array(_OF_AN_ERA))


def exposure_prior(meta: Metadata, typical: TelluricParameters) -> TelluricPrior:
    """Once the era's `typical` air and profile are known."""
    amounts, spread = expected_amounts(meta), _OF_AN_EXPOSURE
    amounts["dry"] *= typical.dry
    if not meta.water_vapour > 0:
        amounts["water"] = typical.water
    if meta.airmass >= 1:
        # Airglow fills the lines of O2 in, so the airmass knows their column better than they do.
        spread = spread._replace(dry=_AIRMASS_ERROR * meta.airmass * amounts["dry"])
    return TelluricPrior(np.array(typical._replace(**amounts)), np.array(spread))


def typical_parameters(
    fits: Sequence[TelluricFit], metas: Sequence[Metadata]
) -> TelluricParameters:
    """The median, with `dry` as a fraction of what each exposure's header implies."""
    expected = np.array([expected_amounts(meta)["dry"] for meta in metas])
    ratio, error = np.median(
        [(fit.air.dry, fit.dry_err) for fit in fits] / expected[:, None], axis=0
    )
    # Spectra that hold no line of those gases leave it to the headers.
    dry = 1 + (ratio - 1) / (1 + (error / _SITE_ERROR) ** 2)
    return TelluricParameters(*np.median([fit.state for fit in fits], axis=0).tolist())._replace(
        dry=float(dry)
    )


def airmass_of(fit: TelluricFit, meta: Metadata) -> float:
    """The header's, or else what the dry column says."""
    if meta.airmass >= 1:
        return meta.airmass
    measured = fit.dry_err < 0.1 * fit.air.dry
    return max(fit.air.dry / math.exp(log_pressure(meta)), 1.0) if measured else _USUAL_AIRMASS


def zenith_water(fit: TelluricFit, meta: Metadata) -> tuple[float, float]:
    """mm, and its error."""
    airmass = airmass_of(fit, meta)
    return fit.air.water / airmass, fit.water_err / airmass


def failure(fit: TelluricFit, meta: Metadata) -> str:
    """Why the fit should not be trusted, or ""."""
    air = fit.air
    if air.dry + 2 * fit.dry_err < _LEAST_DRY * expected_amounts(meta)["dry"]:
        return ABSENT
    if air.water < _LEAST_WATER and fit.water_err < 2 * _LEAST_WATER:
        return ABSENT
    return UNMATCHED if fit.sure_misfit > _WORST_MISFIT else ""


def is_seen(fit: TelluricFit) -> bool:
    """Whether either gas is detected."""
    return fit.air.water > 3 * fit.water_err or fit.air.dry > 3 * fit.dry_err
