"""Read merged spectra: the s1d of DRS 3.x, the S1D of ESPRESSO's pipeline, and ESO's Phase 3.

Each spectrum is cut at fixed wavelengths into pieces, which are treated as orders.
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
from ...formats.products import Arrays, PassedOver, SpectrumFile, doppler_ratio, require_float64
from ...layout import PIECE, cut_merged
from ..sky import widened, without_emission
from ..spectrographs import INSTRUMENTS, instrument_name
from . import e2ds, s2d
from .eso import SPECTROGRAPHS, keyword_prefix

VARIANTS = ("s1d", "S1D_A", "S1D_FINAL_A", "S1D_SKYSUB_A", "S1D_TELL_CORR_A")
# The width of an unbinned pixel in m/s, and the number of orders that were merged.
_DETECTORS = {"HARPS": (820, 72), "HARPN": (820, 69), "ESPRESSO": (500, 170), "NIRPS": (1000, 71)}
_S1D_INFLATION = 1.2  # measured from the residuals of s1d files against those of their e2ds
_SMOOTHING = 1.1  # factor in variance by which resampling at the pixels' own step hides noise
_NO_WAVELENGTHS = "the wavelengths are missing, or do not rise. Download the file again."


class _Grid(NamedTuple):
    """The file's wavelengths in Å, in steps that are even in λ or in ln λ."""

    first: float
    step: float
    logarithmic: bool

    def position(self, wavelength: float) -> float:
        """Return the fractional index of a wavelength."""
        if self.logarithmic:
            return math.log(wavelength / self.first) / self.step
        return (wavelength - self.first) / self.step

    def speed(self, wavelength: float) -> float:
        """Return the width of one step at a wavelength, in m/s."""
        return SPEED_OF_LIGHT * self.step / (1 if self.logarithmic else wavelength)


class _MergedFile(NamedTuple):
    """How to turn a merged spectrum into an exposure.

    Attributes:
        points: Reads the wavelengths in Å, the flux, and the errors or None.
        edges: The index at which each piece begins, and that at which the last ends.
        berv: The correction that the wavelengths already carry, in m/s.
        drift: The drift that must be removed from them, in m/s.
        pixel: The width of a detector pixel, in m/s.
    """

    points: Callable[[IO[bytes]], tuple[np.ndarray, np.ndarray, np.ndarray | None]]
    edges: range
    in_air: bool
    berv: float
    drift: float
    read_variance: float
    pixel: float
    inflation: float
    has_airglow: bool


def is_merged(meta: Metadata) -> bool:
    """Return whether an exposure comes from one of these products."""
    return meta.variant.upper().startswith("S1D")


def recognises(header: Header, hdus: list[Hdu]) -> bool:
    """Accept a long 1-D image, or a table of wavelengths and fluxes, from ESO's pipelines."""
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
    """Read the header of a merged spectrum."""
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
        raise InputError(
            "the file is a stack of several exposures, and has no single time. Use the spectrum "
            "of each exposure."
        )
    if is_old:
        meta = e2ds.metadata(location, header, orders, "S1D")
    else:
        orders = 85 if header.text("ESO INS MODE") == "MULTIMR" else orders
        family = "S1DNEW" if name in ("HARPS", "HARPN") else "S1D"
        meta = s2d.metadata(location, header, orders, family, settings)
        pixel *= header.count("ESO DET BINY", 1)
    grid, points, in_air = _of_table(stream, columns, is_old) if columns else _of_image(image)
    edges = _piece_edges(grid, INSTRUMENTS[name].coverage)
    oversampling = pixel / grid.speed(float(np.mean(INSTRUMENTS[name].coverage)))
    inflation = _S1D_INFLATION if is_old else round(math.sqrt(_SMOOTHING * max(oversampling, 1)), 2)
    merged = _MergedFile(
        points=points,
        edges=edges,
        in_air=in_air,
        berv=_applied_berv(header, meta, is_old),
        drift=meta.drift,
        read_variance=e2ds.read_variance(header),
        pixel=pixel,
        inflation=inflation,
        has_airglow=name == "NIRPS",
    )
    is_corrected = "TELL_CORR" in variant
    return SpectrumFile(
        location=location,
        spectrograph=name,
        started=header.number("MJD-OBS"),
        meta=replace(
            meta, variant=variant, error_inflation=inflation, tellurics_removed=is_corrected
        ),
        shape=(len(edges) - 1, PIECE),
        read=partial(_read, merged),
    )


