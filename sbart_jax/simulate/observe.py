"""From the star to counts on the detector."""

import zlib
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..masks.transmittance import model_transmittance, water_from_humidity
from ..spectra.air import air_to_vacuum
from ..spectra.exposure import Exposure
from ..spectra.instruments.readers.e2ds import EXTRACTION_PIXELS
from ..support.constants import FWHM_PER_SIGMA, SPEED_OF_LIGHT, log_factor
from . import star
from .options import Scenario
from .schedule import DAILY_BERV, ORBITAL_BERV, random_stream, schedule, spots

READ_NOISE = 4.5  # electrons in a detector pixel
_GRATING = 612_300.0  # Å: order number times central wavelength
_CCF_EFFICIENCY = 1 / 1.3
_PIVOT = np.log(5500.0)


class Spectrograph(NamedTuple):
    """The layout of a simulated detector.

    Attributes:
        numbers: The echelle order of each row.
        pixels: The number of pixels in a row.
        pixel: The mean width of a pixel, m/s.
        resolution: The resolving power.
        dark: The number of pixels at each end of a row that receive no light.
    """

    numbers: np.ndarray
    pixels: int
    pixel: float
    resolution: float
    dark: int


_SPECTROGRAPHS = {
    "HARPS": Spectrograph(np.r_[161:115:-1, 114:88:-1], 4096, 820.0, 115_000, 0),
    "ESPRESSO": Spectrograph(np.r_[161:116:-1, 117:77:-1].repeat(2), 9111, 500.0, 140_000, 150),
}


class Observation(NamedTuple):
    """A simulated exposure, with what only the simulator knows about it.

    Attributes:
        polynomial: (orders, 4), the wavelength solution in air.
        photon_limits: The smallest possible RV error in m/s, of the star and of any companion.
    """

    exposure: Exposure
    polynomial: np.ndarray
    photon_limits: list[float]


def _wavelength_polynomial(spectrograph: Spectrograph, rows: np.ndarray) -> np.ndarray:
    """Return the (rows, 4) wavelength solution in air.

    Pixels narrow by a third along an order, and the second slice of an order is slightly offset.
    """
    x = np.linspace(0, spectrograph.pixels - 1, 9)
    u = 2 * x / (spectrograph.pixels - 1) - 1
    extent = spectrograph.pixel * spectrograph.pixels / 2 / SPEED_OF_LIGHT
    shape = 1 + extent * (u - 0.085 * u**2 - 0.003 * u**3) + 1e-5 * (rows[:, None] % 2)
    air = _GRATING / spectrograph.numbers[rows, None] * shape
    coefficients = np.polynomial.polynomial.polyfit(x, air.T, 3).T
    # To the digits that a header card holds.
    return np.array([[float(f"{value:.12e}") for value in row] for row in coefficients])


def _broadened(instrument: str, flux: np.ndarray, vsini: float) -> star.Broadener:
    spectrograph = _SPECTROGRAPHS[instrument]
    sigma = SPEED_OF_LIGHT / spectrograph.resolution / FWHM_PER_SIGMA
    return star.Broadener(flux, vsini, sigma, spectrograph.pixel)


@lru_cache(maxsize=3)
def _star(
    instrument: str,
    seed: int,
    density: float,
    vsini: float,
    difference: float = 0.0,
    variant: int = 0,
) -> tuple[star.Broadener, np.ndarray]:
    depth = star.absorption(
        np.random.default_rng(seed), 22e3 / density, 0.25, 1500, difference, variant
    )
    broadener = _broadened(instrument, np.exp(-depth), vsini)
    return broadener, broadener.spectrum()


@lru_cache(maxsize=1)
def _faint_sky(instrument: str) -> np.ndarray:
    """Return the optical depth of micro-tellurics whose typical depth is 1."""
    depth = star.absorption(np.random.default_rng(0), 60e3, 1.0, 900)
    return _broadened(instrument, depth, 0).spectrum()


def _other_stars(
    simulation: Scenario, seed: int, log_wavelength: np.ndarray, truth: dict[str, float]
) -> Iterator[np.ndarray]:
    """Yield the light of the companion and of the third star, in units of the first star's."""
    stars = [
        (simulation.companion, simulation.companion_vsini, truth.get("rv_2")),
        (simulation.third_light, simulation.vsini, simulation.systemic_rv),
    ]
    for variant, (light, vsini, rv) in enumerate(stars, 1):
        if light:
            _, spectrum = _star(
                simulation.instrument,
                seed,
                simulation.line_density,
                vsini,
                difference=simulation.companion_difference,
                variant=variant,
            )
            yield light * star.sample(spectrum, log_wavelength - log_factor(rv))


