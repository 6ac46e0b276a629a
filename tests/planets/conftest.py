import numpy as np
import pytest
from scipy.optimize import newton

VISITS = 60  # All tables have this length, so that one compilation serves them.


def _orbit(bjd, period, amplitude, eccentricity=0.0, omega=1.0, periastron=2459100.0):
    """Return the star's RV by Newton's method, independently of jaxoplanet."""
    mean = 2 * np.pi * ((bjd - periastron) / period % 1)
    anomaly = newton(lambda x: x - eccentricity * np.sin(x) - mean, np.full(len(bjd), np.pi))
    true = 2 * np.arctan(np.sqrt((1 + eccentricity) / (1 - eccentricity)) * np.tan(anomaly / 2))
    return amplitude * (np.cos(true + omega) + eccentricity * np.cos(omega))


def _observe(*orbits, seed=0, jitter=0.0, visits=VISITS):
    """Return a table of RVs on random nights, in two eras whose offsets are 100 and −50 m/s."""
    random = np.random.default_rng(seed)
    bjd = 2459000.7 + np.sort(random.choice(600, visits, replace=False))
    bjd += random.uniform(-0.15, 0.15, visits)
    rv_err, is_old = random.uniform(0.7, 1.3, visits), np.arange(visits) < visits // 2
    rv = np.where(is_old, 100, -50) + np.hypot(rv_err, jitter) * random.normal(size=visits)
    rv += sum(_orbit(bjd, *each) for each in orbits)
    return {"bjd": bjd, "rv": rv, "rv_err": rv_err, "instrument": np.where(is_old, "A", "B")}


@pytest.fixture(scope="session")
def orbit():
    return _orbit


@pytest.fixture(scope="session")
def observe():
    return _observe
