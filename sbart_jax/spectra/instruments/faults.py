"""What headers know to be wrong with an era as a whole."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ...support.findings import Finding, note
from ..exposure import Metadata
from ..times import julian_date
from .spectrographs import INSTRUMENTS


def without_common_faults(metas: list[Metadata]) -> list[Metadata]:
    """An era that never measured its drift, as with the sky on fibre B, has no odd one out."""
    if not all("drift_uncorrected" in meta.faults for meta in metas):
        return metas
    return [
        replace(meta, faults=tuple(fault for fault in meta.faults if fault != "drift_uncorrected"))
        for meta in metas
    ]


def era_start(era: str) -> float:
    """The BJD on which a known spectrograph's era began, whatever its mode; else −∞."""
    starts = dict(each for instrument in INSTRUMENTS.values() for each in instrument.eras)
    return starts.get(era.split("_")[0], -math.inf)


def crossed_breaks(era: str, dates: Sequence[float]) -> list[Finding]:
    """Known work on the spectrograph that begins no era, but lies among these BJDs."""
    crossed = {
        date: what
        for instrument in INSTRUMENTS.values()
        if era.split("_")[0] in dict(instrument.eras)
        for date, what in instrument.breaks
        if min(dates) < julian_date(date) <= max(dates)
    }
    return [
        note(
            "crosses_intervention",
            f"the series crosses {' and '.join(crossed.values())}, where the zero point may jump.",
            era=era,
            explanation="No size is established, but papers often fit an offset there.",
            advice=f"Add --era-dates {' --era-dates '.join(crossed)} to give each side its own.",
        )
    ] * bool(crossed)
