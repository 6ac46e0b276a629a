"""A template's orders, normalised to their continuum and merged into one spectrum."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ..support.constants import log_factor
from .template import Template

# An order of about 3000 km/s then has a continuum point every 100 km/s, or some ten line widths.
_BINS = 32
_FEWEST_KNOTS = 16  # in a bin
# The top tenth of a bin is continuum in an FGK star, and a pseudo-continuum in an M dwarf.
_PERCENTILE = 90
_DEGREE = 6  # of ln(continuum): enough for a blaze function
# A bin this far below the fit, in ln(flux), lies in a broad line. Its weight is then halved.
_BROAD_LINE = 0.01
_ITERATIONS = 8


class MergedSpectrum(NamedTuple):
    """A 1-D spectrum, with wavelengths in Å in vacuum, that has only points with a flux."""

    wavelength: np.ndarray
    flux: np.ndarray
    error: np.ndarray


def merged_spectrum(template: Template, rv: float) -> MergedSpectrum:
    """Return the normalised template on one grid in ln λ, with the velocity `rv` (m/s) removed.

    Where orders overlap, their inverse-variance mean is taken.
    """
    from scipy.ndimage import map_coordinates

    flux, error, step = template.flux, template.error, template.knots.step
    knots = np.arange(template.knots.size)
    known = np.isfinite(flux) & (error > 0)
    orders = np.flatnonzero(known.sum(axis=1) >= 2 * _FEWEST_KNOTS)
    if not len(orders):
        return MergedSpectrum(*np.empty((3, 0)))
    origins = template.knots.origin[orders]
    starts = (origins - origins.min()) / step
    total, weight = np.zeros((2, int(starts.max()) + len(knots) + 1))
    for order, start in zip(orders, starts, strict=True):
        points = int(np.ceil(start)) + knots[:-1]
        at = points - start
        continuum = np.interp(at, knots, order_continuum(flux[order]))
        coefficients = np.asarray(template.curve.coefficients[order], float)
        # Without the prefilter, this evaluates the cubic B-spline itself.
        values = map_coordinates(coefficients, [at], order=3, mode="nearest", prefilter=False)
        own_weight = (continuum / np.interp(at, knots, error[order])) ** 2
        usable = np.isfinite(own_weight + values)
        total[points[usable]] += (own_weight * values / continuum)[usable]
        weight[points[usable]] += own_weight[usable]
    covered = np.flatnonzero(weight > 0)
    wavelength = np.exp(origins.min() + step * covered - log_factor(rv))
    return MergedSpectrum(wavelength, total[covered] / weight[covered], weight[covered] ** -0.5)


def order_continuum(flux: np.ndarray) -> np.ndarray:
    """Return a smooth upper envelope of one order. It is NaN if the order has no light."""
    known = np.flatnonzero(np.isfinite(flux))
    bins = np.array_split(known, min(_BINS, max(len(known) // _FEWEST_KNOTS, 1)))
    centres = np.array([each.mean() for each in bins])
    knots = np.clip(np.arange(len(flux)), known[0], known[-1])
    continuum, weight = np.ones(len(flux)), np.ones(len(bins))
    for _ in range(_ITERATIONS):
        ratio = flux / continuum
        tops = np.array([np.percentile(ratio[each], _PERCENTILE) for each in bins])
        tops *= np.interp(centres, np.arange(len(flux)), continuum)
        lit = tops > 0
        if lit.sum() < 2:
            return np.full(len(flux), np.nan)
        degree = min(_DEGREE, lit.sum() // 3)
        fit = Polynomial.fit(centres[lit], np.log(tops[lit]), degree, w=np.sqrt(weight[lit]))
        depth = np.maximum(fit(centres[lit]) - np.log(tops[lit]), 0)
        weight[lit] = 1 / (1 + (depth / _BROAD_LINE) ** 2)
        continuum = np.exp(fit(knots))
    return continuum
