"""The settings of a simulated series."""

from dataclasses import dataclass

from ..support.errors import InputError
from ..support.options import check_options, option
from ..support.wording import plural

_FASTEST_COMPANION = 400e3  # m/s, which keeps its spectrum on the simulator's grid


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The star, its companions, the observations and their faults."""

    instrument: str = option("HARPS", str, "The spectrograph.", choices=("HARPS", "ESPRESSO"))
    epochs: int = option(12, int, "Number of exposures.", within=(1, 1e5))
    snr: float = option(100.0, float, "S/N of a pixel at the blaze's peak.", within=(0.1, 1e4))
    span: float = option(365.0, float, "Days covered. Below 1, one night.", within=(0.01, 2e4))
    start: float = option(2459000.0, float, "BJD of the first night.", within=(2.45e6, 2.5e6))
    orders: int | None = option(
        None, int, "Keep only this many orders, for speed.", within=(1, 170)
    )
    seed: int = option(0, int, "Seed of the dates and the noise.", within=(0, 2**31 - 1))
    star: str = option("Simulated", str, "The star's name, which also sets its lines and position.")
    systemic_rv: float = option(15e3, float, "The star's velocity, m/s.", within=(-4e5, 4e5))
    vsini: float = option(2e3, float, "The star's rotation, m/s.", within=(0, 4e5))
    line_density: float = option(1.0, float, "Lines, relative to a K dwarf's.", within=(1e-3, 10))
    amplitude: float = option(
        0.0, float, "Semi-amplitude of a circular orbit, m/s.", within=(0, 1e5)
    )
    period: float = option(17.0, float, "The orbital period, days.", within=(1e-3, 1e6))
    velocities: tuple[float, ...] = option(
        (), float, "A further velocity for each exposure, m/s.", within=(-2e5, 2e5)
    )
    companion: float = option(
        0.0,
        float,
        "The light of a second star relative to the first, which makes a double-lined binary. Give "
        "the first star an `amplitude` too.",
        within=(0, 1),
    )
    mass_ratio: float = option(
        0.8, float, "The companion's mass relative to the first star's.", within=(0.05, 20)
    )
    companion_vsini: float = option(3e3, float, "The companion's rotation, m/s.", within=(0, 4e5))
    companion_difference: float = option(
        0.5,
        float,
        "Scatter in ln depth between a line in the companion and in the first star. 0 makes twins.",
        within=(0, 3),
    )
    third_light: float = option(
        0.0,
        float,
        "The light of a third star that stays at `systemic_rv`, relative to the first.",
        within=(0, 10),
    )
    width_change: float = option(
        0.0,
        float,
        "Semi-amplitude of σΔσ of the lines over the period, 1000 m²/s².",
        within=(0, 500),
    )
    chromatic_slope: float = option(
        0.0,
        float,
        "Semi-amplitude of a slope in ln λ over the period, m/s per neper.",
        within=(0, 1e4),
    )
    spots: float = option(
        0.0, float, "The most light that each of three spots hides, as a fraction.", within=(0, 0.1)
    )
    rotation_period: float = option(25.0, float, "The spots' period, days.", within=(0.1, 1e4))
    contrast_change: float = option(
        0.0, float, "Relative scatter of the line depth between exposures.", within=(0, 0.05)
    )
    drift: float = option(1.0, float, "Scatter of the instrument's drift, m/s.", within=(0, 300))
    noise: bool = option(True, bool, "Add photon and read noise.")
    cosmic_rays: int = option(
        1, int, "Cosmic rays in each order of each exposure.", within=(0, 1000)
    )
    tellurics: bool = option(True, bool, "Add the H2O and O2 lines.")
    micro_tellurics: float = option(
        0.0,
        float,
        "Typical depth of further telluric lines, which no mask covers.",
        within=(0, 0.1),
    )
    pattern: float = option(
        0.0, float, "Scatter of a flat-field error that is fixed on the detector.", within=(0, 0.1)
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.velocities and len(self.velocities) != self.epochs:
            raise InputError(
                f"--velocities: {plural(len(self.velocities), 'velocity is', 'velocities are')} "
                f"given for {plural(self.epochs, 'epoch')}. Give one for each epoch."
            )
        fastest = (self.amplitude + max(map(abs, self.velocities), default=0)) / self.mass_ratio
        if self.companion and fastest > _FASTEST_COMPANION:
            raise InputError(
                f"--mass-ratio: The companion would move at {fastest / 1e3:.0f} km/s, and at most "
                f"{_FASTEST_COMPANION / 1e3:.0f} can be simulated. Lower --amplitude."
            )
