"""What a stage has to tell users, returned beside its value."""

from dataclasses import dataclass

from ..spectra.exposure import Rejection


@dataclass(frozen=True)
class Remarks:
    notices: tuple[str, ...] = ()
    rejected: tuple[Rejection, ...] = ()

    def __add__(self, other: "Remarks") -> "Remarks":
        return Remarks(self.notices + other.notices, self.rejected + other.rejected)


class NoUsableExposure(Exception):
    """Every exposure of an era has fallen out. `remarks` has the reasons that a stage found."""

    def __init__(self, remarks: Remarks | None = None) -> None:
        self.remarks = remarks or Remarks()
