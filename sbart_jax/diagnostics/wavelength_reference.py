"""What the shifts of the telluric lines say about the stability of the wavelength scale."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..spectra.exposure import Metadata
from ..support.findings import Finding, Subject, note, subjects, velocity_text, warning
from ..support.flags import flag
from ..support.wording import plural

# The scatter of the telluric shift on a stable instrument, from wind and pressure shifts, in m/s.
# Real series give 9 for HARPS and CARMENES, and 21 for HPF.
WIND = 20.0
# These are fed by fibres and calibrated to a few m/s or better. An era's name begins with one.
_STABILISED = (
    "CARMENES",
    "CORALIE",
    "ESPRESSO",
    "EXPRES",
    "HARPN",
    "HARPS",
    "HPF",
    "KPF",
    "MAROON",
    "NEID",
    "NIRPS",
    "SOPHIE",
    "SPIROU",
)
# The scatter of the shifts, over what their errors and the wind allow. The correction begins to
# help at √2. An instrument that is built to be stable needs stronger evidence.
_SUSPECT, _UNSTABLE, _UNSTABLE_IF_STABILISED = 1.4, 2.0, 3.0
_OUTLIER = 5.0  # σ
_FEWEST_EXPOSURES = 3
_LARGEST_USEFUL_ERROR = 300.0  # m/s, about the instability of a slit spectrograph
_UPPER_QUARTILE = 1.15  # of the absolute value of a standard normal variable
_FORCE = "--wavelength-reference tellurics"


class TelluricShifts(NamedTuple):
    """The telluric shift of some exposures of one era, and its error without the wind, in m/s."""

    metas: Sequence[Metadata]
    shift: np.ndarray
    error: np.ndarray

    @property
    def total_error(self) -> np.ndarray:
        """The scatter that a stable instrument would show."""
        return np.hypot(self.error, WIND)

    @property
    def excess(self) -> float:
        """The scatter of the shifts over `total_error`. A few outliers do not raise it."""
        if len(self.shift) < _FEWEST_EXPOSURES:
            return 0.0
        deviation = np.abs(self.shift - np.median(self.shift)) / self.total_error
        return float(np.quantile(deviation, 0.75) / _UPPER_QUARTILE)


def is_stabilised(metas: Sequence[Metadata]) -> bool:
    """Return whether the instrument is known to be stable, or has its drift measured."""
    has_drift = any(math.isfinite(meta.drift) for meta in metas)
    return has_drift or metas[0].instrument.upper().startswith(_STABILISED)


def may_be_unstable(shifts: TelluricShifts) -> bool:
    """Return whether the first pass's shifts vary enough to be worth measuring in every order.

    Their errors can be five times too large, so only a stabilised instrument is excused by them.
    """
    if shifts.metas and not is_stabilised(shifts.metas):
        shifts = shifts._replace(error=np.zeros(len(shifts.error)))
    return shifts.excess > _SUSPECT


def is_unstable(shifts: TelluricShifts) -> bool:
    """Return whether the shifts vary far more than their noise and the wind allow."""
    if not shifts.metas:
        return False
    return shifts.excess > (_UNSTABLE_IF_STABILISED if is_stabilised(shifts.metas) else _UNSTABLE)


def star_does_not_follow(shifts: TelluricShifts, stellar_shift: np.ndarray) -> list[Finding]:
    """Return a warning if the telluric lines move but the stellar lines do not.

    An instrument moves both. A wrong BERV moves only the tellurics, and a correction would then
    put the error of that BERV into the RVs. `stellar_shift` is the uncorrected RV in m/s.
    """
    shift, rv = shifts.shift - shifts.shift.mean(), stellar_shift - stellar_shift.mean()
    slope = (shift @ rv) / (shift @ shift)  # 1 for the instrument, and 0 for a wrong BERV
    residual = rv - slope * shift
    slope_error = math.sqrt(residual @ residual / (len(rv) - 2) / (shift @ shift))
    if 1 - slope < max(0.5, 3 * slope_error):
        return []
    finding = warning(
        "tellurics_move_alone",
        f"The telluric lines move by {velocity_text(shift.std())} rms between exposures, but the "
        "stellar lines do not move with them.",
        era=shifts.metas[0].instrument,
        action="The wavelengths were not corrected.",
        explanation="The input's berv probably differs from the barycentric correction that was "
        "applied to the wavelengths. That misplaces the telluric lines, but not the star's.",
        advice="Check berv and frame in the input. If the wavelengths are barycentric, correct "
        f"only berv, and run again. Do not give {_FORCE}, which would put this shift into the RVs.",
    )
    return [finding]


def corrected(shifts: TelluricShifts, by_order: int, lacking: Sequence[Metadata]) -> list[Finding]:
    """Report the correction. `lacking` are the exposures whose tellurics were not measured."""
    findings = []
    if shifts.metas:
        size = float(shifts.shift.std() if len(shifts.shift) > 1 else abs(shifts.shift[0]))
        action = "The shift was removed from the wavelengths, and is in the column drift."
        if by_order:
            action += f" In {plural(by_order, 'exposure')}, it was fitted along each order."
        error = velocity_text(float(np.median(shifts.total_error)))
        findings.append(
            note(
                "telluric_reference",
                "The telluric lines were used as the wavelength reference. They show an "
                f"instrumental shift of {velocity_text(size)} rms.",
                era=shifts.metas[0].instrument,
                action=f"{action} Its error, typically {error}, is included in rv_err.",
                explanation="To keep the wavelengths of the files, give --wavelength-reference "
                "instrument.",
            )
        )
    if lacking:
        findings.append(flag("no_telluric_reference", lacking[0].instrument, subjects(lacking)))
    return findings


def uncorrected(shifts: TelluricShifts, expected: float | None = None) -> list[Finding]:
    """Flag the exposures whose tellurics are displaced, in an era that was not corrected.

    `expected` is the shift of a saved template's spectra in m/s. Without it, the median is used.
    """
    if not shifts.metas or (expected is None and len(shifts.metas) < _FEWEST_EXPOSURES):
        return []
    findings = []
    if np.median(shifts.error) > _LARGEST_USEFUL_ERROR:
        findings += without_tellurics(shifts.metas, forced=False)
    offset = shifts.shift - (np.median(shifts.shift) if expected is None else expected)
    # In an unstable era whose correction was switched off, far more than the outliers are wrong.
    threshold = _UNSTABLE if is_unstable(shifts) else _OUTLIER
    displaced = np.flatnonzero(np.abs(offset) > threshold * shifts.total_error)
    exposures = [
        Subject(shifts.metas[i].file, shifts.metas[i].bjd, f"{offset[i]:+.0f} m/s")
        for i in displaced.tolist()
    ]
    if exposures:
        size = float(np.abs(offset[displaced]).max())
        findings.append(flag("telluric_shift", shifts.metas[0].instrument, exposures, size=size))
    return findings


def without_tellurics(metas: Sequence[Metadata], *, forced: bool) -> list[Finding]:
    """Report that no telluric lines are available to check the wavelength zero point."""
    era = metas[0].instrument
    if forced:
        finding = warning(
            "zero_point_unchecked",
            f"{_FORCE} was given, but no telluric lines were fitted in these spectra.",
            era=era,
            action="The wavelengths were not corrected, and rv_err leaves out the error of their "
            "zero point.",
            advice="If you switched the telluric fit off, give --tellurics fit. Otherwise see the "
            "note tellurics_masked or tellurics_removed for the reason.",
        )
        return [finding]
    if is_stabilised(metas):
        return []
    finding = note(
        "zero_point_unchecked",
        "rv_err leaves out the error of the wavelength zero point. The spectrograph is not known "
        "to be stabilised, and no telluric lines could be measured to check it.",
        era=era,
        explanation="The zero point of a slit spectrograph can move by hundreds of m/s.",
        advice="If the spectrograph is not stabilised, add the scatter of an RV standard star to "
        "rv_err in quadrature.",
    )
    return [finding]
