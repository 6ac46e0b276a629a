"""Problems that concern an era as a whole: a missing drift, and work on the instrument."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ...support.findings import Finding, note
from ...support.wording import listing
from ..exposure import Metadata
from ..times import julian_date
from .spectrographs import INSTRUMENTS


def without_common_faults(metas: list[Metadata]) -> list[Metadata]:
    """Drop the flag `drift_uncorrected` if every exposure has it, as with the sky on fibre B."""
    if not all("drift_uncorrected" in meta.faults for meta in metas):
        return metas
    return [
        replace(meta, faults=tuple(fault for fault in meta.faults if fault != "drift_uncorrected"))
        for meta in metas
    ]


def era_start(era: str) -> float:
    """Return the BJD on which an era of a known spectrograph began, or −∞."""
    starts = dict(each for instrument in INSTRUMENTS.values() for each in instrument.eras)
    return starts.get(era.split("_")[0], -math.inf)


def crossed_breaks(era: str, dates: Sequence[float]) -> list[Finding]:
    """Return a note if these BJDs span known work on the spectrograph that begins no era."""
    crossed = {
        date: what
        for instrument in INSTRUMENTS.values()
        if era.split("_")[0] in dict(instrument.eras)
        for date, what in instrument.breaks
        if min(dates) < julian_date(date) <= max(dates)
    }
    if not crossed:
        return []
    flags = " ".join(f"--era-dates {date}" for date in crossed)
    return [
        note(
            "crosses_intervention",
            f"The series crosses {listing(crossed.values())}, when the RV zero point may have "
            "changed.",
            era=era,
            action="Both sides share one template and one zero point.",
            explanation="No size is established, but papers often fit an offset there.",
            advice=f"To give each side its own zero point, add {flags}.",
        )
    ]
