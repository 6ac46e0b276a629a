"""The straight line on which the two velocities of a binary lie (Wilson 1941).

Momentum is conserved, so v1 = γ − f (v2 − v1) with f = q / (1 + q), whatever the orbit. Here γ is
the systemic velocity, and q = M2 / M1 = K1 / K2 is the mass ratio.
"""

from typing import NamedTuple

import numpy as np

LEAST_FRACTION = 0.03  # of the total mass. A lighter star would be far too faint to see.
_MOST_PAIRS = 2000  # of exposures, through which a line is tried
_DEGREES_OF_FREEDOM = 3  # of Student's t, so that a wrong exposure or a third body does no harm


def is_stationary(fraction: float) -> bool:
    """Return whether, with this f, one star moves too little to be the other's companion."""
    return not LEAST_FRACTION < fraction < 1 - LEAST_FRACTION


class WilsonLine(NamedTuple):
    """The relation between the velocities.

    Attributes:
        systemic: γ, m/s.
        fraction: f, the secondary's fraction of the total mass.
        scatter: The robust standard deviation of the centre of mass's velocity, m/s.
    """

    systemic: float
    fraction: float
    scatter: float

    def offset(self, primary: np.ndarray, secondary: np.ndarray) -> np.ndarray:
        """Return the velocity of the centre of mass relative to γ, in m/s."""
        return primary + self.fraction * (secondary - primary) - self.systemic

    def log_prior(self, primary: np.ndarray, secondary: np.ndarray) -> np.ndarray:
        """Return the ln probability density of velocities, up to a constant."""
        deviation = (self.offset(primary, secondary) / self.scatter) ** 2 / _DEGREES_OF_FREEDOM
        return -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(deviation) - np.log(self.scatter)


def robust_line(velocities: np.ndarray, least_scatter: float) -> WilsonLine:
    """Return the line through two of (2, exposures) velocities that best fits most of the rest."""
    primary, separation = velocities[0], velocities[1] - velocities[0]
    first, second = np.triu_indices(len(primary), 1)
    first, second = (each[:: 1 + len(first) // _MOST_PAIRS] for each in (first, second))
    run = separation[second] - separation[first]
    fractions = np.clip((primary[first] - primary[second]) * run / (run**2 + 1e-9), 0, 1)
    centres = primary + fractions[:, None] * separation
    systemic = centres[np.arange(len(first)), first]
    # Two exposures lie on each line by construction, so they do not count towards the median.
    rank = min(len(primary) // 2 + 1, len(primary) - 1)
    spread = np.sort(np.abs(centres - systemic[:, None]), axis=1)[:, rank]
    best = spread.argmin()
    return WilsonLine(systemic[best], fractions[best], max(1.5 * spread[best], least_scatter))


class MassRatio(NamedTuple):
    """The mass ratio M2 / M1 and the systemic velocity in m/s, with their errors.

    Attributes:
        scatter: The weighted rms velocity of the centre of mass about the systemic velocity, m/s.
        excess: The square root of the line's reduced χ².
    """

    value: float
    error: float
    systemic: float
    systemic_err: float
    scatter: float
    excess: float


def fit_mass_ratio(velocities: np.ndarray, covariance: np.ndarray) -> MassRatio:
    """Fit the line to (2, exposures) velocities with their (exposures, 2, 2) covariance.

    Outliers are weighted down, and the errors grow if the scatter exceeds the covariance.
    """
    primary, separation = velocities[0], velocities[1] - velocities[0]
    systemic, fraction, _ = robust_line(velocities, 0.0)
    for _ in range(20):
        mix = np.array([1 - fraction, fraction])
        variance = covariance @ mix @ mix
        offset = primary + fraction * separation - systemic
        excess = max(np.median(offset**2 / variance) / 0.455, 1)  # the median of χ² with 1 degree
        weight = 1 / (excess * variance + offset**2 / 9)
        # The separation that each exposure would have on the line, since both axes have errors.
        on_line = separation - (covariance @ mix @ [-1, 1]) * offset / variance
        design = np.stack([np.ones_like(primary), -on_line])
        inverse = np.linalg.pinv(design * weight @ design.T, rcond=1e-30)
        step = inverse @ (design * weight) @ offset
        systemic, fraction = systemic + step[0], fraction + step[1]
    inflation = max(weight @ offset**2 / max(len(primary) - 2, 1), 1)
    systemic_err, fraction_err = np.sqrt(inflation * np.diag(inverse))
    return MassRatio(
        value=float(fraction / (1 - fraction)),
        error=float(fraction_err / (1 - fraction) ** 2),
        systemic=float(systemic),
        systemic_err=float(systemic_err),
        scatter=float(np.sqrt(np.average(offset**2, weights=1 / variance))),
        excess=float(np.sqrt((offset**2 / variance).sum() / max(len(primary) - 2, 1))),
    )