def _applied_berv(header: Header, meta: Metadata, is_old: bool) -> float:
    frame = header.text("SPECSYS").upper()
    if frame not in ("", "BARYCENT", "TOPOCENT"):
        raise InputError(f"SPECSYS is {frame}, but only BARYCENT and TOPOCENT spectra can be read.")
    if frame == "TOPOCENT":
        return 0.0
    if is_old:  # An s1d also carries the rate of clocks, which its BERV and its e2ds do not.
        return meta.berv + CLOCK_RATE * (SPEED_OF_LIGHT + meta.berv)
    return meta.berv


def _piece_edges(grid: _Grid, coverage: tuple[float, float]) -> range:
    """Divide the instrument's range, so that every exposure gets the same pieces."""
    if not (grid.first > 0 and grid.step > 0):
        raise InputError(_NO_WAVELENGTHS)
    start, end = grid.position(coverage[0]), grid.position(coverage[1])
    if end - start > MAX_PIXELS:
        raise InputError(f"the wavelength step needs more than the limit of {MAX_PIXELS} pixels.")
    pieces = max(math.ceil((end - start) / PIECE), 1)
    return range(round(start), round(start) + pieces * PIECE + 1, PIECE)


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
        raise InputError(
            f"the wavelengths are in {wave.unit!r}, but must be in Angstrom, nm or um."
        )
    require_float64(wave)
    # Prefer electrons to a calibrated flux, which has been through more processing.
    suffix = "_EL" if {"FLUX_EL", "ERR_EL"} <= columns.keys() else ""
    flux = columns[f"FLUX{suffix}"]
    error = columns.get(f"ERR{suffix}") or columns.get("ERROR")
    quality = columns.get(f"QUAL{suffix}") or columns.get("QUAL") or columns.get("QUALITY")
    sizes = {column.rows * column.repeat for column in (wave, flux, error, quality) if column}
    if len(sizes) > 1 or sizes.pop() < 3:
        raise InputError("the columns differ in length, or are empty. Download the file again.")
    # The old pipeline's spectra are in air without saying so.
    in_air = "obs.atmos" in wave.ucd or (is_old and "WAVE_AIR" not in columns)
    grid = _grid_of(unit * read_column(stream, wave))
    return grid, partial(_table_points, wave, unit, flux, error, quality), in_air


def _grid_of(wavelength: np.ndarray) -> _Grid:
    steps = len(wavelength) - 1
    first, middle, last = wavelength[[0, steps // 2, steps]].tolist()
    if not 0 < first < middle < last < math.inf:
        raise InputError(_NO_WAVELENGTHS)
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


def _read(merged: _MergedFile, stream: IO[bytes], berv: float) -> Arrays:
    wavelength, flux, error = merged.points(stream)
    with np.errstate(all="ignore"):
        if error is None:
            error = _photon_noise(wavelength, flux, merged)
        else:
            error = error * merged.inflation
        sample = error[error > 0][::50]
        if len(sample) and (typical := np.median(sample)) < 1e-6:
            # In physical units, a squared flux would underflow float32.
            flux, error = flux / typical, error / typical
        error[_is_filled(flux)] = np.nan
        if merged.in_air:
            wavelength = air_to_vacuum(wavelength)
    wavelength *= doppler_ratio(berv, merged.berv) * doppler_ratio(0, merged.drift)
    arrays = Arrays(
        wavelength=cut_merged(wavelength, merged.edges, PIECE),
        flux=cut_merged(flux.astype(np.float32), merged.edges, PIECE),
        error=cut_merged(error.astype(np.float32), merged.edges, PIECE),
    )
    return without_emission(arrays) if merged.has_airglow else arrays


def _photon_noise(wavelength: np.ndarray, flux: np.ndarray, merged: _MergedFile) -> np.ndarray:
    """Return the white noise with the same power as the resampled noise, on the scale of a line.

    The old pipeline conserves electrons, and divides them by the orders' summed blaze. On HARPS
    that is 1 at 400 nm, and falls on average to 0.77 at 670 nm, where orders overlap less.
    """
    gain = np.sqrt(np.maximum(wavelength / 4000, 1))
    pixels = SPEED_OF_LIGHT * np.gradient(wavelength) / wavelength / merged.pixel
    overlapping = np.clip(6900 / wavelength, 1, 2)
    return np.sqrt(gain * np.abs(flux) + gain**2 * overlapping * pixels * merged.read_variance)


def _is_filled(flux: np.ndarray) -> np.ndarray:
    """Find the gaps between detectors, which hold a constant that rings for a few points."""
    flat = flux == 0
    flat[1:-1] |= (flux[2:] == flux[1:-1]) & (flux[:-2] == flux[1:-1])
    return widened(flat[None], 8)[0]
