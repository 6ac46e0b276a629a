"""The transmission of the Earth's atmosphere, from the built-in table or from a TAPAS file."""

import io
import math
import re
from functools import cache
from pathlib import Path

import numpy as np

from ..spectra.air import air_to_vacuum
from ..spectra.formats.containers import Location
from ..spectra.formats.fits import is_fits
from ..support.constants import FWHM_PER_SIGMA, SPEED_OF_LIGHT
from ..support.errors import InputError
from ..support.text import decode

TABLE = Path(__file__).parent / "data" / "optical_depth.npz"
FIRST_WAVELENGTH, LAST_WAVELENGTH = 3800.0, 7900.0  # Å in vacuum
STEP = 400 / SPEED_OF_LIGHT  # in ln λ


@cache
def _optical_depths() -> tuple[np.ndarray, np.ndarray]:
    with np.load(TABLE) as table:
        return table["water"].astype(np.float32), table["oxygen"].astype(np.float32)


def water_from_humidity(humidity: float) -> float:
    """Estimate the precipitable water vapour (PWV) in mm from the relative humidity in %.

    Saturated air at 10 °C over a scale height of 1.5 km holds 14 mm. Dry air at the ground does
    not mean a dry column, hence the floor.
    """
    return max(0.14 * humidity, 2.0)


def model_transmittance(
    airmass: float, water: float, resolution: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of ln λ, and the transmission of the H2O and O2 lines on that grid.

    λ is in Å in vacuum, in the observatory's frame. `water` is the PWV at the zenith in mm.
    """
    water_depth, oxygen_depth = _optical_depths()
    absorbed = -np.expm1(np.float32(-airmass) * (np.float32(water) * water_depth + oxygen_depth))
    sigma = 1 / (resolution * FWHM_PER_SIGMA * STEP)
    reach = math.ceil(4 * sigma)
    lsf = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    blurred = np.convolve(absorbed, (lsf / lsf.sum()).astype(np.float32), "same")
    return math.log(FIRST_WAVELENGTH) + STEP * np.arange(len(blurred)), 1.0 - blurred.astype(float)


def read_tapas(path: str) -> tuple[np.ndarray, np.ndarray]:
    """Read ln λ and the transmission from a TAPAS file in IPAC or FITS format.

    λ is in Å in vacuum, in the observatory's frame. The transmission keeps its continuum.
    """
    try:
        with Location(Path(path)).open() as stream:
            data = stream.read()
        keys, unit, columns = _parse_fits(data) if is_fits(data) else _parse_ipac(decode(data))
        columns = columns[np.isfinite(columns).all(axis=1) & (columns[:, 0] > 0)]
        if len(columns) < 3:
            raise ValueError("it has fewer than three valid rows")
        barycentric = keys.get("barydone", "NO").upper() in ("YES", "TRUE", "T")
        berv = 1e3 * float(keys["baryvcor"]) if barycentric else 0.0
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, KeyError, IndexError, OSError, TypeError) as error:
        raise InputError(
            f"{path}: not a TAPAS table in IPAC or FITS format ({error}). Give --tellurics a file "
            "as the TAPAS service delivers it, or use --tellurics fit."
        ) from error
    if re.search(r"cm\W*-1|1/cm", unit):
        wavelength = 1e8 / columns[:, 0]
    else:
        wavelength = columns[:, 0] * (1 if "ang" in unit else 10)
    if "air" in unit:
        wavelength = air_to_vacuum(wavelength)
    rising = np.argsort(wavelength)
    return np.log(wavelength[rising]) - math.log1p(berv / SPEED_OF_LIGHT), columns[rising, 1]


def _parse_ipac(text: str) -> tuple[dict[str, str], str, np.ndarray]:
    keys = {k.lower(): v for k, v in re.findall(r"^\\(\w+)\s*=\s*['\"]?([^\s'\"]*)", text, re.M)}
    heads = re.findall(r"^\|([^|\n]*)\|", text, re.M)
    if not heads:
        raise ValueError("no header line starts with |")
    columns = np.loadtxt(io.StringIO(text), comments=("\\", "|"), usecols=(0, 1), ndmin=2)
    return keys, " ".join(heads[2:]).lower(), columns


def _parse_fits(data: bytes) -> tuple[dict[str, str], str, np.ndarray]:
    from astropy.io import fits

    with fits.open(io.BytesIO(data)) as hdus:
        keys = {key.lower(): str(value) for hdu in hdus[:2] for key, value in hdu.header.items()}
        table = hdus[1].data
        columns = np.column_stack(
            [np.ravel(table[name]) for name in ("wavelength", "transmittance")]
        )
        return keys, (hdus[1].columns["wavelength"].unit or "nm").lower(), columns.astype(float)
