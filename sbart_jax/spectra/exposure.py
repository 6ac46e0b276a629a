"""An exposure: one spectrum, and the values from its header."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isfinite, nan
from typing import Any, NamedTuple

import numpy as np

from ..support.errors import InputError
from .noise import measured_errors

EPRV_LEVEL_2 = "L2"  # the `variant` of files in the EPRV data standard
JULIAN_DATES = (2.4e6, 2.6e6)  # the range of a full Julian date, as opposed to an MJD
_ARRAYS = ("wavelength", "flux", "error", "blaze")
USUAL_DRIFT = 0.5  # m/s in a night of HARPS
_FULL_DATE = (*JULIAN_DATES, "a full Julian date, such as 2459000.5")
# The limits of the values that users type, in a table, a description or Python.
_LIMITS = {
    "bjd": _FULL_DATE,
    "bjd_tdb": _FULL_DATE,
    "jd_utc": _FULL_DATE,
    "resolution": (1e3, 1e7, "the resolving power λ/Δλ, such as 115000"),
    "longitude": (-360, 360, "in degrees east, from −360 to 360"),
    "latitude": (-90, 90, "in degrees north, from −90 to 90"),
    "elevation": (-500, 1e4, "in metres above sea level, up to 10000"),
    "ra": (-360, 360, "in degrees, up to 360, or written like 17:57:48.5"),
    "dec": (-90, 90, "in degrees, from −90 to 90"),
}


def check_range(name: str, value: float) -> None:
    """Raise an `InputError` if a `Metadata` field has an impossible value. NaN is accepted."""
    low, high, expected = _LIMITS.get(name, (-inf, inf, ""))
    if value < low or value > high:
        raise InputError(f"{name} is {value:.12g}, but must be {expected}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Metadata:
    """What a header says about an exposure. NaN and the empty string mean unknown.

    Attributes:
        bjd: The full barycentric Julian date.
        berv: The barycentric correction that is already applied to the wavelengths, in m/s.
        berv_max: The largest barycentric correction of the year for this star, in m/s.
        instrument: The name of the era, such as `HARPS03`. Exposures with the same name share a
            template.
        variant: The kind of pipeline product, such as `e2ds` or `S2D_BLAZE_A`.
        pipeline: The version of the reduction pipeline.
        resolution: The resolving power. If unknown, a resolution element is taken as three pixels.
        longitude: The observatory's longitude, in degrees east.
        latitude: The observatory's latitude, in degrees north.
        elevation: The observatory's elevation, in m.
        file: The file that the exposure came from.
        star: The name of the target.
        ra: The right ascension, in degrees.
        dec: The declination, in degrees.
        pm_ra: The proper motion in right ascension times cos(dec), in mas/yr.
        pm_dec: The proper motion in declination, in mas/yr.
        parallax: The parallax, in mas.
        catalogue_rv: The approximate RV that the observer entered, in m/s.
        airmass: The airmass at the start of the exposure.
        humidity: The relative humidity, in percent.
        water_vapour: The precipitable water vapour (PWV) at the zenith, in mm.
        snr: The S/N per pixel near 550 nm, or in the infrared near 1 to 1.3 µm.
        drift: The instrumental drift that was removed from the wavelengths, in m/s. It is NaN if
            the drift was not measured.
        drift_err: The error of `drift`, in m/s. If `drift` is NaN, the likely size of the drift
            that remains.
        ccf_rv: The RV from the cross-correlation function (CCF), corrected for drift, in m/s.
        ccf_rv_err: The error of `ccf_rv`, in m/s.
        ccf_fwhm: The full width at half maximum of the CCF, in m/s.
        ccf_fwhm_err: The error of `ccf_fwhm`, in m/s.
        ccf_contrast: The depth of the CCF, in percent.
        ccf_contrast_err: The error of `ccf_contrast`, in percent.
        ccf_bisector: The bisector span of the CCF, in m/s.
        ccf_bisector_err: The error of `ccf_bisector`, in m/s.
        bjd_tdb: The barycentric Julian date in TDB, whichever time scale `bjd` is in.
        error_inflation: The factor by which the errors exceed each pixel's own scatter, to allow
            for correlated noise. It is NaN if the errors were measured from the flux.
        faults: Flags for the problems that the header records.
        frame: `barycentric` if the wavelengths include `berv`, or `observatory` if they are as
            observed. In that case `berv` and `bjd` are computed from `jd_utc`, the site and the
            star's position.
        jd_utc: The Julian date in UTC of the flux-weighted midpoint, at the observatory.
        epoch: The Julian year in which the star was at `ra` and `dec`.
        exposure_time: The length of the exposure, in s.
        meter_fraction: The fraction of the exposure at which `jd_utc` lies, if an exposure meter
            measured it.
        berv_removes_secular: Whether `berv` also removes the secular acceleration, as that of
            barycorrpy does when it is given a proper motion and a parallax.
        tellurics_removed: Whether the telluric lines are already divided out of the flux. Only
            the cores of the deepest lines are then masked.
        simulated: Whether the exposure comes from the simulator. Its `berv` is then exact, and is
            not compared with a computed one.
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
    tellurics_removed: bool = False
    simulated: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Exposure(Metadata):
    """One echelle spectrum from any spectrograph. It takes every keyword of `Metadata` too.

    A pixel is left out where it is masked, where its flux is not finite, or where its error is not
    finite and positive. Orders of different lengths may be given as lists, and are padded with NaN.
    The exposures of one `instrument` may differ in shape.

    Attributes:
        wavelength: An (orders, pixels) float64 array, in Å in vacuum. It is corrected for drift,
            and also for the barycentric motion unless `frame` is `observatory`. One order or a
            merged spectrum may be 1-D. An order with decreasing wavelengths is reversed.
        flux: An (orders, pixels) array in any unit, with or without the blaze.
        error: An (orders, pixels) array of standard deviations, in the unit of `flux`. If it is
            left out, the noise is measured from the spectra.
        blaze: An (orders, pixels) array in any unit: the blaze function, if `flux` includes it.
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
                f"{tuple(shapes.values())}."
            )
        falling = _is_falling(arrays["wavelength"])[:, None]
        for name, array in arrays.items():
            turned = np.where(falling, array[:, ::-1], array) if falling.any() else array
            object.__setattr__(self, name, turned)
        if self.wavelength.dtype != np.float64:
            raise InputError(
                f"{where}: the wavelengths are {self.wavelength.dtype}, and float32 resolves only "
                "about 30 m/s. Compute them in float64 from the start, because a conversion "
                "cannot restore the lost digits."
            )
        try:
            self._check_frame()
            check_range("resolution", self.resolution)
        except InputError as problem:
            raise InputError(f"{where}: {problem}") from None
        if "error" not in arrays:
            error = measured_errors(self.wavelength, self.flux, self.resolution)
            object.__setattr__(self, "error", error)
            object.__setattr__(self, "error_inflation", nan)

    def _check_frame(self) -> None:
        if self.frame == "barycentric":
            if not (isfinite(self.bjd) and isfinite(self.berv)):
                raise InputError(
                    f"bjd and berv must be finite, but are {self.bjd} and {self.berv}. To have "
                    "them computed, give frame='observatory' with jd_utc and the site."
                )
            return
        if self.frame != "observatory":
            raise InputError(f"frame is {self.frame!r}, but must be barycentric or observatory.")
        if self.berv != 0:
            raise InputError(
                f"berv is {self.berv}, but wavelengths in the observatory's frame carry no berv. "
                "Leave berv out, or set frame to barycentric if it has been applied."
            )
        if not isfinite(self.jd_utc):
            raise InputError("the observatory's frame needs jd_utc, as a full Julian date.")
        if not isfinite(self.longitude + self.latitude):
            raise InputError("the observatory's frame needs a longitude and a latitude in degrees.")
        for name in ("jd_utc", "longitude", "latitude", "elevation"):
            check_range(name, getattr(self, name))


def padded(values: Any) -> np.ndarray:
    """Return one order or several as (orders, pixels), with NaN for masked and missing pixels."""
    if lengths := _lengths(values):
        rows = [padded(row)[0] for row in values]
        # Use the least precise type, so that an order with float32 wavelengths is noticed.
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
    """Return the length of each order if the lengths differ, and otherwise nothing."""
    is_list = isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object)
    if not (is_list and len(values) and np.ndim(values[0])):
        return ()
    lengths = tuple(np.size(order) for order in values)
    return lengths if len(set(lengths)) > 1 else ()


def _is_falling(wavelength: np.ndarray) -> np.ndarray:
    """Tell from a sample of steps which orders decrease. Masked pixels may hold any value."""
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
    """A file that gets no RV, and the reason."""

    file: str
    reason: str
