"""The settings of `fit`."""

import math
from dataclasses import dataclass
from typing import Any

from ..support.errors import InputError
from ..support.options import check_options, option


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The keyword arguments of `fit`, which are also the flags of `sbart-jax fit`."""

    period: tuple[str, ...] = option(
        (),
        str,
        "A known planet's period in days, or a range such as 3.71:3.72. "
        "The search goes on for further planets.",
    )
    circular: bool = option(False, bool, "Fit circular orbits.")
    stellar_mass: float | None = option(
        None,
        float,
        "The star's mass in solar masses. It adds m sin i and the semi-major axis.",
        within=(0.001, 300),
    )
    stellar_mass_err: float = option(0.0, float, "The error of the star's mass.", within=(0, 100))
    fap: float = option(
        0.001,
        float,
        "A peak needs a false-alarm probability below this to become a signal.",
        within=(1e-30, 0.5),
    )
    max_planets: int = option(
        8, int, "Stop the search at this many signals, known ones included.", within=(0, 20)
    )
    min_period: float = option(
        0.5, float, "The shortest period searched, in days.", within=(0.01, 1e6)
    )
    max_period: float | None = option(
        None,
        float,
        "The longest period searched, in days. Default: 3 times the time span.",
        within=(0.01, 1e6),
    )
    trend: int = option(0, int, "The degree of a polynomial in time to fit.", within=(0, 3))
    shape_scores: bool = option(
        True, bool, "Fit the line-shape scores with the orbits, if the evidence supports them."
    )
    bin_hours: float = option(
        2.0, float, "Average exposures within this many hours. 0 keeps each.", within=(0, 24)
    )
    clip: float = option(
        5.0, float, "Leave out outliers beyond this many σ. 0 keeps all.", within=(0, 1e3)
    )
    drop_flagged: bool = option(False, bool, "Leave out exposures that have a warning flag.")
    era_dates: tuple[str, ...] = option(
        (), str, "A date (YYYY-MM-DD) on which a new offset begins."
    )
    rv_unit: str | None = option(
        None, str, "The unit of text tables. Default: detected.", choices=("m/s", "km/s")
    )
    amplitude_prior: float | None = option(
        None,
        float,
        "The mean of the exponential prior on K, m/s. Default: twice the range of the RVs.",
        within=(1e-3, 1e7),
    )
    eccentricity_prior: float = option(
        3.0, float, "b of the prior Beta(1, b) on e. 1 is uniform.", within=(1, 1e3)
    )
    jitter_prior: float | None = option(
        None,
        float,
        "The width of the half-normal prior on the jitter, m/s. Default: the scatter of the RVs.",
        within=(1e-4, 1e7),
    )
    draws: int = option(500, int, "NUTS draws in each of the 4 chains.", within=(50, 100_000))
    seed: int = option(0, int, "The seed of the random numbers.", within=(0, 2**31 - 1))

    def __post_init__(self) -> None:
        object.__setattr__(self, "period", _as_texts(self.period))
        check_options(self)
        self.known_periods()
        if self.max_period is not None and self.max_period <= self.min_period:
            raise InputError("--max-period must be longer than --min-period.")
        if 0 < self.clip < 3:
            raise InputError("--clip must be 3 or more, or 0 to keep all outliers.")

    def known_periods(self) -> list[tuple[float, float]]:
        """Return each known planet's shortest and longest period. One period gives both."""
        ranges = []
        for text in self.period:
            try:
                limits = [float(part) for part in text.split(":", 1)]
            except ValueError:
                limits = [math.nan]
            if not 0.01 <= limits[0] <= limits[-1] < math.inf:
                raise InputError(
                    f"--period must be in days, such as 3.718 or the range 3.71:3.72, not {text!r}."
                )
            ranges.append((limits[0], limits[-1]))
        return ranges


def _as_texts(period: Any) -> tuple[str, ...]:
    """Spell periods as on the command line. As in `keplerian_model`, (low, high) is one range."""
    if period is None:
        return ()
    if isinstance(period, str) or not hasattr(period, "__len__"):
        return tuple(str(period).split(","))
    if isinstance(period, tuple) and len(period) == 2 and all(map(_is_number, period)):
        return (f"{period[0]}:{period[1]}",)
    texts: tuple[str, ...] = ()
    for each in period:
        texts += _as_texts(tuple(each) if isinstance(each, list) else each)
    return texts


def _is_number(value: Any) -> bool:
    return not hasattr(value, "__len__")
