"""`Simulation`, the public class of the simulator."""

import os
from dataclasses import dataclass
from pathlib import Path

from astropy.table import Table

from ..spectra.exposure import Exposure
from ..support.columns import as_table
from .files import write_series
from .observe import observe
from .options import Scenario
from .schedule import schedule


@dataclass(frozen=True, kw_only=True)
class Simulation(Scenario):
    """A star observed with HARPS or ESPRESSO. The manual's settings page lists the keywords."""

    def truth(self) -> Table:
        """Return the injected values, with one row for each exposure.

        The columns are `bjd`, `rv` (m/s at 550 nm), `berv`, `drift`, `airmass`, `crx` and `dlw`.
        `contrast` is the relative change of the line depth. `spot_rv` is the shift of the line
        centroids by spots, which `rv` does not include. With a companion, `rv_2` is its velocity.
        """
        return as_table(schedule(self))

    def exposures(self) -> list[Exposure]:
        """Return the series in memory, for `sbart_jax.run`."""
        return [observation.exposure for observation in observe(self)]

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the series as the instrument's pipeline would, and `truth.csv`."""
        write_series(self, Path(folder), overwrite)
