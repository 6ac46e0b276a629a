"""One spectrum and what is known about it."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite, nan
from typing import Any, NamedTuple

import numpy as np

from ..support.errors import InputError
from .noise import measured_errors

EPRV_LEVEL_2 = "L2"  # the `variant` of files in the EPRV data standard
JULIAN_DATES = (2.4e6, 2.6e6)  # What a full one can be.
_ARRAYS = ("wavelength", "flux", "error", "blaze")
USUAL_DRIFT = 0.5  # m/s in a night of HARPS


@dataclass(frozen=True, kw_only=True, eq=False)
class Metadata:
    """What a header says about an exposure. NaN and the empty string mean unknown.

    Attributes:
        bjd: Full barycentric Julian date.
        berv: Barycentric correction already applied to the wavelengths, m/s.
        berv_max: Largest barycentric correction of the year for this star, m/s.
        instrument: Name of the era, such as `HARPS03`. Exposures share a template when they
            share this name.
        variant: Kind of pipeline product, such as `e2ds` or `S2D_BLAZE_A`. It tells whether the
            flux holds the blaze, and whether sky or tellurics were removed.
        pipeline: Version of the reduction pipeline.
        resolution: Resolving power. If unknown, three pixels are taken as one resolution element.
        longitude: Of the observatory, degrees east.
        latitude: Of the observatory, degrees north.
        elevation: Of the observatory, m.
        file: Where the exposure came from.
        star: Name of the target.
        ra: Right ascension, degrees.
        dec: Declination, degrees.
        pm_ra: Proper motion in right ascension times cos(dec), mas/yr.
        pm_dec: Proper motion in declination, mas/yr.
        parallax: mas.
        catalogue_rv: The rough velocity that the observer gave, m/s.
        airmass: At the start of the exposure.
        humidity: Relative humidity, percent.
        water_vapour: Precipitable water at the zenith, mm.
        snr: Signal-to-noise ratio of a pixel near 550 nm, or in the infrared near 1 to 1.3 µm.
        drift: Instrumental drift that was removed from the wavelengths, m/s. NaN if not measured.
        drift_err: Its error, m/s. Without a `drift`, the likely size of the one that is left in.
        ccf_rv: Velocity from the cross-correlation function, with drift removed, m/s.
        ccf_rv_err: Its error, m/s.
        ccf_fwhm: m/s.
        ccf_fwhm_err: m/s.
        ccf_contrast: Percent.
        ccf_contrast_err: Percent.
        ccf_bisector: Bisector span, m/s.
        ccf_bisector_err: m/s.
        bjd_tdb: The barycentric Julian date in TDB, whichever scale `bjd` is in.
        error_inflation: The factor by which the errors exceed each pixel's own scatter, to allow
            for noise that neighbouring pixels share. NaN if the errors were measured from the flux.
        faults: Flags for what the header knows to be wrong.
        frame: `barycentric` if the wavelengths carry `berv`, or `observatory` if they carry no
            correction. Then `berv` and `bjd` are computed, from `jd_utc`, the site and the star.
        jd_utc: Julian date in UTC of the flux-weighted midpoint, at the observatory.
        epoch: Julian year in which the star was at `ra` and `dec`.
        exposure_time: s.
        meter_fraction: How far into the exposure `jd_utc` lies, if an exposure meter gave it.
        berv_removes_secular: Whether `berv` is known to remove secular acceleration too, as
            barycorrpy's does when it is given a proper motion and a parallax.
    """

    bjd: float = nan
    berv: float = 0.0
    berv_max: float = nan
    instrument: str = "custom"
    variant: str = "arrays"
    pipeline: str = ""
    resolution: float = nan
    longitude: float = nan
    latitude: float = nan
    elevation: float = nan
    file: str = ""
    star: str = ""
    ra: float = nan
    dec: float = nan
    pm_ra: float = nan
    pm_dec: float = nan
    parallax: float = nan
    catalogue_rv: float = nan
    airmass: float = nan
    humidity: float = nan
    water_vapour: float = nan
    snr: float = nan
    drift: float = nan
    drift_err: float = nan
    ccf_rv: float = nan
    ccf_rv_err: float = nan
    ccf_fwhm: float = nan
    ccf_fwhm_err: float = nan
    ccf_contrast: float = nan
    ccf_contrast_err: float = nan
    ccf_bisector: float = nan
    ccf_bisector_err: float = nan
    bjd_tdb: float = nan
    error_inflation: float = 1.0
    faults: tuple[str, ...] = ()
    frame: str = "barycentric"
    jd_utc: float = nan
    epoch: float = 2000.0
    exposure_time: float = nan
    meter_fraction: float = nan
    berv_removes_secular: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Exposure(Metadata):
    """One echelle spectrum from any spectrograph. It takes every keyword of `Metadata` too.

    A pixel is left out where it is masked, where its flux is not finite, or where its error is not
    finite and positive. Orders of different lengths may be given as lists, and are padded with NaN.
    The exposures of one `instrument` may differ in shape.

    Attributes:
        wavelength: (orders, pixels) float64, Å in vacuum, with the drift applied, and the
            barycentric correction too unless `frame` is `observatory`. One order, or a merged
            spectrum, may be 1-D. An order whose wavelengths fall is turned round.
        flux: (orders, pixels), in any unit, with or without the blaze.
        error: (orders, pixels), one standard deviation, in the unit of `flux`. If it is left out,
            it is measured from the spectra.
        blaze: (orders, pixels), the detector's response if `flux` still holds it, in any unit.
    """

    wavelength: np.ndarray
    flux: np.ndarray
    error: np.ndarray = None  # type: ignore[assignment]
    blaze: np.ndarray | None = None

    def __post_init__(self) -> None:
        date = f"JD {self.jd_utc}" if self.frame == "observatory" else f"BJD {self.bjd}"
        where = self.file or f"exposure at {date}"
        given = {n: getattr(self, n) for n in _ARRAYS if getattr(self, n) is not None}
        arrays = {name: padded(values) for name, values in given.items()}
        shapes = {name: _lengths(given[name]) or array.shape for name, array in arrays.items()}
        if len(set(shapes.values())) != 1 or arrays["flux"].ndim != 2:
            raise InputError(
                f"{where}: {', '.join(shapes)} must share one shape (orders, pixels), but have "
                f"{tuple(shapes.values())}"
            )
        falling = _is_falling(arrays["wavelength"])[:, None]
        for name, array in arrays.items():
            turned = np.where(falling, array[:, ::-1], array) if falling.any() else array
            object.__setattr__(self, name, turned)
        if self.wavelength.dtype != np.float64:
            raise InputError(
                f"{where}: wavelengths are {self.wavelength.dtype}, and float32 resolves only "
                "about 30 m/s. Compute them in float64 from the start; a cast cannot restore them"
            )
        if problem := self._frame_problem():
            raise InputError(f"{where}: {problem}")
        if "error" not in arrays:
            error = measured_errors(self.wavelength, self.flux, self.resolution)
            object.__setattr__(self, "error", error)
            object.__setattr__(self, "error_inflation", nan)

    def _frame_problem(self) -> str:
        if self.frame == "barycentric":
            if isfinite(self.bjd) and isfinite(self.berv):
                return ""
            return (
                f"bjd and berv must be finite, got {self.bjd}, {self.berv}. To have them "
                "computed, give frame='observatory' with jd_utc and the site"
            )
        if self.frame != "observatory":
            return f"frame must be barycentric or observatory, got {self.frame!r}"
        if self.berv != 0:
            return f"wavelengths in the observatory's frame carry no berv, got {self.berv}"
        if not JULIAN_DATES[0] < self.jd_utc < JULIAN_DATES[1]:
            return f"jd_utc must be a full Julian date, such as 2459000.5, got {self.jd_utc}"
        if (
            not (abs(self.longitude) <= 360 and abs(self.latitude) <= 90)
            or abs(self.elevation) > 1e4
        ):
            return (
                "the site needs a longitude and a latitude in degrees, and an elevation in m, got "
                f"{self.longitude}, {self.latitude}, {self.elevation}"
            )
        return ""


def padded(values: Any) -> np.ndarray:
    """(orders, pixels) from one order or several, with NaN where one is short or masked."""
    if lengths := _lengths(values):
        rows = [padded(row)[0] for row in values]
        # The least precise type, so that float32 wavelengths cannot hide among others.
        dtype = np.float32 if any(row.dtype == np.float32 for row in rows) else np.float64
        array = np.full((len(rows), max(lengths)), nan, dtype)
        for target, row in zip(array, rows, strict=True):
            target[: len(row)] = row
        return array
    is_objects = getattr(values, "dtype", None) == np.dtype(object)
    array = np.atleast_2d(np.array(list(values), float) if is_objects else values)
    if hasattr(array, "mask") and hasattr(array, "filled"):
        array = (1.0 * array).filled(nan)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _lengths(values: Any) -> tuple[int, ...]:
    """Of orders that differ in length. Else empty."""
    is_list = isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object)
    lengths = tuple(map(np.size, values)) if is_list and len(values) and np.ndim(values[0]) else ()
    return lengths if len(set(lengths)) > 1 else ()


def _is_falling(wavelength: np.ndarray) -> np.ndarray:
    """(orders,) by the vote of some steps, since masked pixels may hold anything."""
    sample = wavelength[:, :: max(wavelength.shape[1] // 64, 1)]
    return (sample[:, 1:] < sample[:, :-1]).sum(1) > (sample[:, 1:] > sample[:, :-1]).sum(1)


@dataclass(frozen=True, eq=False)
class Source:
    """An exposure whose pixels stay on disk until `load` is called. It can be pickled.

    `load` is thread-safe and raises `InputError` for a file that cannot be read. `keyword` gives
    the value of a header keyword, or None.
    """

    meta: Metadata
    shape: tuple[int, int]
    load: Callable[[], Exposure]
    keyword: Callable[[str], Any]


class Rejection(NamedTuple):
    """A spectrum that was left out, and why."""

    file: str
    reason: str