def observe(simulation: Scenario, real_blaze: np.ndarray | None = None) -> Iterator[Observation]:
    """Yield the exposures of a simulated series.

    `real_blaze` has the shape (orders, pixels) of the whole detector. It replaces the analytic
    blaze, and the exposures carry it.
    """
    spectrograph, truth = _SPECTROGRAPHS[simulation.instrument], schedule(simulation)
    total = len(spectrograph.numbers)
    count = min(simulation.orders or total, total)
    rows = ((np.arange(count) + 0.5) * total / count).astype(int)
    polynomial = _wavelength_polynomial(spectrograph, rows)
    index = np.arange(spectrograph.pixels)
    calibrated = np.log(air_to_vacuum(np.polynomial.polynomial.polyval(index, polynomial.T)))
    blaze = np.sinc(1.15 * (index / spectrograph.pixels - 0.48)) ** 2
    if real_blaze is not None:
        blaze = real_blaze[rows] / real_blaze[rows].max(axis=1, keepdims=True)
    throughput = np.exp(-0.5 * ((calibrated - _PIVOT - 0.05) / 0.25) ** 2)
    flat = 1 + simulation.pattern * random_stream(simulation, "flat").standard_normal(
        calibrated.shape
    )
    read_variance = EXTRACTION_PIXELS * READ_NOISE**2
    peak = simulation.snr**2 * (1 + np.sqrt(1 + 4 * read_variance / simulation.snr**2)) / 2
    name = zlib.crc32(simulation.star.encode(errors="replace"))
    broadener, spectrum = _star(
        simulation.instrument, name, simulation.line_density, simulation.vsini
    )
    shares, velocities = spots(simulation, truth["bjd"])

    for epoch in range(simulation.epochs):
        now = {column: float(values[epoch]) for column, values in truth.items()}
        random = random_stream(simulation, "exposure", epoch)
        humidity, ccf_noise = round(random.uniform(10, 50)), random.standard_normal()
        # A positive drift moves the light to redder pixels than the calibration says.
        local = calibrated - log_factor(now["drift"])
        barycentric = local + log_factor(now["berv"])
        at_rest = barycentric - log_factor(now["rv"] + now["crx"] * (barycentric - _PIVOT))
        if simulation.width_change or simulation.spots:
            hidden = zip(shares[epoch], velocities[epoch], strict=True)
            spectrum = broadener.spectrum(2e3 * now["dlw"], hidden)
        lines = star.sample(spectrum, at_rest)
        lines -= now["contrast"] * (1 - lines)
        parts = [lines, *_other_stars(simulation, name, barycentric, now)]
        total_light = 1 + simulation.companion + simulation.third_light
        # Seeing changes the level, and tilts the colour.
        level = (
            peak * random.uniform(0.8, 1.2) * np.exp(random.normal(0, 0.3) * (calibrated - _PIVOT))
        )
        parts = [level * blaze * throughput * part / total_light for part in parts]
        counts, photon_limits = np.sum(parts, axis=0), []
        for part in parts:
            steepness = np.gradient(part, axis=1) / np.gradient(at_rest, axis=1)
            information = (steepness**2 / (counts + read_variance)).sum()
            photon_limits.append(SPEED_OF_LIGHT / np.sqrt(information))
        counts *= flat
        if simulation.tellurics:
            sky = model_transmittance(
                now["airmass"], water_from_humidity(humidity), spectrograph.resolution
            )
            counts *= np.interp(local, *sky)
        if simulation.micro_tellurics:
            counts *= np.exp(
                -now["airmass"]
                * simulation.micro_tellurics
                * star.sample(_faint_sky(simulation.instrument), local)
            )
        if simulation.noise:
            counts = random.poisson(np.maximum(counts, 0)) + random.normal(
                0, read_variance**0.5, counts.shape
            )
        hits = random.integers(counts.size, size=simulation.cosmic_rays * count)
        counts.flat[hits] += random.lognormal(np.log(20 * peak**0.5 + 500), 1, len(hits))
        flux = counts.astype(np.float32)
        error = np.sqrt(np.abs(flux) + np.float32(read_variance))
        dark = (index < spectrograph.dark) | (index[::-1] < spectrograph.dark)
        flux[:, dark] = error[:, dark] = 0
        ccf_error = photon_limits[0] / _CCF_EFFICIENCY
        exposure = Exposure(
            wavelength=np.exp(barycentric),
            flux=flux,
            error=error,
            blaze=None if real_blaze is None else blaze,
            bjd=now["bjd"],
            berv=now["berv"],
            berv_max=ORBITAL_BERV + DAILY_BERV,
            instrument=simulation.instrument,
            resolution=spectrograph.resolution,
            star=simulation.star,
            ra=name % 36_000 / 100,
            dec=-(name // 36_000 % 6000) / 100,
            catalogue_rv=round(simulation.systemic_rv, -2),
            airmass=now["airmass"],
            humidity=humidity,
            snr=round(float(np.median(level) / np.sqrt(np.median(level) + read_variance)), 1),
            drift=now["drift"],
            drift_err=0.0,
            ccf_rv=now["rv"] + simulation.noise * ccf_error * ccf_noise,
            ccf_rv_err=ccf_error,
            simulated=True,
        )
        yield Observation(exposure, polynomial, photon_limits)
