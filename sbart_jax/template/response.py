"""Estimating the detector's response (the blaze) from a series in which the star moves across it.

In each order, ln(flux) is the sum of three parts: the response, which is fixed on the detector,
the star, which moves, and a polynomial for each exposure. They are fitted together with the RVs,
because a response that is fitted at wrong RVs would preserve their errors.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..core.placement import Spectrum
from ..support.compute import Compute
from ..support.constants import SPEED_OF_LIGHT, log_factor

_STAR_KNOTS = 8  # knots of the star's spline in the width of a line
_FINEST_STAR_STEP = 4.7e3  # m/s between those knots, at least
_RESPONSE_STEP = 10e3  # m/s between the response's knots. HARPS's fringes repeat every 40 km/s.
_ROUGHNESS = np.geomspace(1e-6, 1e-2, 9)  # trial values for the rms of its third differences
_DEGREE = 2  # of each exposure's polynomial, which hides the response up to one degree more
_LEAST_SNR = 5.0  # of a bin, so that its logarithm is nearly unbiased
_ENDS = 0.015  # This fraction is left out at each end of an order, where the response is ragged.
_MOST_ROUNDS = 4
_CONVERGED = 1e-3  # The iteration stops when no RV moves by this fraction of the line width.
_RIDGE = 1e-2  # The three parts can trade a constant, and this weak prior makes the fit unique.


class Binned(NamedTuple):
    """One binned exposure, as (orders, bins) arrays. `log_wavelength` is in the star's frame."""

    log_wavelength: np.ndarray
    log_flux: np.ndarray
    weight: np.ndarray


class Learnt(NamedTuple):
    """An estimated response.

    Attributes:
        response: The (orders, pixels) response. It reaches 1 in each order, and is 0 if unknown.
        covariance: The covariance of the exposures' RVs about their mean in m²/s², with the
            response marginalised.
    """

    response: np.ndarray
    covariance: np.ndarray


class _OrderFit(NamedTuple):
    """The fit of one order, linearised in the exposures' RVs.

    Attributes:
        response: The spline's coefficients in the last column. The other columns hold their
            derivatives by each exposure's RV.
        products: The Gram matrix of what the fit leaves of each RV's column, and of the data.
        log_evidence: The log of the marginal likelihood, apart from a constant.
        roughness: The rms of the response's third differences under its prior.
    """

    response: np.ndarray
    products: np.ndarray
    log_evidence: float
    roughness: float


def _star_step(line_width: float) -> float:
    return max(line_width / _STAR_KNOTS, _FINEST_STAR_STEP)


def bin_size(pixel: float, line_width: float) -> int:
    """Return the number of pixels in a bin, given the widths of a pixel and a line in m/s."""
    return max(int(min(_star_step(line_width), _RESPONSE_STEP) / pixel / 1.4), 1)


