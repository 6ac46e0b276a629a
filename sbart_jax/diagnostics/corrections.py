"""Compare the RVs with the corrections that were applied to the wavelengths.

A correction that is missing, doubled or reversed appears in the RVs at its full size. Each such
mistake predicts the RVs without a free parameter, so a real orbit is unlikely to match one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import erfa
import numpy as np

from ..spectra.astrometry.barycentric import Motion, correction
from ..support.findings import Finding, warning
from ..support.wording import plural, these
from .inputs import DiagnosticInputs

_AIR = 83.3e3  # m/s. Air shortens wavelengths by 84.8 km/s at 400 nm, and by 81.9 km/s at 2 µm.
# What is wrong if an RV is off by this multiple of its BERV, and the remedy.
_BERV_MISTAKES = {
    -1: ("lack the barycentric correction", "Set frame to observatory"),
    1: ("have the barycentric correction twice", "Set frame to barycentric"),
    -2: ("have a barycentric correction of the wrong sign", "Reverse that sign"),
    2: ("have a barycentric correction of the wrong sign", "Reverse that sign"),
}
_FEWEST_EXPOSURES = 4  # With fewer, the others do not show how much the star itself varies.
_OUTLIER = 20.0  # robust standard deviations, and as many errors
_SMALLEST_OUTLIER = 300.0  # m/s. A flare or moonlight moves an RV by less.
_MATCH = 0.03  # fraction of the predicted offset, beside the star's own scatter
_UNEXPLAINED = 0.1  # the most of the RVs' rms that a mistake in the whole series may leave
_UNEXPLAINED_BY_DRIFT = 0.3
_SIGNIFICANT = 5.0  # the RVs' rms over their median error
# For the fit of an unknown position. Over a shorter time, any wide orbit looks like the Earth's.
_FEWEST_NIGHTS, _SHORTEST_SPAN = 6, 120.0  # and days
_SMALLEST_ANNUAL = 1e3  # m/s rms. The Earth's rotation, which is not fitted, adds up to 0.3 km/s.


class _Mistake(NamedTuple):
    """A possible mistake, with the (exposures,) offsets in m/s that it would cause."""

    offsets: np.ndarray
    cause: str
    remedy: str


def judge_exposures(inputs: DiagnosticInputs) -> list[Finding]:
    """Flag single exposures that are off by their BERV, or by the step between air and vacuum."""
    known = np.isfinite(inputs.rv)
    if known.sum() >= _FEWEST_EXPOSURES:
        offsets = inputs.rv - np.median(inputs.rv[known])
        scatter = 1.4826 * np.median(np.abs(offsets[known]))
    elif not inputs.absolute and not inputs.in_template.any():
        offsets, scatter = inputs.rv, 0.0  # The RVs are relative to a saved template.
    else:
        return []
    scatter = np.fmax(scatter, inputs.rv_err)
    outlier = np.abs(offsets) > np.maximum(_OUTLIER * scatter, _SMALLEST_OUTLIER)
    details, causes, remedies = {}, {}, {}
    for mistake in _exposure_mistakes(inputs):
        tolerance = 3 * scatter + _MATCH * np.abs(mistake.offsets)
        for index in np.flatnonzero(outlier & (np.abs(offsets - mistake.offsets) < tolerance)):
            details[int(index)] = f"{offsets[index] / 1e3:+.1f} km/s"
            causes[mistake.cause] = remedies[mistake.remedy] = True
    if not details:
        return []
    return inputs.flag(
        "wrong_frame",
        dict(sorted(details.items())),
        summary=f"In {plural(len(details), 'exposure')}, the RV is off by just the amount expected "
        f"if the wavelengths {' or '.join(causes)}.",
        size=float(np.abs(offsets[list(details)]).max()),
        advice=" ".join(f"{remedy} for {these(len(details))}." for remedy in remedies),
    )


def judge_series(inputs: DiagnosticInputs) -> list[Finding]:
    """Warn if the RVs of the whole era are the Earth's motion, or the instrumental drift.

    RVs that are ±1 times the BERV are left to the search for trends.
    """
    known = np.isfinite(inputs.rv)
    rv = inputs.rv[known]
    if len(rv) < _FEWEST_EXPOSURES or np.std(rv) < _SIGNIFICANT * np.median(inputs.rv_err[known]):
        return []

    def unexplained(offsets: np.ndarray) -> float:
        return np.std(rv - offsets[known]) / np.std(rv)

    drift = np.nan_to_num(inputs.of_headers("drift"))
    # A few wild drifts can dominate the rms too, but are not a mistake of the whole series.
    helps_most = _median_deviation(rv + drift[known]) < _median_deviation(rv) / 2
    if helps_most and unexplained(-drift) < _UNEXPLAINED_BY_DRIFT:
        return [_wrong_drift(inputs.era, float(np.std(rv)))]
    berv = inputs.of_headers("berv")
    if min(unexplained(berv), unexplained(-berv)) < _UNEXPLAINED:
        return []
    fitting = [m for m in _series_mistakes(inputs) if unexplained(m.offsets) < _UNEXPLAINED]
    if fitting:
        best = min(fitting, key=lambda mistake: unexplained(mistake.offsets))
        cause, remedy = f"as expected if {best.cause}", best.remedy
    elif _is_annual(inputs.of_headers("bjd")[known], rv):
        cause = "as expected if the barycentric correction is missing, or is for another position"
        remedy = "Unless the star has an orbit of one year, check frame, berv, ra and dec"
    else:
        return []
    return inputs.flag(
        "observatory_frame",
        known,
        summary=f"The RVs follow the Earth's motion, {cause}.",
        size=float(np.std(rv)),
        advice=f"Do not use these RVs. {remedy}, and run again.",
    )


def _median_deviation(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def _exposure_mistakes(inputs: DiagnosticInputs) -> Iterator[_Mistake]:
    air = np.full(len(inputs.rv), _AIR)
    yield _Mistake(-air, "are in air, but were read as vacuum", "Set medium to air")
    yield _Mistake(air, "are in vacuum, but were read as air", "Set medium to vacuum")
    for factor, (cause, remedy) in _BERV_MISTAKES.items():
        yield _Mistake(factor * inputs.of_headers("berv"), cause, remedy)


def _series_mistakes(inputs: DiagnosticInputs) -> Iterator[_Mistake]:
    berv = inputs.of_headers("berv")
    for factor in (-2, 2):
        cause = "the barycentric correction was applied with the wrong sign"
        yield _Mistake(factor * berv, cause, "Multiply the observed wavelengths by 1 + berv/c")
    ra, dec = inputs.metas[0].ra, inputs.metas[0].dec
    sites = np.transpose([inputs.of_headers(key) for key in ("longitude", "latitude", "elevation")])
    if not np.isfinite(ra + dec + sites[:, :2].sum()):
        return

    def error_if_at(ra: float, dec: float) -> np.ndarray:
        # The BJD is within minutes of the time at the observatory, which is close enough.
        dates = inputs.of_headers("bjd")
        return berv - correction(dates, np.nan_to_num(sites), Motion(ra, dec)).berv

    if 0 <= ra < 24:
        remedy = f"Give ra in degrees ({15 * ra:.5f})"
        yield _Mistake(error_if_at(15 * ra, dec), "ra is in hours", remedy)
    yield _Mistake(error_if_at(ra, -dec), "dec has the wrong sign", f"Set dec to {-dec:.5f}")


def _is_annual(bjd: np.ndarray, rv: np.ndarray) -> bool:
    """Return whether the Earth's orbital velocity, projected on some direction, explains RVs."""
    nights = len(np.unique(bjd.round()))
    if nights < _FEWEST_NIGHTS or np.ptp(bjd) < _SHORTEST_SPAN or np.std(rv) < _SMALLEST_ANNUAL:
        return False

    def scatter_about(*terms: np.ndarray) -> float:
        design = np.column_stack([np.ones(len(rv)), *terms])
        return float(np.std(rv - design @ np.linalg.lstsq(design, rv)[0]))

    # The orbit lies in a plane, so two components of the velocity span it.
    earth = erfa.ufunc.epv00(bjd, 0.0)[1]["v"]
    annual, years = scatter_about(*earth.T[:2]), (bjd - bjd.mean()) / 365.25
    is_tight = annual < _UNEXPLAINED * np.std(rv) / 2
    return is_tight and annual < scatter_about(years, years**2) / 2


def _wrong_drift(era: str, scatter: float) -> Finding:
    return warning(
        "wrong_drift",
        "The RVs mirror the instrumental drift that was subtracted, so that drift is in the wrong "
        "unit, or had already been applied to the wavelengths.",
        era=era,
        size=scatter,
        action="The drift was subtracted anyway, so this error is in the RVs.",
        advice="In rvs.csv, add the column drift to the column rv. To correct later runs, change "
        "header.drift in the description, and give that with --instrument.",
    )
