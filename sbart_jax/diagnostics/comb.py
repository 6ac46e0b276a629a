"""Detecting light from an etalon or a laser comb that leaks in from the calibration fibre.

Unlike a star's lines, its lines are evenly spaced in frequency in every order. They are fixed on
the detector, so a template with a small range of BERV keeps them, and the RVs then follow the BERV.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..support.constants import SPEED_OF_LIGHT
from ..support.findings import Finding, note, warning

_SPACINGS = (5.0, 50.0)  # GHz: those in use lie between 10 and 40, and molecular bands beyond
_STEP = 2.0  # GHz between samples, which resolves the closest
_NEIGHBOURS = 256  # points of a periodogram over which the star's own power is even
_FEWEST_ORDERS = 4
_MOST = 16.0  # of one order's power over the star's: a molecular band is regular in a few orders
_SIGNIFICANT = 6.0  # σ, of which noise reaches 4 among some 2,000 spacings
_EXPECTED = 3.5  # σ, at the few spacings of which that one is a harmonic
_LEAST_SHARE = 1e-4  # 10 cm/s for each km/s of BERV


class Comb(NamedTuple):
    """A comb that was found in a template.

    Attributes:
        spacing: The spacing of its lines in GHz, in the template's frame.
        share: Its approximate fraction of the template's information on the RV.
    """

    spacing: float
    share: float


def on_comb(comb: Comb, era: str, berv: np.ndarray, *, removed: bool) -> Finding:
    """Return the finding about a comb, given each exposure's `berv` in m/s."""
    summary = (
        "The spectra contain light from an etalon or a laser comb, with lines "
        f"{comb.spacing:.1f} GHz apart."
    )
    fields = {
        "era": era,
        "size": comb.share * float(np.std(berv)),
        "explanation": "Such light leaks in from the calibration fibre when the star is faint. It "
        f"has {comb.share:.1%} of the template's RV signal, and adds that fraction of any change "
        "in BERV to the RVs.",
    }
    if removed:
        action = "This error was removed: the comb was fitted and subtracted in each order."
        return note("comb", summary, action=action, **fields)
    advice = "To remove it, run again without --method classical and --precision float32."
    action = "The comb was not removed, so this error is still in the RVs."
    return warning("comb", summary, action=action, advice=advice, **fields)


def find_comb(wavelength: np.ndarray, flux: np.ndarray) -> Comb | None:
    """Search an (orders, knots) template, given in Å, whose flux is NaN where it is unknown."""
    rows = [_evenly(*row) for row in zip(wavelength, flux, strict=True)]
    rows = [row for row in rows if len(row) > _NEIGHBOURS and row.any()]
    if len(rows) < _FEWEST_ORDERS:
        return None
    size = 2 ** math.ceil(math.log2(1.7 * max(map(len, rows))))
    power = np.array([np.abs(np.fft.rfft(row, size)[:-1]) ** 2 for row in rows])
    delay = np.fft.rfftfreq(size, _STEP)[:-1]
    # The power of unrelated lines is exponential, so its mean is its median over ln 2.
    levels = np.median(power.reshape(len(rows), -1, _NEIGHBOURS), axis=2) / math.log(2)
    centres = delay.reshape(-1, _NEIGHBOURS).mean(axis=1)
    usual = np.exp([np.interp(delay, centres, np.log(level)) for level in levels])
    mean = np.minimum(power / usual, _MOST).mean(axis=0)
    # Wilson and Hilferty's cube root makes that mean Gaussian.
    score = (np.cbrt(mean) - 1) * 3 * math.sqrt(len(rows))
    # A comb is sharp. What is broad is a bend in the star's power that the levels did not follow.
    around = sliding_window_view(np.pad(score, _NEIGHBOURS // 8, "edge"), _NEIGHBOURS // 4 + 1)
    score -= np.median(around, axis=1)
    # Rows that repeat an order, as ESPRESSO's do, say less than their number.
    score /= max(1.4826 * np.median(np.abs(score)), 1)
    score[(delay < 1 / _SPACINGS[1]) | (delay > 1 / _SPACINGS[0])] = 0
    best = int(score.argmax())
    if not score[best] > _SIGNIFICANT:
        return None
    # The cap flattens the peak, and a harmonic can stand out more than the spacing itself.
    total = (power / usual).sum(axis=0)
    for part in range(round(_SPACINGS[1] / _SPACINGS[0]), 1, -1):
        if score[round(best / part) - 1 :][:3].max() > _EXPECTED:
            best = round(best / part)
            break
    best += int(total[best - 4 : best + 5].argmax()) - 4
    before, at, after = total[best - 1 : best + 2]
    peak = best + (before - after) / (2 * (before - 2 * at + after))
    slopes = power.sum(axis=0)
    near = np.abs((np.arange(len(delay)) + peak / 2) % peak - peak / 2) < 2 * size / len(rows[0])
    share = (power - usual).sum(axis=0)[near].sum() / slopes.sum()
    return Comb(float(size * _STEP / peak), float(share)) if share > _LEAST_SHARE else None


def _evenly(wavelength: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Return an order's slope at even steps of frequency, with 0 where it is unknown."""
    frequency = 10 * SPEED_OF_LIGHT / wavelength[::-1]
    even = np.interp(np.arange(frequency[0], frequency[-1], _STEP), frequency, flux[::-1])
    slope = np.nan_to_num(np.diff(even))
    # Abrupt ends would spread a strong comb's power over its surroundings.
    return slope * np.sqrt(np.hanning(len(slope)))
