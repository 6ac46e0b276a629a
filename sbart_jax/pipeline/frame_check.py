"""Checking that the wavelengths are in the medium and the frame that the input declares.

Telluric lines are at rest at the observatory, so their position tests both. If the spectra show
no telluric lines, the star's own lines give a weaker test.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..atmosphere.atmosphere import rough_transmittance
from ..atmosphere.tables import depths_between
from ..indicators.star_velocity import star_velocity
from ..spectra.exposure import Metadata
from ..spectra.pixels import Pixels
from ..support.constants import SPEED_OF_LIGHT, log_factor
from ..support.correlation import cross_correlation, running_mean, vertex_offset
from ..support.findings import Finding, note, warning
from .era import Era

_AIR = 83e3  # m/s by which wavelengths in air are shorter, to within 2 km/s above 400 nm
_ORBIT = 31e3  # m/s. No barycentric correction is larger.
_TOLERANCE = 3e3  # m/s, which is the uncertainty of `_AIR` plus one step
_STILL = 1e3  # m/s. A true BERV is this small in only about one night of thirty.
_STEP = 1e3  # m/s between the lags of the cross-correlation
_REACH = 250  # steps to each side, which covers `_AIR` plus a few times any BERV
_CONTINUUM = 41  # steps in the running mean, which is a few times the width of a line
_ROWS, _EXPOSURES = 4, 4  # Only this many orders and exposures are tested, to save time.
# The best match with the atmosphere must be a high correlation, and stand out from the next best.
# Real spectra give at least 0.28 and 2.1 with tellurics, and without them 0.07 and 1.5, or on a few
# ångströms 0.34 and 1.0.
_CORRELATION, _DISTINCT = 0.2, 1.7
_WATER = 3.0  # mm of PWV in the model, as on a dry night
# The remedy for lines that are off by this many times `_AIR`.
_MEDIA = {
    -1: "The wavelengths appear to be in air, but were read as vacuum, so set medium to air.",
    1: "The wavelengths appear to be in vacuum, but were read as air, so set medium to vacuum.",
}
# The remedy for lines that are off by this many times the BERV.
_FRAMES = {
    -1: "The wavelengths lack the barycentric correction, so set frame to observatory.",
    1: "The wavelengths already include the barycentric correction, so set frame to barycentric.",
    -2: "The given berv has the opposite sign, so multiply it by -1.",
    999: "The given berv is in km/s, so convert it to m/s.",
}
_WHERE = "Make the change in your table of exposures, instrument description or Exposure."
_UNCHANGED = "The wavelengths were used as declared, so the RVs may be wrong."


def check_frames(era: Era) -> list[Finding]:
    """Test a few exposures across the range of BERV, and report a wrong medium, frame or BERV."""
    by_berv = sorted(range(len(era.metas)), key=lambda index: era.metas[index].berv)
    places = np.linspace(0, len(by_berv) - 1, _EXPOSURES).astype(int)
    indices = {by_berv[place] for place in places}
    examples = [(era.metas[i], p) for i in sorted(indices) if (p := era.store.pixels(i))]
    offsets = [telluric_offset(p, meta.berv, era.span, era.resolution) for meta, p in examples]
    metas = [meta for meta, _ in examples]
    if 2 * np.isfinite(offsets).sum() > len(offsets):
        found = by_tellurics(*_known(metas, offsets))
    else:
        velocities = [star_velocity(p.log_wavelength, p.flux, p.good) for _, p in examples]
        berv, absolute = _known(metas, velocities)
        found = by_star(berv, absolute, _expected(era))
    return [finding._replace(era=era.name) for finding in found]


def _known(metas: Sequence[Metadata], values: Sequence[float | None]) -> np.ndarray:
    """Return the BERV and the value of each exposure that has one, as a (2, exposures) array."""
    pairs = np.array([[meta.berv for meta in metas], values], float)
    return pairs[:, np.isfinite(pairs[1])]


def _expected(era: Era) -> float:
    """Return the star's RV in m/s from --systemic-rv or the headers, or NaN."""
    known = (era.settings.systemic_rv, *(meta.catalogue_rv for meta in era.metas))
    return next((rv for rv in known if rv is not None and math.isfinite(rv)), math.nan)


