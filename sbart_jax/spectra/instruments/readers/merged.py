"""Merged spectra: the old pipeline's s1d, the new one's S1D, and ESO's Phase 3 form of either.

Each is cut into pieces at fixed wavelengths, which stand in for orders.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from ....support.constants import SPEED_OF_LIGHT
from ....support.errors import InputError
from ....support.settings import Settings
from ...air import air_to_vacuum
from ...astrometry.barycentric import CLOCK_RATE
from ...exposure import Metadata
from ...formats.containers import Location
from ...formats.fits import (
    MAX_PIXELS,
    Column,
    Hdu,
    Header,
    Image,
    columns_of,
    image_of,
    read_column,
    read_image,
)
from ...formats.plain import ANGSTROMS, unit_named
from ...formats.products import Arrays, PassedOver, SpectrumFile, doppler_ratio
from ...layout import PIECE
from ..sky import widened, without_emission
from ..spectrographs import INSTRUMENTS, instrument_name
from . import e2ds, s2d
from .eso import SPECTROGRAPHS, keyword_prefix

VARIANTS = ("s1d", "S1D_A", "S1D_FINAL_A", "S1D_SKYSUB_A", "S1D_TELL_CORR_A")
# An unbinned pixel in m/s, and the orders of the spectrum that was merged.
_DETECTORS = {"HARPS": (820, 72), "HARPN": (820, 69), "ESPRESSO": (500, 170), "NIRPS": (1000, 71)}
_S1D_INFLATION = 1.2  # Measured: residuals of s1d files against those of their e2ds.
_SMOOTHING = 1.1  # By this factor of variance, resampling at the pixels' own step hides noise.


class _Grid(NamedTuple):
    """Å as the file has them, in steps that are even in λ or in ln λ."""

    first: float
    step: float
    logarithmic: bool

    def position(self, wavelength: float) -> float:
        if self.logarithmic:
            return math.log(wavelength / self.first) / self.step
        return (wavelength - self.first) / self.step

    def speed(self, wavelength: float) -> float:
        """Of one step, m/s."""
        return SPEED_OF_LIGHT * self.step / (1 if self.logarithmic else wavelength)


class _Layout(NamedTuple):
    """How a file's points become an exposure.

    Attributes:
        points: Reads wavelength (Å), flux and error, which is None if the file has none.
        start: The index of the first piece's first point. It may be negative.
        removed: What the wavelengths carry and must lose, m/s: BERV, then drift.
        pixel: Of the detector, m/s.
    """

    points: Callable[[IO[bytes]], tuple[np.ndarray, np.ndarray, np.ndarray | None]]
    start: int
    pieces: int
    in_air: bool
    removed: tuple[float, float]
    read_variance: float
    pixel: float
    inflation: float
    has_airglow: bool


def is_merged(meta: Metadata) -> bool:
    return meta.variant.upper().startswith("S1D")


def recognises(header: Header, hdus: list[Hdu]) -> bool:
    if instrument_name(header) not in SPECTROGRAPHS:
        return False
    shape = e2ds.main_image(hdus).shape
    # A bisector is one row too, but a short one.
    return (len(shape) == 1 and shape[0] >= PIECE // 2 and "CDELT1" in header) or bool(_table(hdus))


def _table(hdus: list[Hdu]) -> dict[str, Column]:
    columns = columns_of(hdus[1]) if len(hdus) > 1 else {}
    return columns if "FLUX" in columns and columns.keys() & {"WAVE", "WAVELENGTH"} else {}


def describe(
    location: Location, stream: IO[bytes], hdus: list[Hdu], settings: Settings
) -> SpectrumFile | PassedOver:
    image, columns = e2ds.main_image(hdus), _table(hdus)
    header, name = image.header, instrument_name(image.header)
    pixel, orders = _DETECTORS[name]
    is_old = f"{keyword_prefix(header)} DRS BJD" in header
    if is_old and e2ds.is_fibre_b(header):
        return PassedOver(str(location), "fibre B")
    if not columns and not is_old:
        return PassedOver(str(location), "raw frame or other product")
    variant = VARIANTS[0] if is_old else header.text("ESO PRO CATG") or VARIANTS[1]
    if not (is_old or s2d.is_starlight(variant, "S1D")):
        return PassedOver(str(location), f"{variant} product")
    if header.number("NCOMBINE") > 1:
        raise InputError("a stack of several exposures has no single time: use each one's spectrum")
    if is_old:
        meta = e2ds.metadata(location, header, orders, "S1D")
    else:
        orders = 85 if header.text("ESO INS MODE") == "MULTIMR" else orders
        family = "S1DNEW" if name in ("HARPS", "HARPN") else "S1D"
        meta = s2d.metadata(location, header, orders, family, settings)
        pixel *= header.count("ESO DET BINY", 1)
    grid, points, in_air = _of_table(stream, columns, is_old) if columns else _of_image(image)
    start, pieces = _pieces(grid, INSTRUMENTS[name].coverage)
    oversampling = pixel / grid.speed(float(np.mean(INSTRUMENTS[name].coverage)))
    inflation = _S1D_INFLATION if is_old else round(math.sqrt(_SMOOTHING * max(oversampling, 1)), 2)
    layout = _Layout(
        points, start, pieces, in_air, (_applied_berv(header, meta, is_old), meta.drift),
        e2ds.read_variance(header), pixel, inflation, name == "NIRPS",
    )  # fmt: skip
    meta = replace(meta, variant=variant, error_inflation=inflation)
    return SpectrumFile(
        location, name, header.number("MJD-OBS"), meta, (pieces, PIECE), partial(_read, layout)
    )


def _applied_berv(header: Header, meta: Metadata, is_old: bool) -> float:
    frame = header.text("SPECSYS").upper()
    if frame not in ("", "BARYCENT", "TOPOCENT"):
        raise InputError(f"SPECSYS is {frame}, and only BARYCENT and TOPOCENT are read")
    if frame == "TOPOCENT":
        return 0.0
    # An s1d also carries the clock's constant, which its header's BERV and its e2ds do not.
    return meta.berv + CLOCK_RATE * (SPEED_OF_LIGHT + meta.berv) * is_old


def _pieces(grid: _Grid, coverage: tuple[float, float]) -> tuple[int, int]:
    """Every exposure gets the same pieces, wherever its own spectrum begins and ends."""
    if not (grid.first > 0 and grid.step > 0):
        raise InputError("its wavelengths are missing, or do not rise")
    start, end = map(grid.position, coverage)
    if end - start > MAX_PIXELS:
        raise InputError(f"its steps would need more than the limit of {MAX_PIXELS} pixels")
    return round(start), max(math.ceil((end - start) / PIECE), 1)


def _of_image(image: Hdu) -> tuple[_Grid, Callable, bool]:
    step, pixel = image.header.number("CDELT1"), image.header.number("CRPIX1")
    first = image.header.number("CRVAL1") + (0 if math.isnan(pixel) else 1 - pixel) * step
    grid = _Grid(first, step, logarithmic=False)
    return grid, partial(_image_points, image_of(image), grid), True


def _image_points(image: Image, grid: _Grid, stream: IO[bytes]) -> tuple:
    flux = read_image(stream, image)
    return grid.first + grid.step * np.arange(len(flux)), flux, None


def _of_table(
    stream: IO[bytes], columns: dict[str, Column], is_old: bool
) -> tuple[_Grid, Callable, bool]:
    wave = columns.get("WAVE") or columns["WAVELENGTH"]
    unit = ANGSTROMS.get(unit_named(wave.unit or "angstrom"))
    if unit is None:
        raise InputError(f"its wavelengths are in {wave.unit!r}, not Angstrom, nm or um")
    if wave.dtype != ">f8":
        raise InputError("its wavelengths are not float64, and float32 resolves only about 30 m/s")
    # Electrons, where the file has them beside a calibrated flux, have been through less.
    suffix = "_EL" if {"FLUX_EL", "ERR_EL"} <= columns.keys() else ""
    flux = columns[f"FLUX{suffix}"]
    error = columns.get(f"ERR{suffix}") or columns.get("ERROR")
    quality = columns.get(f"QUAL{suffix}") or columns.get("QUAL") or columns.get("QUALITY")
    sizes = {column.rows * column.repeat for column in (wave, flux, error, quality) if column}
    if len(sizes) > 1 or sizes.pop() < 3:
        raise InputError("its columns differ in length, or are empty")
    # The old pipeline's spectra are in air without saying so.
    in_air = "obs.atmos" in wave.ucd or (is_old and "WAVE_AIR" not in columns)
    grid = _grid_of(unit * read_column(stream, wave))
    return grid, partial(_table_points, wave, unit, flux, error, quality), in_air


def _grid_of(wavelength: np.ndarray) -> _Grid:
    steps = len(wavelength) - 1
    first, middle, last = wavelength[[0, steps // 2, steps]].tolist()
    if not 0 < first < middle < last < math.inf:
        raise InputError("its wavelengths are missing, or do not rise")
    linear = _Grid(first, (last - first) / steps, logarithmic=False)
    logarithmic = _Grid(first, math.log(last / first) / steps, logarithmic=True)
    return min(linear, logarithmic, key=lambda grid: abs(grid.position(middle) - steps // 2))


def _table_points(
    wave: Column,
    unit: float,
    flux: Column,
    error: Column | None,
    quality: Column | None,
    stream: IO[bytes],
) -> tuple:
    values = read_column(stream, flux).astype(float)
    if quality:
        values[read_column(stream, quality) != 0] = np.nan
    errors = read_column(stream, error) if error else None
    known = errors is not None and (errors > 0).any()
    return unit * read_column(stream, wave), values, errors if known else None


def _read(layout: _Layout, stream: IO[bytes], berv: float) -> Arrays:
    wavelength, flux, error = layout.points(stream)
    with np.errstate(all="ignore"):
        if error is None:
            error = _photon_noise(wavelength, flux, layout)
        else:
            error = error * layout.inflation
        sample = error[error > 0][::50]
        if len(sample) and (typical := np.median(sample)) < 1e-6:
            # In physical units, a squared flux would underflow float32.
            flux, error = flux / typical, error / typical
        error[_is_filled(flux)] = np.nan
        if layout.in_air:
            wavelength = air_to_vacuum(wavelength)
    wavelength *= doppler_ratio(berv, layout.removed[0]) * doppler_ratio(0, layout.removed[1])
    arrays = Arrays(
        _cut(wavelength, layout, np.float64),
        _cut(flux, layout, np.float32),
        _cut(error, layout, np.float32),
    )
    return without_emission(arrays) if layout.has_airglow else arrays


def _photon_noise(wavelength: np.ndarray, flux: np.ndarray, layout: _Layout) -> np.ndarray:
    """The white noise that has as much power as a point's own, on the scale of a line.

    The old pipeline conserves electrons, and divides them by the orders' summed blaze. On HARPS
    that is 1 at 400 nm, and falls on average to 0.77 at 670 nm, where orders overlap less.
    """
    gain = np.sqrt(np.maximum(wavelength / 4000, 1))
    pixels = SPEED_OF_LIGHT * np.gradient(wavelength) / wavelength / layout.pixel
    overlapping = np.clip(6900 / wavelength, 1, 2)
    return np.sqrt(gain * np.abs(flux) + gain**2 * overlapping * pixels * layout.read_variance)


def _is_filled(flux: np.ndarray) -> np.ndarray:
    """The gaps between detectors hold zeros or a constant, which rings for a few points."""
    flat = flux == 0
    flat[1:-1] |= (flux[2:] == flux[1:-1]) & (flux[:-2] == flux[1:-1])
    return widened(flat[None], 8)[0]


def _cut(values: np.ndarray, layout: _Layout, dtype: type) -> np.ndarray:
    pieces: np.ndarray = np.full(layout.pieces * PIECE, np.nan, dtype)
    target = pieces[max(-layout.start, 0) :]
    source = values[max(layout.start, 0) :][: len(target)]
    target[: len(source)] = source
    return pieces.reshape(layout.pieces, PIECE)
