"""When the star is observed, and what is true at each moment."""

import zlib

import numpy as np

from ..spectra.instruments.spectrographs import INSTRUMENTS
from ..support.columns import Columns
from ..support.constants import DAYS_PER_YEAR
from .options import Scenario

ORBITAL_BERV, DAILY_BERV = 26e3, 400.0  # m/s
_SPOTS = 3


def random_stream(simulation: Scenario, purpose: str, index: int = 0) -> np.random.Generator:
    """Return one effect's own random numbers, so that switching it on changes no other effect."""
    return np.random.default_rng([simulation.seed, zlib.crc32(purpose.encode()), index])


def schedule(simulation: Scenario) -> Columns:
    """Return the true values of each exposure, which `Simulation.truth` describes."""
    random, count = random_stream(simulation, "schedule"), simulation.epochs
    midnight = np.floor(simulation.start) + 0.5 - INSTRUMENTS[simulation.instrument].longitude / 360
    if simulation.span < 1:
        nights, hour = np.zeros(count), simulation.span * np.linspace(-0.5, 0.5, count)
    else:
        nights = np.floor((np.arange(count) + random.random(count)) / count * simulation.span)
        hour = random.uniform(-0.09, 0.09, count)
    bjd = np.round(midnight + nights + hour, 8)
    order = np.argsort(bjd)
    bjd, hour = bjd[order], hour[order]
    season = 2 * np.pi * ((bjd - midnight) / DAYS_PER_YEAR + random.random())
    orbit = np.sin(2 * np.pi * (bjd - midnight) / simulation.period)
    shares, velocities = spots(simulation, bjd)
    contrast = random_stream(simulation, "contrast").standard_normal(count)
    further = np.array(simulation.velocities or 0)
    truth = {
        "bjd": bjd,
        "rv": simulation.systemic_rv + simulation.amplitude * orbit + further,
        "berv": np.round(ORBITAL_BERV * np.sin(season) - DAILY_BERV * np.sin(2 * np.pi * hour), 4),
        "drift": np.round(simulation.drift * random.standard_normal(count), 6),
        "airmass": np.round(1.05 / np.maximum(np.cos(2 * np.pi * hour), 0.3), 3),
        "crx": simulation.chromatic_slope * orbit,
        "dlw": simulation.width_change * orbit,
        "spot_rv": -(shares * velocities).sum(axis=1) / (1 - shares.sum(axis=1)) + 0.0,
        "contrast": simulation.contrast_change * contrast + 0.0,
    }
    if simulation.companion:
        reflex = truth["rv"] - simulation.systemic_rv
        truth["rv_2"] = simulation.systemic_rv - reflex / simulation.mass_ratio
    return truth


def spots(simulation: Scenario, bjd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the fraction of the light that each dark spot hides, and its velocity in m/s.

    Both have the shape (exposures, spots). The star is seen from its equator, and a spot grows and
    decays over 4 to 10 rotations.
    """
    longitude, latitude, age, life = random_stream(simulation, "spots").random((4, _SPOTS))
    turns = (bjd[:, None] - simulation.start) / simulation.rotation_period
    angle, radius = 2 * np.pi * (turns + longitude), np.cos(0.7 * latitude)
    facing = np.maximum(radius * np.cos(angle), 0)
    size = simulation.spots * np.sin(np.pi * (age + turns / (4 + 6 * life))) ** 2
    # Foreshortening, and the limb darkening of the rest of the disc.
    return size * facing * (0.4 + 0.6 * facing), simulation.vsini * radius * np.sin(angle)