def by_tellurics(berv: np.ndarray, offsets: np.ndarray) -> list[Finding]:
    """Explain the `offsets` (m/s) of the telluric lines from where each `berv` puts them."""
    medium = int(np.clip(round(np.median(offsets) / _AIR), -1, 1))
    left = offsets - medium * _AIR
    remedies = [_MEDIA[medium]] if medium else []
    if not berv.any() and np.abs(left).max() < (_TOLERANCE if medium else _STILL):
        remedies.append(
            "If the wavelengths lack the barycentric correction, set frame to observatory."
        )
    elif np.abs(left).max() > _TOLERANCE:
        misfits = {times: np.abs(left - times * berv).max() for times in _FRAMES}
        if misfits[times := min(misfits, key=misfits.__getitem__)] < _TOLERANCE:
            remedies.append(_FRAMES[times])
        elif not berv.any() and np.abs(left).max() < _ORBIT:
            remedies.append("Give as berv the barycentric correction that was applied, in m/s.")
        else:
            remedies = ["Check medium, frame and berv, and that no other velocity was removed."]
    if not remedies:
        return []
    worst = offsets[np.abs(offsets).argmax()]
    summary = f"The telluric lines lie up to {abs(worst) / 1e3:.0f} km/s from where they belong."
    if abs(worst) < _STILL:
        summary = (
            "The telluric lines lie at their rest wavelengths, which is unlikely for wavelengths "
            "that are declared barycentric."
        )
    return [_wrong_frame(summary, *remedies)]


def by_star(berv: np.ndarray, velocities: np.ndarray, expected: float) -> list[Finding]:
    """Test the star's absolute `velocities` against the `berv`, and against its `expected` RV.

    All are in m/s, and `expected` is NaN if it is unknown.
    """
    if not len(berv):
        return []
    if len(berv) > 2 and np.ptp(berv) > 3 * _TOLERANCE:
        for times in (-1, 1):
            if np.ptp(velocities - times * berv) < _TOLERANCE:
                summary = "The stellar lines move with the barycentric correction (BERV)."
                return [_wrong_frame(summary, _FRAMES[times])]
    velocity = float(np.median(velocities))
    apart = velocity - np.nan_to_num(expected)
    if abs(abs(apart) - _AIR) > _ORBIT:
        return []
    summary = (
        f"The stellar lines lie at {velocity / 1e3:+.0f} km/s, which may come from the "
        f"{_AIR / 1e3:.0f} km/s between wavelengths in air and in vacuum."
    )
    remedy = _MEDIA[int(np.sign(apart))]
    if math.isfinite(expected):
        return [_wrong_frame(summary, remedy)]
    advice = f"{remedy} {_WHERE} If the star really is this fast, give --systemic-rv instead."
    return [note("wrong_frame", summary, advice=advice)]


def _wrong_frame(summary: str, *remedies: str) -> Finding:
    return warning("wrong_frame", summary, action=_UNCHANGED, advice=" ".join([*remedies, _WHERE]))


def telluric_offset(
    pixels: Pixels, berv: float, span: tuple[float, float], resolution: float
) -> float:
    """Return the redshift of the telluric lines from their expected position, in m/s.

    It is NaN if the lines are not detected. `berv` is in m/s, and `span` is the range of ln λ.
    """
    if not (depths := depths_between(*span)):
        return math.nan
    table, transmission = rough_transmittance(depths, _WATER, 1.0, resolution)
    step, rows = _STEP / SPEED_OF_LIGHT, []
    for log_wavelength, flux, good in zip(
        pixels.log_wavelength, pixels.flux, pixels.good, strict=True
    ):
        own = log_wavelength[good] - log_factor(berv)
        if len(own) > _CONTINUUM and own[-1] - own[0] > 2 * _CONTINUUM * step:
            grid = own[0] + step * np.arange(-_REACH, (own[-1] - own[0]) / step + _REACH)
            rows.append((_lines(np.interp(grid, table, transmission)), grid, own, flux[good]))
    match, powers = np.zeros(2 * _REACH + 1), np.zeros(2)
    # Where bands are saturated the flux is noise, so those with more, shallower lines serve best.
    for model, grid, own, flux in sorted(rows, key=lambda row: -np.abs(row[0]).mean())[:_ROWS]:
        seen = _lines(np.interp(grid[_REACH:-_REACH], own, flux))
        match += cross_correlation(np.pad(seen, _REACH), model, _REACH)
        powers += model @ model, seen @ seen
    best = int(match.argmax())
    rival = match[np.abs(np.arange(len(match)) - best) > _CONTINUUM // 2].max()
    if not match[best] > max(_CORRELATION * math.sqrt(powers.prod()), _DISTINCT * rival, 0):
        return math.nan
    return _STEP * float(best - _REACH + vertex_offset(*np.pad(match, 1)[best : best + 3]))


def _lines(flux: np.ndarray) -> np.ndarray:
    """Return the narrow features relative to the local continuum, and 0 in saturated bands."""
    level = running_mean(flux, _CONTINUUM // 2)
    lit = level > max(0.5 * np.median(level), 0)
    return np.clip(np.divide(flux, level, out=np.ones_like(level), where=lit) - 1, -0.5, 0.5)
