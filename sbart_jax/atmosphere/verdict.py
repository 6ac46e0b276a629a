"""Whether the model describes the tellurics of a spectrum, judged from its fit."""

from ..spectra.exposure import Metadata
from .beliefs import expected_amounts
from .fit import AirFit

_LEAST_DRY = 0.4  # of what the airmass and the site imply
_LEAST_WATER = 0.15  # mm along the line of sight: drier than any observatory
_WORST_MISFIT = 0.25  # of a line's depth

ABSENT = (
    "the spectra lack the atmosphere's lines where they belong, as after a correction, or with "
    "wavelengths in another frame than `berv` says"
)
UNMATCHED = "the model leaves over a quarter of the depth of the atmosphere's lines"
UNSEEN = "the spectra hold too few of the atmosphere's lines, or too little signal, to measure them"


def failure(fit: AirFit, meta: Metadata) -> str:
    """Why the fit should not be trusted, or ""."""
    air = fit.air
    if air.dry + 2 * fit.dry_err < _LEAST_DRY * expected_amounts(meta)["dry"]:
        return ABSENT
    if air.water < _LEAST_WATER and fit.water_err < 2 * _LEAST_WATER:
        return ABSENT
    return UNMATCHED if fit.sure_misfit > _WORST_MISFIT else ""


def is_seen(fit: AirFit) -> bool:
    """Whether either gas is detected."""
    return fit.air.water > 3 * fit.water_err or fit.air.dry > 3 * fit.dry_err
