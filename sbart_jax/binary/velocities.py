"""Both stars' velocities in each exposure, with their errors and the checks on them."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .correlation import Correlations, find_peaks, leave_one_out
from .fit import Disentangling, centring, fill_gaps, update_spectra
from .model import squared
from .wilson import WilsonLine

_BLENDED = 0.5  # of the mean line width
_POOLING = 8  # The series' excess scatter counts as this many segments of an exposure's own.
# The model gives all pixels the same noise, but photon noise is lower on the flanks of deep lines.
_LEAST_VARIANCE = 0.7  # of the Fisher matrix's
_SIGNIFICANT = 5.0  # standard deviations
_FOUND = 8.0  # standard deviations. A search over two velocities finds 5 or 6 in any spectrum.
_WEAK = 0.6  # of the usual line depth. An unrelated spectrum can reach 0.4 by chance.
# An exchange of the stars must lower ln L by 10, and by 0.4 times the S/N of the weaker star's
# lines. On real spectra, errors of the continuum and the sky alone reach about half of that.
_DECISIVE, _DECISIVE_PER_SNR = 10.0, 0.4
_TWINS = (
    1 / 3
)  # of the exposures. If more are ambiguous, the stars are too alike to trust the rest.
_WORTH_A_REFIT = 5.0  # times that limit. A refit lowers the cost of an exchange by less.


class BinaryVelocities(NamedTuple):
    """The measurements of some exposures. Every array has the exposures on its first axis.

    Attributes:
        rv: (exposures, 2), m/s.
        covariance: (exposures, 2, 2), m²/s². It leaves out each star's zero point.
        order_rv: (exposures, 2, orders), the velocity that each order prefers for one star, with
            the other star held fixed. It is NaN for an order without data.
        order_err: (exposures, 2, orders), m/s.
        noise_ratio: The variance of the residuals over that of the files' errors.
        outliers: The number of points that were rejected.
        matches: Whether the exposure shows the templates' lines at all.
        blended: Whether the stars' lines overlap, as near a conjunction.
        eclipsed: Whether one star's lines are much too weak, or far off the Wilson line.
        ambiguous: Whether the spectrum fits about as well with the stars exchanged.
    """

    rv: np.ndarray
    covariance: np.ndarray
    order_rv: np.ndarray
    order_err: np.ndarray
    noise_ratio: np.ndarray
    outliers: np.ndarray
    matches: np.ndarray
    blended: np.ndarray
    eclipsed: np.ndarray
    ambiguous: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """(exposures, 2), m/s."""
        return np.sqrt(np.einsum("ncc->nc", self.covariance))

    def take(self, chosen: np.ndarray) -> "BinaryVelocities":
        """Return the measurements of some of the exposures."""
        return BinaryVelocities(*(values[chosen] for values in self))

    def exchanged(self, chosen: np.ndarray) -> "BinaryVelocities":
        """Return the measurements with the two stars exchanged in the chosen exposures."""
        changed = {}
        for name in ("rv", "covariance", "order_rv", "order_err"):
            changed[name] = getattr(self, name).copy()
            axes = (1, 2) if name == "covariance" else 1
            changed[name][chosen] = np.flip(changed[name][chosen], axes)
        return self._replace(**changed)


def measure_velocities(fit: Disentangling, line: WilsonLine) -> BinaryVelocities:
    """Return the velocities of a converged two-star fit. `line` weighs their other peaks."""
    model, rv, width = fit.model, fit.velocities, fit.line_widths().mean()
    sums, scores = leave_one_out(fit), model.scores()
    covariance = _covariance(fit, scores)
    blended = np.abs(rv[1] - rv[0]) < _BLENDED * width

    peaks = find_peaks(fit, sums, line)
    away = peaks.velocities - rv[..., None]
    distance = np.abs(away).max(axis=0)
    from_exchange = np.abs(peaks.velocities - rv[::-1, :, None]).max(axis=0)
    is_exchange = from_exchange < np.minimum(distance, width / 2)
    is_here = (distance < width / 4) & ~is_exchange
    here, exchanged = (
        np.where(m, peaks.height, -np.inf).max(axis=1) for m in (is_here, is_exchange)
    )
    needed = _DECISIVE + _DECISIVE_PER_SNR * np.sqrt(2 * sums.norm.min(axis=0))
    margin = here - np.nan_to_num(exchanged, neginf=-1e30)
    if model.known is None:
        for exposure in np.flatnonzero(~blended & (margin < _WORTH_A_REFIT * needed)).tolist():
            margin[exposure] = min(margin[exposure], _cost_of_exchange(fit, line, exposure))
    if (margin < needed)[~blended].sum() > _TWINS * (~blended).sum():
        needed *= _WORTH_A_REFIT  # The templates themselves rest on the doubtful assignments.
    # Blended twins are not flagged as ambiguous, so their errors must cover the exchange.
    exchange = (rv[::-1] - rv) * (blended & (margin < needed))
    covariance += np.einsum("cn,dn->ncd", exchange, exchange) / 2
    # Any other peak that is nearly as high widens the errors by its probability.
    away *= ~is_here & ~is_exchange
    covariance += np.einsum("np,cnp,dnp->ncd", softmax(peaks.height, axis=1), away, away)

    total, each, each_err = _line_depths(fit, sums)
    is_found = total * np.sqrt(2 * sums.norm.sum(axis=0)) > _FOUND
    # In an eclipse, one star's lines gain what the other's lose.
    is_outshone = (total > _WEAK / 2) & (each.max(axis=0) > 1 / _WEAK)
    is_weak = ((each < _WEAK) & (1 - each > _SIGNIFICANT * each_err)).any(axis=0)
    # The RV of a star that is missing lands on the other star's lines, or on noise.
    is_astray = np.abs(line.offset(*rv)) > max(2 * _SIGNIFICANT * line.scatter, _BLENDED * width)
    order_offset, order_err = _by_order(fit, scores)
    return BinaryVelocities(
        rv=rv.T,
        covariance=covariance,
        order_rv=rv.T[..., None] + order_offset,
        order_err=order_err,
        noise_ratio=_noise_ratio(fit),
        outliers=((fit.use == 0) & (fit.spectra.use > 0)).sum(axis=(0, 2)),
        matches=is_found & ((total > _WEAK) | is_outshone),
        blended=blended,
        eclipsed=(is_weak & ~blended) | is_astray,
        ambiguous=(margin < needed) & ~blended,
    )


def _cost_of_exchange(fit: Disentangling, line: WilsonLine, exposure: int) -> float:
    """Return by how much the ln posterior falls if the stars are exchanged in one exposure.

    The templates and their priors are fitted again, which matters for twins with few exposures.
    """
    exchanged = fit.velocities.copy()
    exchanged[:, exposure] = exchanged[::-1, exposure]
    other = update_spectra(fill_gaps(update_spectra(fit.moved_to(exchanged))))
    prior = line.log_prior(*fit.velocities) - line.log_prior(*exchanged)
    return fit.model.log_evidence() - other.model.log_evidence() + prior[exposure]


def _covariance(fit: Disentangling, scores: np.ndarray) -> np.ndarray:
    """Return the (exposures, 2, 2) covariance, scaled to the scatter among the segments."""
    inverse, count = fit.covariance(), scores.shape[2]
    centre = np.eye(2 * count) if fit.model.known is not None else centring(inverse, 2)
    covariance = centre @ inverse @ centre.T
    # An exposure with more masked pixels than the others has less information.
    weight = fit.model.spectra.exposure_weight
    lacking = (fit.typically_seen() @ weight + 1e-30) / ((fit.seen * weight).sum(axis=0) + 1e-30)
    # The sandwich estimate: each segment's influence on the velocities is an independent sample.
    influence = (scores.reshape(len(scores), -1) @ inverse @ centre.T) ** 2
    ratio = (influence / np.diag(covariance)).reshape(-1, 2, count)
    shares = ratio.mean(axis=2) / (ratio.mean(axis=2).sum(axis=0) + 1e-30)
    freedom = np.maximum(1 / ((shares**2).sum(axis=0) + 1e-30) - 1, 1)[:, None].clip(
        max=len(scores)
    )
    ratio = ratio.sum(axis=0) * (freedom + 1) / freedom
    # One poor exposure must not widen the errors of the others.
    limit = 10 * np.maximum(np.median(ratio, axis=1, keepdims=True), 1)
    pooled = np.minimum(ratio, limit).mean(axis=1, keepdims=True)
    # Moved towards 1 by its own standard error, so that chance alone seldom changes any error.
    margin = 1 + np.sqrt(2 / (freedom * count))
    pooled = np.clip(1, pooled / margin, pooled * margin)
    least = lacking * np.clip(pooled, _LEAST_VARIANCE, 1)
    factor = np.sqrt(
        np.maximum((_POOLING * pooled + freedom * ratio) / (_POOLING + freedom), least)
    )
    own = np.einsum("cndn->ncd", covariance.reshape(2, count, 2, count))
    return own * factor.T[:, :, None] * factor.T[:, None, :]


def _line_depths(fit: Disentangling, sums: Correlations) -> tuple[np.ndarray, ...]:
    """Return the depth of the lines relative to the model's.

    Returns:
        The (exposures,) depth of both stars together, the (2, exposures) depth of each, and its
        error.
    """
    phases = fit.model.phases
    products = (sums.data * phases[:2].conj()).real.sum(axis=2)
    overlap = (sums.overlap * phases[0] * phases[1].conj()).real.sum(axis=1)
    determinant = sums.norm.prod(axis=0) - overlap**2 + 1e-30
    each = (sums.norm[::-1] * products - overlap * products[::-1]) / determinant
    total = products.sum(axis=0) / (sums.norm.sum(axis=0) + 2 * overlap + 1e-30)
    return total, each, np.sqrt(np.abs(sums.norm[::-1] / determinant) / 2)


def _by_order(fit: Disentangling, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each order's (exposures, 2, orders) offset from the velocities, and its error."""
    model, grid = fit.model, fit.spectra.grid
    slopes = np.einsum("ccsk->skc", model.signal[:2, :2].real) * grid.frequency[:, None] ** 2
    information = model.weight * (1 - model.leverage) @ slopes
    information *= 2 * (model.filling[:, None] * fit.seen)[..., None]
    in_order = grid.order[:, None] == np.arange(grid.orders)
    information = information.transpose(1, 2, 0) @ in_order
    variance = 1 / np.where(information > 0, information, np.nan)
    return scores.T @ in_order * variance, np.sqrt(variance)


def _noise_ratio(fit: Disentangling) -> np.ndarray:
    """Return the (exposures,) variance of the residuals, in units of the files' own variance."""
    model, nominal = fit.model, fit.nominal_weight()
    variance = squared(model.residuals).sum(axis=2) / (1 - model.leverage).sum(axis=2)
    return (nominal * variance).sum(axis=0) / np.maximum((nominal > 0).sum(axis=0), 1)