def binned(spectrum: Spectrum, rv: float, size: int) -> Binned:
    """Bin the spectrum of a star at `rv` m/s. A bin with any unused pixel gets no weight."""
    log_wavelength, flux, error, use = (
        np.asarray(values)[:, : values.shape[1] // size * size].reshape(len(values), -1, size)
        for values in spectrum
    )
    flux, error = flux.mean(axis=2, dtype=float), np.linalg.norm(error.astype(float), axis=2) / size
    good = use.all(axis=2) & (flux > _LEAST_SNR * error)
    ends = max(round(_ENDS * good.shape[1]), 1)
    good[:, :ends] = good[:, -ends:] = False
    return Binned(
        log_wavelength.mean(axis=2) - log_factor(rv),
        np.log(np.where(good, flux, 1)),
        good * (flux / error) ** 2,
    )


def learn_response(
    compute: Compute, exposures: Sequence[Binned], pixels: int, size: int, line_width: float
) -> Learnt | None:
    """Fit the response, or return None if no order has enough signal.

    Args:
        compute: The threads on which the orders are fitted.
        exposures: The binned exposures.
        pixels: The number of pixels in an order.
        size: The number of pixels in a bin.
        line_width: The width of the stellar lines in m/s.
    """
    data = Binned(*np.stack(exposures, axis=2))
    span = SPEED_OF_LIGHT * np.median(np.ptp(data.log_wavelength[:, 0], axis=1))
    knots = max(round(span / _RESPONSE_STEP), 4)
    on_detector = _splines(knots * (np.arange(pixels) + 0.5) / pixels, knots + 3)
    centres = knots * size * (np.arange(data.weight.shape[2]) + 0.5) / pixels
    orders = np.flatnonzero((data.weight > 0).mean(axis=(1, 2)) > 0.2).tolist()
    if not len(orders):
        return None

    def fitter(order: int) -> Callable[[float], _OrderFit]:
        return _fitter(Binned(*(values[order] for values in data)), centres, knots + 3, line_width)

    first = list(compute.map(lambda order: _likeliest(fitter(order)), orders))
    roughness = {order: each.roughness for order, each in zip(orders, first, strict=True)}
    for again in range(_MOST_ROUNDS):
        fits = list(compute.map(lambda o: fitter(o)(roughness[o]), orders)) if again else first
        shifts, covariance = _shifts(fits, (data.weight[orders] > 0).sum(axis=(1, 2)))
        # Noise in the star's slope makes each step fall short.
        if np.abs(shifts).max() < _CONVERGED * line_width:
            break
        data.log_wavelength[:] -= log_factor(shifts)[:, None]
    response = np.zeros((len(data.weight), pixels), np.float32)
    for order, each in zip(orders, fits, strict=True):
        ripples = on_detector @ (each.response @ np.append(-shifts, 1))
        arch = _arch(data.log_flux[order], data.weight[order], ripples, size)
        seen = _reached(data.weight[order].any(axis=0), round(pixels / size / knots))
        seen = np.pad(seen.repeat(size), (0, pixels % size))
        highest = (ripples + arch)[seen].max(initial=-np.inf)
        response[order] = np.exp(np.where(seen, ripples + arch, -np.inf) - np.nan_to_num(highest))
    return Learnt(response, covariance)


def _likeliest(fit: Callable[[float], _OrderFit]) -> _OrderFit:
    """Return one order's fit at the roughness with the highest marginal likelihood.

    Each order has its own roughness, because a CCD's fringes grow steeply towards the red.
    """
    tried, best = cache(lambda trial: fit(float(_ROUGHNESS[trial]))), len(_ROUGHNESS) // 3
    for step in (1, -1):
        while (
            0 <= best + step < len(_ROUGHNESS)
            and tried(best + step).log_evidence > tried(best).log_evidence
        ):
            best += step
    return tried(best)


def _reached(has_data: np.ndarray, reach: int) -> np.ndarray:
    """Return which bins lie within `reach` bins of data, excluding the ends of the order.

    One masked pixel removes a whole bin from the fit. If the bin's other pixels had no response,
    the stretches between telluric lines would vanish from the initial template.
    """
    near = np.convolve(has_data, np.ones(2 * reach + 1))[reach:][: len(has_data)] > 0
    first, last = np.flatnonzero(has_data)[[0, -1]]
    near[: first + 1] = near[last:] = False
    return near


def _shifts(fits: list[_OrderFit], bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corrections to the RVs about their mean in m/s, and their covariance."""
    # An order that the model does not describe counts less.
    chi2 = [each.products[-1, -1] for each in fits] / bins
    excess = np.maximum(chi2 / np.median(chi2), 1) ** 4
    products = np.sum([each.products / by for each, by in zip(fits, excess, strict=True)], axis=0)
    about_mean = np.eye(len(products) - 1) - 1 / (len(products) - 1)
    covariance = np.linalg.pinv(about_mean @ products[:-1, :-1] @ about_mean, rtol=1e-9)
    return covariance @ products[:-1, -1], covariance


def _arch(log_flux: np.ndarray, weight: np.ndarray, ripples: np.ndarray, size: int) -> np.ndarray:
    """Return the polynomial that the fit cannot determine, chosen to make the order flat."""
    along = np.linspace(-1, 1, len(ripples))
    centres = size * np.arange(log_flux.shape[1]) + size // 2
    share = (weight > 0).mean(axis=0)
    level = (weight * log_flux).sum(axis=1) / np.maximum(weight.sum(axis=1), 1)
    mean = ((weight > 0) * (log_flux - level[:, None])).mean(axis=0) / np.maximum(share, 1e-9)
    terms = np.polynomial.legendre.legvander(along, _DEGREE + 1)
    rows = share[:, None] * terms[centres]
    normal = rows.T @ terms[centres] + _RIDGE * np.eye(_DEGREE + 2)
    return terms @ np.linalg.solve(normal, rows.T @ (mean - ripples[centres]))


def _splines(position: np.ndarray, size: int) -> Any:
    """Return the sparse (points, size) cubic B-spline basis, whose second member peaks at 0."""
    from scipy.interpolate import BSpline

    return BSpline.design_matrix(position, np.arange(size + 4.0) - 3, 3, extrapolate=True)


def _fitter(
    data: Binned, centres: np.ndarray, size: int, line_width: float
) -> Callable[[float], _OrderFit]:
    """Return a function that fits one order at a given roughness.

    Args:
        data: The order, as (exposures, bins) arrays.
        centres: The position of each bin, in knots of the response.
        size: The number of the response's coefficients.
        line_width: The width of the stellar lines in m/s.
    """
    from scipy import sparse
    from scipy.interpolate import BSpline
    from scipy.sparse.linalg import splu

    exposures, bins = data.weight.shape
    pixel = np.median(np.diff(data.log_wavelength[0]))
    step = max(_star_step(line_width) / SPEED_OF_LIGHT, 1.4 * pixel)
    position = (data.log_wavelength - data.log_wavelength.min()) / step
    star = int(position.max()) + 4
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, bins), _DEGREE)
    design = sparse.hstack(
        [
            _splines(np.tile(centres, exposures), size),
            _splines(position.ravel(), star),
            sparse.block_diag([polynomials] * exposures, "csr"),
        ],
        format="csr",
    )
    # Sorted along the order, the unknowns form a band, with the polynomials as its border.
    places = np.r_[np.interp(np.arange(size), centres, position.mean(axis=0)), np.arange(star)]
    along = np.r_[np.argsort(places), np.arange(len(places), design.shape[1])]
    third = sparse.diags_array([-1.0, 3, -3, 1], offsets=range(4), shape=(size - 3, len(along)))
    design, third, back = design[:, along], third.tocsr()[:, along], np.argsort(along)
    weighted = design.T @ sparse.diags_array(data.weight.ravel())
    normal, penalty = weighted @ design + _RIDGE * sparse.eye_array(len(along)), third.T @ third
    values = (data.log_flux - np.median(data.log_flux, axis=1, keepdims=True)).ravel()
    own = np.repeat(np.eye(exposures), bins, axis=0)

    def fit(roughness: float) -> _OrderFit:
        matrix = sparse.csc_array(normal + penalty / roughness**2)
        factors = splu(matrix, "NATURAL", diag_pivot_thresh=0)
        lines = factors.solve(weighted @ values)[back[size : size + star]]
        slope = BSpline(np.arange(star + 4.0) - 3, lines, 3)(position.ravel(), nu=1)
        columns = np.column_stack([own * -slope[:, None] / (step * SPEED_OF_LIGHT), values])
        right = weighted @ columns
        solutions = factors.solve(right)
        products = (columns.T * data.weight.ravel()) @ columns - right.T @ solutions
        volume = np.log(np.abs(factors.U.diagonal())).sum() + 2 * (size - 3) * np.log(roughness)
        log_evidence = -(products[-1, -1] + volume) / 2
        return _OrderFit(solutions[back[:size]], products, log_evidence, roughness)

    return fit
