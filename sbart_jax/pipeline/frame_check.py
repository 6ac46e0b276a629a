"""Whether wavelengths are in the medium and the frame that a user has declared.

Telluric lines stand still at the observatory, so they tell both. Failing them, the star's may.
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

_AIR = 83e3  # m/s by which wavelengths in air are short, to 2 km/s from 400 nm on
_ORBIT = 31e3  # m/s: no barycentric correction is larger
_TOLERANCE = 3e3  # m/s: that of `_AIR`, and a step
_STILL = 1e3  # m/s: a true correction is so small in one night of thirty
_STEP, _REACH = 1e3, 250  # m/s, and steps to each side
_CONTINUUM = 41  # steps, a few times a line's width
_ROWS, _EXPOSURES = 4, 4
# The best match with the atmosphere must be a high correlation, and stand out from the next best.
# Real spectra give at least 0.28 and 2.1 with tellurics, and without them 0.07 and 1.5, or on a few
# ångströms 0.34 and 1.0.
_CORRELATION, _DISTINCT = 0.2, 1.7
_WATER = 3.0  # mm, a dry night
_MEDIA = {
    -1: "The wavelengths are in air, but were taken for vacuum: set medium to air.",
    1: "The wavelengths are in vacuum, but were taken for air: set medium to vacuum.",
}
# By how many times `berv` the lines are off.
_FRAMES = {
    -1: "The wavelengths lack the barycentric correction: set frame to observatory.",
    1: "The wavelengths hold the barycentric correction already: set frame to barycentric.",
    -2: "berv has the opposite sign.",
    999: "berv is in km/s: give it in m/s.",
}


def check_frames(era: Era) -> list[Finding]:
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
    """(2, exposures): `berv` and the value, where there is one."""
    pairs = np.array([[meta.berv for meta in metas], values], float)
    return pairs[:, np.isfinite(pairs[1])]


def _expected(era: Era) -> float:
    known = (era.settings.systemic_rv, *(meta.catalogue_rv for meta in era.metas))
    return next((rv for rv in known if rv is not None and math.isfinite(rv)), math.nan)


def by_tellurics(berv: np.ndarray, offsets: np.ndarray) -> list[Finding]:
    """`offsets` are those of the telluric lines from where `berv` puts them, m/s."""
    medium = int(np.clip(round(np.median(offsets) / _AIR), -1, 1))
    left, advice = offsets - medium * _AIR, [_MEDIA[medium]] if medium else []
    if not berv.any() and np.abs(left).max() < (_TOLERANCE if medium else _STILL):
        advice.append("If they lack the barycentric correction, set frame to observatory.")
    elif np.abs(left).max() > _TOLERANCE:
        misfits = {times: np.abs(left - times * berv).max() for times in _FRAMES}
        if misfits[times := min(misfits, key=misfits.__getitem__)] < _TOLERANCE:
            advice.append(_FRAMES[times])
        elif not berv.any() and np.abs(left).max() < _ORBIT:
            advice.append("Give as berv the correction that was applied, to place them.")
        else:
            advice = ["Check medium, frame and berv, and that no other velocity was removed."]
    if not advice:
        return []
    worst = offsets[np.abs(offsets).argmax()]
    summary = f"the telluric lines lie up to {worst / 1e3:+.0f} km/s from their place."
    if abs(worst) < _STILL:
        summary = "the telluric lines stand still, though the wavelengths are declared barycentric."
    return [warning("wrong_frame", summary, advice=" ".join(advice))]


def by_star(berv: np.ndarray, velocities: np.ndarray, expected: float) -> list[Finding]:
    """`velocities` are absolute, and `expected` is the catalogue's or NaN, m/s."""
    if not len(berv):
        return []
    for times in (-1, 1) if len(berv) > 2 and np.ptp(berv) > 3 * _TOLERANCE else ():
        if np.ptp(velocities - times * berv) < _TOLERANCE:
            summary = "the star's lines move with the barycentric correction."
            return [warning("wrong_frame", summary, advice=_FRAMES[times])]
    velocity = float(np.median(velocities))
    apart = velocity - np.nan_to_num(expected)
    if abs(abs(apart) - _AIR) > _ORBIT:
        return []
    summary = (
        f"the star's lines lie at {velocity / 1e3:+.0f} km/s, and air differs from vacuum by "
        f"{_AIR / 1e3:.0f} km/s."
    )
    advice = _MEDIA[int(np.sign(apart))]
    if math.isnan(expected):
        advice = f"Give --systemic-rv if the star is that fast. If not: {advice}"
    return [(note if math.isnan(expected) else warning)("wrong_frame", summary, advice=advice)]


def telluric_offset(
    pixels: Pixels, berv: float, span: tuple[float, float], resolution: float
) -> float:
    """How far to the red of their place the telluric lines lie, m/s. NaN if they are not seen."""
    if not (depths := depths_between(*span)):
        return math.nan
    table, transmission = rough_transmittance(depths, _WATER, 1.0, resolution)
    step, rows = _STEP / SPEED_OF_LIGHT, []
    for log_wavelength, flux, good in zip(pixels[0], pixels.flux, pixels.good, strict=True):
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
    """Narrow features, relative to the level around them. Nothing where the light is gone."""
    level = running_mean(flux, _CONTINUUM // 2)
    lit = level > max(0.5 * np.median(level), 0)
    return np.clip(np.divide(flux, level, out=np.ones_like(level), where=lit) - 1, -0.5, 0.5)
